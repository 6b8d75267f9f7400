"""A set of graphs from PyG's objects: a list of `Data`, a dataset or a `Batch`."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from lit_guard._utils.console import progress
from lit_guard.data.conversion import dense_features, encode_labels
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet, with_degree_features
from lit_guard.data.io.objects import as_array, read_object
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts, Structure
from lit_guard.data.splits import split_from_names
from lit_guard.errors import LitGuardError

SET = "a set of graphs"
_SOURCE = "the list of graphs"
#: What is read from each graph besides its features and label, and what `poison` leaves on one.
_KNOWN_KEYS = ("edge_index", "num_nodes", "split", "graph_id", "class_names", "flip_index", "edge_forged")


def as_graph_list(given: Any, options: Options) -> Sequence[Any] | None:
    """Return the graphs in an object, or None if it is no set of graphs."""
    if hasattr(given, "to_data_list"):
        labels = getattr(given, "y", None)
        labels_nodes = labels is not None and len(labels) == given.num_nodes != given.num_graphs
        if isinstance(given, Data) and not labels_nodes and given.num_graphs > 1:
            return given.to_data_list()
    if isinstance(given, Data):
        return [given] if (options.stored or {}).get("graphs") else None
    is_listed = isinstance(given, list | tuple | torch.utils.data.Dataset) and hasattr(given, "__len__")
    return given if is_listed and len(given) and isinstance(given[0], Data) else None


def read_graph_list(graphs: Sequence[Any], options: Options) -> GraphParts:
    """Join the graphs. Each has its label as `y`, and may have a `graph_id` and a `split`."""
    graphs = list(progress(graphs, what="Reading", unit="graph"))
    label = str(options.label_column or "y")
    features = list(map(str, options.as_list("feature_columns"))) or ["x"]
    sizes = np.array([_count_nodes(number, graph) for number, graph in enumerate(graphs)])
    starts = sizes.cumsum() - sizes
    edges = [_edges_of(number, graph, sizes[number]) for number, graph in enumerate(graphs)]
    counts = np.array([its.shape[1] for its in edges])
    weight = str(options.weight_column or "edge_weight")
    rows = {name: _join(graphs, name, sizes) for name in features}
    rows |= {name: _join(graphs, name, counts) for name in ("edge_attr", weight)}
    joined = Data(edge_index=np.hstack(edges) + starts.repeat(counts), num_nodes=int(sizes.sum()))
    joined.update({name: value for name, value in rows.items() if value is not None})
    parts = read_object(joined, replace(options, label_column=None, needs_labels=False))
    parts.source = _SOURCE
    labels, names = encode_labels(_SOURCE, _labels_of(graphs, label, sizes, options.needs_labels))
    if label == "y" and any("class_names" in graph for graph in graphs):
        labels, names = _name_classes(graphs, labels, names)
        parts.origin.is_ours = True
    keys = {key for graph in graphs for key in graph.keys()}  # noqa: SIM118
    parts.log.warn_of_unused(_SOURCE, sorted(keys - {label, *rows, *_KNOWN_KEYS}))
    words = [str(getattr(graph, "split", "")) for graph in graphs]
    ids = [as_array(getattr(graph, "graph_id", number)) for number, graph in enumerate(graphs)]
    ids = [str(np.asarray(its).reshape(-1)[0]) for its in ids]
    split = split_from_names(words, lambda number: f"graph {number} of {_SOURCE}")
    return as_set(parts, np.arange(len(graphs)).repeat(sizes), ids, labels, names, split)


def _name_classes(
    graphs: Sequence[Any], labels: np.ndarray, numbers: tuple[str, ...]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Name each graph's class by its own `class_names`: sets that were joined may number them differently."""
    index, named = dict[str, int](), np.full(len(graphs), -1)
    for at, (graph, label) in enumerate(zip(graphs, labels, strict=True)):
        own = [index.setdefault(str(name), len(index)) for name in getattr(graph, "class_names", ())]
        if label < 0 or numbers[label] == "-1":
            continue
        if not (numbers[label].isdecimal() and int(numbers[label]) < len(own)):
            raise LitGuardError(
                f"{_SOURCE}: y of graph {at} is no index into its class_names. Name each class there."
            )
        named[at] = own[int(numbers[label])]
    return named, tuple(index)


def as_set(
    parts: GraphParts,
    graph_index: np.ndarray,
    ids: Sequence[str],
    labels: np.ndarray,
    class_names: tuple[str, ...],
    split: list[np.ndarray] | None,
) -> GraphParts:
    """Return the parts as those of a set, from each node's graph, and each graph's id, label and split."""
    if len(set(ids)) < len(ids):
        raise LitGuardError(f"{parts.source}: two graphs have the same id. Give each its own.")
    if (across := np.flatnonzero(graph_index[parts.edges[0]] != graph_index[parts.edges[1]])).size:
        first, second = (ids[graph] for graph in graph_index[parts.edges[:, across[0]]])
        raise LitGuardError(f"{parts.source}: an edge joins graph {first} to graph {second}. Remove it.")
    first_nodes = np.searchsorted(graph_index, np.arange(len(ids)))
    parts.labels, parts.class_names = np.full(len(graph_index), -1), class_names
    parts.labels[first_nodes] = labels
    parts.splits = [[first_nodes[own] for own in split]] if split else []
    parts.structure = Structure(SET, partial(_as_graph_set, torch.from_numpy(graph_index), tuple(ids)))
    return parts


def _as_graph_set(graph_index: torch.Tensor, ids: tuple[str, ...], graph: Graph) -> Graph:
    values = {field.name: getattr(graph, field.name) for field in fields(graph)}
    values["derived_features"] = graph.derived_features or not graph.x.size(1)
    return with_degree_features(GraphSet(**values, graph_index=graph_index, graph_ids=ids))


def _count_nodes(number: int, graph: Any) -> int:
    if not isinstance(graph, Data):
        raise LitGuardError(
            f"{_SOURCE}: item {number} is a {type(graph).__name__}. Give a PyG Data for each graph."
        )
    has_count = graph.x is not None or "num_nodes" in graph or graph.edge_index is None
    count = graph.num_nodes if has_count else int(as_array(graph.edge_index).max(initial=-1)) + 1
    if not count:
        raise LitGuardError(f"{_SOURCE}: graph {number} has no node. Leave it out.")
    return count


def _edges_of(number: int, graph: Any, size: int) -> np.ndarray:
    edges = as_array(graph.edge_index)
    if edges is not None and not edges.size:
        return np.empty((2, 0), np.int64)
    if edges is None or edges.ndim != 2 or len(edges) != 2 or edges.dtype.kind not in "iu":
        raise LitGuardError(f"{_SOURCE}: graph {number} needs an edge_index of [2, E] integers. Set one.")
    if not 0 <= edges.min() <= edges.max() < size:
        raise LitGuardError(
            f"{_SOURCE}: an edge of graph {number} names a node outside 0 to {size - 1}. Remove the edge."
        )
    return edges.astype(np.int64)


def _join(graphs: Sequence[Any], name: str, counts: np.ndarray) -> np.ndarray | None:
    """Return an attribute's rows from all graphs, of which each must have `counts`; None if no graph has it."""
    found = [as_array(getattr(graph, name, None)) for graph in graphs]
    if all(its is None for its in found):
        return None
    rows: list[np.ndarray] = []
    for number in np.flatnonzero(counts):
        own = None if found[number] is None else dense_features(f"graph {number} of {_SOURCE}", found[number])
        if own is None or own.shape != (counts[number], (rows or [own])[0].shape[1]):
            raise LitGuardError(
                f"{_SOURCE}: {name} of graph {number} is {'missing' if own is None else list(own.shape)}, but needs "
                f"{counts[number]} rows, as wide as in the other graphs. Correct it."
            )
        rows.append(own)
    return np.concatenate(rows) if rows else None


def _labels_of(graphs: Sequence[Any], name: str, sizes: np.ndarray, needed: bool) -> np.ndarray:
    found = [
        None if (its := getattr(graph, name, None)) is None else np.ravel(as_array(its)) for graph in graphs
    ]
    if needed and all(its is None for its in found):
        raise LitGuardError(
            f"{_SOURCE}: no graph has {name}. Set each graph's class there, or name another attribute."
        )
    for number, own in enumerate(found):
        is_one_hot = (
            own is not None and own.size != sizes[number] and np.isin(own, (0, 1)).all() and own.sum() == 1
        )
        if own is not None and own.size != 1 and not is_one_hot:
            raise LitGuardError(
                f"{_SOURCE}: {name} of graph {number} has {own.size:,} values, but a graph has one class. To "
                "classify the nodes, join the graphs in one Data."
            )
    labels = [None if own is None else own.item() if own.size == 1 else int(own.argmax()) for own in found]
    return np.array([int(its) if isinstance(its, bool) else its for its in labels], dtype=object)
