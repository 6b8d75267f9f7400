"""Runs a model while the calls of its message-passing layers come to us. The model itself is not changed."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

from lit_guard.sparse import replay
from lit_guard.sparse.calls import LayerCall, Overridden, own, parameters_of, stand_in
from lit_guard.sparse.chunks import Chunking, is_nodewise
from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.formats import plain_list
from lit_guard.sparse.kernels import Input, Kernel, kernel_for
from lit_guard.sparse.memo import TensorMemo, is_cacheable
from lit_guard.sparse.products import SparseFeatures
from lit_guard.sparse.replay import Plan, Replay

T = TypeVar("T")


@dataclass
class Pass:
    """The state of one call of the model: its arguments, and the layers that have run."""

    arguments: dict[str, Any]
    node_vectors: Tensor | None
    chunking: Chunking | None
    model_cache: TensorMemo
    pass_cache: TensorMemo = field(default_factory=partial(TensorMemo, one_pass=True))
    layers_run: int = 0
    with_grad: bool = field(default_factory=torch.is_grad_enabled)
    backward_pass: int = field(default_factory=replay.backward_pass)

    def cache(self, tag: object, sources: tuple[Tensor | None, ...], derive: Callable[[], T]) -> T:
        """Cache a value for as long as its sources live, or else for this pass."""
        return (self.model_cache if is_cacheable(sources) else self.pass_cache).get(tag, sources, derive)

    def weight_of(self, call: LayerCall, *edge_sets: object) -> Tensor | None:
        """The layer's edge weights; for a layer that takes none, those given to the model with these edges."""
        weight = call.arguments.get("edge_weight")
        if weight is None and len(edge_sets) == 1:  # under an attack, a relation's edges carry their own
            weight = getattr(edge_sets[0], "presence", None)
        if weight is None and isinstance(self.arguments.get("edge_weight"), Tensor):
            given = {id(value) for value in self.arguments.values()}
            if all(id(edges) in given for edges in edge_sets):
                return self.arguments["edge_weight"]
        return weight

    def merge_edges(
        self, call: LayerCall, lists: tuple[Tensor, ...], weight: Tensor | None, *num_nodes: int
    ) -> Edges:
        """Merge a layer's lists of edges, within a number of nodes or from one number to another."""
        sampled: Any = getattr(lists[0], "sampled", None)  # a sampler has merged them already
        is_as_drawn = sampled is not None and len(lists) == 1 and not (lists[0]._version or call.reverses)
        if is_as_drawn and sampled.weight is weight and num_nodes == (sampled.num_nodes,):
            return sampled

        def merge() -> Edges:
            given = call.source_first(torch.cat(lists, dim=1) if len(lists) > 1 else lists[0])
            if weight is not None and weight.numel() != given.size(1):
                raise call.refusal(f"it has {given.size(1)} edges but {weight.numel()} edge weights.")
            return (Edges.merged if len(num_nodes) == 1 else Edges.between)(given, weight, *num_nodes)

        return self.cache(("edges", call.reverses, num_nodes), (*lists, weight), merge)


class AcceleratedModel(nn.Module):
    """A model whose common layers run as sparse products. Its output is the model's own."""

    takes_chunking = True

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        self.backbone = backbone
        self.training = backbone.training
        self._memo = TensorMemo()

    def forward(
        self, *args: Any, node_vectors: Tensor | None = None, chunking: Chunking | None = None, **kwargs: Any
    ) -> Any:
        """Call as the backbone. `edge_weight` and `edge_attr` may be given even if it takes neither."""
        return self._call_method(self.backbone, args, kwargs, node_vectors, chunking)

    def reset_parameters(self) -> None:
        """Redraw the backbone's weights, and start any of the wrapper's own afresh."""
        pending = list(self.children())
        for module in pending:
            if callable(reset := getattr(module, "reset_parameters", None)):
                reset()
            else:
                pending.extend(module.children())

    # What runs depends on the values of the edges, so a compiled model leaves the pass to Python.
    @torch.compiler.disable
    def _call_method(
        self,
        method: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        node_vectors: Any = None,
        chunking: Chunking | None = None,
    ) -> Any:
        """One pass: a call of the backbone, or of one of its submodules or methods."""
        self._before_pass(args)
        parameters = parameters_of(own(method.forward) if isinstance(method, nn.Module) else method)
        state = Pass(parameters.bind(args, kwargs), node_vectors, chunking, self._memo)
        if isinstance(method, nn.Module) and not parameters.takes_any:
            spare = {"edge_weight", "edge_attr"} - parameters.named
            kwargs = {name: value for name, value in kwargs.items() if name not in spare}
        return self._run_pass(method, args, kwargs, state)

    def _before_pass(self, args: tuple[Any, ...]) -> None:
        replay.forget_failed_backward()

    def _run_pass(
        self,
        method: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        state: Pass,
        handler: Any = None,
    ) -> Any:
        """Run `method` with the layers intercepted.

        `handler` is a subclass's own state for the pass. It comes back in `_call_layer`.
        """
        calls = Replay()
        with ExitStack() as stack:
            # Looked for in each pass, as layers may be added or replaced at any time.
            modules = list(self.backbone.named_modules())
            for name, layer in self._select_layers(modules):
                stack.enter_context(Overridden(layer, **self._stand_ins(state, handler, calls, name, layer)))
            if any(its._compiled_call_impl or "_orig_mod" in its._modules for _, its in modules):
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            out = method(*args, **kwargs)
        if calls.records:
            calls.expect_backward(out)
        return out

    def _select_layers(self, modules: list[tuple[str, nn.Module]]) -> list[tuple[str, nn.Module]]:
        return [(name, module) for name, module in modules if isinstance(module, MessagePassing)]

    def _stand_ins(
        self, state: Pass, handler: Any, calls: Replay, name: str, layer: nn.Module
    ) -> dict[str, Any]:
        """The attributes that shadow the layer's own during a pass."""
        own_forward = own(layer.forward)

        def forward(*args: Any, **kwargs: Any) -> Any:
            if layer in calls.records and replay.backward_pass() != state.backward_pass:
                return replay.run_again([calls], layer, args, kwargs)  # the method calls backward() itself
            parameters = parameters_of(own_forward)
            arguments = parameters.bind(args, kwargs)
            call = LayerCall(name, layer, own_forward, parameters, arguments, len(args), state.layers_run)
            state.layers_run += 1
            return self._call_layer(call, state, handler, calls)

        return {"forward": stand_in(forward, own_forward)}

    def _call_layer(self, call: LayerCall, state: Pass, handler: Any, calls: Replay) -> Any:
        return self._plan_call(call, state, calls, lambda _: partial(self._run_layer, state=state))(call)

    def _plan_call(
        self, call: LayerCall, state: Pass, calls: Replay, make: Callable[[LayerCall], Plan]
    ) -> Plan:
        """Plan the call, and record the plan if a checkpoint may repeat it."""
        if not (state.with_grad and replay.may_run_again()):
            return make(call)
        with torch.enable_grad(), replay.outside_the_checkpoint():
            plan = make(call)
        calls.record(call, plan)
        return plan

    def _run_layer(self, call: LayerCall, state: Pass) -> Any:
        kernel = kernel_for(call)
        if kernel is None or not kernel.fits_unguarded(call.layer):
            return call.run()
        edge_index = plain_list(call.arguments["edge_index"])
        weight = state.weight_of(call, call.arguments["edge_index"])
        edges = state.merge_edges(call, (edge_index,), weight, call.features().size(0))
        if edges.had_loops:
            return call.run()
        derive = partial(kernel.unguarded, call.layer, edges)
        # Keyed by the caller's tensors, because the result refers to `edges`.
        tag = (type(call.layer), call.layer.aggr, call.layer.flow, edges.num_nodes)
        return self._run_kernel(kernel, call, state, self._memo.get(tag, (edge_index, weight), derive))

    def _run_kernel(self, kernel: Kernel, call: LayerCall, state: Pass, omega: Coefficients) -> Tensor:
        x = call.features()
        if state.chunking is not None and is_nodewise(call.layer):
            return state.chunking.run(kernel, call.layer, x, omega)
        sparse = None
        if call.number == 0 and not x.requires_grad:
            sparse = self._memo.get("sparse", (x,), lambda: SparseFeatures.if_worthwhile(x))
        out = kernel(call.layer, Input(x, sparse), omega)
        return out if torch.is_autocast_enabled(x.device.type) else out.to(x.dtype)


def accelerate(model: nn.Module) -> AcceleratedModel:
    """`model` with no defense, on the guard's fast path. GIN, GAT and SAGE layers gain edge weights.

    Args:
        model: Any module. Its GCNConv, GINConv, SAGEConv, GraphConv and GATConv layers run as sparse
            products when they are given `x` [N, D] and `edge_index` [2, E]; all else runs as it would.

    Example:
        >>> import torch
        >>> from torch_geometric.nn import GIN
        >>> from lit_guard.gnnguard import accelerate
        >>> model = accelerate(GIN(8, 16, num_layers=2, out_channels=3))
        >>> logits = model(torch.rand(4, 8), torch.tensor([[0, 1, 2], [1, 2, 3]]), edge_weight=torch.rand(3))
    """
    return AcceleratedModel(model)
