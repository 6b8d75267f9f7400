"""The tables of one graph, whatever they were read from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lit_guard.data.io.npz import from_adjacency
from lit_guard.data.tables import BaseTable, FrameTable
from lit_guard.data.tables.frames import records_table
from lit_guard.errors import LitGuardError


@dataclass(frozen=True)
class Tables:
    """A source's tables.

    Attributes:
        directed: Whether the edges have a direction, if the source says.
        has_array_labels: Whether the label -1 means none, as it does in arrays.
        adjacency: The matrix, if the edges are the entries of one.
        node_ids: The nodes that the source of the edges lists, with those that have no edge.
    """

    edges: BaseTable
    nodes: BaseTable | None = None
    directed: bool | None = None
    has_array_labels: bool = False
    adjacency: Any = None
    node_ids: list[str] | None = None


def networkx_tables(graph: Any, source: str, title: str | None = None) -> Tables:
    ids = {node: str(node) for node in graph.nodes}
    if len(set(ids.values())) < len(ids):
        raise LitGuardError(f"{source}: two nodes have the same id as text, such as 1 and '1'. Rename one.")
    node_default, edge_default = (graph.graph.get(f"{kind}_default", {}) for kind in ("node", "edge"))
    nodes = [{":ID": ids[node], **node_default, **values} for node, values in graph.nodes(data=True)]
    edges = [
        {":START_ID": ids[u], ":END_ID": ids[v], **edge_default, **values}
        for u, v, values in graph.edges(data=True)
    ]
    return records_tables(nodes, edges, source, title or source, graph.is_directed())


def records_tables(
    nodes: list[Any], edges: list[Any], source: str, title: str, directed: bool | None
) -> Tables:
    import pandas as pd

    if not nodes:
        raise LitGuardError(f"{source}: has no nodes. Export the graph again.")
    of_edges = records_table(edges, source, f"the edges of {title}")
    if not edges:
        of_edges = FrameTable(pd.DataFrame(columns=[":START_ID", ":END_ID"]), source, of_edges.title)
    of_nodes = records_table(nodes, source, f"the nodes of {title}")
    of_edges.unit, of_nodes.unit = "edge", "node"
    return Tables(of_edges, of_nodes, directed)


def edge_table(sources: Any, targets: Any, source: str, title: str, weights: Any = None) -> FrameTable:
    import pandas as pd

    columns = {"source": sources, "target": targets} | ({} if weights is None else {"weight": weights})
    table = FrameTable(pd.DataFrame(columns), source, title)
    table.unit = "entry"
    return table


def matrix_tables(matrix: Any, source: str, title: str, ids: list[str] | None = None) -> Tables:
    """Return an adjacency matrix as a table of edges. With no `ids`, its rows are numbered from 0."""
    parts = from_adjacency(source, matrix)
    sources, targets = parts.edges if ids is None else np.array(ids, dtype=object)[parts.edges]
    edges = edge_table(sources, targets, source, title, parts.weights)
    return Tables(edges, adjacency=matrix, node_ids=ids)
