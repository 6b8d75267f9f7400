"""The pairs of nodes that a link predictor is asked about."""

import os
from collections.abc import Iterator, Set
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_guard._utils.console import say
from lit_guard.data.graph import Graph
from lit_guard.data.io import roles
from lit_guard.data.io.edge_table import read_edges
from lit_guard.data.io.node_ids import NodeIds
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import BaseTable, FrameTable, open_table
from lit_guard.errors import LitGuardError


def read_pairs(given: Any, graph: Graph) -> Tensor:
    """Return the nodes [2, P] of pairs of ids, in their order: a table's file, a DataFrame, a list or an array."""
    table = _as_table(given)
    parts = GraphParts(table.source, np.empty((2, 0), np.int64), np.empty(0, np.int64), ())
    ids = NodeIds("the graph", "error", graph.node_ids or list(map(str, range(graph.num_nodes))))
    read_edges(table, ids, Options(), parts, has_weights=False)
    if parts.log.problems:
        # The reader's own advice names options that are the graph's.
        raise LitGuardError(
            f"pairs: {parts.log.problems[0].partition('. ')[0]}. Name two nodes of the graph in each row."
        )
    if same := int((parts.edges[0] == parts.edges[1]).sum()):
        say(f"warning: {same:,} of the pairs name one node twice, so their probability says nothing.")
    return torch.from_numpy(np.ascontiguousarray(parts.edges))


def _as_table(given: Any) -> BaseTable:
    from pandas import DataFrame

    if isinstance(given, str | os.PathLike):
        return open_table(Path(given).expanduser(), roles.EDGE_HEADER)
    if not isinstance(given, DataFrame):
        given = list(given) if isinstance(given, Iterator | Set) else given
        if isinstance(given, np.ndarray) and given.shape == (2, 2):
            raise LitGuardError(
                "pairs: in an array of 2 by 2, a pair may be a row or a column. Give a list of pairs."
            )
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
