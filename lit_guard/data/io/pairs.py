"""Pairs of nodes: those that a link predictor is asked about, and those that a source holds out."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.data.io import roles
from lit_guard.data.io.edge_table import read_edges
from lit_guard.data.io.node_ids import NodeIds
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import BaseTable, FrameTable, open_table
from lit_guard.errors import LitGuardError

#: PyG's names for the pairs that are held out, and for their labels.
HELD_OUT_KEYS = ("val_edge_label_index", "val_edge_label", "test_edge_label_index", "test_edge_label")


def read_pairs(given: Any, graph: Graph) -> Tensor:
    """Return the nodes [2, P] of pairs of ids, in their order: a table's file, a DataFrame, a list or an array."""
    table = _as_table(given)
    parts = GraphParts(table.source, np.empty((2, 0), np.int64), np.empty(0, np.int64), ())
    ids = NodeIds("the graph", "error", graph.node_ids or list(map(str, range(graph.num_nodes))))
    read_edges(table, ids, Options(), parts)
    if parts.log.problems:
        # The reader's own advice names options that are the graph's.
        raise LitGuardError(
            f"pairs: {parts.log.problems[0].partition('. ')[0]}. Name two nodes of the graph in each row."
        )
    return torch.from_numpy(np.ascontiguousarray(parts.edges))


def _as_table(given: Any) -> BaseTable:
    from pandas import DataFrame

    if isinstance(given, str | os.PathLike):
        return open_table(Path(given).expanduser(), roles.EDGE_HEADER)
    if not isinstance(given, DataFrame):
        is_array = hasattr(given, "shape")
        rows = np.array(given.tolist() if is_array else given, dtype=object)
        if rows.ndim != 2 or not rows.size or (2 not in rows.shape if is_array else rows.shape[1] != 2):
            raise LitGuardError(
                "pairs must be a table, a list of (source, target), or an array like edge_index."
            )
        given = DataFrame(
            rows.T if is_array and len(rows) == 2 else rows, columns=["source", "target"]
        ).infer_objects()
    return FrameTable(given, "the pairs")


def read_held_out(parts: GraphParts, field: Callable[[str], Any]) -> None:
    """Take the pairs that a source holds out, if it has any. `field` gives an array by its name, or None."""
    arrays = [field(key) for key in HELD_OUT_KEYS]
    if all(its is None for its in arrays):
        return
    rows = []
    for is_test, (pairs, labels) in enumerate((arrays[:2], arrays[2:])):
        fits = pairs is not None and pairs.ndim == 2 and len(pairs) == 2 and pairs.dtype.kind in "iu"
        labels = np.ones(pairs.shape[1]) if fits and labels is None else labels
        if not (fits and labels.shape == pairs.shape[1:] and np.isin(labels, (0, 1)).all()):
            name, label_name = HELD_OUT_KEYS[2 * is_test : 2 * is_test + 2]
            raise LitGuardError(
                f"{parts.source}: give {name} as [2, P] integers, and {label_name} as P of 0 and 1."
            )
        if ((pairs < 0) | (pairs >= parts.num_nodes)).any():
            raise LitGuardError(
                f"{parts.source}: a held-out pair names a node outside 0 to {parts.num_nodes - 1}."
            )
        rows.append(np.vstack([pairs, labels, np.full(len(labels), is_test)]).astype(np.int64))
    parts.held_out = np.hstack(rows)
