"""GNNGuard's equations, one function each. All tensors hold one value an edge or one a node."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.sparse.edges import Coefficients, Edges, pick
from lit_guard.sparse.sampled import SampledEdges

# Word counts often give a cosine of exactly the floor; rounding must not decide those edges.
_ROUNDING = 1e-6


def apply_floor(similarity: Tensor, floor: float) -> Tensor:
    """s_uv, or 0 if it is under the floor. A negative similarity is always 0."""
    return F.threshold(similarity, max(floor - _ROUNDING, 0.0), 0.0)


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


def importance(similarity: Tensor, edges: Edges, sums: Tensor | None = None) -> tuple[Coefficients, Tensor]:
    """α, and [α_uv, α_vu] as [2, E]. `sums` replace those over `edges`, which are then a sample.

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
    return Coefficients(edges, alpha, own), torch.stack([single, back])


def keep(pairs: Tensor, weight: Tensor, bias: Tensor, threshold: float) -> Tensor:
    """α̂_uv / α_uv: 1 if σ([α_uv, α_vu] W + b) ≥ P₀, else 0.

    The comparison has no gradient, so the backward pass takes σ's in its place (straight through).
    """
    if not pairs.numel():  # addmv's backward pass fails on an empty matrix
        return pairs[0]
    logit = torch.addmv(bias, pairs.t(), weight)
    kept = logit.detach().clone().ge_(math.log(threshold / (1 - threshold)))
    if logit.requires_grad:
        probability = logit.sigmoid()
        kept = probability - probability.detach() + kept
    return kept


def remember(previous: Coefficients, current: Coefficients, beta: Tensor) -> Coefficients:
    """ω^k = β ω^(k-1) + (1 − β) α̂^k."""
    neighbour = torch.lerp(current.neighbour, previous.on(current.edges).to(beta.dtype), beta)
    return Coefficients(current.edges, neighbour, torch.lerp(current.own, previous.own.to(beta.dtype), beta))
