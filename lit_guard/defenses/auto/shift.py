"""The label-free test: whether the validation nodes are a fair sample of the unlabelled ones.

An attacker who knows the validation nodes can spare them. The members then disagree with an untouched
single-source member more often on the other nodes. docs/autoguard.md has the reasons for each step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.defenses.auto.members import EDGES, FEATURES, TREES, VOTES

#: The standard errors from which a statistic of the features, or of the edges, has shifted.
FEATURES_SHIFT, EDGES_SHIFT = 4.0, 3.0
#: Between these standard errors of a shift in the features, the features' model ceases to be a reference.
_STEADY, _DRIFTING = 2.75, 3.5
#: Between these standard errors of excess disagreement, a penalty goes from none to full.
_ONSET, CLEAR = 1.5, 2.5
#: One member alone must show this much more than all together, since there are several to try.
_ALONE = 1.0
#: A point of excess disagreement stands for about this many points of accuracy.
_LOSS_A_POINT = 2.0
#: An excess that was picked for being large is partly luck, by about this many standard errors.
_DISCOUNT = 0.5
MIN_NODES = 20


class Shift(NamedTuple):
    """What the test found.

    Attributes:
        penalties: What comes off each member's merit, [M].
        features: Whether the unlabelled nodes' features differ from the validation nodes'.
        edges: Whether their edges do.
        apart: Whether they lie apart from the labelled nodes, so that no difference is a sign of an attack.
    """

    penalties: Tensor
    features: bool = False
    edges: bool = False
    apart: bool = False


class Excess(NamedTuple):
    """The accuracy [M] that each member may have lost, and the evidence [M] for that in standard errors."""

    losses: Tensor
    evidence: Tensor

    @property
    def penalties(self) -> Tensor:
        return self.losses * ((self.evidence - _ONSET) / (CLEAR - _ONSET)).clamp(0, 1)


def lie_apart(graph: Graph) -> bool:
    """Return whether the unlabelled nodes have under half the labelled neighbours that a random split would give.

    An attacker would have to cut most edges between the two kinds to fake this.
    """
    labelled = graph.train_mask | graph.val_mask
    ends = labelled[graph.edge_index]
    across, within = int((ends[0] != ends[1]).sum()), 2 * int((~ends.any(0)).sum())
    return across < 0.5 * float(labelled.float().mean()) * (across + within)


def mean_shift(validation: Tensor, others: Tensor) -> float:
    """Return how far the means of two samples [n] differ, in standard errors."""
    spread = float(torch.cat([validation, others]).std().clamp_min(1e-4))
    return abs(float(others.mean() - validation.mean())) / (
        spread * _error_factor(len(validation), len(others))
    )


def profile_shift(mean: Tensor, size: int, others: Tensor) -> float:
    """Return how far the `mean` profile [K] of `size` nodes is from that of `others` [n, K], in standard errors.

    The first column is tested alone, since forged features are alike and so stand out in it.
    """
    gaps = (mean - others.mean(0)).double() / _error_factor(size, len(others))
    first = abs(float(gaps[0])) / max(float(others[:, 0].std()), 1e-3)
    return max(first, _hotelling(gaps[1:], others[:, 1:].double()))


def steadiness(probabilities: Tensor, size: int, features_shift: float) -> float:
    """Return from 0 to 1 how far the features' model, whose first `size` `probabilities` validate, is a reference.

    No attack on the edges can lower this.
    """
    validation, others = probabilities[:size].double(), probabilities[size:].double()
    gaps = (validation.mean(0) - others.mean(0)) / _error_factor(size, len(others))
    deviate = max(features_shift, _hotelling(gaps[1:], others[:, 1:]))
    return min(max((_DRIFTING - deviate) / (_DRIFTING - _STEADY), 0), 1)


def _hotelling(gaps: Tensor, rows: Tensor) -> float:
    """Return Hotelling's T² as a normal deviate, along as many of the main axes as the `rows` can estimate."""
    variances, axes = torch.linalg.eigh(rows.T.cov().reshape(len(gaps), -1))
    count = min(int((variances > 1e-8).sum()), len(rows) // 10)
    if not count:
        return 0.0
    variances, axes = variances[-count:], axes[:, -count:]
    # The added variance keeps two nodes of a rare category from deciding.
    ratio = float(((gaps @ axes).square() / (variances + 0.1 * variances.mean())).mean())
    # Wilson and Hilferty's approximation of the chi-squared distribution.
    return (ratio ** (1 / 3) - 1 + 2 / (9 * count)) / math.sqrt(2 / (9 * count))


def excess_disagreement(
    classes: Tensor, reference: int, confidence: Tensor, size: int, pooled: Tensor
) -> Excess:
    """Return how much more often each member disagrees with the `reference` member outside the validation nodes.

    Args:
        classes: One-hot or soft, [M, n, C]: first the `size` validation nodes, then the others.
        confidence: An untouched member's, [n]. What it explains of the disagreement is no sign of an attack.
        pooled: The members [M] whose joint excess is evidence against each.
    """
    disagreement = (1 - (classes * classes[reference]).sum(2)).index_fill(0, torch.tensor(reference), 0)
    covariates = confidence[:, None] ** torch.tensor([1, 2])
    covariates = covariates - covariates.mean(0)
    rows = torch.cat([disagreement, disagreement[pooled].sum(0, keepdim=True)])
    moments = covariates.T @ covariates + 1e-3 * torch.eye(2)
    residuals = rows - (covariates @ torch.linalg.solve(moments, covariates.T @ rows.T)).T
    excess = residuals[:, size:].mean(1) - residuals[:, :size].mean(1)
    errors = residuals.detach().std(1) * _error_factor(size, len(confidence) - size) + 1e-6
    losses = _LOSS_A_POINT * (excess - _DISCOUNT * errors)[:-1].clamp_min(0)
    return Excess(losses, torch.maximum((excess / errors)[-1], (excess / errors)[:-1] - _ALONE))


def witnesses(names: list[str]) -> Tensor:
    """Return the mask of the members whose change suggests forged edges.

    Attack or not, label propagation fades with the distance from the labels, and the trees change with the degrees.
    """
    return torch.tensor([name not in (FEATURES, EDGES, TREES) for name in names])


def compare_edges(names: list[str], classes: Tensor, confidence: Tensor, size: int) -> list[Excess]:
    """Compare the members with the features' model, and with the votes.

    Against the first alone, an attacker can hide by turning a member to agree with it where it is wrong. The votes
    are wrong less often, and are dear to turn.
    """
    reads_edges, pooled = torch.tensor([name != FEATURES for name in names]), witnesses(names)
    found = [
        excess_disagreement(classes, names.index(name), confidence, size, pooled)
        for name in (FEATURES, VOTES)
        if name in names
    ]
    return [Excess(its.losses * reads_edges, its.evidence) for its in found]


def _error_factor(first: int, second: int) -> float:
    return math.sqrt(1 / first + 1 / second)
