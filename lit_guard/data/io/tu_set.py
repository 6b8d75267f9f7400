"""A set of graphs from the text files of the TU collection."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lit_guard.data.io.graph_tables import Tables
from lit_guard.data.io.npz import edge_array
from lit_guard.data.io.set_tables import read_set_tables
from lit_guard.data.io.tu_folder import tu_file
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import FrameTable, read_matrix
from lit_guard.errors import LitGuardError


def read_tu_set(edges: Path, options: Options, node_labels_only: bool = False) -> GraphParts:
    """Read a set in the TU format from the files beside `NAME_A.txt`. Its node and edge labels are categories."""
    import pandas as pd

    def read(name: str, size: int | None = None) -> np.ndarray | None:
        if (path := tu_file(edges, name)) is None or (
            node_labels_only and "node_labels" != name != "graph_labels"
        ):
            return None
        values = read_matrix(path, np.float64)
        if size is not None and len(values) != size:
            raise LitGuardError(
                f"{path}: has {len(values):,} rows, but needs {size:,}. Copy the folder again."
            )
        return values

    def columns(noun: str, size: int) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for kind in ("labels", "attributes"):
            values = read(f"{noun}_{kind}", size)
            for number, column in enumerate(() if values is None else values.T, start=1):
                found[f"{noun} {kind[:-1]} {number}"] = pd.Categorical(column) if kind == "labels" else column
        return found

    indicator = read_matrix(tu_file(edges, "graph_indicator") or edges, np.float64)[:, 0].astype(np.int64)
    pairs = edge_array(edges, read_matrix(edges, np.float64).T)
    nodes = {"graph_id": indicator, "id": np.arange(1, len(indicator) + 1), **columns("node", len(indicator))}
    of_edges = columns("edge", pairs.shape[1])
    graphs = {"graph_id": np.arange(1, indicator.max() + 1)}
    if (labels := read("graph_labels", len(graphs["graph_id"]))) is not None:
        graphs["label"] = labels[:, 0]
    elif options.needs_labels:
        raise LitGuardError(f"{edges.parent}: has no {edges.name[:-5]}graph_labels.txt. Add it.")
    frames = {"source": pairs[0], "target": pairs[1], **of_edges}, nodes, graphs
    titles = edges.name, "the nodes", "the graphs"
    tables = [
        FrameTable(pd.DataFrame(frame), str(edges), title)
        for frame, title in zip(frames, titles, strict=True)
    ]
    own = replace(
        options, edge_feature_columns=list(of_edges) or None, source_column="source", target_column="target"
    )
    parts = read_set_tables(Tables(tables[0], tables[1]), tables[2], own)
    assert parts is not None
    return parts
