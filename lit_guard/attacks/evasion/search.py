"""An evolutionary search over sets of flips, which reads only the model's scores.

A prediction depends mostly on the flips at its own nodes. So one query judges hundreds of mutations at once, each by
the predictions at its ends, and a child keeps the better flips of its parent and of the mutant.
"""

import math
from functools import partial

import torch
from torch import Tensor

from lit_guard._utils.console import progress
from lit_guard.attacks.common.flip_space import distinct_pairs, rank_among_equals
from lit_guard.attacks.evasion.graph_search import evolve_each_graph
from lit_guard.attacks.evasion.problem import Problem, Trial
from lit_guard.attacks.evasion.proposals import Neighbourhoods, Proposals

#: The share of the flips that a mutant replaces, at first and at last. Mutations that are many disturb one another.
_FIRST_MUTATION, _LAST_MUTATION = 0.25, 0.07
_SHARPNESS = 6.0
_RIVALS = 16


def evolve(problem: Problem, near: Neighbourhoods, queries: int, start: Trial | None = None) -> Trial:
    """Return the best flips found in about `queries` calls of the model, from `start` on. Seed torch first."""
    if problem.space.groups is not None:
        return evolve_each_graph(problem, near, queries, start or problem.clean)
    space, proposals = problem.space, Proposals(problem.space, near)
    best = parent = start or problem.clean
    # What each of the parent's flips was last seen to be worth, in predictions.
    worth = torch.zeros(parent.pairs.size(1))
    generations = max(1, queries // 2)
    for generation in progress(range(generations), what="Searching", unit="generation"):
        share = _FIRST_MUTATION * (_LAST_MUTATION / _FIRST_MUTATION) ** (generation / generations)
        # Hard scores show a gain only when a prediction changes, so they need more tries.
        count = math.ceil(space.budget * share * (1.5 if problem.has_hard_scores else 1))
        dropped = _choose_dropped(parent, worth, count - (space.budget - len(worth)))
        kept = parent.pairs[:, ~dropped]
        added, sources = _mutate(problem, proposals, parent, worth, dropped, count)
        mutant = problem.try_flips(torch.cat([kept, added], dim=1))
        changed = torch.cat([parent.pairs[:, dropped], added], dim=1)
        gains = _attribute(problem, changed, _harm(problem, mutant) - _harm(problem, parent))
        lost, won = gains.split([int(dropped.sum()), added.size(1)])
        proposals.reward(sources, won)

        merit = torch.cat([-lost, won])
        order = merit.argsort(descending=True, stable=True)
        pairs, worth = torch.cat([kept, changed[:, order]], dim=1), torch.cat([worth[~dropped], merit[order]])
        chosen = space.select(pairs)
        parent, worth = problem.try_flips(pairs[:, chosen]), worth[chosen]
        best = min(best, mutant, parent, key=lambda trial: (trial.metric, -trial.pairs.size(1)))
        if best.metric <= 0:
            break
    return best


def _harm(problem: Problem, trial: Trial) -> Tensor:
    """Return how far each prediction is wrong: a smooth step, so that flips which only come close count too."""
    weights = problem.objective.weights
    return (
        weights
        * len(weights)
        * (0.7 * problem.objective.wrongness(trial.margins, _SHARPNESS) + 0.3 * (trial.margins < 0))
    )


def _choose_dropped(parent: Trial, worth: Tensor, count: int) -> Tensor:
    """Return a mask of up to `count` flips to do without: mostly those worth least, and no two at one node."""
    order = (worth + 0.5 * torch.randn(len(worth))).argsort()
    order = order[_first_at_both_ends(parent.pairs[:, order])][: max(count, 0)]
    return torch.zeros(len(worth), dtype=torch.bool).index_fill_(0, order, True)


def _mutate(
    problem: Problem, proposals: Proposals, parent: Trial, worth: Tensor, dropped: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return up to `count` new flips that fit beside those kept, and their sources."""
    space, promise = problem.space, partial(problem.objective.promise, problem.clean.scores)
    urgency = problem.urgency(parent.margins)
    pairs, sources = proposals.draw(4 * count + 16, urgency, parent.pairs[:, worth > 0.5], promise, _RIVALS)
    known = parent.pairs.size(1)
    new = distinct_pairs(space.graph, torch.cat([parent.pairs, pairs], dim=1))[known:]
    pairs, sources = pairs[:, new], sources[new]
    # Changes that share a node cannot be told apart, so they come last.
    alone = _first_at_both_ends(torch.cat([parent.pairs[:, dropped], pairs], dim=1))[int(dropped.sum()) :]
    order = alone.argsort(descending=True, stable=True)
    kept = parent.pairs[:, ~dropped]
    order = order[space.select(torch.cat([kept, pairs[:, order]], dim=1))[kept.size(1) :]][:count]
    return pairs[:, order], sources[order]


def _first_at_both_ends(pairs: Tensor) -> Tensor:
    return (rank_among_equals(pairs.T.flatten()) == 0).view(-1, 2).all(1)


def _attribute(problem: Problem, changed: Tensor, change: Tensor) -> Tensor:
    """Share out each prediction's `change` among the `changed` pairs at its nodes, or else at their neighbours."""
    graph, (predictions, nodes) = problem.space.graph, problem.objective.incidence
    ends = changed.flatten().bincount(minlength=graph.num_nodes).float()
    touches = torch.zeros(len(change)).index_add_(0, predictions, ends[nodes])
    credit = torch.zeros(graph.num_nodes).index_add_(0, nodes, (change / touches.clamp_min(1))[predictions])
    source, target = graph.edge_index
    nearby = torch.zeros(graph.num_nodes).index_add_(0, target, ends[source])
    passed = problem.sum_at_nodes(change * (touches == 0)) / nearby.clamp_min(1)
    return credit.index_add_(0, source, passed[target])[changed].sum(0)
