"""Bounded votes along the edges: z_u = L_u + J · Σ_v w_uv (p_v − mean p) / (Σ_v w_uv + 4), with p = softmax(z)."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lit_guard.sparse.edges import Edges

#: J, unless the anchor is weak or the validation nodes ask for less.
STRENGTH = 8.0
#: As if each node had this many more neighbours, who abstain. It keeps a lone edge from deciding.
ABSTAINERS = 4.0
#: Further rounds carry a forged vote further, and pay only where the anchor is weak or a table reads the votes.
ROUNDS, MORE_ROUNDS = 4, 8
# Without it, the two sides of a bipartite part would swap classes in every round.
_DAMPING = 0.25
_DEGREE_SCALE = 0.2


class Rule(NamedTuple):
    """How the votes count.

    Attributes:
        strength: J. At 0 the edges are ignored.
        both_ways: On a directed graph, votes also travel against the edges.
        learned: Votes and degrees are read by a table learned from the training nodes, for heterophily.
        use_features: The anchor L uses the features. It may do better without those that come from the edges.
    """

    strength: float = 0.0
    both_ways: bool = False
    learned: bool = False
    use_features: bool = True

    @property
    def rounds(self) -> int:
        return MORE_ROUNDS if self.learned or self.strength > STRENGTH else ROUNDS


class Ballot:
    """Who votes for whom. It is differentiable in the weights.

    Args:
        edge_index: Sources, which vote, and targets, [2, E].
        weight: [E], where an ordinary edge has 1.
    """

    def __init__(self, edge_index: Tensor, weight: Tensor, num_nodes: int, both_ways: bool = False) -> None:
        if both_ways:
            edge_index, weight = torch.cat([edge_index, edge_index.flip(0)], dim=1), weight.repeat(2)
        self.edges = Edges.merged(edge_index, weight, num_nodes)
        assert self.edges.weight is not None
        self.weight = self.edges.weight
        self.degree = self.edges.row_sum(self.weight)[:, None]

    def tally(self, values: Tensor) -> Tensor:
        """Each node's mean of its voters' `values`, as far as they differ from the mean over all nodes."""
        return self.edges.matmul(self.weight, values - values.mean(0)) / (self.degree + ABSTAINERS)

    def outcome(
        self, anchor: Tensor, labelled: Tensor, strength: float, table: Tensor | None, rounds: int
    ) -> Tensor:
        """The logits [N, classes]. The nodes of the mask `labelled` vote, but keep their scores."""
        if strength == 0:
            return anchor
        reach, probabilities = strength * ~labelled[:, None], anchor.softmax(1)
        for _ in range(rounds):
            votes = self.tally(probabilities)
            if table is not None:
                votes = (torch.cat([votes, self._degrees], dim=1) @ table).clamp(-1, 1)
            logits = anchor + reach * votes
            probabilities = logits.softmax(1).lerp(probabilities, _DAMPING)
        return logits

    def learned_table(self, anchor: Tensor, labelled: Tensor) -> Tensor:
        """[classes + 2, classes]: a ridge regression of the training labels on the first votes and the degrees."""
        probabilities = anchor.softmax(1)
        x = torch.cat([self.tally(probabilities), self._degrees], dim=1)[labelled]
        wanted = probabilities[labelled] - probabilities[labelled].mean(0)
        return torch.linalg.solve(x.T @ x + 0.1 * torch.eye(x.size(1)), x.T @ wanted)

    def agreement(self, anchor: Tensor) -> float:
        """From −1 to 1: how alike the anchor finds the two ends of an edge, where 0 is chance."""
        probabilities = anchor.softmax(1)
        leaning = probabilities - probabilities.mean(0)
        size = leaning.norm(dim=1, keepdim=True)
        alike, most = ((self.edges.matmul(self.weight, part) * part).sum() for part in (leaning, size))
        return float(alike / most.clamp_min(1e-12))

    @cached_property
    def _degrees(self) -> Tensor:
        own = _DEGREE_SCALE * self.degree.log1p()
        return torch.cat([own - own.mean(), self.tally(own)], dim=1)
