"""A large graph in .npy files, whose nodes are the rows of its features and labels. The files are memory-mapped."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lit_guard._utils.console import progress
from lit_guard.data.conversion import dense_features
from lit_guard.data.io.arrays import ARRAYS, read_array
from lit_guard.data.io.folder import TABLES, Folder, role_of
from lit_guard.data.io.labels import read_labels
from lit_guard.data.large import store
from lit_guard.data.limits import require_size
from lit_guard.data.options import FOR_COLUMNS, FOR_EDGES, Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables.formats import suffix_of


def map_array(path: Path) -> np.memmap | None:
    """Return a .npy file's matrix of numbers, or None for any other file, which the usual reader then judges."""
    with suppress(Exception):
        array = np.lib.format.open_memmap(path, mode="c")
        if array.ndim == 2 and array.dtype.kind in "biuf":
            return array
    return None


def read_mapped(
    path: Path, folder: Folder, given: dict[str, Path | None], options: Options
) -> GraphParts | None:
    """Return None unless `path` is a long list of edges with only arrays beside it. Files found go into `given`."""
    edges = map_array(path)
    if (
        edges is None
        or edges.dtype.kind not in "iu"
        or 2 not in edges.shape
        or edges.size < 2 * store.MAPPED_EDGES
    ):
        return None
    has_node_table = given["nodes"] or any(
        role_of(file.name) == "nodes" and suffix_of(file) in TABLES for file in folder.unread
    )
    if has_node_table or options.unencoded or any(map(options.as_list, FOR_EDGES | FOR_COLUMNS)):
        return None
    for role in ("features", "labels"):
        given[role] = given[role] or folder.find(role, ARRAYS + TABLES)
    files = {role: file for role in ("features", "labels") if (file := given[role])}
    if not files or any(file.suffix.lower() not in ARRAYS for file in files.values()):
        return None
    if "labels" not in files and options.needs_labels:
        return None
    features: Any = _read_features(files["features"]) if "features" in files else None
    if "labels" in files:
        labels, names = read_labels(files["labels"], 0)
    else:
        labels, names = np.full(features.shape[0], -1), ()
    require_size(path, len(labels))
    if edges.max() == len(labels) and edges.min() == 1:  # counted from 1, which the usual reader allows
        return None
    source = f"{path} with {' and '.join(file.name for file in files.values())}"
    parts = GraphParts(source, edges if len(edges) == 2 else edges.T, labels, names, features)
    parts.log.notes.append(f"{path.name}: the edges, among the nodes from 0; memory-mapped")
    parts.log.notes += [f"{file.name}: the {role}" for role, file in files.items()]
    return parts


def _read_features(path: Path) -> np.ndarray:
    features = map_array(path)
    if features is None or not features.size:
        return dense_features(path, read_array(path))
    if features.dtype == np.float32 and features.flags.c_contiguous:
        return features

    def write(folder: Path) -> None:
        step = max(1, 2**22 // features.shape[1])
        with (folder / "features").open("wb") as file:
            for start in progress(range(0, len(features), step), what=f"Converting {path.name}", unit="part"):
                file.write(np.ascontiguousarray(dense_features(path, features[start : start + step])).data)

    with store.convert_once([path], "features", write) as (folder, _):
        return np.memmap(folder / "features", np.float32, "c", shape=features.shape)
