"""Bounded votes along the edges: z_u = L_u + J · Σ_v w_uv (p_v − mean p) / (Σ_v w_uv + 4), with p = softmax(z)."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lit_guard.defenses.propagation import Adjacency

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


class Ballot(Adjacency):
    """The edges as votes of their sources for their targets. An ordinary edge has weight 1."""

    def tally(self, values: Tensor) -> Tensor:
        """Return each node's mean of its voters' centred `values`."""
        return self.aggregate(values - values.mean(0)) / (self.degree + ABSTAINERS)

    def vote(
        self, anchor: Tensor, labelled: Tensor, strength: float, table: Tensor | None, rounds: int
    ) -> Tensor:
        """Return the logits [N, classes]. The nodes of the mask `labelled` vote, but keep their scores."""
        if strength == 0:
            return anchor
        scale, probabilities = strength * ~labelled[:, None], anchor.softmax(1)
        for _ in range(rounds):
            votes = self.tally(probabilities)
            if table is not None:
                votes = (torch.cat([votes, self._degree_features], dim=1) @ table).clamp(-1, 1)
            logits = anchor + scale * votes
            probabilities = logits.softmax(1).lerp(probabilities, _DAMPING)
        return logits

    def fit_table(self, anchor: Tensor, labelled: Tensor) -> Tensor:
        """Regress the training labels on the first votes and the degrees. Return [classes + 2, classes]."""
        probabilities = anchor.softmax(1)
        x = torch.cat([self.tally(probabilities), self._degree_features], dim=1)[labelled]
        wanted = probabilities[labelled] - probabilities[labelled].mean(0)
        return torch.linalg.solve(x.T @ x + 0.1 * torch.eye(x.size(1)), x.T @ wanted)

    def agreement(self, anchor: Tensor) -> float:
        """Return the correlation of the anchor's probabilities at the two ends of an edge, from −1 to 1."""
        probabilities = anchor.softmax(1)
        centred = probabilities - probabilities.mean(0)
        size = centred.norm(dim=1, keepdim=True)
        alike, most = ((self.aggregate(part) * part).sum() for part in (centred, size))
        return float(alike / most.clamp_min(1e-12))

    @cached_property
    def _degree_features(self) -> Tensor:
        own = _DEGREE_SCALE * self.degree.log1p()
        return torch.cat([own - own.mean(), self.tally(own)], dim=1)
