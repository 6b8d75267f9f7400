"""Graphs that are already in memory. Each kind is known by its attributes, so its library is not imported."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array, hstack, issparse

from lit_guard.data.conversion import dense_features, encode_labels
from lit_guard.data.io import roles
from lit_guard.data.io.edge_layouts import as_edge_list
from lit_guard.data.io.graph_tables import networkx_tables
from lit_guard.data.io.held_out import HELD_OUT_KEYS, read_held_out
from lit_guard.data.io.npz import WEIGHTS, from_adjacency, require_one_graph
from lit_guard.data.io.split_files import part_of, read_splits, split_names
from lit_guard.data.io.table_graph import read_tables
from lit_guard.data.limits import is_too_large
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.splits import SPLIT_NAMES
from lit_guard.data.tables import FrameTable
from lit_guard.data.tables.column import Column, Values
from lit_guard.errors import LitGuardError
from lit_guard.sparse.formats import from_matrix, plain_list

_DATA = "the Data object"
#: What is read from a `Data`, and what `poison` and `repair` leave on one.
_KNOWN_KEYS = (
    *("edge_index", "adj_t", "edge_attr", "num_nodes", "batch", "ptr"),
    *("node_ids", "class_names", "derived_features", *HELD_OUT_KEYS),
    *("flips", "targets", "edge_forged", "changed_features", "node_injected", "pseudo_y", "pseudo_mask"),
)


def read_object(graph: Any, options: Options) -> GraphParts:
    nodes, edges = _as_pair(graph)
    if _is_frame(edges) and (nodes is None or _is_frame(nodes)):
        node_table = None if nodes is None else FrameTable(nodes, "the nodes DataFrame")
        return read_tables(
            replace(as_edge_list(FrameTable(edges, "the edges DataFrame"), options), nodes=node_table),
            options,
        )
    if hasattr(graph, "is_multigraph"):
        return _from_networkx(graph, options)
    if hasattr(graph, "edge_index"):
        return _from_pyg(graph, options)
    if all(hasattr(graph, name) for name in ("adj", "features", "labels")):
        return _from_deeprobust(graph, options)
    raise LitGuardError(
        f"GraphObject cannot read a {type(graph).__name__}. Give a PyG Data, a list of them, a HeteroData, "
        "a NetworkX graph, "
        "a DeepRobust Dataset or the pandas DataFrames (nodes, edges)."
    )


def _is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "columns")


def _as_pair(graph: Any) -> tuple[Any, Any]:
    if isinstance(graph, Mapping) and set(graph) <= {"nodes", "edges"}:
        return graph.get("nodes"), graph.get("edges")
    return tuple(graph) if isinstance(graph, tuple | list) and len(graph) == 2 else (None, graph)


def as_array(value: Any) -> Any:
    """Return a tensor as a NumPy array, or as a SciPy one if it is too large to be dense; all else unchanged."""
    if isinstance(value, torch.Tensor):
        if value.layout is not torch.strided and value.dim() == 2 and is_too_large(*value.shape):
            entries = value.detach().cpu().to_sparse_coo().coalesce()
            return coo_array((entries.values().float().numpy(), entries.indices().numpy()), shape=value.shape)
        value = plain_list(value).detach().cpu().to_dense()
        return (value.float() if value.is_floating_point() else value).numpy()
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _from_pyg(data: Any, options: Options) -> GraphParts:
    def field(name: str) -> Any:
        return as_array(getattr(data, name, None))

    require_one_graph(f"the {type(data).__name__} object", field("batch"), field("ptr"))
    label_names = list(map(str, options.as_list("label_column"))) or ["y"]
    label, names = label_names[0], list(map(str, options.as_list("feature_columns"))) or ["x"]
    needed = label_names * (options.needs_labels or (label != "y" and not options.predicting))
    needed *= label != "y" or field(HELD_OUT_KEYS[0]) is None  # then the fix is another model
    for name in (*needed, *(name for name in names if name != "x")):
        if getattr(data, name, None) is None:
            raise LitGuardError(f"{_DATA}: has no {name}. Set it, or name another attribute.")
    weight = _weight_name(data, options)
    edges, weights, edge_features = _pyg_edges(data, weight)
    columns = [dense_features(_DATA, value) for name in names if (value := field(name)) is not None]
    if len({its.shape[0] for its in columns}) > 1:
        raise LitGuardError(f"{_DATA}: {' and '.join(names)} differ in their rows. Give one for each node.")
    labels = field(label)
    if several := label_names[1:] and [name for name in label_names if field(name) is not None]:
        labels = _stack_flags([field(name) for name in several])
    if labels is None:
        labels = np.full(columns[0].shape[0] if columns else _count_nodes(data, edges), -1)
    codes, classes = (
        (labels, tuple(several))
        if several
        else encode_labels(_DATA, labels, several=options.wants_label_sets)
    )
    parts = GraphParts(_DATA, edges, codes, classes, weights=weights)
    parts.origin.encoded = True
    if columns:
        parts.features = hstack(columns, "csr") if any(map(issparse, columns)) else np.hstack(columns)
    if edge_features is not None:
        parts.edge_features = dense_features(_DATA, edge_features)
        if edge_features.ndim == 1 and weights is None:
            parts.log.warnings.append(
                "edge_attr is one feature for each edge, and is not used as its weight. If it is one, give "
                "weight_column='edge_attr'."
            )
    given = [name for name in getattr(data, "keys", list)() if name != "y" and name not in HELD_OUT_KEYS]
    parts.splits = read_splits(_DATA, given, field, parts.num_nodes, may_lack=not options.needs_labels)
    keys, reverses = edges[0] * parts.num_nodes + edges[1], edges[1] * parts.num_nodes + edges[0]
    parts.directed = not np.isin(reverses, keys).all()
    read_held_out(parts, field)
    parts.tables.options |= {"label_column", "feature_columns", "weight_column"}
    _add_names(parts, data, labels if label == "y" else None)
    times = _add_times(parts, data, options)
    used = {*label_names, "x", weight, *names, *times, *_KNOWN_KEYS, *split_names(given).values()}
    parts.log.warn_of_unused(_DATA, sorted(set(given) - used))
    return parts


def _add_times(parts: GraphParts, data: Any, options: Options) -> list[str]:
    """Take the attributes that a split by time names, and return their names."""
    names = {"time": options.time_column, "edge_time": options.edge_time_column}
    parts.tables.options |= {"time_column", "edge_time_column"}
    for role, name in names.items():
        if name is not None and (times := as_array(getattr(data, str(name), None))) is not None:
            values = Values("number", times.astype(np.float64).reshape(len(times), -1))
            setattr(parts.origin, role, Column(str(name), values=values))
        elif name is not None and options.needs_labels:
            raise LitGuardError(f"{_DATA}: has no {name}. Set it, or name another attribute.")
    return [str(name) for name in names.values() if name is not None]


def _stack_flags(columns: list[np.ndarray]) -> np.ndarray:
    flags = [np.nan_to_num(column.reshape(-1).astype(np.float32), nan=-1) for column in columns]
    if len(set(map(len, flags))) > 1 or not np.isin(flags, (-1, 0, 1)).all():
        raise LitGuardError(
            f"{_DATA}: each of several labels must be a 0 or 1 for each node, or -1 if unknown."
        )
    return np.stack(flags, axis=1).astype(np.int8)


def _count_nodes(data: Any, edges: np.ndarray) -> int:
    if getattr(data, "node_ids", None) is not None:
        return len(data.node_ids)
    return data.num_nodes if "num_nodes" in data or "adj_t" in data else int(edges.max(initial=-1)) + 1


def _weight_name(data: Any, options: Options) -> str:
    """Return the attribute with the edges' weights: `weight` is where `from_networkx` puts them."""
    if options.weight_column is not None:
        if getattr(data, str(options.weight_column), None) is None and not options.predicting:
            raise LitGuardError(
                f"{_DATA}: has no {options.weight_column}. Set it, or name another attribute."
            )
        return str(options.weight_column)
    count = getattr(data, "num_edges", None)
    for name in WEIGHTS:
        value = getattr(data, name, None)
        if name == WEIGHTS[0] and value is not None:
            break
        # With as many nodes as edges, a weight may be a node's.
        if (
            torch.is_tensor(value)
            and value.shape == (count,)
            and count != data.num_nodes
            and (value >= 0).all()
        ):
            return name
    return WEIGHTS[0]


def _pyg_edges(data: Any, weight: str) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Return the edges, and their weights and features."""
    names = ("edge_index", weight, "edge_attr")
    edges, weights, attributes = (as_array(getattr(data, name, None)) for name in names)
    attributes = None if weight == "edge_attr" else attributes
    if edges is None and (transposed := getattr(data, "adj_t", None)) is not None:
        edges, values = map(as_array, from_matrix(transposed))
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
    """Take what `lit_guard.poison` and `lit_guard.repair` put on the Data that they return."""
    parts.origin.derived = bool(getattr(data, "derived_features", False))
    if (ids := getattr(data, "node_ids", None)) is not None:
        parts.set_node_ids(ids.tolist() if hasattr(ids, "tolist") else ids)
    if (names := getattr(data, "class_names", None)) is not None and labels is not None:
        parts.set_classes(labels, names)
        parts.origin.is_ours = True


def _from_deeprobust(dataset: Any, options: Options) -> GraphParts:
    adjacency, features, labels = (
        as_array(value) for value in (dataset.adj, dataset.features, dataset.labels)
    )
    parts = from_adjacency("the Dataset object", adjacency, features, labels)
    names = [f"idx_{name}" for name in SPLIT_NAMES if getattr(dataset, f"idx_{name}", None) is not None]
    parts.splits = read_splits(
        parts.source, names, lambda name: as_array(getattr(dataset, name)), parts.num_nodes
    )
    parts.origin.encoded = True
    return parts


def _from_networkx(graph: Any, options: Options) -> GraphParts:
    source = "the NetworkX graph"
    present = {str(name) for _, values in graph.nodes(data=True) for name in values}
    label = next(iter(options.as_list("label_column")), None)
    is_named = not present.isdisjoint(options.words("label_column")) or label in present
    if options.needs_labels and not (is_named if label else any(map(roles.is_label_name, present))):
        raise LitGuardError(
            f"{source}: no node has the attribute {label or 'label'!r}, only {sorted(present)[:12]}. "
            "Name the one with the classes, as in label='club'."
        )
    vectors: list[Any] = [name for name in ("features", "x") if name in present][:1]
    named = {*options.words("ignore_columns"), *(present if options.feature_columns is not None else ())}
    if options.feature_columns is None and (vectors or options.unencoded):
        options = replace(options, feature_columns=vectors)
    parts = read_tables(replace(networkx_tables(graph, source), has_array_labels=True), options)
    parts.tables.edge_rows = None
    columns = [
        column.name.partition(".")[0]
        for column in (
            *parts.origin.columns,
            *parts.origin.edge_columns,
            parts.origin.time,
            parts.origin.edge_time,
        )
        if column is not None
    ]
    present |= {str(name) for *_, values in graph.edges(data=True) for name in values}
    unused = present - {*named, *columns, *options.words("label_column"), *parts.tables.roles.values()}
    parts.log.warn_of_unused(
        source, sorted(its for its in unused if not (parts.splits and _is_split_name(its)))
    )
    return parts


def _is_split_name(name: str) -> bool:
    return name.lower() == "split" or part_of(name) is not None
