"""Euclidean distances along the entries of a pattern, with no [entries, D] tensor kept."""

from typing import Any

import torch
from torch import Tensor

from lit_guard.sparse.products import Pattern, without_autocast

_BLOCK_ENTRIES = 2**18


def distances(pattern: Pattern, left: Tensor, right: Tensor, least: float) -> Tensor:
    """√(‖left[row] − right[col]‖² + least²) for each entry. With `least` above 0, it is smooth everywhere."""
    return _Distances.apply(left, right, pattern, least)


class _Distances(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, pattern: Pattern, least: float) -> Tensor:
        step = max(1, _BLOCK_ENTRIES // left.size(1))
        # Differences, since |a|² + |b|² − 2ab has no digits left where the two are close.
        ones = left.new_ones(left.size(1))  # a product sums short rows faster than sum() does
        with without_autocast(left):
            squares = [
                left.index_select(0, row).sub_(right.index_select(0, col)).square_().mv(ones)
                for row, col in zip(pattern.row.split(step), pattern.col.split(step), strict=True)
            ]
        result = torch.cat(squares).add_(least**2).sqrt_()
        ctx.save_for_backward(left, right, result)
        ctx.pattern = pattern
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        left, right, result = ctx.saved_tensors
        pull = gradient / result
        transposed, order = ctx.pattern.transposed
        in_left = _sum_differences(ctx.pattern, pull, left, right)
        return in_left, _sum_differences(transposed, pull.index_select(0, order), right, left), None, None


def _sum_differences(pattern: Pattern, pull: Tensor, own: Tensor, other: Tensor) -> Tensor:
    """Σ_v pull_uv (own_u − other_v)"""
    return pattern.row_sum(pull).unsqueeze(1) * own - pattern.matmul(pull, other)
