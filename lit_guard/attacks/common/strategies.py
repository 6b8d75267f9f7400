"""The losses that the gradient attacks raise. No loss is best against every defense, so each attempt takes the next.

Logits are in units of the typical clean margin, and `belief` holds the attacker's class probabilities.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_SHIELD_SHARPNESS = 4.0


def expected_error(logits: Tensor, belief: Tensor) -> Tensor:
    """Return the expected error, up to a constant. Raising it misclassifies the cheapest nodes first."""
    return -(logits.softmax(1) * belief).sum()


def sure_margins(logits: Tensor, belief: Tensor) -> Tensor:
    """Return a margin loss that pushes confident nodes well past the boundary, to poison pseudo-labels too."""
    confidence, label = belief.max(1, keepdim=True)
    margin = logits.gather(1, label) - logits.scatter(1, label, -torch.inf).amax(1, keepdim=True)
    return -(confidence**3 * margin.tanh()).sum()


class Strategy(NamedTuple):
    """A loss and its settings. `shield` weighs keeping the validation nodes right, to fool a defense's checks."""

    loss: Callable[[Tensor, Tensor], Tensor]
    sharpness: float
    shield: float = 0.0

    def harm(self, logits: Tensor, belief: Tensor, aimed_at: Tensor, spared: Tensor) -> Tensor:
        harm = self.loss(self.sharpness * logits[aimed_at], belief[aimed_at])
        return harm - self.shield * expected_error(_SHIELD_SHARPNESS * logits[spared], belief[spared])


STRATEGIES = (
    Strategy(expected_error, 4),
    Strategy(sure_margins, 2),
    Strategy(sure_margins, 2, shield=2),
    Strategy(sure_margins, 1),
)
