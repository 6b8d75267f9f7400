"""How a model is shown a typed graph or a set of graphs, and how its answer becomes a row for each node."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Batch, Data

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.errors import LitGuardError
from lit_guard.evaluation.models import frozen_copy
from lit_guard.evaluation.views import DataView
from lit_guard.rewriting.structured import as_graphs, as_hetero, as_typed_data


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
        if self.is_hetero:
            raise LitGuardError("A model of a HeteroData is attacked by its scores alone.")
        return super().with_edges(edge_index, edge_weight)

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


def call_with_dicts(model: Any) -> Any:
    """Return a function of a `HeteroData` for a module that takes `x_dict` and `edge_index_dict`."""
    if not isinstance(model, nn.Module):
        return model
    inner = getattr(model, "backbone", model)
    named = inspect.signature(inner.forward).parameters.values()
    takes_dicts, frozen = sum(its.default is its.empty for its in named) > 1, frozen_copy(model)

    def call(data: Any) -> Any:
        with torch.no_grad():
            return frozen(data.x_dict, data.edge_index_dict) if takes_dicts else frozen(data)

    call.__name__ = type(inner).__name__
    return call


def _take_rows(output: Any, rows: Tensor, count: int, noun: str) -> Any:
    if getattr(output, "shape", ())[:1] != (count,):
        raise LitGuardError(
            f"model: it must return one tensor or array with a row for each {noun}, {count:,} in all."
        )
    return output[rows.to(output.device)] if isinstance(output, Tensor) else output[rows.numpy()]
