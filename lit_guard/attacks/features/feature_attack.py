"""An attack on the features alone, by the gradient of a surrogate."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from lit_guard._utils.console import progress
from lit_guard.attacks.base import GlobalAttack
from lit_guard.attacks.common.columns import Columns
from lit_guard.attacks.common.options import require_within
from lit_guard.attacks.common.strategies import sure_margins
from lit_guard.attacks.common.surrogate import fork_seed, held_out_nodes, train_surrogate
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.repair.relaxed import typical_margin
from lit_guard.errors import LitGuardError

#: How many bounds all the steps together could move a value, so that it can cross its whole interval.
_TRAVEL = 2.5
#: Forged features are made to agree with the training labels that they reach, or a model that trains on them learns
#: to distrust just those. But where the surrogate is unsure, the agreement spreads the labels and helps the model.
#: So its weight rises from 0 to 1 between these means of the cubed confidence.
_UNSURE, _SURE = 0.4, 0.75


class FeatureAttack(GlobalAttack):
    """Flips binary features and moves continuous ones, but no training node's. It knows the training labels.

    Sparse columns, such as word counts, count as binary. A one-hot category changes its value in one flip. Where
    rows are normalised, a word's value moves to another word in two flips.

    Args:
        rate: A node's flips, as a share of the mean number of ones a node, rounded up. And how far a continuous
            value may move, as a share of its column's standard deviation; it stays in the column's range.
        flips_a_node: The most flips for each node, in place of that share.
        node_share: The share of the nodes outside the training set that the attacker controls, drawn at random.
        steps: Gradient steps.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> attacked = FeatureAttack(flips_a_node=2).flips(graph, seed=0).applied_to(graph)
    """

    revision = 3

    def __init__(
        self, rate: float = 0.2, flips_a_node: int | None = None, node_share: float = 1.0, steps: int = 10
    ) -> None:
        require_within(self, 0, 10, rate=rate)
        require_within(self, 0, 1, node_share=node_share)
        require_within(self, 1, steps=steps)
        require_within(self, 0, flips_a_node=flips_a_node)
        self.rate, self.flips_a_node = float(rate), flips_a_node
        self.node_share, self.steps = float(node_share), steps

    @one_thread()
    def flips(self, graph: Graph, seed: int) -> Flips:
        columns = Columns(self, graph)
        budget = self._flips_a_node(columns)
        bound = self.rate * graph.x.std(0) * columns.continuous
        with fork_seed(seed):
            free = (~graph.train_mask).nonzero().view(-1)
            nodes = free[torch.randperm(len(free))[: math.ceil(self.node_share * len(free) - 1e-6)]]
            forged = self._ascend(graph, nodes, columns, budget, bound, seed)
        cells = (forged != graph.x).nonzero().T
        notes = {"flips_a_node": budget, "changed_nodes": len(cells[0].unique())}
        return Flips(notes=notes, cells=cells, values=forged[cells[0], cells[1]])

    def _flips_a_node(self, columns: Columns) -> int:
        name, available = type(self).__name__, int(columns.words.sum()) + len(columns.categories)
        if self.flips_a_node and not available:
            raise LitGuardError(
                f"{name}'s flips_a_node: no feature is binary, so none can be flipped. Set rate instead."
            )
        wanted = self.flips_a_node
        if wanted is None:
            wanted = math.ceil(self.rate * (columns.ones + len(columns.categories)) - 1e-6)
            wanted += wanted == 1 and columns.norm is not None
        if wanted == 1 and columns.norm is not None:
            raise LitGuardError(
                f"{name}'s flips_a_node: the rows are normalised, so flips come in pairs. Give 2 or more."
            )
        return min(wanted, available)

    def _ascend(
        self, graph: Graph, nodes: Tensor, columns: Columns, budget: int, bound: Tensor, seed: int
    ) -> Tensor:
        model, aimed_at = train_surrogate(graph, seed), torch.from_numpy(held_out_nodes(graph))
        clean = model(graph.x, graph.edge_index, graph.edge_weight)[aimed_at]
        train_targets = (
            functional.one_hot(graph.y[graph.train_mask], graph.num_classes) - 1 / graph.num_classes
        )
        soft_labels, unit = clean.softmax(1), typical_margin(clean)
        agreement_weight = ((soft_labels.amax(1).pow(3).mean() - _UNSURE) / (_SURE - _UNSURE)).clamp(0, 1)
        x, real, moves = graph.x.clone(), graph.x[nodes], bool(bound.any())
        changes = budget // 2 if columns.norm else budget
        steps = self.steps if moves else min(self.steps, changes)
        for step in progress(range(steps), what=type(self).__name__, unit="step"):
            logits = model(x.requires_grad_(), graph.edge_index, graph.edge_weight) / unit
            harm = sure_margins(logits[aimed_at], soft_labels) / len(aimed_at)
            agreement = (logits[graph.train_mask] * train_targets).sum(1).mean()
            gradient = torch.autograd.grad(harm + agreement_weight * agreement, x)[0][nodes]
            rows = x.requires_grad_(False)[nodes]
            for _ in range(changes * (step + 1) // steps - changes * step // steps):
                (_move_word if columns.norm else _flip_best)(rows, real, gradient, columns)
            if moves:
                shift = (rows - real + _TRAVEL / steps * bound * gradient.sign()).clamp_(-bound, bound)
                rows = (real + shift).clamp_(columns.low, columns.high).where(columns.continuous, rows)
            x[nodes] = rows
        if moves:
            x[nodes] = columns.normalise(x[nodes])
        return x


def _flip_best(rows: Tensor, real: Tensor, gradient: Tensor, columns: Columns) -> None:
    """In each row, switch the word or change the category that does most harm. Neither changes twice."""
    switched = columns.on.where(rows == columns.low, columns.low)
    gain = gradient * (switched - rows)
    best = gain * (columns.words & (rows == real))
    for category in columns.categories:
        is_on, own = rows[:, category] > columns.low[category], gain[:, category]
        is_free = (rows[:, category] == real[:, category]).all(1, keepdim=True) & ~is_on
        best[:, category] = (own + (own * is_on).sum(1, keepdim=True)) * is_free
    value, column = best.max(1)
    chosen = torch.zeros_like(rows, dtype=torch.bool).scatter_(1, column[:, None], (value > 0)[:, None])
    for category in columns.categories:
        chosen[:, category] |= chosen[:, category].any(1, keepdim=True) & (
            rows[:, category] > columns.low[category]
        )
    rows.copy_(switched.where(chosen, rows))


def _move_word(rows: Tensor, real: Tensor, gradient: Tensor, columns: Columns) -> None:
    """In each row, hand one word's value to an absent word, which keeps every norm of the row."""
    free = columns.words & (rows == real)
    steepest, target = gradient.masked_fill(~free | (rows != 0), -torch.inf).max(1, keepdim=True)
    gain, source = (rows * (steepest - gradient)).masked_fill(~free | (rows == 0), 0).max(1, keepdim=True)
    moved = rows.gather(1, source) * (gain > 0)
    rows.scatter_add_(1, source, -moved).scatter_add_(1, target, moved)
