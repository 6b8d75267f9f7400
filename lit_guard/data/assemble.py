"""Cleans and splits what a reader found, the same way for every source."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lit_guard._utils.console import format_count
from lit_guard.data.graph import Graph
from lit_guard.data.label_sets import MultiLabelGraph
from lit_guard.data.large.store import compress_edges, is_large
from lit_guard.data.parts import GraphParts
from lit_guard.data.splits import (
    USUAL_SHARES,
    require_nodes_exist,
    require_trainable,
    split_masks,
    stratified_split,
)
from lit_guard.errors import LitGuardError
from lit_guard.sparse.compressed import CompressedEdgeIndex
from lit_guard.sparse.features import SparseRows


def assemble(parts: GraphParts, seed: int, directed: bool | None = None) -> Graph:
    """Build the graph, and add what was dropped or merged to the remarks."""
    return as_graph(clean_parts(parts, directed), seed)


def clean_parts(parts: GraphParts, directed: bool | None) -> GraphParts:
    """Check the arrays against one another, and simplify the edges."""
    require_consistent(parts)
    directed = bool(parts.directed) if directed is None else directed
    return replace(simplify_edges(parts, directed), directed=directed)


def keep_component(parts: GraphParts, component: np.ndarray) -> GraphParts:
    """Restrict the graph to its largest component, and to the classes that this has."""
    if dropped := parts.num_nodes - len(component):
        parts.log.remarks.append(f"{format_count(dropped, 'node')} outside the largest component dropped")
        parts = subgraph(parts, component)
    present = {parts.class_names[index] for index in np.unique(parts.labels[parts.labels >= 0])}
    parts.drop_classes(set(parts.class_names) - present)
    return parts


def as_graph(
    parts: GraphParts,
    seed: int,
    needs_labels: bool = True,
    shares: tuple[float, ...] = USUAL_SHARES,
    split_source: Path | None = None,
) -> Graph:
    """Return the graph of cleaned parts. If they have no split, one is drawn."""
    sets = parts.label_sets
    if (
        needs_labels
        and sets is not None
        and not ((sets.matrix == 1).any(0) & (sets.matrix == 0).any(0)).any()
    ):
        raise LitGuardError(f"{parts.source}: no label is on some nodes and off others. Label more nodes.")
    if needs_labels and sets is None and len(np.unique(parts.labels[parts.labels >= 0])) < 2:
        raise LitGuardError(f"{parts.source}: the labels hold fewer than two classes. Label more nodes.")
    source = split_source or parts.source
    masks = split_masks(
        source, parts.splits[0] if parts.splits else stratified_split(parts.labels, seed, shares), parts
    )
    if needs_labels:
        require_trainable(
            source, masks, parts if sets is None else replace(parts, labels=parts.labels.clip(max=0))
        )
    if parts.structure is None and (unlabelled := int((parts.labels < 0).sum())):
        parts.log.remarks.append(f"{format_count(unlabelled, 'node')} without a label")
    features = np.empty((parts.num_nodes, 0)) if parts.features is None else parts.features
    edges: Any = parts.edges
    compressed = isinstance(edges, CompressedEdgeIndex)
    weight = None if parts.weights is None else torch.from_numpy(parts.weights)
    train, val, test = (torch.from_numpy(mask.copy()) for mask in masks)
    graph = Graph(
        x=_as_x(features),
        edge_index=edges if compressed else torch.from_numpy(edges),
        y=torch.from_numpy(parts.labels),
        train_mask=train,
        val_mask=val,
        test_mask=test,
        class_names=parts.class_names,
        edge_weight=edges.adjacency.weight if compressed else weight,
        edge_attr=None if parts.edge_features is None else torch.from_numpy(parts.edge_features),
        directed=bool(parts.directed),
        node_ids=parts.node_ids,
    )
    return graph if sets is None else MultiLabelGraph.of(graph, torch.from_numpy(sets.matrix), sets.names)


def _as_x(features: Any) -> torch.Tensor:
    if isinstance(features, np.ndarray):
        return torch.from_numpy(np.ascontiguousarray(features, dtype=np.float32))
    matrix = features.tocsr().astype(np.float32, copy=False).sorted_indices()
    pointer, col, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    return SparseRows.from_arrays(pointer, col, values, matrix.shape[1])


def require_finite(name: str, graph: Graph) -> None:
    x = graph.x
    values = x.values() if isinstance(x, SparseRows) else x
    if not values.sum().isfinite() and (broken := (~values.isfinite()).nonzero()).numel():
        first = tuple(broken[0].tolist())
        node, feature = (
            map(int, (x.entry_rows()[first], x.col_indices()[first])) if isinstance(x, SparseRows) else first
        )
        raise LitGuardError(
            f"{name}: feature {feature} of node {graph.node_id(node)} is {float(values[first])} "
            f"({len(broken):,} such values in all). Replace NaN and infinite features with numbers."
        )


def require_feature_rows(parts: GraphParts) -> None:
    if parts.features is not None and parts.features.shape[0] != parts.num_nodes:
        raise LitGuardError(
            f"{parts.source}: has {parts.features.shape[0]:,} rows of features but {parts.num_nodes:,} labels. "
            "Give one of each for every node."
        )


def require_consistent(parts: GraphParts) -> None:
    source, edges = parts.source, parts.edges
    require_feature_rows(parts)
    for split in parts.splits:
        require_nodes_exist(source, split, parts.num_nodes)
    if edges.size and not 0 <= edges.min() <= edges.max() < parts.num_nodes:
        unknown = edges[(edges < 0) | (edges >= parts.num_nodes)]
        raise LitGuardError(
            f"{source}: an edge names node {unknown[0]}, but the nodes are 0 to {parts.num_nodes - 1}. "
            "Remove the edge or add the node."
        )
    for name, values in (("weights", parts.weights), ("edge features", parts.edge_features)):
        if values is not None and len(values) != edges.shape[1]:
            raise LitGuardError(
                f"{source}: has {edges.shape[1]:,} edges but {len(values):,} {name}. Give one for each edge."
            )
        if values is not None and not np.isfinite(values).all():
            raise LitGuardError(f"{source}: the {name} hold NaN or infinity. Replace them with numbers.")
    if parts.weights is not None and (negative := np.flatnonzero(parts.weights < 0)).size:
        ends = " to ".join(parts.node_id(node) for node in edges[:, negative[0]])
        raise LitGuardError(
            f"{source}: the edge from {ends} has the weight {parts.weights[negative[0]]:g}. Make it positive."
        )


def simplify_edges(parts: GraphParts, directed: bool) -> GraphParts:
    """Sort the edges, drop self-loops, merge repeats and, unless `directed`, add the reverses.

    The weights of a repeated edge add up, and the two directions of an undirected edge get the larger one.
    """
    if parts.edge_features is None and is_large(parts.edges):
        compressed, counts = compress_edges(parts.edges, parts.weights, parts.num_nodes, directed)
        _remark_on_cleaning(parts, **counts)
        weight = compressed.adjacency.weight
        return replace(parts, edges=compressed, weights=None if weight is None else weight.numpy())  # type: ignore[arg-type]
    size, (sources, targets) = parts.num_nodes, parts.edges.astype(np.int64, copy=False)
    loops = sources == targets
    absent = np.zeros_like(loops) if parts.weights is None else (parts.weights == 0) & ~loops
    rows = np.flatnonzero(~loops & ~absent)
    weights = None if parts.weights is None else parts.weights[rows].astype(np.float32)
    keys = sources[rows] * size + targets[rows]
    keys, firsts, weights = _merge_repeats(
        keys, None if parts.edge_features is None else rows, weights, np.add
    )
    repeats = len(loops) - int(loops.sum() + absent.sum()) - len(keys)
    mutual = 0
    if not directed:
        given, total = len(keys), None if weights is None else weights.sum(dtype=np.float64)
        keys, firsts, weights = _merge_repeats(
            np.concatenate([keys, keys % size * size + keys // size]),
            None if firsts is None else np.tile(firsts, 2),
            None if weights is None else np.tile(weights, 2),
            np.maximum,
        )
        # A source that lists every edge alike both ways is plainly undirected: nothing was merged.
        same = len(keys) == given and (weights is None or weights.sum(dtype=np.float64) == total)
        mutual = 0 if same else given - len(keys) // 2
    _remark_on_cleaning(parts, int(loops.sum()), int(absent.sum()), repeats, mutual)
    return replace(
        parts,
        edges=np.stack(np.divmod(keys, size)),
        weights=None if weights is None or (weights == 1).all() else weights,
        edge_features=None if parts.edge_features is None else parts.edge_features[firsts].astype(np.float32),
    )


def _remark_on_cleaning(parts: GraphParts, loops: int, absent: int, repeats: int, mutual: int) -> None:
    for count, noun, fate in (
        (loops, "self-loop", "dropped"),
        (absent, "edge", "of weight 0 dropped"),
        (repeats, "repeated edge", "merged"),
        (mutual, "reverse edge", "merged"),
    ):
        if count:
            parts.log.remarks.append(f"{format_count(count, noun)} {fate}")


def _merge_repeats(
    keys: np.ndarray, rows: np.ndarray | None, weights: np.ndarray | None, combine: np.ufunc
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Return the distinct keys in order, with the first row and the combined weight of each."""
    # Sorting the keys alone is several times faster than finding their order.
    order = None if rows is None and weights is None else keys.argsort()
    keys = np.sort(keys) if order is None else keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    weights = None if weights is None else combine.reduceat(weights[order], starts)
    return keys[starts], None if rows is None else np.minimum.reduceat(rows[order], starts), weights


def largest_component_of(parts: GraphParts) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    present = np.ones(parts.edges.shape[1], dtype=bool)
    adjacency = coo_array((present, tuple(np.asarray(parts.edges))), shape=(parts.num_nodes,) * 2)
    _, component = connected_components(adjacency, directed=False)
    return np.flatnonzero(component == np.bincount(component, minlength=1).argmax())


def subgraph(parts: GraphParts, kept: np.ndarray) -> GraphParts:
    """Return the graph among the nodes `kept`, in ascending order. They keep their ids."""
    position = np.full(parts.num_nodes, -1)
    position[kept] = np.arange(len(kept))
    edges = position[np.asarray(parts.edges)]
    inside = (edges >= 0).all(0)
    if (rows := parts.tables.edge_rows) is not None:
        ends = np.where(np.isin(rows.ends, kept).all(0), position[rows.ends], -1)
        parts.tables.edge_rows = replace(rows, ends=ends)
    if (held_out := parts.held_out) is not None:
        held_out = np.vstack([position[held_out[:2]], held_out[2:]])
        held_out = held_out[:, (held_out >= 0).all(0)]
    return replace(
        parts,
        held_out=held_out,
        label_sets=parts.label_sets and parts.label_sets._replace(matrix=parts.label_sets.matrix[kept]),
        edges=np.ascontiguousarray(edges[:, inside]),
        labels=parts.labels[kept],
        features=None if parts.features is None else parts.features[kept],
        weights=None if parts.weights is None else parts.weights[inside],
        edge_features=None if parts.edge_features is None else parts.edge_features[inside],
        node_ids=tuple(parts.node_id(node) for node in kept.tolist()),
        targets=None if parts.targets is None else position[parts.targets][position[parts.targets] >= 0],
        splits=[[position[nodes][position[nodes] >= 0] for nodes in split] for split in parts.splits],
    )
