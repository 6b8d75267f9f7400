"""GNNGuard's equations, one function each. All tensors hold one value an edge or one a node."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.sparse.edges import Coefficients, Edges, pick

# Word counts often give a cosine of exactly the floor; rounding must not decide those edges.
_ROUNDING = 1e-6


def apply_floor(similarity: Tensor, floor: float) -> Tensor:
    """s_uv, or 0 if it is under the floor. A negative similarity is always 0."""
    return F.threshold(similarity, max(floor - _ROUNDING, 0.0), 0.0)


def importance(similarity: Tensor, edges: Edges, ends: Tensor | None = None) -> Coefficients:
    """α_uv = s_uv / Σ_v s_uv · N_u / (N_u + 1) and α_uu = 1 / (N_u + 1), where N_u counts the s_uv ≠ 0.

    An edge's weight multiplies both its s_uv and its share of N_u. `ends` is each edge's u: its target, by default.
    """
    counted, ends = similarity.sign(), edges.row if ends is None else ends
    if edges.weight is not None:
        similarity, counted = similarity * edges.weight, counted * edges.weight
    neighbours, total = (
        its.new_zeros(edges.num_nodes).scatter_add_(0, ends, its) for its in (counted, similarity)
    )
    own = (neighbours + 1).reciprocal()
    scale = neighbours * own / total.masked_fill(total == 0, 1.0)
    return Coefficients(edges, similarity * scale.index_select(0, ends), own)


def both_ways(alpha: Coefficients, similarity: Tensor) -> Tensor:
    """[α_uv, α_vu] as [2, E]. With no reverse edge α_vu = 0, but a relation between two node types has its mirror."""
    edges = alpha.edges
    back = (
        importance(similarity, edges, edges.col).neighbour
        if edges.offset
        else pick(alpha.neighbour, edges.reverse)
    )
    return torch.stack([alpha.neighbour, back])


def prune(pairs: Tensor, weight: Tensor, bias: Tensor, threshold: float) -> Tensor:
    """α̂_uv = α_uv if σ([α_uv, α_vu] W + b) ≥ P₀, else 0.

    The comparison has no gradient, so the backward pass takes σ's in its place (straight through).
    """
    if not pairs.numel():  # addmv's backward pass fails on an empty matrix
        return pairs[0]
    logit = torch.addmv(bias, pairs.t(), weight)
    kept = logit.detach().clone().ge_(math.log(threshold / (1 - threshold)))
    if logit.requires_grad:
        probability = logit.sigmoid()
        kept = probability - probability.detach() + kept
    return pairs[0] * kept


def remember(previous: Coefficients, current: Coefficients, beta: Tensor) -> Coefficients:
    """ω^k = β ω^(k-1) + (1 − β) α̂^k."""
    neighbour = torch.lerp(current.neighbour, previous.on(current.edges).to(beta.dtype), beta)
    return Coefficients(current.edges, neighbour, torch.lerp(current.own, previous.own.to(beta.dtype), beta))
