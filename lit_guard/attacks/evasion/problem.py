"""One evasion attack's setting: the flips allowed, the objective, and the real model to ask."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lit_guard.attacks.common.flip_space import FlipSpace
from lit_guard.attacks.evasion.objectives import Objective
from lit_guard.data.scenario import Flips


class Trial(NamedTuple):
    """A set of flips, and what the real model made of it. `margins` are in units of the typical clean margin."""

    pairs: Tensor
    scores: Tensor
    margins: Tensor
    metric: float


def typical_size(margins: Tensor) -> float:
    """Return the median size of the margins, or 1 if that is 0."""
    return float(margins.detach().abs().median()) or 1.0


@dataclass(frozen=True, eq=False)
class Problem:
    """All that the gradient ascent and the search need. Neither knows the task.

    Attributes:
        space: The flips that are allowed.
        objective: What to make wrong.
        predict: From flips [2, F] to the real model's scores on the graph that has them.
        draws: How many calls of a random model `predict` averages.
    """

    space: FlipSpace
    objective: Objective
    predict: Callable[[Tensor], Tensor]
    draws: int = 1

    @cached_property
    def _clean_scores(self) -> Tensor:
        return self.predict(Flips().pairs)

    @cached_property
    def clean(self) -> Trial:
        return self._trial(Flips().pairs, self._clean_scores)

    @cached_property
    def has_hard_scores(self) -> bool:
        """Whether the scores tell little more than the predictions, as one-hot or saturated ones do."""
        return bool(((self.clean.margins.abs() - 1).abs() < 0.01).float().mean() > 0.5)

    def try_flips(self, pairs: Tensor) -> Trial:
        """Ask the real model about the graph with these flips."""
        return self._trial(pairs, self.predict(pairs)) if pairs.numel() else self.clean

    def harm(self, trial: Trial) -> float:
        """Return how far a trial has lowered the metric."""
        return self.clean.metric - trial.metric

    def sum_at_nodes(self, values: Tensor) -> Tensor:
        """Return each node's [N] share of a value for each prediction [K]."""
        predictions, nodes = self.objective.incidence
        shares = (values / predictions.bincount(minlength=len(values)).clamp_min(1))[predictions]
        return torch.zeros(self.space.graph.num_nodes).index_add_(0, nodes, shares)

    def urgency(self, margins: Tensor) -> Tensor:
        """Return how promising each node [N] is to attack: most where a right prediction has a small margin."""
        closeness = torch.where(margins > 0, (-margins).exp(), 0.5 * (4 * margins).exp())
        return self.sum_at_nodes(self.objective.weights * (closeness + 0.01))

    def _trial(self, pairs: Tensor, scores: Tensor) -> Trial:
        unit = typical_size(self.objective.margins(self._clean_scores))
        return Trial(pairs, scores, self.objective.margins(scores) / unit, self.objective.metric(scores))
