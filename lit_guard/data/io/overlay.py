"""Poisoned edges laid over a clean graph. The difference between the two is the known flips."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from lit_guard.data.assemble import largest_component_of, require_consistent, simplify_edges
from lit_guard.data.graph import Graph
from lit_guard.data.io.arrays import is_array_file, open_archive, read_array
from lit_guard.data.io.documents import open_tables
from lit_guard.data.io.edge_table import read_edges
from lit_guard.data.io.node_ids import NodeIds, nodes_of_rows
from lit_guard.data.io.npz import edge_array, from_adjacency, holds_graph, read_archive
from lit_guard.data.options import FOR_EDGES, Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import BaseTable
from lit_guard.errors import LitGuardError


@dataclass(frozen=True)
class Overlay:
    """Edges [2, E] and their weights, among the nodes as the clean source numbers them.

    Attributes:
        of_component: Whether they are those of the largest component alone, as in Pro-GNN's files.
    """

    name: str
    edges: np.ndarray
    weights: np.ndarray | None
    of_component: bool = False


def read_overlay(path: Path, clean: GraphParts, options: Options) -> Overlay:
    tables = None if is_array_file(path) else open_tables(path, options)
    if tables is not None and (tables.adjacency is None or tables.node_ids):
        return _from_table(path, tables.edges, clean, options)
    if tables is None and (archive := open_archive(path)) and holds_graph(archive):
        found = read_archive(archive, options, needs_labels=False)
    else:
        matrix = read_array(path) if tables is None else tables.adjacency
        if isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.shape[0] != matrix.shape[1]:
            found = GraphParts(str(path), edge_array(path, matrix), clean.labels, ())
        else:
            found = from_adjacency(str(path), matrix)
    require_consistent(found)
    if found.node_ids and clean.node_ids:
        numbers = {name: number for number, name in enumerate(clean.node_ids)}
        if unknown := set(found.node_ids) - numbers.keys():
            raise LitGuardError(
                f"{path}: has the node {min(unknown)!r:.40}, which {clean.source} lacks. Give its own graph."
            )
        nodes = np.array([numbers[name] for name in found.node_ids])
        return Overlay(path.name, nodes[found.edges], found.weights)
    if found.num_nodes == clean.num_nodes:
        order = nodes_of_rows(clean.node_ids or ()) if clean.tables.has_node_rows else None
        return Overlay(path.name, found.edges if order is None else order[found.edges], found.weights)
    clean.log.raise_problems()
    if found.num_nodes != len(component := largest_component_of(clean)):
        raise LitGuardError(
            f"{path}: has {found.num_nodes:,} nodes, but {clean.source} has {clean.num_nodes:,}, and "
            f"{len(component):,} in its largest component. Give the adjacency that was made from this graph."
        )
    return Overlay(path.name, component[found.edges], found.weights, of_component=True)


def _from_table(path: Path, table: BaseTable, clean: GraphParts, options: Options) -> Overlay:
    unknown = "drop" if options.unknown_nodes == "drop" else "error"
    nodes = NodeIds(Path(clean.source).name, unknown, list(map(clean.node_id, range(clean.num_nodes))))
    if options.unknown_nodes == "add" or options.edge_feature_columns:
        raise LitGuardError(
            f"{path}: is laid over {nodes.title}, so it can add no nodes and no edge features."
        )
    found = replace(clean)
    read_edges(table, nodes, options, found)
    clean.log.remarks += table.remarks
    clean.tables.options |= FOR_EDGES
    return Overlay(path.name, found.edges, found.weights)


def apply_overlay(clean: Graph, overlay: Overlay, kept: np.ndarray | None) -> tuple[Graph, torch.Tensor]:
    """Return the poisoned graph and the flips [2, F]. `kept` are the source's nodes that `clean` has, if not all."""
    edges, weights = overlay.edges, overlay.weights
    if kept is not None:
        inside = np.isin(edges, kept).all(0)
        edges, weights = kept.searchsorted(edges[:, inside]), None if weights is None else weights[inside]
    parts = simplify_edges(
        GraphParts(overlay.name, edges, clean.y.numpy(), (), weights=weights), clean.directed
    )
    pairs = changed_pairs(clean, parts.edges)
    weight = None if parts.weights is None else torch.from_numpy(parts.weights)
    return replace(clean.flipped(pairs), edge_weight=weight), pairs


def changed_pairs(clean: Graph, edges: np.ndarray) -> torch.Tensor:
    """Return the pairs [2, F] that are an edge in only one of `clean` and `edges`."""
    before, after = (clean.pair_keys(its).numpy() for its in (clean.edge_index, torch.from_numpy(edges)))
    pairs = torch.from_numpy(np.stack(np.divmod(np.setxor1d(before, after), clean.num_nodes)))
    return pairs if clean.directed else pairs[:, pairs[0] < pairs[1]]
