"""Gives edge weights to a model that takes none, so that a gradient can reach its edges."""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch_geometric import nn as pyg

from lit_guard.backbones.presence import scale_messages
from lit_guard.backbones.typed_calling import TakesDicts
from lit_guard.data.graph import Graph
from lit_guard.defenses.auto.committee import Committee
from lit_guard.defenses.auto.members import BACKBONE
from lit_guard.sparse.calls import LayerCall, Overridden, own, parameters_of
from lit_guard.sparse.edges import Edges, pick
from lit_guard.sparse.formats import is_edge_list
from lit_guard.sparse.interception import AcceleratedModel, Pass
from lit_guard.sparse.kernels import kernel_for

# The hooks take a weight of 0 for an edge that the layer made up.
_TINY = 1e-12


def add_edge_weights(model: nn.Module, graph: Graph, at_layers: bool = False) -> nn.Module:
    """Return a copy that uses `edge_weight` and looks up edge features itself. A guard uses weights already.

    With `at_layers`, the model's own code sees weights of 1, and the real ones go straight to its layers. They then
    get past whatever it does to them, such as rounding.
    """
    model = copy.deepcopy(model)
    if any(isinstance(its, TakesDicts) for its in model.modules()):  # it weights each relation's edges itself
        return model
    if type(model) is AcceleratedModel:
        model = _WeightedModel(model.backbone, at_layers)
    elif isinstance(model, Committee):
        model.networks[BACKBONE] = _WeightedModel(cast(Any, model.networks[BACKBONE]).backbone, at_layers)
    elif at_layers:
        model = _WeightedModel(model, at_layers)
    if graph.edge_attr is not None:
        model.register_forward_pre_hook(partial(_add_edge_features, graph), with_kwargs=True)
    return model


def _add_edge_features(graph: Graph, _: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Add `edge_attr` to a call. A new edge gets the mean features, as it will once it is added."""
    assert graph.edge_attr is not None
    known, order = graph.pair_keys(graph.edge_index).sort()
    rows = torch.cat([graph.edge_attr[order], graph.edge_attr.mean(0, keepdim=True)])
    keys = graph.pair_keys(args[1])
    return args, {
        "edge_attr": rows[torch.searchsorted(known, keys).where(torch.isin(keys, known), -1)]
    } | kwargs


class _WeightedModel(AcceleratedModel):
    """Weights every message. Exact for sums, means and GAT's attention; other normalisations are approximated."""

    _edge_index: Tensor
    _weight: Tensor
    _edges: Callable[[], Edges]

    def __init__(self, backbone: nn.Module, at_layers: bool) -> None:
        super().__init__(backbone)
        self._at_layers = at_layers
        # An inner wrapper runs its layers itself, and takes weights for all that have a fast path.
        wrappers = [its for its in backbone.modules() if isinstance(its, AcceleratedModel)]
        self._is_wrapper = bool(wrappers)
        wrapped = {layer for wrapper in wrappers for layer in wrapper.modules()}
        for layer in backbone.modules() if at_layers else ():
            if isinstance(layer, pyg.MessagePassing) and (
                layer in wrapped or "edge_weight" in parameters_of(layer.forward).named
            ):
                layer.register_forward_pre_hook(self._scale_weights, with_kwargs=True)

    def forward(self, x: Tensor, edge_index: Tensor, **options: Any) -> Any:  # type: ignore[override]
        self._edge_index, self._weight = edge_index, options["edge_weight"]
        self._edges = cache(partial(Edges.merged, edge_index, self._weight, len(x)))
        if self._at_layers:
            options["edge_weight"] = torch.ones_like(self._weight)
        if not self._is_wrapper:
            options.pop("node_vectors", None)
        return self._call_method(self.backbone, (x, edge_index), options)

    def _weights_of(self, edge_index: Tensor) -> Tensor:
        """Return the weight of each edge. One that the model added, such as a self-loop, has 1."""
        if edge_index is self._edge_index:
            return self._weight + _TINY
        edges = self._edges()
        assert edges.weight is not None
        index = edges.locate(*edge_index)
        return pick(edges.weight, index).where(index < len(edges.weight), 1) + _TINY

    def _scale_weights(self, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        arguments = parameters_of(own(layer.forward)).bind(args, kwargs)
        if (given := next(filter(is_edge_list, arguments.values()), None)) is None:
            return None
        weight = self._weights_of(given.flip(0) if layer.flow == "target_to_source" else given)
        before = arguments.get("edge_weight")
        items = list((arguments | {"edge_weight": weight if before is None else weight * before}).items())
        return tuple(value for _, value in items[: len(args)]), dict(items[len(args) :])

    def _run_layer(self, call: LayerCall, state: Pass) -> Any:
        layer, kernel = call.layer, kernel_for(call)
        given = next(filter(is_edge_list, call.arguments.values()), None)
        if given is None or call.arguments.get("edge_weight") is not None:
            return super()._run_layer(call, state)
        is_fast = kernel is not None and kernel.fits_unguarded(layer) and not (given[0] == given[1]).any()
        if is_fast or "edge_weight" in call.parameters.named:
            call.arguments["edge_weight"] = self._weights_of(call.source_first(given))
            return super()._run_layer(call, state)
        with ExitStack() as stack:
            stack.enter_context(Overridden(layer, fuse=False, propagate=own(layer.propagate)))
            scale_messages(call, [(given, self._weights_of)], stack)
            return call.run()
