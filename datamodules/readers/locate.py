"""Tells which form a graph's files have, and hands them to the reader for it."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from datamodules.parts import GraphParts, require_size
from datamodules.readers.arrays import Archive, read_array
from datamodules.readers.edge_table import read_tables
from datamodules.readers.labels import read_labels
from datamodules.readers.npz import from_adjacency, read_deeprobust
from datamodules.readers.ogb_folder import raw_folder, read_ogb
from datamodules.readers.options import TableOptions
from datamodules.splits import read_split
from lit_guard.errors import LitGuardError, nearest
from lit_guard.tables import read_matrix

TABLES = tuple(f"{kind}{packed}" for kind in (".csv", ".tsv", ".txt", ".tab", "") for packed in ("", ".gz"))
ARRAYS = (".npz", ".npy")
PICKLES = (".pkl", ".pickle", ".gpickle", ".pt", ".pth", ".joblib")


@dataclass(frozen=True)
class FileNames:
    """The files that the user named; see `GraphFiles`."""

    edges: str | None = None
    nodes: str | None = None
    features: str | None = None
    labels: str | None = None


def read_graph(path: Path, names: FileNames, options: TableOptions) -> GraphParts:
    if not path.exists():
        beside = [entry.name for entry in path.parent.glob("*")]
        raise LitGuardError(
            f"{path}: no such file or folder. {nearest(path.name, beside) if beside else 'Check data.path.'}"
        )
    folder = path if path.is_dir() else path.parent
    if path.is_dir():
        if names == FileNames() and (raw := raw_folder(path)):
            return read_ogb(raw)
        edges = _find(folder, names.edges, "edges", ("edges", "edge", "edgelist", "edge_list"), TABLES)
        edges = edges or _find(folder, None, "path", ("graph", "adj", "adjacency"), ARRAYS)
        if edges is None:
            raise LitGuardError(
                f"{path}: has no edges.csv, graph.npz, adj.npz or raw/edge.csv.gz. "
                "Name your tables with --data.edges_file and --data.nodes_file."
            )
        path = edges
    if path.suffix.lower() in PICKLES:
        raise LitGuardError(
            f"{path}: is a pickle, which can run code and is never loaded. Export it as CSV tables or .npz, "
            "or load it yourself and pass it to datamodules.GraphObject."
        )
    if path.suffix.lower() in ARRAYS:
        return _read_arrays(path, folder, names, options)
    nodes = _find(folder, names.nodes, "nodes", ("nodes", "node", "nodelist", "node_list"), TABLES)
    if nodes is None and options.needs_labels:
        raise LitGuardError(
            f"{folder}: has no nodes.csv with the ids and labels for {path.name}. "
            "Add one, or name yours with --data.nodes_file."
        )
    if names.features or names.labels:
        raise LitGuardError(
            f"data.features_file and data.labels_file go with an adjacency matrix. "
            f"Put those columns in {nodes or 'nodes.csv'}."
        )
    return read_tables(path, nodes, options)


def _read_arrays(path: Path, folder: Path, names: FileNames, options: TableOptions) -> GraphParts:
    if zipfile.is_zipfile(path) and "adj_data" in (archive := Archive(path)):
        if names.features or names.labels or names.nodes:
            raise LitGuardError(f"{path}: has its own features and labels, so name no other files for them.")
        parts = read_deeprobust(archive, options.needs_labels)
        # `lit-guard attack` writes the split that the poison was made for beside the graph.
        if "format" in archive and (beside := folder / "split.json").exists() and path.name == "graph.npz":
            parts.split = read_split(beside)
        return parts
    adjacency = read_array(path)
    features_path = _find(folder, names.features, "features", ("features", "feats", "x"), ARRAYS + TABLES)
    labels_path = _find(folder, names.labels, "labels", ("labels", "label", "y"), ARRAYS + TABLES)
    if labels_path is None and options.needs_labels:
        raise LitGuardError(f"{path}: holds only edges. Name the nodes' labels with --data.labels_file.")
    features = None
    if features_path is not None and features_path.suffix.lower() in ARRAYS:
        features = read_array(features_path)
    elif features_path is not None:
        features = read_matrix(features_path, encoding=options.encoding, decimal=options.decimal)
    size = adjacency.shape[0] if adjacency.ndim else 0
    require_size(path, size)
    labels = (
        np.full(size, np.nan) if labels_path is None else read_labels(labels_path, size, options.encoding)
    )
    found = ", ".join(file.name for file in (features_path, labels_path) if file)
    return from_adjacency(
        f"{path} with {found}" if found else str(path), adjacency, features, labels, options.no_label
    )


def _find(
    folder: Path, given: str | None, key: str, stems: tuple[str, ...], ends: tuple[str, ...]
) -> Path | None:
    option = "data.path" if key == "path" else f"data.{key}_file"
    if given is not None:
        wanted = Path(given).expanduser()
        found = [path for path in (wanted, folder / wanted) if path.is_file()][:1]
        if not found:
            beside = [entry.name for entry in folder.glob("*")]
            raise LitGuardError(f"{option}: {given} is not in {folder}. {nearest(wanted.name, beside)}")
    else:
        usual = {stem + end for stem in stems for end in ends}
        found = sorted(path for path in folder.glob("*") if path.name.lower() in usual and path.is_file())
    if len(found) > 1:
        raise LitGuardError(f"{found[0]} and {found[1]} could both be meant. Choose one with --{option}.")
    return found[0] if found else None
