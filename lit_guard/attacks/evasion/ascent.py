"""Projected gradient ascent on a block of pairs (Geisler et al. 2021), corrected by the real model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.console import progress
from lit_guard.attacks.adaptive.block import Block, PairValues
from lit_guard.attacks.common.flip_space import FlipSpace
from lit_guard.attacks.evasion.oracle import own_randomness
from lit_guard.attacks.evasion.problem import Problem, Trial, typical_size
from lit_guard.attacks.evasion.proposals import Neighbourhoods, Proposals
from lit_guard.defenses.base import Relaxed

MIN_BLOCK = 10_000
BLOCK_PER_FLIP = 3
STEPS = 50
#: The flips are fixed in this many rounds, after this share of the steps.
_ROUNDS, _WARM_UP = 8, 0.5
#: The loss starts smooth, so that every prediction has a gradient, and ends close to the metric itself.
_FIRST_SHARPNESS, _LAST_SHARPNESS = 1.0, 8.0
_RIVALS = 4
#: So many blocks of pairs are proposed at most, for a defense to choose one from.
_MOST_BLOCKS = 3


class Relaxation(NamedTuple):
    """A differentiable stand-in for the model.

    Attributes:
        scores: From `edge_index`, `edge_weight` and each edge's value to scores like the model's.
        values: Gives each pair's value, such as a defense's trust in it.
        draw: If a defense drops most pairs: from a count, and a way to propose so many, to pairs that it may keep.
    """

    scores: Relaxed
    values: PairValues
    draw: Callable[[int, Callable[[int], Tensor]], Tensor] | None = None


class _SpaceBlock(Block):
    """A block that keeps to a `FlipSpace`."""

    def __init__(self, space: FlipSpace) -> None:
        super().__init__(space.graph, space.budget)
        self._space = space

    def ascend(self, gradient: Tensor, step: float) -> None:
        super().ascend(gradient * self._space.allows(self.pairs), step)

    def _project(self, free: Tensor, amount: Tensor) -> Tensor:
        return self._space.project(self.pairs[:, free], amount, self.flips)

    def choose(self, share: float) -> Tensor:
        """Return the indices of the settled pairs and the furthest others, within `share` of each budget."""
        moved = self.amount.nonzero().view(-1)
        order = moved[(self.amount + self.settled)[moved].argsort(descending=True, stable=True)]
        return order[self._space.select(self.pairs[:, order], share)]

    def settle_share(self, share: float) -> None:
        self.settled[self.choose(share)] = True
        self.amount[self.settled] = 1


def ascend(
    problem: Problem,
    relaxation: Relaxation,
    near: Neighbourhoods,
    steps: int = STEPS,
    block_size: int | None = None,
    step_size: float = 0.1,
) -> Trial:
    """Return the flips that the gradient leads to: none if it is missing or 0. Seed torch first.

    The flips are fixed in rounds. After each, the real model is asked about those so far, and the relaxed margins
    are shifted to agree with it, so that an imperfect relaxation does not count on what has not happened.
    """
    space, objective = problem.space, problem.objective
    block, proposals = _SpaceBlock(space), Proposals(space, near)
    size = min(block_size or max(MIN_BLOCK, BLOCK_PER_FLIP * space.budget), space.graph.num_nodes**2)
    rounds = max(1, min(_ROUNDS, steps // 4))
    shares = {
        round(steps * (1 - (1 - _WARM_UP) * left / rounds)): 1 - left / rounds for left in range(rounds)
    }
    promise = partial(objective.promise, problem.clean.scores)

    def propose(count: int) -> Tensor:
        urgency, successes = problem.urgency(margins.detach()), block.pairs[:, block.amount > 0]
        pairs, _ = proposals.draw(min(count, _MOST_BLOCKS * size), urgency, successes, promise, _RIVALS)
        return F.pad(pairs, (0, count - pairs.size(1)))  # a self-loop is never drawn

    def relaxed_margins(amount: Tensor) -> Tensor:
        with own_randomness():
            return objective.margins(relaxation.scores(*block.edges(amount, relaxation.values)))

    @torch.no_grad()
    def settled_margins() -> Tensor:
        return torch.stack([relaxed_margins(block.settled.float()) for _ in range(problem.draws)]).mean(0)

    unit = typical_size(margins := settled_margins())
    trial = problem.clean
    shift = _correction(problem, trial, margins / unit)
    margins = margins / unit + shift
    for step in progress(range(1, steps + 1), what="Gradient ascent", unit="step"):
        drawn = propose(size) if relaxation.draw is None else relaxation.draw(size, propose)
        block.refill(space.graph.pair_keys(drawn[:, space.allows(drawn)]).unique())
        amount = block.amount.clone().requires_grad_()
        margins = relaxed_margins(amount) / unit + shift
        sharpness = _FIRST_SHARPNESS + (_LAST_SHARPNESS - _FIRST_SHARPNESS) * step / steps
        loss = objective.weights @ objective.wrongness(margins, sharpness)
        gradient = torch.autograd.grad(loss, amount, allow_unused=True)[0] if loss.requires_grad else None
        if gradient is None:
            break
        block.ascend(gradient.nan_to_num(0, 0, 0), step_size)
        if step in shares:
            block.settle_share(shares[step])
            trial = problem.try_flips(block.flips)
            if step < steps:
                shift = _correction(problem, trial, settled_margins() / unit)
    return trial


def _correction(problem: Problem, trial: Trial, relaxed: Tensor) -> Tensor:
    """Return what to add to the relaxed margins to make them agree with the real ones."""
    if problem.has_hard_scores:
        return (0.1 * trial.margins.sign() - relaxed) * ((trial.margins > 0) != (relaxed > 0))
    return trial.margins - relaxed
