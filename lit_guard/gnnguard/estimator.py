"""The guard's learned part: it turns a layer's input into that layer's defense coefficients."""

import torch
from torch import Tensor, nn

from lit_guard.errors import LitGuardError, require_range
from lit_guard.gnnguard.equations import both_ways, floored, importance, prune, remember
from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.memo import TensorMemo
from lit_guard.sparse.products import full_precision
from lit_guard.sparse.similarity import Similarity, measure, require_known

# "Keep nearly all": a random start prunes half the edges for good, and costs accuracy.
_START_WEIGHT, _START_BIAS = 4.0, -0.2


class CoefficientEstimator(nn.Module):
    """Similarity, importance, pruning and memory. `guard` describes the settings."""

    vectors: Tensor | None

    def __init__(
        self,
        similarity: Similarity | None,
        floor: float,
        stay_dropped: bool,
        weighting: bool,
        pruning: bool,
        threshold: float,
        memory: bool,
        bare: bool,
    ) -> None:
        super().__init__()
        require_range("floor", floor, 0, 1)
        require_range("threshold", threshold, 0.001, 0.999)
        if similarity is not None:
            require_known(similarity)
        given = isinstance(similarity, Tensor)
        self.register_buffer("vectors", similarity if isinstance(similarity, Tensor) else None, False)
        self.similarity = "cosine" if given else similarity
        self.floor = 0.0 if bare else floor
        self.stay_dropped = stay_dropped and not bare
        self.weighting, self.threshold = weighting, threshold
        self.weight = nn.Parameter(torch.empty(2)) if pruning else None
        self.bias = nn.Parameter(torch.empty(1)) if pruning and not bare else None
        self.beta_logit = nn.Parameter(torch.empty(())) if memory else None
        self._memo = TensorMemo()
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for parameter, start in (
            (self.weight, _START_WEIGHT),
            (self.bias, _START_BIAS),
            (self.beta_logit, 0),
        ):
            if parameter is not None:
                nn.init.constant_(parameter, start)

    def forward(
        self, h: Tensor, edges: Edges, previous: Coefficients | None, vectors: Tensor | None
    ) -> tuple[Coefficients, Tensor | None]:
        """ω for a layer with input `h`, and the first layer's raw similarities. `vectors` replace `h`."""
        vectors = self.vectors if vectors is None else vectors
        if vectors is not None:
            if vectors.dim() != 2 or vectors.size(0) != h.size(0):
                raise LitGuardError(
                    f"similarity: the node vectors have shape {list(vectors.shape)}, but the graph has "
                    f"{h.size(0)} nodes. Give one row a node."
                )
            h = vectors
        with torch.autocast(h.device.type, enabled=False):
            if previous is None:
                # The first layer's input rarely changes, so this runs once a graph.
                alpha, pairs, raw = self._memo.get(
                    "first", (h, edges.col, edges.weight), lambda: self._first(h, edges)
                )
                return self._pruned(alpha, pairs), raw
            similarity, _ = self._similarity(h, edges)
            if self.stay_dropped:
                similarity = similarity * previous.on(edges).detach().sign()
            current = self._pruned(importance(similarity, edges))
            if self.beta_logit is None:
                return current, None
            return remember(previous, current, self.beta_logit.to(current.neighbour.dtype).sigmoid()), None

    def _first(self, h: Tensor, edges: Edges) -> tuple[Coefficients, Tensor, Tensor | None]:
        similarity, raw = self._similarity(h, edges)
        # What the floor drops here never returns, so later layers need not carry it.
        carried = similarity > 0 if self.stay_dropped else torch.ones_like(similarity, dtype=torch.bool)
        alpha = importance(similarity[carried], edges.subset(carried))
        return alpha, both_ways(alpha), raw

    def _similarity(self, h: Tensor, edges: Edges) -> tuple[Tensor, Tensor | None]:
        h = full_precision(h.detach())
        if self.similarity is None:
            return h.new_ones(edges.col.numel()), None
        assert not isinstance(self.similarity, Tensor)
        raw = measure(self.similarity, h, edges)
        similarity = floored(raw, self.floor)
        return similarity if self.weighting else similarity.sign(), raw

    def _pruned(self, alpha: Coefficients, pairs: Tensor | None = None) -> Coefficients:
        if self.weight is None:
            return alpha
        pairs = both_ways(alpha) if pairs is None else pairs
        bias = pairs.new_zeros(1) if self.bias is None else self.bias.to(pairs.dtype)
        return Coefficients(
            alpha.edges, prune(pairs, self.weight.to(pairs.dtype), bias, self.threshold), alpha.own
        )
