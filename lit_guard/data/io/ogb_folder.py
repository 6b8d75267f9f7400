"""A folder in the raw format of the Open Graph Benchmark. It is only read, and `ogb` is not needed."""

from pathlib import Path

import numpy as np

from lit_guard.data.io.arrays import Archive
from lit_guard.data.io.labels import read_labels
from lit_guard.data.io.npz import from_edge_list
from lit_guard.data.limits import require_size
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import TextTable, number_matrix, read_matrix
from lit_guard.errors import LitGuardError


def raw_folder(folder: Path) -> Path | None:
    """Return the folder of raw files, if `folder` is one or holds one."""
    for raw in (folder / "raw", folder):
        if _file(raw, "triplet-type-list") or (raw / "edge_index_dict.npz").exists():
            raise LitGuardError(f"{folder}: has several types of node or edge. Export one type as tables.")
        if (_file(raw, "edge") and _file(raw, "num-node-list")) or (raw / "node-label.npz").exists():
            return raw
    return None


def read_ogb(raw: Path, options: Options) -> GraphParts:
    parts = _read_binary(raw) if (raw / "node-label.npz").exists() else _read_text(raw)
    schemes = sorted(path for path in (raw.parent / "split").glob("*") if path.is_dir())
    pickles = [file for scheme in schemes if not _file(scheme, "train") for file in scheme.glob("*.pt")]
    schemes = [scheme for scheme in schemes if scheme not in {file.parent for file in pickles}]
    if pickles and not schemes and options.split is None and options.shares is None:
        parts.log.warnings.append(
            f"The split in {pickles[0].name} is a pickle, which is never loaded, so another is drawn. "
            "Save it as JSON for --data.split."
        )
    if raw.name == "raw" and schemes:
        parts.splits = [read_ogb_split(scheme, parts.num_nodes) for scheme in schemes]
        parts.log.remarks.append(f"split {', '.join(repr(scheme.name) for scheme in schemes)}")
    return parts


def read_ogb_split(folder: Path, num_nodes: int) -> list[np.ndarray]:
    return [_node_numbers(_required(folder, name), 1, num_nodes)[:, 0] for name in ("train", "valid", "test")]


def _read_text(raw: Path) -> GraphParts:
    num_nodes = _declared_nodes(raw, read_matrix(_required(raw, "num-node-list"), np.float64))
    codes, class_names = read_labels(_required(raw, "node-label"), num_nodes)
    edges = _node_numbers(_required(raw, "edge"), 2, num_nodes).T
    if (counts := _file(raw, "num-edge-list")) and read_matrix(counts, np.float64).sum() != edges.shape[1]:
        raise LitGuardError(
            f"{counts}: does not give the {edges.shape[1]:,} edges that were found. Copy the folder again."
        )
    features, edge_features = (
        read_matrix(path) if (path := _file(raw, name)) else None for name in ("node-feat", "edge-feat")
    )
    return GraphParts(str(raw), edges, codes, class_names, features, edge_features=edge_features)


def _read_binary(raw: Path) -> GraphParts:
    archive = Archive(raw / "data.npz")
    num_nodes = _declared_nodes(raw, archive["num_nodes_list"])
    labels = Archive(raw / "node-label.npz")["node_label"]
    if len(labels) != num_nodes:
        raise LitGuardError(f"{raw}: has {len(labels):,} labels for {num_nodes:,} nodes. Give one for each.")
    parts = from_edge_list(archive, archive.first("node_feat"), labels)
    parts.log.warn_of_unused("data.npz", sorted(set(archive.names) - archive.used - {"num_edges_list"}))
    return parts


def _declared_nodes(raw: Path, sizes: np.ndarray) -> int:
    if sizes.size != 1:
        raise LitGuardError(f"{raw}: holds {sizes.size:,} graphs. Give one graph whose nodes have classes.")
    require_size(raw, int(sizes.item()))
    return int(sizes.item())


def _node_numbers(path: Path, width: int, num_nodes: int) -> np.ndarray:
    table = TextTable(path)
    if table.width != width:
        raise table.error(table.first_line, f"has {table.width} columns, but OGB's format has {width}.")
    table.read(range(width))
    nodes = number_matrix(table, range(width), dtype=np.float64)
    if (bad := np.argwhere((nodes < 0) | (nodes >= num_nodes) | (nodes % 1 != 0))).size:
        raise table.row_error(
            bad[0, 0],
            f"names the unknown node {nodes[tuple(bad[0])]:.15g}: the nodes are 0 to {num_nodes - 1}.",
        )
    return nodes.astype(np.int64)


def _file(folder: Path, stem: str) -> Path | None:
    return next((path for end in (".csv.gz", ".csv") if (path := folder / f"{stem}{end}").exists()), None)


def _required(folder: Path, stem: str) -> Path:
    if (path := _file(folder, stem)) is None:
        raise LitGuardError(f"{folder}: has no {stem}.csv.gz, which OGB's raw format needs. Add it.")
    return path
