"""Runs a model while the calls of its message-passing layers come to us. The model itself is not changed."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

from lit_guard.sparse.calls import LayerCall, Overridden, Parameters
from lit_guard.sparse.chunks import Chunking
from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.kernels import Input, Kernel, kernel_for
from lit_guard.sparse.memo import TensorMemo
from lit_guard.sparse.products import SparseFeatures


@dataclass
class Pass:
    """What one forward pass knows: the model's own arguments, and the layers that have run."""

    arguments: dict[str, Any]
    node_vectors: Tensor | None
    chunking: Chunking | None
    layers_run: int = 0
    #: Merged edges by their sources' ids, with those sources. It serves when the memo cannot.
    merged: dict[tuple[Any, ...], tuple[Edges, tuple[Tensor | None, ...]]] = field(default_factory=dict)
    weighed: list[tuple[str, Tensor, Edges, Coefficients, Tensor | None]] = field(default_factory=list)


class AcceleratedModel(nn.Module):
    """A model whose common layers run as sparse products. Its output is the model's own."""

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        self.backbone = backbone
        self.training = backbone.training
        self._call = Parameters(backbone.forward)
        self._layers = [
            (name, layer, Parameters(layer.forward))
            for name, layer in backbone.named_modules()
            if isinstance(layer, MessagePassing)
        ]
        self._memo = TensorMemo()

    def forward(
        self, *args: Any, node_vectors: Tensor | None = None, chunking: Chunking | None = None, **kwargs: Any
    ) -> Any:
        """Call as the backbone. `edge_weight` and `edge_attr` may be given even if it takes neither."""
        state = Pass(self._call.bind(args, kwargs), node_vectors, chunking)
        for optional in ("edge_weight", "edge_attr"):
            if optional not in self._call.named and not self._call.takes_any:
                kwargs.pop(optional, None)
        with ExitStack() as stack:
            if torch.is_inference_mode_enabled():
                # What is remembered now must be fit for training later.
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.no_grad())
            for name, layer, parameters in self._layers:
                stack.enter_context(Overridden(layer, **self._stand_ins(state, name, layer, parameters)))
            out = self.backbone(*args, **kwargs)
        self._finish(state)
        return out

    def reset_parameters(self) -> None:
        """Redraw the backbone's weights, and start any of the wrapper's own afresh."""
        pending = list(self.children())
        for module in pending:
            if callable(reset := getattr(module, "reset_parameters", None)):
                reset()
            else:
                pending.extend(module.children())

    def _stand_ins(
        self, state: Pass, name: str, layer: MessagePassing, parameters: Parameters
    ) -> dict[str, Any]:
        """The attributes that shadow the layer's own during a pass."""
        own_forward = layer.forward

        def forward(*args: Any, **kwargs: Any) -> Any:
            call = LayerCall(name, layer, own_forward, parameters, parameters.bind(args, kwargs), len(args))
            out = self._run_layer(call, state)
            state.layers_run += 1
            return out

        return {"forward": forward}

    def _finish(self, state: Pass) -> None:
        """Runs after each pass."""

    def _run_layer(self, call: LayerCall, state: Pass) -> Any:
        kernel = kernel_for(call)
        if kernel is None or not kernel.fits_unguarded(call.layer):
            return call.run()
        _, edges = self._edges(call, state)
        if edges.had_loops:
            return call.run()
        derive = partial(kernel.unguarded, call.layer, edges)
        # Keyed by the caller's tensors, because the result refers to `edges`.
        tag = (type(call.layer), call.layer.aggr, call.layer.flow, edges.num_nodes)
        omega = self._memo.get(tag, (call.arguments["edge_index"], self._weight(call, state)), derive)
        return self._run_kernel(kernel, call, state, omega)

    def _run_kernel(self, kernel: Kernel, call: LayerCall, state: Pass, omega: Coefficients) -> Tensor:
        x = call.arguments["x"]
        if state.chunking is not None and state.chunking.fits(call.layer):
            return state.chunking.run(kernel, call.layer, x, omega)
        sparse = None
        if state.layers_run == 0 and not x.requires_grad:
            sparse = self._memo.get("sparse", (x,), lambda: SparseFeatures.if_worthwhile(x))
        out = kernel(call.layer, Input(x, sparse), omega)
        return out if torch.is_autocast_enabled(x.device.type) else out.to(x.dtype)

    def _weight(self, call: LayerCall, state: Pass) -> Tensor | None:
        """The layer's edge weights; for a layer that takes none, those given to the model with these edges."""
        weight = call.arguments.get("edge_weight")
        if weight is None and "edge_weight" in state.arguments:
            given = {id(value) for value in state.arguments.values()}
            if all(id(edge_index) in given for edge_index in call.edge_sets().values()):
                return state.arguments["edge_weight"]
        return weight

    def _edges(self, call: LayerCall, state: Pass) -> tuple[Tensor, Edges]:
        """The layer's edges, as given and merged."""
        edge_sets, weight = tuple(call.edge_sets().values()), self._weight(call, state)
        num_nodes = call.features().size(0)
        given = call.source_first(edge_sets[0] if len(edge_sets) == 1 else torch.cat(edge_sets, dim=1))
        if weight is not None and weight.numel() != given.size(1):
            raise call.refusal(f"it has {given.size(1)} edges but {weight.numel()} edge weights.")
        tag, sources = ("edges", call.layer.flow, num_nodes), (*edge_sets, weight)
        key = (tag, *map(id, sources))
        if key not in state.merged:
            state.merged[key] = (
                self._memo.get(tag, sources, lambda: Edges.merged(given, weight, num_nodes)),
                sources,
            )
        return given, state.merged[key][0]


def accelerate(model: nn.Module) -> AcceleratedModel:
    """`model` with no defense, on the guard's fast path. GIN, GAT and SAGE layers gain edge weights."""
    return AcceleratedModel(model)
