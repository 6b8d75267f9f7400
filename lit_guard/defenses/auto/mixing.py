"""The mix: the members' weights, from their scores on the validation nodes and the label-free test.

It works on the members' outputs alone, and knows nothing of how they were made.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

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


def fit_mix(
    names: list[str],
    sample: Sample,
    others: Unlabelled | None,
    class_weights: Tensor,
    earlier: Sample | None = None,
) -> Mix:
    """Weigh the members.

    Args:
        others: For the label-free test; with None there is none.
        class_weights: They differ if some classes are rare.
        earlier: The same validation nodes before the graph changed. A member counts for the less of the two,
            since an attacker may have improved it on them.
    """
    scales = scoring.fit_scales(sample.logits, sample.labels, class_weights)
    validation = (scales[:, None, None] * sample.logits).softmax(2)
    scores = scoring.score_members(validation, sample.labels, bool((class_weights != 1).any()))
    found = Shift(torch.zeros(len(names)))
    if others and FEATURES in names and min(len(sample.labels), len(others.profiles)) >= shift.MIN_NODES:
        probabilities = torch.cat([validation, (scales[:, None, None] * others.logits).softmax(2)], dim=1)
        found = _run_test(names, probabilities, sample, others)
    if earlier is not None:
        before = fit_mix(names, earlier, others, class_weights)
        scores = scores._replace(merits=scores.merits.minimum(before.scores.merits))
        found = found._replace(
            penalties=found.penalties.maximum(before.shift.penalties),
            edges=found.edges or (before.shift.edges and not found.features),
        )
    weights = ((scores.merits - found.penalties) / scoring.temperature(scores.size)).softmax(0)
    return Mix(names, scales, scores, found, weights)


def _run_test(names: list[str], probabilities: Tensor, sample: Sample, others: Unlabelled) -> Shift:
    """Compare with the features' model or, if the features have shifted and the edges have not, with the edges'."""
    size, none = len(sample.labels), torch.zeros(len(names))
    classes = F.one_hot(probabilities.argmax(2), probabilities.size(2)).float()
    is_propagation = torch.tensor([name == EDGES for name in names])

    def confidence_shift(name: str) -> float:
        confidence = probabilities[names.index(name)].amax(1)
        return shift.mean_shift(confidence[:size], confidence[size:])

    def is_skilled(name: str) -> bool:
        return (
            name in names
            and scoring.skill(probabilities[names.index(name), :size], sample.labels) >= _MIN_SKILL
        )

    def compare_with(name: str) -> shift.Excess:
        index = names.index(name)
        return shift.excess_disagreement(classes, index, probabilities[index].amax(1), size, is_propagation)

    if others.apart:
        return Shift(
            compare_with(FEATURES).penalties * is_propagation if is_skilled(FEATURES) else none, apart=True
        )
    features_shift = max(
        confidence_shift(FEATURES), shift.profile_shift(sample.profile, size, others.profiles)
    )
    if features_shift <= shift.FEATURES_SHIFT:
        if not is_skilled(FEATURES):
            return Shift(none)
        reference = probabilities[names.index(FEATURES)]
        found = shift.compare_edges(names, classes, reference.amax(1), size)
        penalties = shift.steadiness(reference, size, features_shift) * torch.stack(
            [its.penalties for its in found]
        ).amax(0)
        is_clear = torch.stack([its.evidence for its in found]).amax(0) >= shift.CLEAR
        return Shift(
            penalties, edges=bool((is_clear & (penalties >= NOTABLE) & shift.witnesses(names)).any())
        )
    if EDGES in names and confidence_shift(EDGES) > shift.EDGES_SHIFT:
        return Shift(none, features=True, edges=True)
    return Shift(compare_with(EDGES).losses if is_skilled(EDGES) else none, features=True)


def sample_size(num_classes: int) -> int:
    """Return the most nodes of each kind to weigh by, which bounds a checkpoint's size."""
    return math.ceil(2**16 / max(num_classes, 2))
