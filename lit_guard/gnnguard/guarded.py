"""`guard(model)`: GNNGuard around an unmodified PyG model."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, distributed, nn
from torch_geometric.nn import MessagePassing

from lit_guard.gnnguard import coverage
from lit_guard.gnnguard.estimator import CoefficientEstimator
from lit_guard.gnnguard.general import RelationOmegas, delegates, run_general
from lit_guard.gnnguard.lineage import Lineage
from lit_guard.gnnguard.passes import GuardPass, LayerRecord, map_tensors
from lit_guard.gnnguard.relations import Name
from lit_guard.gnnguard.settings import Similarities
from lit_guard.gnnguard.stack import StackPass, is_plain_stack
from lit_guard.gnnguard.standing_in import StandIn
from lit_guard.gnnguard.streaming import StreamRecord
from lit_guard.sparse.calls import LayerCall, UnguardableLayer, stand_in
from lit_guard.sparse.interception import Pass
from lit_guard.sparse.kernels import kernel_for
from lit_guard.sparse.replay import Replay


class LayerCoefficients(NamedTuple):
    """One layer's defense coefficients for one set of edges.

    Args:
        layer: The layer's name in the model; for a layer that takes a dict of edges, with the relation's.
        edge_index: The edges that the layer was given, sources first, [2, E].
        edges: ω_uv for each of them, [E]; 0 if pruned. Each copy of a repeated edge shows their joint ω.
        own: ω_uu for each node, [N]; between two sets of nodes, for each target.
        similarity: The similarity of each edge's ends before the floor, [E]; 1 for a self-loop. Only the
            first layer on a set of edges has it, and only if there was something to compare.

    Example:
        >>> import torch
        >>> from torch_geometric.nn import GCNConv
        >>> from lit_guard import guard
        >>> model = guard(GCNConv(2, 3))
        >>> out = model(torch.tensor([[1.0, 0], [1, 0], [0, 1]]), torch.tensor([[1, 2], [0, 0]]))
        >>> model.coefficients[0].edges
        tensor([0.5000, 0.0000])
    """

    layer: str
    edge_index: Tensor
    edges: Tensor
    own: Tensor
    similarity: Tensor | None = None


class GuardedModel(StandIn):
    """What `guard` returns. It stands in for the model, whose attributes, methods and submodules it has.

    Args:
        backbone: The user's model.
        estimator: It holds W and β.
        fast: Run the common layers as sparse products.
        unguarded: The relations and submodules to leave as they are.

    Example:
        >>> import torch
        >>> from torch_geometric.nn import GAE, GCN
        >>> from lit_guard import guard
        >>> model = guard(GAE(GCN(8, 16, num_layers=2)))
        >>> edge_index = torch.randint(20, (2, 60))
        >>> loss = model.recon_loss(model.encode(torch.rand(20, 8), edge_index), edge_index)
        >>> len(model.coefficients), model.beta
        (2, 0.5)
    """

    def __init__(
        self,
        backbone: nn.Module,
        estimator: CoefficientEstimator,
        fast: bool,
        unguarded: Iterable[str | Name] = (),
    ) -> None:
        super().__init__(backbone)
        self._unguarded = coverage.Unguarded(unguarded)
        coverage.require_guardable(list(backbone.named_modules()), self._unguarded)
        if not coverage.has_layers(backbone):
            raise UnguardableLayer(
                "", backbone, "it has no PyG MessagePassing layer, so nothing can be guarded."
            )
        device = next((parameter.device for parameter in backbone.parameters()), None)
        self.estimator = estimator if device is None else estimator.to(device)
        self.fast = fast
        self._latest: list[LayerRecord | StreamRecord] = []
        self._unchecked_keys = self._unguarded.keys | estimator.comparisons.keys
        self._stands_in = True

    @property
    def coefficients(self) -> list[LayerCoefficients]:
        """The coefficients of the latest call that ran a layer, in the order that the layers ran."""
        return [LayerCoefficients(its.layer, its.edge_index, *its.on_given_edges()) for its in self._latest]

    @property
    def beta(self) -> float:
        """How much of the layer before a layer's coefficients keep; 0 with memory off."""
        logit = self.estimator.beta_logit
        return 0.0 if logit is None else float(logit.detach().sigmoid())

    @property
    def _is_uniform(self) -> bool:
        """Whether every layer is guarded, and by the same measure."""
        return self.estimator.comparisons.are_uniform and not self._unguarded.keys

    def _run_pass(
        self,
        method: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        state: Pass,
        _: Any = None,
    ) -> Any:
        guard_pass: StackPass | GuardPass
        if self._is_uniform and is_plain_stack(method, state):
            guard_pass = StackPass(self.estimator, state)
            out = super()._run_pass(method, args, kwargs, state, guard_pass)
        else:
            modules = list(self.backbone.named_modules())
            coverage.require_guardable(modules, self._unguarded)
            on_aggregation = partial(coverage.on_aggregation, self.backbone, self._unguarded)
            with Lineage(state.arguments, on_aggregation) as lineage:
                guard_pass = GuardPass(self.estimator, self._unguarded, state, lineage)
                out = super()._run_pass(method, args, kwargs, state, guard_pass)
            if guard_pass.records and self._unchecked_keys:
                coverage.warn_of_unused(self._unchecked_keys, modules, lineage.keys)
                self._unchecked_keys = set()
        if guard_pass.records:
            vars(self)["_latest"] = list(guard_pass.records.values())
        in_ddp = distributed.is_available() and distributed.is_initialized()
        if in_ddp and method is self.backbone and state.with_grad:
            # DDP wants a gradient for every parameter, and one layer has no use for β.
            nothing = 0 * sum(parameter.sum() for parameter in self.estimator.parameters())
            out = map_tensors(lambda its: its + nothing if its.requires_grad else its, out)
        return out

    def _select_layers(self, modules: coverage.Modules) -> coverage.Modules:
        return [its for its in modules if isinstance(its[1], MessagePassing) or coverage.rewires(its[1])]

    def _stand_ins(
        self, state: Pass, handler: Any, calls: Replay, name: str, layer: nn.Module
    ) -> dict[str, Any]:
        stand_ins = super()._stand_ins(state, handler, calls, name, layer)
        if isinstance(layer, MessagePassing) and not self._unguarded.has_module(name):

            def refuse(*_: Any, **__: Any) -> None:
                raise UnguardableLayer(
                    name, layer, "its propagate() is called from outside. Call the layer itself."
                )

            stand_ins["propagate"] = stand_in(refuse, layer.propagate)
        return stand_ins

    def _call_layer(
        self, call: LayerCall, state: Pass, guard_pass: StackPass | GuardPass, calls: Replay
    ) -> Any:
        if isinstance(guard_pass, StackPass):
            return self._run_weighted(state, call, guard_pass.score(call))
        lineage = guard_pass.lineage
        if not isinstance(call.layer, MessagePassing):
            with lineage.paused():
                plan = self._plan_call(call, state, calls, guard_pass.plan_rewiring)
            return plan(call)
        with lineage.paused():
            plan = self._plan_call(
                call, state, calls, partial(guard_pass.plan, run=partial(self._run_weighted, state))
            )
        # The layers inside a layer need their input followed too.
        with lineage.paused(not delegates(call.layer)):
            out = plan(call)
        with lineage.paused():
            guard_pass.note_output(call, out)
        return out

    def _run_weighted(self, state: Pass, call: LayerCall, omegas: RelationOmegas) -> Any:
        omega = omegas[0][1]
        if self.fast and omega is not None and not omega.edges.offset and (kernel := kernel_for(call)):
            return self._run_kernel(kernel, call, state, omega)
        return run_general(call, omegas)

    def _before_pass(self, args: tuple[Any, ...]) -> None:
        super()._before_pass(args)
        if isinstance(args, torch.fx.Proxy):
            self._refuse(
                "torch.fx or to_hetero", "Convert the model first: guard(to_hetero(model, metadata))."
            )
        if torch.jit.is_tracing():
            self._refuse("torch.jit.trace")
        if torch._C._are_functorch_transforms_active():
            self._refuse("torch.func", "Use torch.autograd.grad.")
        if torch.compiler.is_compiling():  # torch.compile has left this call to Python
            self._refuse("torch.export")

    def _refuse(self, tool: str, remedy: str = "Run it in Python; torch.compile is allowed.") -> NoReturn:
        cause = f"a guarded model does not run under {tool}, as its work depends on the values of the edges."
        raise UnguardableLayer("", self.backbone, f"{cause} {remedy}")

    def __prepare_scriptable__(self) -> NoReturn:
        self._refuse("torch.jit.script")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_latest": []}


def guard(
    model: nn.Module,
    *,
    similarity: Similarities = "cosine",
    floor: float = 0.1,
    stay_dropped: bool = True,
    weighting: bool = True,
    pruning: bool = True,
    threshold: float = 0.5,
    memory: bool = True,
    bare: bool = False,
    fast: bool = True,
    unguarded: Iterable[str | Name] = (),
) -> GuardedModel:
    """Defend a PyG model with GNNGuard. The result shares the model's weights and stands in for it.

    Make the optimiser from the result's parameters, so that W and β learn.

    - Methods and submodules run guarded, and a `state_dict` loads with or without the guard's keys.
    - Each set of edges, such as a subgraph, has its own memory, and is first scored by the model's input. So
      layer-wise inference scores every layer by the input. A link decoder's pairs are left alone.
    - An edge's weight multiplies its similarity and its share of the degree, differentiably. A duplicate has weight
      2, a self-loop joins the node's own term, and a missing reverse edge has α = 0. Edge features follow the kept
      edges. A node with no trusted neighbour has ω = 1 for itself.
    - With identity features every edge is kept, and learned embeddings are compared. Both warn: give vectors as
      `similarity`, or on sampled subgraphs as the call's `node_vectors`.
    - Each relation of a heterogeneous model is scored by itself; between two node types, by the input in every layer.
      Ends of different widths need vectors, or `unguarded`. RGCNConv's and SignedConv's are scored together.
    - `adj_t`, `EdgeIndex`, `Explainer` and gradient checkpointing work; torch-sparse is untested. Under
      `torch.compile` the guarded call runs uncompiled, so not with `fullgraph`.
    - What depends only on the graph is cached. Changes in place are noticed, unless made through `.data` or NumPy.

    Args:
        model: Any module built from PyG `MessagePassing` layers.
        similarity: "cosine" or "jaccard" of the model's input, and then of each later layer's; fixed node
            vectors [N, D], compared by cosine, or a pair of them for the sources and the targets; a function of
            (h, edge_index) that returns a value an edge; or None, for all edges alike. A dict gives one of these
            for each relation or layer, or vectors for each node type.
        floor: Similarities under this count as 0.
        stay_dropped: An edge whose ω is 0 in one layer is left out of the later ones.
        weighting: Weight the edges by similarity. If off, those that pass the floor count equally.
        pruning: Learn which edges to prune.
        threshold: The paper's P₀.
        memory: Mix each layer's coefficients with those of the layer before.
        bare: Use the paper's equations alone: no floor, no staying dropped and no bias in the pruning.
        fast: Run the common layers as sparse products, and on a CPU the guard's equations as compiled loops. If off,
            every layer runs its own code, and the equations in plain PyTorch.
        unguarded: Relations, such as ("user", "rates", "movie"), and names of submodules, to leave as they are.

    Raises:
        LitGuardError: If a layer cannot be guarded, here or when it is first called. The message names it.

    Example:
        >>> import torch
        >>> from torch_geometric.nn import GraphSAGE
        >>> from lit_guard import guard
        >>> model = guard(GraphSAGE(32, 16, num_layers=2, out_channels=4))
        >>> logits = model(torch.rand(100, 32), torch.randint(100, (2, 500)))
    """
    estimator = CoefficientEstimator(
        similarity, floor, stay_dropped, weighting, pruning, threshold, memory, bare, fused=fast
    )
    return GuardedModel(model, estimator, fast, unguarded)
