"""Runs a backbone on a typed graph, with weights for each relation if its layers allow."""

import copy
from collections import Counter, defaultdict
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric import nn as pyg

from lit_guard.backbones.adapters import Adapter
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.gnnguard.guarded import LayerCoefficients
from lit_guard.sparse.calls import own, parameters_of
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.kernels import Input, fitting_kernel
from lit_guard.sparse.memo import TensorMemo

#: The layers that pass messages one step, and so can run on each relation's edges apart.
_ONE_STEP = (pyg.GCNConv, pyg.SAGEConv, pyg.GINConv, pyg.GATConv, pyg.GATv2Conv, pyg.GraphConv)


class RelationEdges(NamedTuple):
    """The edges of one relation, and their weights if there are any."""

    edge_index: Tensor
    weight: Tensor | None


class Typed(Adapter):
    """Knows each node's type, and splits any edges by relation. This base runs the backbone on all edges alike."""

    #: Whether the backbone tells the relations apart.
    uses_relations = False

    def __init__(self, inner: nn.Module, graph: TypedGraph) -> None:
        super().__init__(inner)
        self.schema, self._memo = graph.schema, TensorMemo()
        self._bound_to: Tensor | None = None
        #: Where the model is given edges in another numbering: the graph's own, by the `id` of those tensors.
        self.global_edges: dict[int, Tensor] = {}
        self.bind(graph)

    def bind(self, graph: TypedGraph) -> None:
        if self._bound_to is not graph.edge_index:
            self._bound_to, self._memo = graph.edge_index, TensorMemo()
            self.node_type, self._memberships = graph.node_type, graph.memberships

    def guard_options(self, similarity: Any) -> dict[str, Any]:
        """Return the arguments of `guard` that keep it from comparing the ends of other relations."""
        if all(map(self.schema.is_comparable, range(len(self.schema.relations)))) or similarity is None:
            return {}
        return {"similarity": partial(_similarity_within_types, self, similarity)}

    def merge_relations(self, layers: list[LayerCoefficients]) -> list[LayerCoefficients]:
        """Return a guard's coefficients with each layer's relations joined, and the graph's own node numbers."""
        depths: Counter[int] = Counter()
        merged = defaultdict(list)
        for layer in layers:
            depths[id(layer.edge_index)] += 1
            edges = self.global_edges.get(id(layer.edge_index), layer.edge_index)
            merged[depths[id(layer.edge_index)]].append((edges, layer.edges))
        return [
            layers[0]._replace(
                edge_index=torch.cat([its[0] for its in own], 1), edges=torch.cat([its[1] for its in own])
            )
            for own in merged.values()
        ]

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
    ) -> Tensor:
        """`edge_attr` holds the relations, which are looked up instead: an attack or a defense may pass none."""
        return self.run(x, edge_index, edge_weight)

    def run(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None) -> Tensor:
        return self.call_inner(x, edge_index, edge_weight=edge_weight)

    def split(self, edge_index: Tensor, edge_weight: Tensor | None) -> list[RelationEdges]:
        """Return each relation's edges. The tensors stay the same from call to call, so that caches hold."""
        found = self._memo.get("columns", (edge_index,), lambda: self._find_columns(edge_index))
        weights: list[Any] = [None] * len(found)
        if (given := edge_weight) is not None:
            weights = self._memo.get("weights", (edge_index, given), lambda: [given[its] for its, _ in found])
        return [RelationEdges(edges, weight) for (_, edges), weight in zip(found, weights, strict=True)]

    def _find_columns(self, edge_index: Tensor) -> list[tuple[Tensor, Tensor]]:
        assert self._bound_to is not None
        device, size = edge_index.device, len(self.node_type)
        known, memberships = self._bound_to.to(device), self._memberships.to(device)
        self.node_type = self.node_type.to(device)
        if edge_index is not known:
            keys, order = (known[0] * size + known[1]).sort()
            wanted = edge_index[0] * size + edge_index[1]
            rows = torch.searchsorted(keys, wanted)
            is_known = F.pad(keys, (0, 1), value=-1)[rows] == wanted
            new = self.schema.relation_for(self.node_type, edge_index)[:, None]
            fitting = new == torch.arange(len(self.schema.relations), device=device)
            memberships = F.pad(memberships[order], (0, 0, 0, 1))[rows].where(is_known[:, None], fitting)
        columns = [mask.nonzero().view(-1) for mask in memberships.T]
        return [(its, edge_index[:, its]) for its in columns]


def _similarity_within_types(model: Typed, measure: str, h: Tensor, edge_index: Tensor) -> Tensor:
    first, second = h[edge_index[0]], h[edge_index[1]]
    if measure == "jaccard":
        first, second = first != 0, second != 0
        similarity = (first & second).sum(1) / (first | second).sum(1).clamp_min(1)
    else:
        similarity = F.cosine_similarity(first, second)
    return similarity.where(model.schema.are_comparable(model.node_type, edge_index), 1.0)


class ByRelation(Typed):
    """Gives each of the backbone's layers weights for each relation. A node takes the mean over those that reach it."""

    uses_relations = True

    def __init__(self, inner: nn.Module, graph: TypedGraph) -> None:
        super().__init__(copy.deepcopy(inner), graph)
        for name, layer in list(self.named_modules()):
            if isinstance(layer, pyg.MessagePassing):
                self.set_submodule(name, _RelationalLayer(layer, self))
        self.latest_weights: tuple[Tensor, Tensor | None] | None = None

    @staticmethod
    def fits(backbone: nn.Module) -> bool:
        layers = [its for its in backbone.modules() if isinstance(its, pyg.MessagePassing)]
        return bool(layers) and all(type(layer) in _ONE_STEP for layer in layers)

    def guard_options(self, similarity: Any) -> dict[str, Any]:
        return {"unguarded": [name for name, its in self.named_modules() if isinstance(its, _Unguarded)]}

    def run(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None) -> Tensor:
        self.latest_weights = edge_index, edge_weight
        try:
            return super().run(x, edge_index, edge_weight)
        finally:
            self.latest_weights = None


class _RelationalLayer(nn.Module):
    def __init__(self, layer: pyg.MessagePassing, model: ByRelation) -> None:
        super().__init__()
        relations = model.schema.relations
        copies = [layer, *(copy.deepcopy(layer) for _ in relations[1:])]
        for its in copies[1:]:
            its.reset_parameters()
        self.relations = nn.ModuleList(
            (_Guardable if model.schema.is_comparable(index) else _Unguarded)(its)
            for index, its in enumerate(copies)
        )
        targets = F.one_hot(torch.tensor([its.target for its in relations]), len(model.schema.node_types))
        self.register_buffer("shares", targets / targets.sum(0).clamp_min(1), persistent=False)
        # In a list, so that the model is no submodule of its own layer.
        self._model = [model]

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **_: Any) -> Tensor:
        (model,) = self._model
        if edge_weight is None and model.latest_weights and model.latest_weights[0] is edge_index:
            edge_weight = model.latest_weights[1]
        split = model.split(edge_index, edge_weight)
        shares: Any = self.get_buffer("shares").to(x.device).index_select(1, model.node_type)
        outputs = [layer(x, *edges) for layer, edges in zip(self.relations, split, strict=True)]
        return sum(out * share[:, None].to(out.dtype) for out, share in zip(outputs, shares, strict=True))  # type: ignore[return-value]


class _Unguarded(nn.Module):
    """One relation's layer. It runs as a sparse product if it can, which gives any layer edge weights."""

    def __init__(self, layer: pyg.MessagePassing) -> None:
        super().__init__()
        self.layer, self._memo = layer, TensorMemo()

    def forward(self, x: Tensor, edges: Tensor, weight: Tensor | None) -> Tensor:
        if (kernel := fitting_kernel(self.layer, guarded=False)) is None:
            takes_weights = "edge_weight" in parameters_of(own(self.layer.forward)).named
            return self.layer(x, edges, **{"edge_weight": weight} if takes_weights else {})
        coefficients = self._memo.get(
            None, (edges, weight), lambda: kernel.unguarded(self.layer, Edges.merged(edges, weight, len(x)))
        )
        return kernel(self.layer, Input(x), coefficients).to(x.dtype)


class _Guardable(nn.Module):
    """One relation's layer, which a guard around the model may take over."""

    def __init__(self, layer: pyg.MessagePassing) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor, edges: Tensor, weight: Tensor | None) -> Tensor:
        forward = self.layer.forward
        is_taken_over = own(forward) != forward and fitting_kernel(self.layer, guarded=False) is not None
        takes_weights = is_taken_over or "edge_weight" in parameters_of(own(forward)).named
        return self.layer(x, edges, **{"edge_weight": weight} if takes_weights and weight is not None else {})
