"""95% intervals and paired tests."""

import math
from statistics import fmean, stdev
from typing import NamedTuple

from scipy import special

LEVEL = 0.05


class Estimate(NamedTuple):
    """A mean with its 95% interval. One run has no interval."""

    mean: float
    low: float | None = None
    high: float | None = None


def over_seeds(scores: list[float]) -> Estimate:
    """Return the mean with Student's interval."""
    mean, count = fmean(scores), len(scores)
    if count < 2:
        return Estimate(mean)
    half = float(special.stdtrit(count - 1, 1 - LEVEL / 2)) * stdev(scores) / math.sqrt(count)
    return Estimate(mean, mean - half, mean + half)


def over_targets(share: float, count: int) -> Estimate:
    """Return Wilson's interval. More seeds do not narrow it, because they face the same few targets."""
    weight = float(special.ndtri(1 - LEVEL / 2)) ** 2 / count
    centre = (share + weight / 2) / (1 + weight)
    half = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return Estimate(share, max(centre - half, 0.0), min(centre + half, 1.0))


def paired_t_test(differences: list[float]) -> float | None:
    """The two-sided p-value, or None for fewer than two pairs."""
    if len(differences) < 2:
        return None
    mean, spread = fmean(differences), stdev(differences)
    if spread == 0:
        return float(mean == 0)
    return 2 * float(special.stdtr(len(differences) - 1, -abs(mean) / spread * math.sqrt(len(differences))))


def sign_test(differences: list[float]) -> float | None:
    """The exact two-sided p-value. For outcomes that are right or wrong, this is McNemar's test."""
    if not differences:
        return None
    wins, losses = sum(value > 0 for value in differences), sum(value < 0 for value in differences)
    return min(2 * float(special.bdtr(min(wins, losses), wins + losses, 0.5)), 1.0)
