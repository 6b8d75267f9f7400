"""A changed graph as a PyG `Data`."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from lit_guard._utils.console import say
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.rewriting.structured import as_structured

_EDGE_KEYS = ("edge_index", "edge_weight", "edge_attr")
_MASKS = ("train_mask", "val_mask", "test_mask")
#: What a poisoning or repair adds to a `Data`. Those of an earlier call are stale.
_RESULT_KEYS = ("flips", "edge_forged", "pseudo_y", "pseudo_mask", "changed_features", "node_injected")


def as_data(graph: Graph, read: Graph, source: Any, injected: int, **extras: Tensor) -> Data:
    """Convert `graph` to a `Data`. It was made from `read`, which was read from `source`.

    A `Data` comes back as a copy with other edges: its own labels, masks, self-loops and node attributes stay.
    The last `injected` nodes of `graph` are new. Extras named edge_* have a value for each edge.
    """
    only_flips = extras.keys() <= {"flips", "edge_forged", "targets"} and graph.y is read.y
    keeps_form = only_flips or (isinstance(source, Data) and "flips" in extras and not injected)
    if keeps_form and (structured := as_structured(graph, read, source)) is not None:
        if isinstance(graph, TypedGraph) and isinstance(structured, Data):
            changed = {"x": graph.x} if extras.get("changed_features", graph.x[:0]).numel() else {}
            own = {key: its for key, its in (extras | changed).items() if key != "edge_forged"}
            structured.update({key: its.to(structured.edge_index.device) for key, its in own.items()})
        return structured
    graph = replace(graph, edge_attr=None) if isinstance(graph, TypedGraph) else graph
    values = {key: getattr(graph, key) for key in _EDGE_KEYS} | graph.task_tensors() | extras
    is_data = isinstance(source, Data) and source.num_nodes == read.num_nodes
    if is_data and graph.x is not read.x and not graph.derived_features and not _equal(source.x, read.x):
        say("x holds the features as they were read for a model: filled in or scaled.")
    if injected:
        read, source = read.grown(injected), _add_nodes(source, injected) if is_data else source
    if not is_data:
        data = Data(
            x=graph.x,
            y=read.y,
            class_names=list(graph.class_names),
            **{key: getattr(read, key) for key in _MASKS},
        )
        values |= {
            "node_ids": graph.node_ids and list(graph.node_ids),
            "derived_features": graph.derived_features or None,
        }
        return data.update({key: value for key, value in values.items() if value is not None})
    data = copy.copy(source)
    others = [key for key in source.edge_attrs() if key not in (*_EDGE_KEYS, *_RESULT_KEYS, *values)]
    if others:
        say(f"Left out, since the edges have changed: {', '.join(others)}.")
    for key in (*others, *_EDGE_KEYS, *_RESULT_KEYS, "adj_t"):
        if key in data:
            del data[key]
    if injected or (
        source.x is not None
        and graph.x is not read.x
        and (source.get("derived_features") or not graph.derived_features)
    ):
        values["x"] = graph.x
    # The split that the job went by.
    values |= {key: getattr(read, key) for key in _MASKS if key not in source and read.train_mask.any()}
    device = next((value.device for _, value in source if isinstance(value, Tensor)), None)
    values = {key: value.to(device) for key, value in values.items() if value is not None}
    return data.update(_restore_self_loops(values, source))


def _equal(given: Tensor | None, read: Tensor) -> bool:
    return given is not None and given.shape == read.shape and torch.equal(given.to_dense().to(read), read)


def _add_nodes(source: Data, count: int) -> Data:
    """Return a copy with `count` more nodes, whose attributes are 0 and whose label is -1."""
    data, size = copy.copy(source), source.num_nodes
    for key in source.node_attrs():
        value = source[key]
        if key == "x" or key in _EDGE_KEYS:
            continue
        if isinstance(value, Tensor) and value.layout is torch.strided and value.size(0) == size:
            is_label = key == "y" and value.numel() == size
            value = value if not is_label or value.is_signed() else value.long()
            data[key] = torch.cat([value, value.new_full((count, *value.shape[1:]), UNLABELLED * is_label)])
        elif key not in _RESULT_KEYS:
            say(f"Left out, since there are new nodes: {key}.")
            del data[key]
    if "num_nodes" in data:
        data.num_nodes = size + count
    return data


def _restore_self_loops(values: dict[str, Tensor], source: Data) -> dict[str, Tensor]:
    if source.edge_index is None or not (loops := source.edge_index[0] == source.edge_index[1]).any():
        return values
    count = int(loops.sum())
    for key in [key for key in values if key.startswith("edge_")]:
        value = values[key]
        if key == "edge_index":
            values[key] = torch.cat([value, source.edge_index[:, loops].to(value.dtype)], dim=1)
        elif key in _EDGE_KEYS and key in source:
            values[key] = torch.cat([value, source[key][loops].to(value.dtype).view(count, *value.shape[1:])])
        else:
            values[key] = torch.cat([value, value.new_full((count,), key == "edge_weight")])
    return values
