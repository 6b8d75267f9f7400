"""How a model is shown a typed graph or a set of graphs, and how its answer becomes a row for each node."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Batch, Data

from lit_guard.backbones.presence import look_up_pairs, weigh_by_presence, with_presence
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.errors import LitGuardError
from lit_guard.evaluation.models import frozen_copy, name_of
from lit_guard.evaluation.views import DataView
from lit_guard.rewriting.structured import as_graphs, as_hetero, as_typed_data
from lit_guard.sparse.interception import AcceleratedModel


def keep_scored_graphs(graphs: GraphSet, given: Any, has_split: bool) -> tuple[GraphSet, list[Data]]:
    """Return the graphs to score, which no other bears on: those of the test split, or else all with a label."""
    scored = graphs.y != UNLABELLED
    if not scored.any():
        raise LitGuardError("data: no graph has a label, so nothing can be scored. Add some, or use predict.")
    if has_split and (scored & graphs.test_mask).any():
        scored &= graphs.test_mask
    chosen, none = graphs.graph_index[scored], torch.zeros_like(scored)
    kept = replace(graphs, train_mask=none, val_mask=none, test_mask=scored).with_graphs(chosen)
    return kept, as_graphs(graphs, graphs, given, chosen.tolist())


class SetView(DataView):
    """Shows the graphs as one PyG `Batch`."""

    def __init__(self, given: list[Data], graphs: GraphSet, refresh: Callable[[Graph], Graph]) -> None:
        self._given, self._graphs = given, graphs
        super().__init__(
            Batch.from_data_list(given, exclude_keys=["flip_index", "edge_forged"]), graphs, refresh
        )

    def result(self, pairs: Tensor) -> Data:
        flipped: Any = self._graphs.flipped(pairs)
        return Batch.from_data_list(as_graphs(flipped, self._graphs, self._given))

    def per_node(self, output: Any) -> Any:
        return _take_rows(output, self._graphs.graph_index, self._graphs.num_graphs, "graph")


class TypedView(DataView):
    """Shows the user's `Data` with its `edge_type`, or else a `HeteroData`."""

    def __init__(
        self, given: Any, graph: TypedGraph, refresh: Callable[[Graph], Graph], label: str = "y"
    ) -> None:
        super().__init__(
            given if isinstance(given, Data) else Data(graph.x, graph.edge_index), graph, refresh, label
        )
        self._given, self._typed, self._label = given, graph, label
        self.is_hetero = not isinstance(given, Data)

    def flipped(self, pairs: Tensor) -> Any:
        flipped: Any = self._typed.flipped(pairs)
        return (as_hetero if self.is_hetero else as_typed_data)(flipped, self._typed, self._given)

    def result(self, pairs: Tensor) -> Any:
        return self.flipped(pairs).clone()

    def with_edges(self, edge_index: Tensor, edge_weight: Tensor | None) -> Data:
        """Return the graph with the new edges in the relations that real flips would join.

        A `Data` gets the weights as `edge_weight`. Each relation of a `HeteroData` gets them as `presence`.
        """
        graph = self._typed
        data = self.flipped(edge_index[:, (edge_index[0] < edge_index[1]) & ~graph.has_edges(edge_index)])
        weight = torch.ones(edge_index.size(1)) if edge_weight is None else edge_weight
        if not self.is_hetero:
            data.edge_weight = look_up_pairs(edge_index, weight, data.edge_index.cpu(), 1.0)
            return data
        if graph.edge_weight is not None:  # the model is given those as ever
            weight = weight / look_up_pairs(graph.edge_index, graph.edge_weight, edge_index, 1.0)
        types = enumerate(graph.schema.node_types)
        rows = {its.name: (graph.node_type == index).nonzero().view(-1) for index, its in types}
        for (source, _, target), store in data.edge_items():
            local = store.edge_index.cpu().long()
            pairs = torch.stack([rows[source][local[0]], rows[target][local[1]]])
            store.presence = look_up_pairs(edge_index, weight, pairs, 1.0)
        return data

    def hide_labels(self, data: Any) -> Any:
        for store in data.edge_stores:  # they would tell the model which edges to ignore
            store.pop("edge_forged", None)
            store.pop("flips", None)
        if not self.is_hetero:
            return super().hide_labels(data)
        data, graph = data.clone(), self._typed
        for index, node_type in enumerate(graph.schema.node_types):
            if isinstance(labels := data[node_type.name].get(self._label), Tensor):
                hidden = ~(graph.train_mask | graph.val_mask)[graph.node_type == index]
                data[node_type.name][self._label] = labels.long().index_put(
                    (hidden.to(labels.device),), torch.tensor(UNLABELLED)
                )
        return data

    def per_node(self, output: Any) -> Any:
        if not self.is_hetero:
            return output
        schema = self._typed.schema
        is_asked = self._typed.node_type == schema.classified[0]
        name = schema.node_types[schema.classified[0]].name
        output = output.get(name) if isinstance(output, dict) else output
        return _take_rows(output, (is_asked.cumsum(0) - 1).clamp_min(0), int(is_asked.sum()), name)


def call_with_dicts(model: Any) -> Callable[[Any], Any]:
    """Return a function of a `HeteroData` for a model that takes one, or `x_dict` and `edge_index_dict`.

    Any further arguments, such as `edge_weight_dict`, are matched to the attributes by name.
    """
    inner = model.backbone if isinstance(model, AcceleratedModel) else model
    signature = inspect.signature(inner.forward if isinstance(inner, nn.Module) else inner)
    named = [
        its for its in signature.parameters.values() if its.kind not in (its.VAR_POSITIONAL, its.VAR_KEYWORD)
    ]
    takes_dicts = len(named) > 1 and (named[1].default is named[1].empty or named[1].name.startswith("edge_"))
    wanted = [its.name for its in named[2:] if its.default is its.empty or its.name.startswith("edge_")]
    frozen = frozen_copy(model) if isinstance(model, nn.Module) else model

    def call(data: Any) -> Any:
        relaxed = [store for store in data.edge_stores if "presence" in store]
        for store in relaxed:
            store.edge_index = with_presence(store.edge_index, store.pop("presence"))
        with weigh_by_presence() if relaxed else nullcontext():
            if not takes_dicts:
                return frozen(data)
            found = {name: data.collect(name.removesuffix("_dict"), allow_empty=True) for name in wanted}
            return frozen(
                data.x_dict, data.edge_index_dict, **{key: its for key, its in found.items() if its}
            )

    call.__name__ = name_of(model)
    return call


def _take_rows(output: Any, rows: Tensor, count: int, noun: str) -> Any:
    if getattr(output, "shape", ())[:1] != (count,):
        raise LitGuardError(
            f"model: it must return one tensor or array with a row for each {noun}, {count:,} in all."
        )
    return output[rows.to(output.device)] if isinstance(output, Tensor) else output[rows.numpy()]
