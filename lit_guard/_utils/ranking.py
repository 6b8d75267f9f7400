"""Metrics of scores that are meant to rank the positives above the negatives."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

RANKINGS = ("roc_auc", "average_precision")


def ranking_scores(scores: Tensor, labels: Tensor, wanted: Collection[str] | None) -> dict[str, Tensor]:
    """Return the `wanted` of ROC AUC and average precision [C] for each column of scores and labels [n, C].

    A label of -1 is left out. A column without both a 0 and a 1 gets NaN. All columns take one sort, where
    torchmetrics would take a call for each in every epoch.
    """
    names = [name for name in RANKINGS if wanted is None or name in wanted]
    if not names:
        return {}
    ordered, order = (-scores.T.double()).contiguous().sort(1)
    labels = labels.T.gather(1, order)
    positive, negative = labels == 1, labels == 0
    # How many of each kind score higher than each row, and how many score at least as high.
    higher, as_high = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    hits, misses = (torch.nn.functional.pad(its.cumsum(1), (1, 0)).double() for its in (positive, negative))
    above = (misses.gather(1, higher) + misses.gather(1, as_high)) / 2
    found = hits.gather(1, as_high)
    values = {
        "roc_auc": 1 - above / misses[:, -1:].clamp_min(1),
        "average_precision": found / (found + misses.gather(1, as_high)).clamp_min(1),
    }
    count = hits[:, -1].where(misses[:, -1] > 0, torch.nan)
    return {name: (values[name] * positive).sum(1) / count for name in names}


def roc_auc(scores: Tensor, positive: Tensor) -> float | None:
    """Return the ROC AUC of scores [n] for a mask; None if all are positive, or none. NumPy sorts fastest."""
    values, mask = scores.detach().cpu().double().numpy(), positive.cpu().numpy().astype(bool)
    if mask.all() or not mask.any():
        return None
    negatives, positives = np.sort(values[~mask]), np.sort(values[mask])
    below = negatives.searchsorted(positives, "left") + negatives.searchsorted(positives, "right")
    return float(below.mean()) / (2 * len(negatives))


def hits_at(k: int, scores: Tensor, labels: Tensor) -> Tensor:
    """Return the share of the positives that score above the k-th best negative, as OGB defines it."""
    threshold = scores.masked_fill(labels != 0, -torch.inf).topk(k).values[-1]
    return ((scores > threshold) & (labels == 1)).sum() / (labels == 1).sum()


def as_floats(scores: dict[str, Tensor]) -> dict[str, float]:
    """Read the scores from their device at once, and leave out the metrics that are undefined."""
    values = torch.stack([value.float() for value in scores.values()]).tolist()
    return {
        name: value for name, value in zip(scores, values, strict=True) if value == value or name == "loss"
    }
