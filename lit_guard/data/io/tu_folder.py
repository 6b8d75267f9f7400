"""One graph in the text format of the TU collection, whose files share a prefix and count the nodes from 1."""

from pathlib import Path

import numpy as np

from lit_guard.data.io.folder import Folder
from lit_guard.data.io.npz import edge_array
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import read_matrix
from lit_guard.errors import LitGuardError

_EDGES = "*_A.[tT][xX][tT]"


def tu_edges(path: Path) -> Path | None:
    """Return the file of edges, if `path` is one in this format or a folder with one."""
    found = [path] * path.match(_EDGES)
    if path.is_dir():  # PyG keeps the files in raw/
        found = sorted(path.glob(_EDGES)) or sorted(path.glob(f"raw/{_EDGES}"))
    return found[0] if len(found) == 1 and tu_file(found[0], "graph_indicator") else None


def lists_several_graphs(edges: Path) -> bool:
    return len(np.unique(read_matrix(tu_file(edges, "graph_indicator") or edges, np.float64))) > 1


def read_tu(path: Path, folder: Folder, given: dict[str, Path | None]) -> GraphParts:
    """Return the edges, and fill in `given` with the files of the features and the labels."""
    indicator = tu_file(path, "graph_indicator") or path
    graphs = read_matrix(indicator, np.float64)
    for role, name in (("features", "node_attributes"), ("labels", "node_labels")):
        given[role] = given[role] or tu_file(path, name)
    folder.taken += [file for file in (path, indicator, *given.values()) if file]
    edges = edge_array(path, read_matrix(path, np.float64).T) - 1
    if edges.size and not 0 <= edges.min() <= edges.max() < len(graphs):
        raise LitGuardError(
            f"{path}: an edge names a node outside 1 to {len(graphs)}. Copy the folder again."
        )
    parts = GraphParts(str(path), edges, np.full(len(graphs), -1), ())
    parts.set_node_ids(range(1, len(graphs) + 1))
    parts.log.notes.append(f"{path.name}: the edges, among nodes counted from 1")
    return parts


def tu_file(edges: Path, name: str) -> Path | None:
    paths = (edges.with_name(f"{edges.stem.removesuffix('A')}{name}{end}") for end in (".txt", ".TXT"))
    return next((path for path in paths if path.is_file()), None)
