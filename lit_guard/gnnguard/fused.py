"""The guard's work in each layer, in a few compiled loops where `equations.py` takes some fifty operations.

It serves float32 on a CPU, with edge weights that need no gradient. `equations.py` serves the rest, and is its oracle.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lit_guard.gnnguard.equations import Importance, highest_dropped, logit_of
from lit_guard.sparse.compiling import Array, are_plain_floats, as_array, import_loops
from lit_guard.sparse.edges import Coefficients, Edges

# Fixed, so that sums are rounded alike with any number of threads.
_BLOCK = 2**16


def _loops() -> Any:
    return import_loops("lit_guard.gnnguard.loops")


def _in_blocks(loop: Callable[..., Any], count: int, *arguments: Any) -> list[Any]:
    """Run a loop over `count` nodes or edges, on as many threads as torch has."""
    if count <= _BLOCK:
        return [loop(0, count, *arguments)]

    def run(start: int) -> Any:
        return loop(start, min(start + _BLOCK, count), *arguments)

    if torch.get_num_threads() == 1:
        return list(map(run, range(0, count, _BLOCK)))
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(run, range(0, count, _BLOCK)))


class FusedEdges(Edges):
    """Edges whose coefficients come from the loops."""

    @staticmethod
    def can_hold(edges: Edges) -> bool:
        weight = edges.weight
        return (
            type(edges) is Edges
            and type(edges.col) is Tensor
            and edges.col.is_cpu
            and not edges.offset
            and 0 < len(edges.col) < 2**32
            and edges.num_nodes < 2**32
            and (weight is None or (are_plain_floats(weight) and not weight.requires_grad))
            and _loops() is not None
        )

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array]:
        """The loops' `indices` and `pointer`, and a 1 for each edge."""
        indices = np.array([its.numpy() for its in (self.row, self.col, self.reverse)], np.uint32)
        return indices, self.pointer.numpy(), np.ones(len(self.col), np.float32)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        # The loops check no bounds.
        if not (
            are_plain_floats(left, right) and left.shape == right.shape and left.size(0) == self.num_nodes
        ):
            return super().dot(left, right)
        indices, _, ones = self._arrays
        dots = np.empty_like(ones)
        _in_blocks(_loops().dots, len(dots), indices, as_array(left), as_array(right), dots)
        return torch.from_numpy(dots)

    def importance(self, h: Tensor, floor: float, alive: Tensor | None) -> "FusedImportance":
        """Return α from the cosines of `h`. An edge on which `alive` is 0 counts as dissimilar."""
        loops, (indices, pointer, ones), nodes, table = _loops(), self._arrays, self.num_nodes, as_array(h)
        if len(table) < nodes:
            raise IndexError(f"There are {len(table)} rows to compare for {nodes} nodes.")
        forth, back = np.empty_like(ones), np.empty_like(ones)
        inverse, own = np.empty(nodes, np.float32), np.empty(nodes, np.float32)
        weight = ones if self.weight is None else as_array(self.weight)
        chosen = weight, ones if alive is None else as_array(alive), np.float32(highest_dropped(floor))
        _in_blocks(loops.inverse_lengths, nodes, table, inverse)
        _in_blocks(loops.importance, nodes, indices, pointer, table, inverse, *chosen, forth, own)
        _in_blocks(loops.reverse, len(ones), indices, forth, back)
        return FusedImportance(self, forth, back, own)


class FusedImportance(NamedTuple):
    """An `Importance` as arrays: α_uv, α_vu and α_uu."""

    edges: Edges
    forth: Array
    back: Array
    own: Array

    @classmethod
    def of(cls, plain: Importance) -> "FusedImportance":
        return cls(plain.alpha.edges, *map(as_array, (*plain.pairs, plain.alpha.own)))

    @property
    def alpha(self) -> Coefficients:
        return Coefficients(self.edges, torch.from_numpy(self.forth), torch.from_numpy(self.own))

    def plain(self) -> Importance:
        return Importance(self.alpha, torch.from_numpy(np.stack([self.forth, self.back])))

    def omega(
        self,
        previous: Coefficients | None,
        threshold: float,
        weight: Tensor | None,
        bias: Tensor | None,
        beta_logit: Tensor | None,
    ) -> Coefficients:
        memory = (
            (None, None)
            if previous is None or beta_logit is None
            else (previous.on(self.edges), previous.own)
        )
        if weight is None or not are_plain_floats(weight, bias, beta_logit, *memory):
            return self.plain().omega(previous, threshold, weight, bias, beta_logit)
        given: tuple[Any, ...] = self, threshold, weight, bias, beta_logit, *memory
        neighbour, own = _Step.apply(*given) if torch.is_grad_enabled() else _step(*given)[:2]
        return Coefficients(self.edges, neighbour, torch.from_numpy(self.own) if own is None else own)


def _step(
    alpha: FusedImportance,
    threshold: float,
    weight: Tensor,
    bias: Tensor | None,
    beta_logit: Tensor | None,
    previous: Tensor | None,
    previous_own: Tensor | None,
) -> tuple[Tensor, Tensor | None, tuple[Array, ...], Array | None]:
    """Return ω_uv, and ω_uu if there is a memory. For the gradient, also the loop's inputs and ∂ω_uu / ∂β."""
    beta = 0.0 if beta_logit is None else 0.5 + 0.5 * math.tanh(beta_logit.item() / 2)
    learned = (*weight.tolist(), 0.0 if bias is None else bias.item(), logit_of(threshold), beta)
    remembered = alpha.forth if previous is None else as_array(previous)
    inputs = alpha.forth, alpha.back, remembered, np.array(learned, np.float32)
    neighbour = np.empty_like(remembered)
    _in_blocks(_loops().prune_and_remember, len(neighbour), *inputs, neighbour)
    if previous_own is None:
        return torch.from_numpy(neighbour), None, inputs, None
    change = as_array(previous_own) - alpha.own
    return torch.from_numpy(neighbour), torch.from_numpy(alpha.own + beta * change), inputs, change


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *given: Any) -> tuple[Tensor, Tensor | None]:
        neighbour, own, ctx.inputs, ctx.change = _step(*given)
        ctx.alpha, ctx.threshold = given[:2]
        ctx.save_for_backward(*given[2:])
        return neighbour, own

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, own_gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or not are_plain_floats(gradient):
            return None, None, *_plain_backward(ctx, gradient, own_gradient)
        first, *others = _in_blocks(_loops().gradients, len(ctx.alpha.forth), *ctx.inputs, as_array(gradient))
        sums, needs = sum(others, first), ctx.needs_input_grad
        in_pruning = torch.from_numpy(sums[:2]), torch.from_numpy(sums[2:3]) if needs[3] else None
        if own_gradient is None:
            return None, None, *in_pruning, None, None, None
        beta = float(ctx.inputs[-1][-1])
        in_beta = (sums[3] + (as_array(own_gradient) * ctx.change).sum()) * beta * (1 - beta)
        in_previous = beta * gradient if needs[5] else None, beta * own_gradient if needs[6] else None
        return None, None, *in_pruning, torch.from_numpy(np.array(in_beta, np.float32)), *in_previous


def _plain_backward(ctx: Any, gradient: Tensor, own_gradient: Tensor | None) -> list[Tensor | None]:
    """Take the step again in plain PyTorch, whose gradient has a gradient."""
    with torch.enable_grad():
        # Aliases, or a parameter would also collect what reaches it through the layer before.
        inputs: list[Any] = [None if its is None else its.view_as(its) for its in ctx.saved_tensors]
        previous = None if own_gradient is None else Coefficients(ctx.alpha.edges, *inputs[3:])
        omega = ctx.alpha.plain().omega(previous, ctx.threshold, *inputs[:3])
    outputs = [(omega.neighbour, gradient), (omega.own, own_gradient)][: 1 + omega.own.requires_grad]
    needed = ctx.needs_input_grad[2:]
    found = iter(
        torch.autograd.grad(
            [its for its, _ in outputs],
            list(compress(inputs, needed)),
            [its for _, its in outputs],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    )
    return [next(found) if is_needed else None for is_needed in needed]
