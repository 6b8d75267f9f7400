"""The mix: the members' weights, from their scores on the validation nodes and the label-free test.

It works on the members' outputs alone, and knows nothing of how they were made.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lit_guard.defenses.auto import scoring, shift
from lit_guard.defenses.auto.members import EDGES, FEATURES
from lit_guard.defenses.auto.shift import Shift

#: A single-source member needs this `scoring.skill` for agreement with it to mean anything.
_MIN_SKILL = 0.25
#: A penalty from this size on is reported.
NOTABLE = 0.03


class Sample(NamedTuple):
    """The members' logits [M, n, C] on the validation nodes, their labels [n], and their features' mean profile."""

    logits: Tensor
    labels: Tensor
    profile: Tensor


class Unlabelled(NamedTuple):
    """The members' logits [M, n, C] on unlabelled nodes, those nodes' profiles [n, K], and `shift.lie_apart`."""

    logits: Tensor
    profiles: Tensor
    apart: bool


class Mix(NamedTuple):
    """The members' weights, and the reasons for them.

    Attributes:
        names: The members, in the order of the tensors [M].
        scales: Their inverse temperatures.
        scores: On the validation nodes.
        shift: What the label-free test found.
        weights: They sum to 1.
    """

    names: list[str]
    scales: Tensor
    scores: scoring.Scores
    shift: Shift
    weights: Tensor

    def combine(self, logits: dict[str, Tensor], weights: Tensor | None = None) -> Tensor:
        """Return the log of the weighted mean of the members' calibrated probabilities."""
        shares = (self.weights if weights is None else weights).clamp_min(1e-30).log()
        total = None
        for name, scale, share in zip(self.names, self.scales.tolist(), shares, strict=True):
            term = (scale * logits[name]).log_softmax(1) + share
            total = term if total is None else torch.logaddexp(total, term)
        assert total is not None
        return total


def fit_mix(names: list[str], sample: Sample, others: Unlabelled | None, class_weights: Tensor) -> Mix:
    """Weigh the members.

    Args:
        others: For the label-free test; with None there is none.
        class_weights: They differ if some classes are rare.
    """
    scales = scoring.fit_scales(sample.logits, sample.labels, class_weights)
    validation = (scales[:, None, None] * sample.logits).softmax(2)
    scores = scoring.score_members(validation, sample.labels, bool((class_weights != 1).any()))
    found = Shift(torch.zeros(len(names)))
    if others and FEATURES in names and min(len(sample.labels), len(others.profiles)) >= shift.MIN_NODES:
        probabilities = torch.cat([validation, (scales[:, None, None] * others.logits).softmax(2)], dim=1)
        found = _run_test(names, probabilities, sample, others)
    weights = ((scores.merits - found.penalties) / scoring.temperature(scores.size)).softmax(0)
    return Mix(names, scales, scores, found, weights)


def _run_test(names: list[str], probabilities: Tensor, sample: Sample, others: Unlabelled) -> Shift:
    """Compare with the features' model or, if the features have shifted and the edges have not, with the edges'."""
    size, none = len(sample.labels), torch.zeros(len(names))
    # Label propagation fades with the distance from the labels, attack or not.
    pooled = torch.tensor([name != EDGES for name in names])

    def confidence_shift(name: str) -> float:
        confidence = probabilities[names.index(name)].amax(1)
        return shift.mean_shift(confidence[:size], confidence[size:])

    def compare_with(name: str, pooled: Tensor | None) -> Tensor:
        if name not in names:
            return none
        reference, classes = probabilities[names.index(name)], probabilities.argmax(2)
        if scoring.skill(reference[:size], sample.labels) < _MIN_SKILL:
            return none
        return shift.penalise((classes != reference.argmax(1)).float(), reference, size, pooled)

    if others.apart:
        return Shift(compare_with(FEATURES, ~pooled) * ~pooled, apart=True)
    features_shift = max(
        confidence_shift(FEATURES), shift.profile_shift(sample.profile, size, others.profiles)
    )
    if features_shift <= shift.FEATURES_SHIFT:
        steadiness = shift.steadiness(probabilities[names.index(FEATURES)], size, features_shift)
        penalties = steadiness * compare_with(FEATURES, pooled)
        return Shift(penalties, edges=float(penalties[pooled].max()) >= NOTABLE)
    if EDGES in names and confidence_shift(EDGES) > shift.EDGES_SHIFT:
        return Shift(none, features=True, edges=True)
    return Shift(compare_with(EDGES, None), features=True)


def sample_size(num_classes: int) -> int:
    """Return the most nodes of each kind to weigh by, which bounds a checkpoint's size."""
    return math.ceil(2**16 / max(num_classes, 2))
