"""Lets the validation nodes choose how the votes count, if at all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.defenses.anchor.votes import STRENGTH

#: From this agreement on, edges are presumed to join like nodes.
HOMOPHILY = 0.15
#: The gain over the anchor that votes need, in standard errors: with that presumption, and without.
PRESUMED, DOUBTED = 0.5, 1.5
_WEAKEST, _MOST_DOUBLINGS = 1.0, 3
#: An anchor that leaves more than this share of the doubt about a class may be overruled more strongly.
_WEAK_ANCHOR = 0.5


def strengths(anchor: Tensor, labelled: Tensor) -> list[float]:
    """The strengths on offer, the greatest first.

    An attacker who knows the validation nodes can have the greatest chosen, so it depends on no edge: it rises
    only where the anchor knows little, and there is no floor worth keeping.
    """
    probabilities = anchor[~labelled].softmax(1)
    left, at_first = (
        float(torch.special.entr(part).sum(-1).mean()) for part in (probabilities, probabilities.mean(0))
    )
    known = 1 - left / at_first if at_first > 0 else 1.0
    doublings = min(max(round(math.log2((1 - _WEAK_ANCHOR) / max(known, 1e-3))), 0), _MOST_DOUBLINGS)
    return [STRENGTH * 2.0**power for power in range(doublings, int(math.log2(_WEAKEST / STRENGTH)) - 1, -1)]


class Gain(NamedTuple):
    mean: float
    error: float


class Validation:
    """Paired comparisons on the validation nodes, in which a rare class counts for more."""

    def __init__(self, graph: Graph, class_weights: Tensor) -> None:
        self.nodes = (graph.val_mask & ~graph.train_mask & (graph.y >= 0)).nonzero().view(-1)
        self._labels = graph.y[self.nodes]
        self._worth = class_weights[self._labels] / class_weights[self._labels].mean()

    def marks(self, logits: Tensor) -> Tensor:
        return (logits[self.nodes].argmax(1) == self._labels) * self._worth


def gain(marks: Tensor, over: Tensor) -> Gain:
    change = marks - over
    return Gain(float(change.mean()), float(change.std(correction=0)) / math.sqrt(len(change)))


def chosen(marks: list[Tensor], floor: Tensor, presumed: bool) -> int | None:
    """The place of the candidate to use, or None for the floor.

    It is the best of those that beat the floor or, if votes are `presumed` to help, the first that is within a
    standard error of the best.
    """

    def beats_floor(place: int) -> bool:
        mean, error = gain(marks[place], floor)
        return mean >= PRESUMED * error if presumed else mean > DOUBTED * error

    passed = [place for place in range(len(marks)) if beats_floor(place)]
    best = max(passed, key=lambda place: float(marks[place].mean()), default=None)
    if best is None or not presumed:
        return best
    behind = {place: gain(marks[best], marks[place]) for place in passed}
    return next(place for place in passed if behind[place].mean <= behind[place].error)
