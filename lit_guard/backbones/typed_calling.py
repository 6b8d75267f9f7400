"""Calls a typed model in the form that it takes, and chooses the adapter for any backbone on a typed graph."""

import inspect
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import HeteroData

from lit_guard.backbones.building import BackboneRecipe
from lit_guard.backbones.calling import is_made_by_to_hetero, make_callable
from lit_guard.backbones.presence import weigh_by_presence, with_presence
from lit_guard.backbones.typed import ByRelation, RelationEdges, Typed
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.errors import LitGuardError
from lit_guard.sparse.calls import own, parameters_of

_DICTS = frozenset({"x_dict", "edge_index_dict"})


class TakesEdgeTypes(Typed):
    """Calls a model such as an R-GCN with `edge_type`, numbered as in the user's graph, and `node_type`."""

    uses_relations = True

    def run(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None) -> Tensor:
        derive = partial(self._with_numbers, edge_index, edge_weight)
        edges, weight, numbers = self._memo.get("numbered", (edge_index, edge_weight), derive)
        return self.call_inner(x, edges, edge_weight=weight, edge_type=numbers, node_type=self.node_type)

    def _with_numbers(
        self, edge_index: Tensor, edge_weight: Tensor | None
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        given = zip(self.schema.relations, self.split(edge_index, edge_weight), strict=True)
        parts: list[Any] = [
            (*edges, relation.number) for relation, edges in given if relation.number is not None
        ]
        return (
            torch.cat([edges for edges, _, _ in parts], dim=1),
            None if edge_weight is None else torch.cat([weight for _, weight, _ in parts]),
            torch.cat([torch.full_like(edges[0], number) for edges, _, number in parts]),
        )


class TakesDicts(Typed):
    """Calls a model of PyG's heterogeneous kind, as `model(x_dict, edge_index_dict)` or with a `HeteroData`."""

    uses_relations = True

    def __init__(self, inner: nn.Module, graph: TypedGraph) -> None:
        super().__init__(inner, graph)
        self._classes, self._takes_data = graph.num_classes, _reads_hetero_data(inner.forward)

    def guard_options(self, similarity: Any) -> dict[str, Any]:
        others = [index for index in self._given() if not self.schema.is_comparable(index)]
        return {"unguarded": list(map(self.schema.key, others))}

    def run(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None) -> Tensor:
        split, types = self.split(edge_index, edge_weight), self.schema.node_types
        rows, local = self._memo.get("rows", (edge_index,), partial(self._number_within_types, split))
        features = self._memo.get(
            "x",
            (x,),
            lambda: {its.name: x[rows[at]][:, self.schema.columns(at)] for at, its in enumerate(types)},
        )
        self.global_edges = {id(local[index]): split[index].edge_index for index in self._given()}
        edges = {self.schema.key(index): local[index] for index in self._given()}
        weights: Any = {self.schema.key(index): split[index].weight for index in self._given()}
        takes_weights = "edge_weight_dict" in parameters_of(own(self.inner.forward)).named
        # Other edges than the graph's are an attack's, and most of them are hardly there.
        is_relaxed = edge_weight is not None and edge_index is not self._bound_to and not takes_weights
        if is_relaxed:
            edges = {key: with_presence(its, weights[key]) for key, its in edges.items()}
        with weigh_by_presence() if is_relaxed else nullcontext():
            out = self._call(dict(features), edges, None if edge_weight is None or is_relaxed else weights)
        logits = x.new_zeros(len(x), self._classes)
        for index in self.schema.classified:
            own_rows = out.get(types[index].name) if isinstance(out, dict) else out
            if getattr(own_rows, "shape", None) == (len(rows[index]), self._classes):
                logits = logits.index_copy(0, rows[index], own_rows.to(x.dtype))  # type: ignore[union-attr]
            else:
                raise LitGuardError(
                    f"model.backbone: {type(self.inner).__name__} must return [{len(rows[index])}, {self._classes}] "
                    f"logits for {types[index].name!r}, alone or in a dict. Change its forward()."
                )
        return logits

    def _call(self, features: dict[str, Tensor], edges: dict[Any, Tensor], weights: Any) -> Any:
        if not self._takes_data:
            return self.call_inner(features, edges, edge_weight_dict=weights)
        data = HeteroData().set_value_dict("x", features).set_value_dict("edge_index", edges)
        return self.inner(data.set_value_dict("edge_weight", weights or {}))

    def _given(self) -> list[int]:
        return [index for index, its in enumerate(self.schema.relations) if its.number is not None]

    def _number_within_types(self, split: list[RelationEdges]) -> tuple[list[Tensor], list[Tensor]]:
        rows = [(self.node_type == index).nonzero().view(-1) for index in range(len(self.schema.node_types))]
        within = torch.empty_like(self.node_type)
        for nodes in rows:
            within[nodes] = torch.arange(len(nodes), device=nodes.device)
        return rows, [within[edges.edge_index] for edges in split]


def _reads_hetero_data(forward: Any) -> bool:
    """Return whether `forward(data)` says that it takes a `HeteroData`, or reads the dicts of one."""
    parameters = [its for name, its in inspect.signature(forward).parameters.items() if name != "self"]
    if sum(its.default is its.empty for its in parameters) != 1 or parameters[0].name in _DICTS:
        return False
    attributes = getattr(getattr(inspect.unwrap(forward), "__code__", None), "co_names", ())
    return "HeteroData" in str(parameters[0].annotation) or not _DICTS.isdisjoint(attributes)


def build_typed(recipe: BackboneRecipe, graph: TypedGraph, out_channels: int) -> Typed:
    """Return the backbone in the adapter that suits its `forward` and its layers."""
    schema, built = graph.schema, recipe.built
    given = [index for index, its in enumerate(schema.relations) if its.number is not None]
    offered = {
        "num_relations": 1 + max(its.number or 0 for its in schema.relations),
        "metadata": ([its.name for its in schema.node_types], list(map(schema.key, given))),
    }
    forward = recipe.kind.forward if built is None else built.forward
    named = parameters_of(forward).named
    if is_made_by_to_hetero(built) or named & _DICTS or _reads_hetero_data(forward):
        return TakesDicts(built or recipe.construct(-1, out_channels, **offered), graph)
    backbone = recipe.construct(graph.x.size(1), out_channels, **offered)
    if "edge_type" in named:
        return TakesEdgeTypes(backbone, graph)
    return (ByRelation if ByRelation.fits(backbone) else Typed)(make_callable(backbone), graph)
