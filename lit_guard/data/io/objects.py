"""Graphs that are already in memory. Each kind is known by its attributes, so its library is not imported."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lit_guard.data.io import roles
from lit_guard.data.io.documents import of_networkx
from lit_guard.data.io.npz import from_adjacency
from lit_guard.data.io.split_files import splits_of_masks
from lit_guard.data.io.table_graph import Tables, read_tables
from lit_guard.data.io.tables import FrameTable
from lit_guard.data.options import Options
from lit_guard.data.parts import SPLIT_NAMES, GraphParts, dense_features, encode_labels
from lit_guard.errors import LitGuardError
from lit_guard.sparse.formats import from_matrix, plain_list

_DATA = "the Data object"


def read_object(graph: Any, options: Options) -> GraphParts:
    if (frames := _frames(graph)) is not None:
        nodes, edges = frames
        node_table = None if nodes is None else FrameTable(nodes, "the nodes DataFrame")
        return read_tables(Tables(FrameTable(edges, "the edges DataFrame"), node_table), options)
    if hasattr(graph, "is_multigraph"):
        return _from_networkx(graph, options)
    if hasattr(graph, "node_types"):
        raise LitGuardError(
            "the HeteroData object: has several types of node or edge. Give its to_homogeneous()."
        )
    if hasattr(graph, "edge_index"):
        return _from_pyg(graph, options)
    if all(hasattr(graph, name) for name in ("adj", "features", "labels")):
        return _from_deeprobust(graph, options)
    raise LitGuardError(
        f"GraphObject cannot read a {type(graph).__name__}. Give one PyG Data, a NetworkX graph, "
        "a DeepRobust Dataset or the pandas DataFrames (nodes, edges)."
    )


def _frames(graph: Any) -> tuple[Any, Any] | None:
    def is_frame(value: Any) -> bool:
        return hasattr(value, "iloc") and hasattr(value, "columns")

    if is_frame(graph):
        return None, graph
    if isinstance(graph, Mapping) and "edges" in graph and set(graph) <= {"nodes", "edges"}:
        graph = graph.get("nodes"), graph["edges"]
    is_pair = isinstance(graph, tuple | list) and len(graph) == 2
    return (
        tuple(graph) if is_pair and is_frame(graph[1]) and (graph[0] is None or is_frame(graph[0])) else None
    )


def _array(value: Any) -> Any:
    """A tensor as a NumPy array; arrays, sparse matrices and None unchanged."""
    if isinstance(value, torch.Tensor):
        value = plain_list(value).detach().cpu().to_dense()
        return (value.float() if value.is_floating_point() else value).numpy()
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _from_pyg(data: Any, options: Options) -> GraphParts:
    def field(name: str) -> Any:
        return _array(getattr(data, name, None))

    label, names = (
        str(options.label_column or "y"),
        list(map(str, options.listed("feature_columns"))) or ["x"],
    )
    needed = [label] * (options.needs_labels or (label != "y" and not options.predicting))
    for name in (*needed, *(name for name in names if name != "x")):
        if getattr(data, name, None) is None:
            raise LitGuardError(f"{_DATA}: has no {name}. Set it, or name another attribute.")
    edges, weights, edge_features = _pyg_edges(data)
    columns = [dense_features(_DATA, value) for name in names if (value := field(name)) is not None]
    if len({len(its) for its in columns}) > 1:
        raise LitGuardError(f"{_DATA}: {' and '.join(names)} differ in their rows. Give one for each node.")
    labels = field(label)
    if labels is None:
        size = (
            len(columns[0])
            if columns
            else data.num_nodes
            if "num_nodes" in data
            else edges.max(initial=-1) + 1
        )
        size = data.adj_t.size(0) if getattr(data, "adj_t", None) is not None and not columns else size
        labels = np.full(len(getattr(data, "node_ids", None) or ()) or size, -1)
    parts = GraphParts(_DATA, edges, *encode_labels(_DATA, labels), weights=weights, encoded=True)
    parts.features = np.hstack(columns) if columns else None
    if edge_features is not None:
        parts.edge_features = dense_features(_DATA, edge_features)
    masks = [field(f"{name}_mask") for name in SPLIT_NAMES]
    if any(mask is not None and mask.any() for mask in masks):
        lacking = None if options.needs_labels else np.empty(0, np.int64)
        parts.splits = splits_of_masks(
            _DATA, [lacking if its is None else its for its in masks], parts.num_nodes
        )
    keys, reverses = edges[0] * parts.num_nodes + edges[1], edges[1] * parts.num_nodes + edges[0]
    parts.directed = not np.isin(reverses, keys).all()
    parts.takes |= {"label_column", "feature_columns"}
    _add_names(parts, data, labels if label == "y" else None)
    return parts


def _pyg_edges(data: Any) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The edges, and their weights and features."""
    names = ("edge_index", "edge_weight", "edge_attr")
    edges, weights, attributes = (_array(getattr(data, name, None)) for name in names)
    if edges is None and (transposed := getattr(data, "adj_t", None)) is not None:
        edges, values = map(_array, from_matrix(transposed))
        if values is not None and values.ndim == 1:
            weights = values if weights is None else weights
        elif attributes is None:
            attributes = values
    if edges is None:
        raise LitGuardError(f"{_DATA}: has no edge_index and no adj_t. Set one.")
    if edges.ndim != 2 or len(edges) != 2 or edges.dtype.kind not in "iu":
        raise LitGuardError(f"{_DATA}: edge_index is {edges.dtype} {edges.shape}. Give [2, E] integers.")
    return edges.astype(np.int64), None if weights is None else weights.reshape(-1), attributes


def _add_names(parts: GraphParts, data: Any, labels: np.ndarray | None) -> None:
    """What `lit_guard.poison` and `lit_guard.repair` put on the Data that they return."""
    parts.derived = bool(getattr(data, "derived_features", False))
    if (ids := getattr(data, "node_ids", None)) is not None:
        parts.node_ids = tuple(map(str, ids.tolist() if hasattr(ids, "tolist") else ids))
        if not len(set(parts.node_ids)) == len(parts.node_ids) == parts.num_nodes:
            raise LitGuardError(f"{_DATA}: node_ids does not name each node once. Give one id for each.")
    if (names := getattr(data, "class_names", None)) is not None and labels is not None:
        if labels.size != parts.num_nodes or not np.isin(labels, range(-1, len(names))).all():
            raise LitGuardError(
                f"{_DATA}: y does not hold indices into class_names. Give a name for each class."
            )
        parts.labels, parts.class_names = labels.reshape(-1).astype(np.int64), tuple(map(str, names))
        parts.is_ours = True


def _from_deeprobust(dataset: Any, options: Options) -> GraphParts:
    adjacency, features, labels = (_array(value) for value in (dataset.adj, dataset.features, dataset.labels))
    parts = from_adjacency("the Dataset object", adjacency, features, labels, options.words("no_label"))
    split = [getattr(dataset, f"idx_{name}", None) for name in SPLIT_NAMES]
    if all(nodes is not None for nodes in split):
        parts.split = [np.asarray(_array(nodes), dtype=np.int64) for nodes in split]
    return replace(parts, encoded=True)


def _from_networkx(graph: Any, options: Options) -> GraphParts:
    source = "the NetworkX graph"
    present = {str(name) for _, values in graph.nodes(data=True) for name in values}
    label = options.label_column
    if options.needs_labels and not (label in present if label else any(map(roles.is_label_name, present))):
        raise LitGuardError(
            f"{source}: no node has the attribute {label or 'label'!r}, only {sorted(present)[:12]}. "
            "Name the one with the classes, as in label='club'."
        )
    vectors: list[Any] = [name for name in ("features", "x") if name in present][:1]
    if options.feature_columns is None and (vectors or options.unencoded):
        options = replace(options, feature_columns=vectors)
    parts = read_tables(replace(of_networkx(graph, source), has_array_labels=True), options)
    return replace(parts, edge_rows=None)
