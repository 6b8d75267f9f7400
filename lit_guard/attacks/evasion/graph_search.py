"""The search on a set of graphs. No graph bears on another, so each query tries a mutant of every one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lit_guard._utils.console import progress
from lit_guard.attacks.common.flip_space import rank_among_equals
from lit_guard.attacks.evasion.problem import Problem, Trial
from lit_guard.attacks.evasion.proposals import Neighbourhoods, Proposals

_PROPOSALS_PER_FLIP = 8


def combine_trials(problem: Problem, trials: Sequence[Trial]) -> Trial:
    """Return the trial in which each graph has the flips that hurt it most."""
    pairs, margins = trials[0].pairs, trials[0].margins
    for trial in trials[1:]:
        pairs, margins = _keep_better(problem, pairs, margins, trial)
    return problem.try_flips(pairs)


def evolve_each_graph(problem: Problem, near: Neighbourhoods, queries: int, start: Trial) -> Trial:
    """Replace one flip in each graph at a time, and keep the change unless that graph's margin rises."""
    space, proposals, groups = problem.space, Proposals(problem.space, near), _groups(problem)
    pairs, margins, everywhere = (
        start.pairs,
        start.margins,
        problem.sum_at_nodes(torch.ones_like(start.margins)),
    )
    for _ in progress(range(queries - 1), what="Searching", unit="query"):
        shuffled = pairs[:, torch.randperm(pairs.size(1))]
        kept = shuffled[:, rank_among_equals(groups[shuffled[0]]) > 0]
        drawn, _ = proposals.draw(_PROPOSALS_PER_FLIP * space.budget, everywhere, kept[:, :0])
        mutant = torch.cat([kept, drawn], dim=1)
        pairs, margins = _keep_better(
            problem, pairs, margins, problem.try_flips(mutant[:, space.select(mutant)])
        )
    return problem.try_flips(pairs)


def _groups(problem: Problem) -> Tensor:
    assert problem.space.groups is not None
    return problem.space.groups


def _keep_better(problem: Problem, pairs: Tensor, margins: Tensor, trial: Trial) -> tuple[Tensor, Tensor]:
    groups, (predictions, nodes) = _groups(problem), problem.objective.incidence
    is_better = torch.zeros_like(problem.space.budgets, dtype=torch.bool)
    is_better[groups[nodes]] = (trial.margins <= margins)[predictions]
    kept, taken = pairs[:, ~is_better[groups[pairs[0]]]], trial.pairs[:, is_better[groups[trial.pairs[0]]]]
    return torch.cat([kept, taken], dim=1), torch.minimum(margins, trial.margins)
