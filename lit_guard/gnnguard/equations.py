"""GNNGuard's equations, one function each. All tensors hold one value an edge or one a node."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.sparse.edges import Coefficients, Edges, pick
from lit_guard.sparse.sampled import SampledEdges

# Word counts often give a cosine of exactly the floor; rounding must not decide those edges.
_ROUNDING = 1e-6


def apply_floor(similarity: Tensor, floor: float) -> Tensor:
    """s_uv, or 0 if it is under the floor. A negative similarity is always 0."""
    return F.threshold(similarity, highest_dropped(floor), 0.0)


def highest_dropped(floor: float) -> float:
    return max(floor - _ROUNDING, 0.0)


def neighbour_sums(similarity: Tensor, edges: Edges, ends: Tensor) -> tuple[Tensor, Tensor]:
    """N_u, which counts the s_uv ≠ 0, and Σ_v s_uv. `ends` is each edge's u.

    An edge's weight multiplies both its s_uv and its share of N_u.
    """
    neighbours, total = (
        its.new_zeros(edges.num_nodes).scatter_add_(
            0, ends, its if edges.weight is None else its * edges.weight
        )
        for its in (similarity.sign(), similarity)
    )
    return neighbours, total


def importance_scale(neighbours: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """α_uv / s_uv = N_u / (N_u + 1) / Σ_v s_uv, and α_uu = 1 / (N_u + 1)."""
    own = (neighbours + 1).reciprocal()
    return neighbours * own / total.masked_fill(total == 0, 1.0), own


class Importance(NamedTuple):
    """α, and [α_uv, α_vu] as [2, E]."""

    alpha: Coefficients
    pairs: Tensor

    def omega(
        self,
        previous: Coefficients | None,
        threshold: float,
        weight: Tensor | None,
        bias: Tensor | None,
        beta_logit: Tensor | None,
    ) -> Coefficients:
        """Prune α, if there is a `weight`, and mix it with `previous`, if there is a `beta_logit`."""
        edges, neighbour, own = self.alpha.edges, self.alpha.neighbour, self.alpha.own
        if weight is not None:
            neighbour = neighbour * keep(self.pairs, weight, bias, threshold)
        current = Coefficients(edges, neighbour, own)
        if previous is None or beta_logit is None:
            return current
        return remember(previous, current, beta_logit.to(neighbour.dtype).sigmoid())


def importance(similarity: Tensor, edges: Edges, sums: Tensor | None = None) -> Importance:
    """`sums` replace those over `edges`, which are then a sample.

    With no reverse edge α_vu = 0, but a relation between two node types has its mirror.
    """
    scale, own = importance_scale(*(neighbour_sums(similarity, edges, edges.row) if sums is None else sums))
    weighted = similarity if edges.weight is None else similarity * edges.weight
    alpha = single = weighted * scale.index_select(0, edges.row)
    if isinstance(edges, SampledEdges):
        # Pruning looks at one edge, and not at all that it stands for. A reverse that was not drawn is inferred.
        single, back = alpha / edges.boost, similarity * edges.back * scale.index_select(0, edges.col)
        if sums is None:
            back = back.where(edges.reverse == len(back), pick(single, edges.reverse))
    elif edges.offset:
        mirror, _ = importance_scale(*neighbour_sums(similarity, edges, edges.col))
        back = weighted * mirror.index_select(0, edges.col)
    else:
        back = pick(alpha, edges.reverse)
    return Importance(Coefficients(edges, alpha, own), torch.stack([single, back]))


def keep(pairs: Tensor, weight: Tensor, bias: Tensor | None, threshold: float) -> Tensor:
    """α̂_uv / α_uv: 1 if σ([α_uv, α_vu] W + b) ≥ P₀, else 0.

    The comparison has no gradient, so the backward pass takes σ's in its place (straight through).
    """
    if not pairs.numel():  # addmv's backward pass fails on an empty matrix
        return pairs[0]
    weight = weight.to(pairs.dtype)
    logit = torch.addmv(weight.new_zeros(1) if bias is None else bias.to(pairs.dtype), pairs.t(), weight)
    kept = logit.detach().clone().ge_(logit_of(threshold))
    if logit.requires_grad:
        probability = logit.sigmoid()
        kept = probability - probability.detach() + kept
    return kept


def logit_of(probability: float) -> float:
    return math.log(probability / (1 - probability))


def remember(previous: Coefficients, current: Coefficients, beta: Tensor) -> Coefficients:
    """ω^k = β ω^(k-1) + (1 − β) α̂^k."""
    neighbour = torch.lerp(current.neighbour, previous.on(current.edges).to(beta.dtype), beta)
    return Coefficients(current.edges, neighbour, torch.lerp(current.own, previous.own.to(beta.dtype), beta))
