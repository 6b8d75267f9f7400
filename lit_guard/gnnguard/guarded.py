"""`guard(model)`: GNNGuard around an unmodified PyG model."""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

from lit_guard.gnnguard.estimator import CoefficientEstimator
from lit_guard.gnnguard.general import run_general
from lit_guard.sparse.calls import LayerCall, Overridden, Parameters, UnguardableLayer
from lit_guard.sparse.edges import Coefficients
from lit_guard.sparse.interception import AcceleratedModel, Pass
from lit_guard.sparse.kernels import kernel_for
from lit_guard.sparse.similarity import Similarity


class LayerCoefficients(NamedTuple):
    """One layer's defense coefficients.

    Attributes:
        layer: The layer's name in the model.
        edge_index: The edges that the layer was given, sources first, [2, E].
        edges: ω_uv for each of them, [E]; 0 if pruned. Each copy of a repeated edge shows their joint ω.
        own: ω_uu for each node, [N].
        similarity: The similarity of each edge's ends before the floor, [E]; 1 for a self-loop. Only the
            first judgement of a set of edges has it, and with `similarity=None` none has.
    """

    layer: str
    edge_index: Tensor
    edges: Tensor
    own: Tensor
    similarity: Tensor | None = None


class GuardedModel(AcceleratedModel):
    """What `guard` returns. `backbone` is the user's model, and `estimator` holds W and β."""

    def __init__(self, backbone: nn.Module, estimator: CoefficientEstimator, fast: bool) -> None:
        _require_guardable(backbone)
        super().__init__(backbone)
        device = next((parameter.device for parameter in backbone.parameters()), None)
        self.estimator = estimator if device is None else estimator.to(device)
        self.fast = fast
        self._latest: list[tuple[str, Tensor, Coefficients, Coefficients | None]] = []

    @property
    def coefficients(self) -> list[LayerCoefficients]:
        """The coefficients of the latest forward pass, in the order that the layers ran."""
        return [
            LayerCoefficients(name, given, omega.of(given[0], given[1]), omega.own, raw and raw.of(*given))
            for name, given, omega, raw in self._latest
        ]

    @property
    def beta(self) -> float:
        """How much of the layer before a layer's coefficients keep; 0 with memory off."""
        logit = self.estimator.beta_logit
        return 0.0 if logit is None else float(logit.detach().sigmoid())

    def _stand_ins(
        self, state: Pass, name: str, layer: MessagePassing, parameters: Parameters
    ) -> dict[str, Any]:
        own_propagate = layer.propagate

        def refuse(*_: Any, **__: Any) -> None:
            raise UnguardableLayer(
                name, layer, "its propagate() is called from outside. Call the layer itself."
            )

        refuse.__wrapped__ = own_propagate  # type: ignore[attr-defined]
        return super()._stand_ins(state, name, layer, parameters) | {"propagate": refuse}

    def _run_layer(self, call: LayerCall, state: Pass) -> Any:
        h = call.features()
        given, edges = self._edges(call, state)
        previous, carried = None, edges
        if state.weighed and state.weighed[-1][2].num_nodes == edges.num_nodes:
            _, _, edges_before, previous, _ = state.weighed[-1]
            if edges is edges_before:
                carried = previous.edges
        omega, raw = self.estimator(h, carried, previous, state.node_vectors)
        state.weighed.append((call.name, given, edges, omega, raw))
        if self.fast and (kernel := kernel_for(call)) is not None:
            return self._run_kernel(kernel, call, state, omega)
        with Overridden(call.layer, propagate=call.layer.propagate.__wrapped__):
            return run_general(call, omega)

    def _finish(self, state: Pass) -> None:
        if not state.weighed:
            raise UnguardableLayer("", self.backbone, "this call ran none of its message-passing layers.")
        self._latest = [
            (
                name,
                given,
                _detached(omega),
                None if raw is None else Coefficients(edges, raw, raw.new_ones(()).expand(edges.num_nodes)),
            )
            for name, given, edges, omega, raw in state.weighed
        ]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_latest": []}


def _detached(omega: Coefficients) -> Coefficients:
    return replace(omega, neighbour=omega.neighbour.detach(), own=omega.own.detach())


# These take edges but pass no messages.
_HARMLESS_PACKAGES = ("torch_geometric.nn.pool", "torch_geometric.utils")


def _require_guardable(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, AcceleratedModel):
            raise UnguardableLayer(name, module, "it is wrapped already. Guard its .backbone instead.")
        if any(isinstance(inner, MessagePassing) for inner in module.modules()):
            continue
        if not name:
            raise UnguardableLayer(
                name, module, "it has no PyG MessagePassing layer, so nothing can be guarded."
            )
        takes_edges = getattr(module.forward, "__code__", None) is not None and any(
            "edge_index" in parameter or parameter in ("adj", "adj_t")
            for parameter in Parameters(module.forward).named
        )
        if takes_edges and not type(module).__module__.startswith(_HARMLESS_PACKAGES):
            raise UnguardableLayer(
                name, module, "it takes edges but is no MessagePassing layer. Make it one."
            )


def guard(
    model: nn.Module,
    *,
    similarity: Similarity | None = "cosine",
    floor: float = 0.1,
    stay_dropped: bool = True,
    weighting: bool = True,
    pruning: bool = True,
    threshold: float = 0.5,
    memory: bool = True,
    bare: bool = False,
    fast: bool = True,
) -> GuardedModel:
    """Defend a PyG model with GNNGuard. The result shares the model's weights and is called as before.

    Make the optimiser from the result's parameters, so that W and β learn.

    Args:
        model: Any module built from PyG `MessagePassing` layers.
        similarity: "cosine" or "jaccard" of each layer's input; fixed node vectors [N, D], compared by cosine;
            a function of (h, edge_index) that returns a value an edge; or None, for all edges alike.
        floor: Similarities under this count as 0.
        stay_dropped: An edge whose ω is 0 in one layer is left out of the later ones.
        weighting: Weight the edges by similarity. If off, those that pass the floor count equally.
        pruning: Learn which edges to prune.
        threshold: The paper's P₀.
        memory: Mix each layer's coefficients with those of the layer before.
        bare: Use the paper's equations alone: no floor, no staying dropped and no bias in the pruning.
        fast: Run the common layers as sparse products. If off, every layer runs its own code.

    Raises:
        LitGuardError: If a layer cannot be guarded, here or when it is first called. The message names it.
    """
    estimator = CoefficientEstimator(
        similarity, floor, stay_dropped, weighting, pruning, threshold, memory, bare
    )
    return GuardedModel(model, estimator, fast)
