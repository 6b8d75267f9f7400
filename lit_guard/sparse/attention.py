"""A GAT head's weights ω_uv · exp(e_uv): in plain PyTorch, and for many edges on a CPU in compiled loops."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.sparse.compiling import are_plain_floats, as_array, import_loops
from lit_guard.sparse.edges import Coefficients, Edges

# Only a pruned edge can score above its row's peak; this keeps its 0 · exp(e) and its gradient finite.
_MAX_EXPONENT = 10.0
# With fewer edges, a run would not win back the time that Numba takes to load.
_FUSED_EDGES = 2**16


def attention(
    omega: Coefficients, as_source: Tensor, as_target: Tensor, slope: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the edges' weights, the nodes' own, and each node's sum of both. Each row has a scale of its own."""
    own_score = F.leaky_relu(as_source + as_target, slope)
    weigh = _Fused.apply if _can_fuse(omega, as_source, as_target) else _weigh
    neighbour, total, peak = weigh(
        as_source, as_target, omega.neighbour, omega.edges, own_score.detach(), slope
    )
    own = omega.own * (own_score - peak).exp()
    return neighbour, own, total + own


def _weigh(
    as_source: Tensor, as_target: Tensor, omega: Tensor, edges: Edges, own_score: Tensor, slope: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the edges' weights, their sum in each row, and the highest score that each row keeps."""
    score = F.leaky_relu(as_source.gather(0, edges.col) + as_target.gather(0, edges.row), slope)
    kept_score = score.detach().masked_fill(omega == 0, -torch.inf)
    peak = own_score.scatter_reduce(0, edges.row, kept_score, "amax")
    weights = omega * (score - peak.gather(0, edges.row)).clamp_max(_MAX_EXPONENT).exp()
    return weights, edges.row_sum(weights), peak


def _loops() -> Any:
    return import_loops("lit_guard.sparse.attention_loops")


def _can_fuse(omega: Coefficients, as_source: Tensor, as_target: Tensor) -> bool:
    return (
        len(omega.neighbour) >= _FUSED_EDGES
        and are_plain_floats(omega.neighbour, as_source, as_target)
        and len(as_source) == len(as_target) == omega.edges.num_nodes  # the loops check no bounds
        and _loops() is not None
    )


class _Fused(torch.autograd.Function):
    """`_weigh`, which is its oracle."""

    @staticmethod
    def forward(
        ctx: Any,
        as_source: Tensor,
        as_target: Tensor,
        omega: Tensor,
        edges: Edges,
        own_score: Tensor,
        slope: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        arrays = [as_array(its) for its in (edges.pointer, edges.col, as_source, as_target, omega)]
        peak = own_score.clone(memory_format=torch.contiguous_format)
        exponents = _loops().exponents(*arrays, np.float32(slope), np.float32(_MAX_EXPONENT), peak.numpy())
        exponential = torch.from_numpy(
            exponents
        ).exp_()  # torch's uses vector registers, and Numba's does not
        weights, totals = _loops().weigh(arrays[0], arrays[-1], exponents)
        ctx.save_for_backward(as_source, as_target, omega, exponential)
        ctx.edges, ctx.slope = edges, np.float32(slope)
        ctx.mark_non_differentiable(peak)
        return torch.from_numpy(weights), torch.from_numpy(totals), peak

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, in_weights: Tensor, in_totals: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, exponential = map(as_array, (ctx.edges.pointer, ctx.edges.col, *ctx.saved_tensors))
        found = _loops().gradients(*inputs, ctx.slope, exponential, as_array(in_weights), as_array(in_totals))
        return *map(torch.from_numpy, found), None, None, None
