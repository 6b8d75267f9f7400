"""A changed typed graph or set of graphs, in the PyG form that it came in."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.typed_graph import TypedGraph

_MASKS = ("train_mask", "val_mask", "test_mask")


def typical_row(key: str, values: Tensor) -> Tensor:
    """Return an attribute's value for a new edge: weight 1, or the mean, or for whole numbers the commonest."""
    if key == "edge_weight" or not len(values):
        return values.new_ones(1, *values.shape[1:])
    return values.mean(0, keepdim=True) if values.is_floating_point() else values.mode(0, keepdim=True).values


def _change_edges(store: Any, kept: Tensor, added: Tensor) -> None:
    """Keep some of a store's edges with their attributes, in their order, and append others."""
    edges = store.edge_index
    kept, added = kept.to(edges.device), added.to(edges)
    for key in ("flips", "flip_index", "edge_forged", "adj_t"):
        store.pop(key, None)
    for key in [key for key in store.edge_attrs() if key != "edge_index" and isinstance(store[key], Tensor)]:
        values = store[key]
        store[key] = torch.cat(
            [values[kept], typical_row(key, values).repeat_interleave(added.size(1), dim=0)]
        )
    store.edge_index = torch.cat([edges[:, kept], added], dim=1)
    store.edge_forged = torch.arange(store.edge_index.size(1), device=edges.device) >= kept.sum()
    store.flips = torch.cat([edges[:, ~kept], added], dim=1)


def _survives(graph: Graph, clean: Graph, pairs: Tensor) -> Tensor:
    """Return a mask of the user's edges that were not removed. Self-loops were never read, and stay."""
    return graph.has_edges(pairs) | ~clean.has_edges(pairs)


def as_hetero(graph: TypedGraph, clean: TypedGraph, given: Any) -> HeteroData:
    """Return a copy of the user's `HeteroData` with the edges of `graph`; for another source, a new one.

    Each relation has `edge_forged`, and its `flips` in its own numbering.
    """
    schema = clean.schema
    rows = {its.name: (clean.node_type == at).nonzero().view(-1) for at, its in enumerate(schema.node_types)}
    within = torch.empty_like(clean.node_type)
    for nodes in rows.values():
        within[nodes] = torch.arange(len(nodes))
    data = copy.copy(given) if isinstance(given, HeteroData) else _new_hetero(clean, rows, within)
    is_new, index = (
        ~clean.has_edges(graph.edge_index),
        {schema.key(at): at for at in range(len(schema.relations))},
    )
    for key, store in data.edge_items():
        if "edge_index" not in store:
            store.edge_index = within[clean.edge_index[:, clean.memberships[:, index[key]]]]
        local = store.edge_index.cpu().long()
        pairs = torch.stack([rows[key[0]][local[0]], rows[key[2]][local[1]]])
        added = graph.edge_index[:, is_new & (graph.memberships[:, index[key]] if key in index else False)]
        _change_edges(store, _survives(graph, clean, pairs), within[added])
        if key in index and schema.relations[index[key]].reverse == index[key]:
            store.flips = store.flips.sort(0).values.unique(dim=1)
    for name, nodes in rows.items():
        if clean.train_mask[nodes].any() and not any(key in data[name] for key in _MASKS):
            data[name].update({key: getattr(clean, key)[nodes] for key in _MASKS})
    return data


def _new_hetero(graph: TypedGraph, rows: dict[str, Tensor], within: Tensor) -> HeteroData:
    data, schema, ids = HeteroData(), graph.schema, graph.own_ids()
    for index, node_type in enumerate(schema.node_types):
        nodes, store = rows[node_type.name], data[node_type.name]
        store.num_nodes, store.node_ids = len(nodes), ids[nodes.numpy()].tolist()
        if not node_type.derived:
            store.x = graph.x[nodes, schema.columns(index)]
        if (graph.y[nodes] != UNLABELLED).any():
            store.y, store.class_names = graph.y[nodes], list(graph.class_names)
    for index, mask in enumerate(graph.memberships.T):
        data[schema.key(index)].edge_index = within[graph.edge_index[:, mask]]
        if graph.edge_weight is not None:
            data[schema.key(index)].edge_weight = graph.edge_weight[mask]
    return data


def as_typed_data(graph: TypedGraph, clean: TypedGraph, given: Data) -> Data:
    """Return a copy of the user's `Data` with the edges of `graph`, each new one with its `edge_type`."""
    data, is_new = copy.copy(given), ~clean.has_edges(graph.edge_index)
    numbers = torch.tensor([-1 if its.number is None else its.number for its in graph.schema.relations])
    relations = graph.memberships.byte().argmax(1)
    types = numbers[relations]
    is_new &= types >= 0
    kept = _survives(graph, clean, data.edge_index.cpu().long())
    _change_edges(data, kept, graph.edge_index[:, is_new])
    if isinstance(own := data.get("edge_type"), Tensor):
        own[data.edge_forged] = types[is_new].to(own)
    elif own is not None:  # a list or an array, perhaps of names
        values, names = np.asarray(own), np.array([its.name for its in graph.schema.relations])
        added = names[relations[is_new].numpy()] if values.dtype.kind in "OSU" else types[is_new].numpy()
        values = np.concatenate([values[kept.numpy()], added])
        data.edge_type = values if isinstance(own, np.ndarray) else values.tolist()
    return data.update(
        {key: getattr(clean, key) for key in _MASKS if key not in given and clean.train_mask.any()}
    )


def as_graphs(graph: GraphSet, clean: GraphSet, given: Any, chosen: list[int] | None = None) -> list[Data]:
    """Return copies of the user's graphs with the edges of `graph`; for another source, new ones.

    Each has `edge_forged`, and its flips as `flip_index`, in its own numbering.
    """
    given = (
        given.to_data_list() if isinstance(given, Batch) else [given] if isinstance(given, Data) else given
    )
    is_own = (
        hasattr(given, "__getitem__") and not isinstance(given, dict | str) and isinstance(given[0], Data)
    )
    graphs = []
    for number in range(clean.num_graphs) if chosen is None else chosen:
        before, after = (its.with_graphs(torch.tensor([number])) for its in (clean, graph))
        data = copy.copy(given[number]) if is_own else _new_graph(before)
        added = after.edge_index[:, ~before.has_edges(after.edge_index)]
        _change_edges(data, _survives(after, before, data.edge_index.cpu().long().view(2, -1)), added)
        flips = data.pop("flips")
        # PyG's loaders can join an attribute of this shape only under such a name.
        data.flip_index = flips if clean.directed else flips[:, flips[0] < flips[1]]
        graphs.append(data)
    return graphs


def _new_graph(one: GraphSet) -> Data:
    values = {
        "edge_weight": one.edge_weight,
        "edge_attr": one.edge_attr,
        "x": None if one.derived_features else one.x,
    }
    data = Data(
        edge_index=one.edge_index, y=one.y[:1], graph_id=one.graph_ids[0], class_names=list(one.class_names)
    )
    data.num_nodes = one.num_nodes
    return data.update({key: value for key, value in values.items() if value is not None})


def as_structured(graph: Graph, clean: Graph, given: Any) -> Any:
    """Return a typed graph or a set of graphs in the form of `given`, or None for a plain graph."""
    if isinstance(graph, GraphSet) and isinstance(clean, GraphSet):
        graphs = as_graphs(graph, clean, given)
        # The split that the job went by: under another, the graphs that an attack spared would be tested.
        parts = (clean.train_mask + 2 * clean.val_mask + 3 * clean.test_mask)[clean.first_nodes]
        for data, part in zip(graphs, parts.tolist(), strict=True) if clean.train_mask.any() else ():
            data.split = ("", "train", "val", "test")[part]
        return Batch.from_data_list(graphs) if isinstance(given, Batch) else graphs
    if isinstance(graph, TypedGraph) and isinstance(clean, TypedGraph):
        return (
            as_typed_data(graph, clean, given) if isinstance(given, Data) else as_hetero(graph, clean, given)
        )
    return None
