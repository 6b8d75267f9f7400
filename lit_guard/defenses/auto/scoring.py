"""How members are calibrated and scored on labelled nodes."""

import math
from typing import NamedTuple

import torch
from scipy.stats import rankdata
from torch import Tensor
from torch.nn import functional as F

_SCALES = torch.logspace(-1, 0.7, 12)


class Scores(NamedTuple):
    """The members' quality on a sample.

    Attributes:
        metric: accuracy, roc_auc or macro_f1.
        values: Each member's metric, [M].
        merits: What the weights go by, [M]. Accuracy is averaged with a Brier score, which is less noisy.
        size: The number of nodes that the sample is worth.
    """

    metric: str
    values: Tensor
    merits: Tensor
    size: float


def fit_scales(logits: Tensor, labels: Tensor, class_weights: Tensor) -> Tensor:
    """Return for each member of `logits` [M, n, C] the inverse temperature under which `labels` are likeliest."""
    weights = class_weights[labels] / class_weights[labels].mean()
    true = logits.gather(2, labels.expand(len(logits), -1)[..., None])[..., 0]
    losses = torch.stack([((scale * logits).logsumexp(2) - scale * true) @ weights for scale in _SCALES])
    # The prior keeps a handful of right answers from making a member certain.
    return _SCALES[(losses + _SCALES.log().square()[:, None]).argmin(0)]


def score_members(probabilities: Tensor, labels: Tensor, has_rare_classes: bool) -> Scores:
    """Score `probabilities` [M, n, C] by accuracy or, if some classes are rare, by ROC AUC or macro F1."""
    truth = F.one_hot(labels, probabilities.size(2)).float()
    predicted, counts = F.one_hot(probabilities.argmax(2), truth.size(1)).float(), truth.sum(0)
    present = counts > 0
    if not has_rare_classes or present.sum() < 2:
        accuracy = (predicted * truth).sum(2).mean(1)
        brier = 1 - (probabilities - truth).square().sum(2).mean(1) / 2
        return Scores("accuracy", accuracy, (accuracy + brier) / 2, len(labels))
    size = float(present.sum() ** 2 / counts[present].reciprocal().sum())
    if truth.size(1) > 2:
        f1 = (2 * (predicted * truth).sum(1) / (predicted.sum(1) + counts))[:, present].mean(1)
        return Scores("macro_f1", f1, f1, size)
    odds = probabilities[..., 1].log() - probabilities[..., 0].log()
    ranks = torch.from_numpy(rankdata(odds.numpy(), axis=1))
    area = ((ranks[:, labels == 1].mean(1) - (counts[1] + 1) / 2) / counts[0]).float()
    return Scores("roc_auc", area, area, size)


def skill(probabilities: Tensor, labels: Tensor) -> float:
    """Return one member's balanced accuracy, rescaled so that chance is 0."""
    counts = labels.bincount()
    hits = labels.bincount((probabilities.argmax(1) == labels).float())
    chance = 1 / int((counts > 0).sum())
    return (float((hits / counts).nanmean()) - chance) / (1 - chance) if chance < 1 else 0.0


def temperature(size: float) -> float:
    """Return the gap in merit that divides a weight by e: about three quarters of a standard error."""
    return max(0.3 / math.sqrt(size), 0.01)
