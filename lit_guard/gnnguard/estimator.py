"""The guard's learned part: it turns similarities into a layer's defense coefficients."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from lit_guard.errors import require_range
from lit_guard.gnnguard.equations import Importance, apply_floor, importance, keep
from lit_guard.gnnguard.fused import FusedEdges, FusedImportance
from lit_guard.gnnguard.settings import Comparison, Comparisons, Similarities
from lit_guard.gnnguard.streaming import first_sums
from lit_guard.sparse.compiling import are_plain_floats
from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.memo import TensorMemo
from lit_guard.sparse.products import full_precision, without_autocast
from lit_guard.sparse.sampled import SampledEdges
from lit_guard.sparse.similarity import is_identity, measure

# "Keep nearly all": a random start prunes half the edges for good, and costs accuracy.
_START = {"weight": 4.0, "bias": -0.2, "beta_logit": 0.0}
_FEW_EDGES = 100
_IDENTITY = (
    "The node features are the identity, so no two nodes are alike, and the guard keeps every edge. "
    "Pass vectors that describe the nodes, as guard(model, similarity=vectors)."
)
_CROWDED = (
    "The guard's learned pruning cuts nearly all the edges that pass the floor, as it does at first where nodes "
    "have dozens of neighbours. Train the guard's own parameters too, or set pruning=False."
)


@dataclass(eq=False)
class Estimate:
    """One layer's ω for a set of edges.

    Attributes:
        edges: All the edges. `omega` may hold fewer.
        step: Gives `omega` from the `previous` estimate's.
        similarity: Before the floor, on `edges`; only for a first estimate.
        blind: There was nothing to compare, so every edge is kept.
    """

    edges: Edges
    omega: Coefficients
    step: Callable[..., Coefficients]
    previous: "Estimate | None" = None
    similarity: Tensor | None = None
    blind: bool = False

    def chain(self) -> list["Estimate"]:
        """Return the estimates that this one builds on, and itself last."""
        found = [self]
        while found[-1].previous is not None:
            found.append(found[-1].previous)
        return found[::-1]

    def recompute(self) -> Coefficients:
        """Compute `omega` again, with an autograd graph of its own."""
        first, *later = self.chain()
        omega = first.step()
        for estimate in later:
            omega = estimate.step(omega)
        return omega


def _keep_all(edges: Edges) -> Estimate:
    alpha, _ = importance(torch.ones_like(edges.col, dtype=torch.float), edges)
    return Estimate(edges, alpha, lambda: alpha, blind=True)


class CoefficientEstimator(nn.Module):
    """Similarity, importance, pruning and memory. `guard` describes the settings."""

    def __init__(
        self,
        similarity: Similarities,
        floor: float,
        stay_dropped: bool,
        weighting: bool,
        pruning: bool,
        threshold: float,
        memory: bool,
        bare: bool,
        fused: bool = False,
    ) -> None:
        super().__init__()
        require_range("floor", floor, 0, 1)
        require_range("threshold", threshold, 0.001, 0.999)
        self.comparisons = Comparisons(similarity, self)
        self.floor = 0.0 if bare else floor
        self.stay_dropped = stay_dropped and not bare
        self.weighting, self.threshold, self.fused = weighting, threshold, fused
        self.weight = nn.Parameter(torch.empty(2)) if pruning else None
        self.bias = nn.Parameter(torch.empty(1)) if pruning and not bare else None
        self.beta_logit = nn.Parameter(torch.empty(())) if memory else None
        self._memo, self._has_run = TensorMemo(), False
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for name, parameter in self.named_parameters(recurse=False):
            nn.init.constant_(parameter, _START[name])

    def forward(self, comparison: Comparison | None, edges: Edges, previous: Estimate | None) -> Estimate:
        """Estimate ω for new edges, or for some or all of those of `previous`."""
        if comparison is None or (previous is not None and previous.blind):
            return previous if previous is not None and previous.edges is edges else _keep_all(edges)
        with without_autocast(edges.col):
            if previous is None:
                return self._estimate_first(comparison, edges)
            return self._estimate_next(comparison, edges, previous)

    def _estimate_first(self, comparison: Comparison, edges: Edges) -> Estimate:
        # What is compared rarely changes, so this runs once a graph.
        sources = (*comparison.ends, edges.col, edges.weight)
        found = self._memo.get(id(comparison.measure), sources, lambda: self._first(comparison, edges))
        if found is None:
            warnings.warn(_IDENTITY, stacklevel=1)
            return _keep_all(edges)
        weighed, raw = found
        step = partial(self._step, weighed)
        omega = step()
        if not self._has_run:  # once, as it waits for the device
            self._has_run = True
            if omega.neighbour.count_nonzero() < (weighed.alpha.neighbour.count_nonzero() - _FEW_EDGES) / 10:
                warnings.warn(_CROWDED, stacklevel=1)
        return Estimate(edges, omega, step, similarity=raw)

    def _estimate_next(self, comparison: Comparison, edges: Edges, previous: Estimate) -> Estimate:
        carried = previous.omega.edges if edges is previous.edges else edges
        alive = previous.omega.on(carried) if self.stay_dropped else None
        is_cosine = comparison.measure == "cosine" and self.weighting and len(comparison.ends) == 1
        if isinstance(carried, FusedEdges) and is_cosine and are_plain_floats(*comparison.ends, alive):
            step = partial(self._step, carried.importance(comparison.ends[0], self.floor, alive))
        else:
            similarity, _ = self._similarity(comparison, carried)
            step = partial(
                self._weigh, similarity if alive is None else similarity * alive.detach().sign(), carried
            )
        return Estimate(edges, step(previous.omega), step, previous)

    def _first(
        self, comparison: Comparison, edges: Edges
    ) -> tuple[Importance | FusedImportance, Tensor | None] | None:
        context = edges.context if isinstance(edges, SampledEdges) else None
        if context is not None and (
            callable(comparison.measure) or comparison.ends[0] is not context.vectors()
        ):
            context = None
        if isinstance(comparison.measure, str) and (
            context.whole.has_identity if context else all(map(is_identity, comparison.ends))
        ):
            return None
        similarity, raw = self._similarity(comparison, edges)
        # What the floor drops here never returns, so later layers need not carry it.
        carried = (similarity if self.stay_dropped else torch.ones_like(similarity)).nonzero().view(-1)
        sums = None
        if context is not None and self.comparisons.are_uniform:
            sums = (
                context.find_sums(self)
                if context.find_sums
                else first_sums(self, context.whole)[:, context.nodes]
            )
            sums = sums.to(similarity)
        kept = edges.subset(carried)
        if self.fused and FusedEdges.can_hold(kept) and are_plain_floats(similarity):
            kept = FusedEdges(kept.row, kept.col, kept.weight, kept.num_nodes)
            return FusedImportance.of(importance(similarity[carried], kept)), raw
        return importance(similarity[carried], kept, sums), raw

    def _similarity(self, comparison: Comparison, edges: Edges) -> tuple[Tensor, Tensor | None]:
        """Return the similarities after the floor, and before it."""
        ends = [full_precision(its.detach()).to(edges.col.device) for its in comparison.ends]
        if comparison.measure is None:
            return torch.ones_like(edges.col, dtype=ends[0].dtype if ends else torch.float), None
        raw = measure(comparison.measure, ends, edges)
        return self.cut(raw), raw

    def cut(self, raw: Tensor) -> Tensor:
        """Apply the floor to similarities, and without weighting make the others 1."""
        similarity = apply_floor(raw, self.floor)
        return similarity if self.weighting else similarity.sign()

    def prune(self, alpha: Tensor, back: Tensor) -> Tensor:
        """Return α̂_uv from α_uv and α_vu."""
        if self.weight is None:
            return alpha
        return alpha * keep(torch.stack([alpha, back]), self.weight, self.bias, self.threshold)

    def _weigh(self, similarity: Tensor, edges: Edges, previous: Coefficients) -> Coefficients:
        return self._step(importance(similarity, edges), previous)

    def _step(
        self, weighed: Importance | FusedImportance, previous: Coefficients | None = None
    ) -> Coefficients:
        beta_logit = None if previous is None else self.beta_logit
        return weighed.omega(previous, self.threshold, self.weight, self.bias, beta_logit)
