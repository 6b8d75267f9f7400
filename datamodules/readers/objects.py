"""Graphs that are already in memory. Their libraries are known by their attributes, and not imported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from datamodules.parts import SPLIT_NAMES, GraphParts, dense_features, encode_labels, split_from_names
from datamodules.readers.npz import from_adjacency
from lit_guard.errors import LitGuardError


def read_object(graph: Any, label: str | None, features: str | Sequence[str] | None) -> GraphParts:
    if hasattr(graph, "is_multigraph"):
        return _from_networkx(graph, label, features)
    if hasattr(graph, "edge_index"):
        return _from_pyg(graph, label or "y", features or "x")
    if all(hasattr(graph, name) for name in ("adj", "features", "labels")):
        return _from_deeprobust(graph)
    raise LitGuardError(
        f"GraphObject cannot read a {type(graph).__name__}. "
        "Give one PyG Data with an edge_index, a NetworkX graph or a DeepRobust Dataset."
    )


def _array(value: Any) -> Any:
    """A tensor as a NumPy array; arrays, sparse matrices and None unchanged."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().to_dense()
        return (value.float() if value.is_floating_point() else value).numpy()
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _from_pyg(data: Any, label: str, features: str | Sequence[str]) -> GraphParts:
    source = "the Data object"

    def field(name: str) -> Any:
        return _array(getattr(data, name, None))

    names = [features] if isinstance(features, str) else features
    for name in (label, "edge_index", *(name for name in names if name != "x")):
        if field(name) is None:
            raise LitGuardError(f"{source}: has no {name}. Set it, or name another attribute.")
    edges = field("edge_index")
    if edges.ndim != 2 or len(edges) != 2 or edges.dtype.kind not in "iu":
        raise LitGuardError(f"{source}: edge_index is {edges.dtype} {edges.shape}. Give [2, E] integers.")
    edges = edges.astype(np.int64)
    codes, class_names = encode_labels(source, field(label))
    columns = [dense_features(source, field(name)) for name in names if field(name) is not None]
    masks = [field(f"{name}_mask") for name in SPLIT_NAMES]
    remarks = []
    split = None
    if any(mask is not None for mask in masks):
        split = [
            _nodes_of(source, name, mask, len(codes)) for name, mask in zip(SPLIT_NAMES, masks, strict=True)
        ]
        if masks[0].ndim == 2:
            remarks.append(f"the first of {masks[0].shape[1]} splits")
    keys, reverses = edges[0] * len(codes) + edges[1], edges[1] * len(codes) + edges[0]
    weights, edge_features = field("edge_weight"), field("edge_attr")
    return GraphParts(
        source,
        edges=edges,
        labels=codes,
        class_names=class_names,
        features=np.hstack(columns) if columns else None,
        weights=None if weights is None else weights.reshape(-1),
        edge_features=None if edge_features is None else dense_features(source, edge_features),
        split=split,
        directed=not np.isin(reverses, keys).all(),
        remarks=remarks,
    )


def _nodes_of(source: str, name: str, mask: np.ndarray | None, num_nodes: int) -> np.ndarray:
    if mask is None:
        raise LitGuardError(
            f"{source}: has no {name}_mask. Give all three masks, or none for a random split."
        )
    if len(mask) == num_nodes and np.isin(mask, (0, 1)).all():
        return np.flatnonzero(mask.reshape(num_nodes, -1)[:, 0])
    if mask.dtype.kind not in "iu" or mask.ndim != 1:
        raise LitGuardError(f"{source}: {name}_mask has the shape {mask.shape}. Give one flag for each node.")
    return mask.astype(np.int64)


def _from_deeprobust(dataset: Any) -> GraphParts:
    arrays = (_array(value) for value in (dataset.adj, dataset.features, dataset.labels))
    parts = from_adjacency("the Dataset object", *arrays)
    split = [getattr(dataset, f"idx_{name}", None) for name in SPLIT_NAMES]
    if any(nodes is None for nodes in split):
        return parts
    return replace(parts, split=[np.asarray(_array(nodes), dtype=np.int64) for nodes in split])


def _from_networkx(graph: Any, label: str | None, features: str | Sequence[str] | None) -> GraphParts:
    source = "the NetworkX graph"
    ids = tuple(map(str, graph.nodes))
    if len(set(ids)) < len(ids):
        raise LitGuardError(f"{source}: two nodes have the same id as text, such as 1 and '1'. Rename one.")
    attributes = [values for _, values in graph.nodes(data=True)]
    present = {str(name) for values in attributes for name in values}
    label = label or next((name for name in ("label", "y") if name in present), "label")
    if label not in present:
        raise LitGuardError(
            f"{source}: no node has the attribute {label!r}, only {sorted(present)[:12]}. "
            "Name the one with the classes, as in label='club'."
        )
    if features is None:
        features = [name for name in ("features", "x") if name in present][:1]
    names = [features] if isinstance(features, str) else list(features)
    labels = [np.asarray(_array(values.get(label))) for values in attributes]
    if any(value.size != 1 for value in labels):
        raise LitGuardError(f"{source}: a node has several values of {label!r}. Give each node one class.")
    codes, class_names = encode_labels(source, np.array([value.item() for value in labels], dtype=object))
    number = {node: index for index, node in enumerate(graph.nodes)}
    edges = list(graph.edges(data="weight"))
    try:
        weights = np.array([1 if weight is None else weight for *_, weight in edges], dtype=np.float32)
    except (TypeError, ValueError):
        raise LitGuardError(f"{source}: an edge's weight is not a number. Make it one.") from None
    unused = ", ".join(sorted(present - {label, "split", *names})[:5])
    return GraphParts(
        source,
        edges=np.array([(number[u], number[v]) for u, v, _ in edges], dtype=np.int64).reshape(-1, 2).T,
        labels=codes,
        class_names=class_names,
        features=_node_features(source, ids, attributes, names) if names else None,
        weights=weights if any(weight is not None for *_, weight in edges) else None,
        node_ids=ids,
        split=split_from_names(
            [str(values.get("split") or "") for values in attributes],
            lambda row: f"{source}, node {ids[row]}",
        ),
        directed=graph.is_directed(),
        remarks=[f"node attributes not used: {unused}"] if unused else [],
    )


def _node_features(
    source: str, ids: tuple[str, ...], attributes: list[dict[str, Any]], names: list[str]
) -> np.ndarray:
    rows: list[np.ndarray] = []
    for node, values in zip(ids, attributes, strict=True):
        try:
            rows.append(np.hstack([np.asarray(_array(values[name]), np.float32).ravel() for name in names]))
        except (KeyError, TypeError, ValueError):
            raise LitGuardError(
                f"{source}: node {node} lacks numbers in {', '.join(names)}. Give every node its features."
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise LitGuardError(
                f"{source}: node {node} has {len(rows[-1])} features, but node {ids[0]} has {len(rows[0])}. "
                "Give every node the same number."
            )
    return np.stack(rows)
