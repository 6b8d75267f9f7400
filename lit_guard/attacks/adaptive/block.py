"""PRBCD's search space: a block of pairs, each flipped by an amount between 0 and 1."""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import Graph

# An edge of weight exactly 0 is gone for a guard, and gets no gradient.
_LEAST_WEIGHT = 1e-6
_BISECTIONS = 25


class PairValues(Protocol):
    """A number for each pair, such as a defense's trust in it."""

    def of_pairs(self, pairs: Tensor) -> Tensor: ...


class Block:
    """Every edge of the graph, followed by pairs that are none. An undirected pair stands once.

    Attributes:
        pairs: Sources and targets, [2, P].
        amount: How far each is flipped, [P].
        settled: Which are flipped for good, [P].
    """

    def __init__(self, graph: Graph, budget: int) -> None:
        self._graph, self._budget = graph, budget
        edges = graph if graph.directed else graph.with_edges(graph.edge_index[0] < graph.edge_index[1])
        self.pairs, self._num_edges = edges.edge_index, graph.num_edges
        self._weight = torch.ones(self._num_edges) if edges.edge_weight is None else edges.edge_weight
        self.amount = torch.zeros(self._num_edges)
        self.settled = torch.zeros_like(self.amount, dtype=torch.bool)

    @property
    def flips(self) -> Tensor:
        return self.pairs[:, self.settled]

    def refill(self, keys: Tensor) -> None:
        """Replace the new pairs that are not flipped at all by those with the distinct `keys`."""
        size, kept = self._graph.num_nodes, self.amount > 0
        kept[: self._num_edges] = True
        keys = keys[~torch.isin(keys, self._graph.pair_keys(self.pairs[:, kept]), assume_unique=True)]
        self.pairs = torch.cat([self.pairs[:, kept], torch.stack([keys // size, keys % size])], dim=1)
        self.amount, self.settled = (F.pad(old[kept], (0, len(keys))) for old in (self.amount, self.settled))

    def edges(self, amount: Tensor, trust: PairValues) -> tuple[Tensor, Tensor, Tensor]:
        """Return the arguments of a `Relaxed` model, with the pairs flipped by `amount`."""
        removed, added = amount[: self._num_edges], amount[self._num_edges :]
        weight = torch.cat([self._weight * (1 - removed), added]) + _LEAST_WEIGHT
        shares = trust.of_pairs(self.pairs)
        if self._graph.directed:
            return self.pairs, weight, shares
        return torch.cat([self.pairs, self.pairs.flip(0)], dim=1), weight.repeat(2), shares.repeat(2)

    def ascend(self, gradient: Tensor, step: float) -> None:
        """Move the best pairs by about `step`, whatever the gradient's scale, and keep within the budget."""
        free = ~self.settled
        gradient = gradient[free]
        scale = gradient.topk(min(self._budget, len(gradient))).values.clamp_min(0).mean()
        if scale > 0:
            self.amount[free] = self._project(free, self.amount[free] + step * gradient / scale)

    def _project(self, free: Tensor, amount: Tensor) -> Tensor:
        return project(amount, self._budget - int(self.settled.sum()))

    def settle(self, total: int) -> None:
        """Flip the furthest pairs for good, until `total` are, or none is left that the gradient moved."""
        furthest, chosen = (self.amount + self.settled).topk(min(total, len(self.amount)))
        self.settled[chosen[furthest > 0]] = True
        self.amount[self.settled] = 1


def project(amount: Tensor, budget: int) -> Tensor:
    """Return the nearest point of [0, 1]^P whose sum is at most `budget`."""
    positive = amount[amount > 0]
    if positive.clamp_max(1).sum() <= budget:
        return amount.clamp(0, 1)
    low, high = 0.0, float(positive.max())
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if (positive - middle).clamp_(0, 1).sum() > budget else (low, middle)
    return (amount - high).clamp_(0, 1)
