"""The choice of AnchorGuard's rule on the validation nodes."""

import math

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.defenses.anchor.votes import STRENGTH
from lit_guard.defenses.validating import paired_gain

#: From this agreement on, edges are presumed to join like nodes.
HOMOPHILY = 0.15
#: The gain over the anchor that votes need, in standard errors: with that presumption, and without.
PRESUMED, DOUBTED = 0.5, 1.5
_WEAKEST, _MOST_DOUBLINGS = 1.0, 3
#: An anchor that leaves more than this share of the classes' entropy may be overruled more strongly.
_WEAK_ANCHOR = 0.5


def strengths(anchor: Tensor, labelled: Tensor) -> list[float]:
    """Return the candidate strengths, the greatest first.

    An attacker who knows the validation nodes can have the greatest chosen, so it depends on no edge: it rises
    only where the anchor knows little, so that the edge-free baseline is not worth keeping.
    """
    probabilities = anchor[~labelled].softmax(1)
    left, prior = (
        float(torch.special.entr(part).sum(-1).mean()) for part in (probabilities, probabilities.mean(0))
    )
    known = 1 - left / prior if prior > 0 else 1.0
    doublings = min(max(round(math.log2((1 - _WEAK_ANCHOR) / max(known, 1e-3))), 0), _MOST_DOUBLINGS)
    return [STRENGTH * 2.0**power for power in range(doublings, int(math.log2(_WEAKEST / STRENGTH)) - 1, -1)]


class Validation:
    """Paired comparisons on the validation nodes, in which a rare class counts for more."""

    def __init__(self, graph: Graph, class_weights: Tensor) -> None:
        self.nodes = (graph.val_mask & ~graph.train_mask & (graph.y >= 0)).nonzero().view(-1)
        self._labels = graph.y[self.nodes]
        self._weights = class_weights[self._labels] / class_weights[self._labels].mean()

    def hits(self, logits: Tensor) -> Tensor:
        """Return each node's weight if its class is right, and 0 if not."""
        return (logits[self.nodes].argmax(1) == self._labels) * self._weights


def choose(hits: list[Tensor], baseline: Tensor, presumed: bool) -> int | None:
    """Return the index of the best candidate that beats the edge-free baseline, or None if none does.

    If votes are `presumed` to help, it is the first that is within a standard error of the best.
    """
    errors = PRESUMED if presumed else DOUBTED
    gains = enumerate(paired_gain(its, baseline) for its in hits)
    passed = [index for index, (gain, error) in gains if gain >= errors * error and (presumed or gain > 0)]
    best = max(passed, key=lambda index: float(hits[index].mean()), default=None)
    if best is None or not presumed:
        return best
    behind = {index: paired_gain(hits[best], hits[index]) for index in passed}
    return next(index for index, (gap, error) in behind.items() if gap <= error)
