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

    revision = 2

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
        if self.flips_a_node and not columns.binary.any():
            raise LitGuardError(
                f"{type(self).__name__}'s flips_a_node: no feature is binary, so none can be flipped. Set rate instead."
            )
        wanted = (
            math.ceil(self.rate * columns.ones - 1e-6) if self.flips_a_node is None else self.flips_a_node
        )
        return min(wanted, int(columns.binary.sum()))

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
        steps = self.steps if moves else min(self.steps, budget)
        for step in progress(range(steps), what=type(self).__name__, unit="step"):
            logits = model(x.requires_grad_(), graph.edge_index, graph.edge_weight) / unit
            harm = sure_margins(logits[aimed_at], soft_labels) / len(aimed_at)
            agreement = (logits[graph.train_mask] * train_targets).sum(1).mean()
            gradient = torch.autograd.grad(harm + agreement_weight * agreement, x)[0][nodes]
            rows = x.requires_grad_(False)[nodes]
            if count := budget * (step + 1) // steps - budget * step // steps:
                gain = gradient * (1 - 2 * rows) * (columns.binary & (rows == real))
                best, places = gain.topk(count)
                rows.scatter_(1, places, torch.where(best > 0, 1 - (old := rows.gather(1, places)), old))
            if moves:
                shift = (rows - real + _TRAVEL / steps * bound * gradient.sign()).clamp_(-bound, bound)
                rows = (real + shift).clamp_(columns.low, columns.high).where(columns.continuous, rows)
            x[nodes] = rows
        return x
