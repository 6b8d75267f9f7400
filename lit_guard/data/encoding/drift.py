"""Summaries of the columns that a model was trained on, and the check of a new graph's against them."""

import math
from typing import Any

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard.data.tables.column import Values

#: A column has moved if this share of its values would have to move back (the Kolmogorov-Smirnov distance).
#: A normal distribution gets there with a shift of 0.9 standard deviations.
MIN_DISTANCE = 0.35
#: It has also moved if this share lies further outside the training range than that range is wide.
MIN_OUTLIERS = 0.05
#: A wider array is not summarised.
MAX_WIDTH = 10_000
_QUANTILES = (np.arange(20) + 0.5) / 20
_MAX_CELLS, _MIN_ROWS = 2**23, 1000
_FALSE_ALARMS = 0.001
_MAX_WARNINGS = 20

Summary = dict[str, Any]


def summarise(values: Values) -> Summary | None:
    """Return what `find_drift` needs to know of a column, in JSON values."""
    if not values.is_dense:
        shares = dict(zip(values.names, _shares(values), strict=True))
        return {"rows": values.matrix.shape[0], "shares": {k: v for k, v in shares.items() if v >= 0.01}}
    if values.matrix.shape[1] > MAX_WIDTH or not isinstance(values.matrix, np.ndarray):
        return None
    matrix = _sample(values.matrix)
    return {"rows": len(matrix), "parts": [_summarise_numbers(column) for column in matrix.T]}


def find_drift(columns: list[tuple[str, Summary | None, Values]]) -> list[str]:
    """Return a warning for each named column whose values are far from its summary in training."""
    columns = [(name, old, new) for name, old, new in columns if old and old["rows"] and new.matrix.shape[0]]
    tests = sum(len(old.get("parts", " ")) for _, old, _ in columns if old)
    moved = {}
    for name, old, new in columns:
        assert old is not None
        if not new.is_dense:
            moved[repr(name)] = _compare_shares(old, new, tests)
            continue
        if len(old["parts"]) != new.matrix.shape[1] or not isinstance(new.matrix, np.ndarray):
            continue  # refused elsewhere, or too large to be dense
        for index, (part, column) in enumerate(zip(old["parts"], _sample(new.matrix).T, strict=True)):
            shown = f"{index} of {name!r}" if new.kind == "vector" else repr(name)
            moved[shown] = _compare_numbers(part, old["rows"], column, new.kind, tests)
    found = [(name, change) for name, change in moved.items() if change]
    warnings = [
        f"Column {name} has moved far from training: {change}. Check its unit and meaning, or train again."
        for name, change in found[:_MAX_WARNINGS]
    ]
    if rest := [name for name, _ in found[_MAX_WARNINGS:]]:
        warnings.append(f"So have the columns {format_list(rest, 100)}.")
    return warnings


def find_degree_drift(trained: float | None, now: float) -> list[str]:
    """Return a warning if the mean degree is under a quarter of that in training, or over four times it."""
    if trained is None or trained / 4 <= now <= 4 * trained:
        return []
    change = f"has a mean degree of {now:.3g}" if now else "has no edges"
    return [f"This graph {change}, where a node had {trained:.3g} in training. Expect less accuracy."]


def _sample(matrix: np.ndarray) -> np.ndarray:
    return matrix[
        :: max(1, len(matrix) // max(_MIN_ROWS, min(50_000, _MAX_CELLS // max(1, matrix.shape[1]))))
    ]


def _shares(values: Values) -> list[float]:
    return (np.asarray(values.matrix.sum(0)).ravel() / max(1, values.matrix.shape[0])).tolist()


def _split(column: np.ndarray) -> tuple[int, int, np.ndarray]:
    """Return the counts of gaps and zeros, and the other values in order. Zeros would hide a sparse column's unit."""
    is_gap = ~np.isfinite(column)
    others = np.sort(column[~is_gap & (column != 0)].astype(np.float64))
    return int(is_gap.sum()), len(column) - int(is_gap.sum()) - len(others), others


def _summarise_numbers(column: np.ndarray) -> list[float]:
    """Return the counts of gaps and zeros, then the other values' least, quantiles and greatest."""
    gaps, zeros, others = _split(column)
    if not len(others) or others[0] == others[-1]:
        return [gaps, zeros, *others[:1].tolist()]
    return [gaps, zeros, *others[[0, *(_QUANTILES * len(others)).astype(int), -1]].tolist()]


def _least_distance(before: int, now: int, tests: int) -> float:
    """Return the distance that counts: a large one, which chance does not explain either."""
    return max(MIN_DISTANCE, math.sqrt(math.log(2 * tests / _FALSE_ALARMS) * (1 / before + 1 / now) / 2))


def _compare_numbers(part: list[float], rows: int, column: np.ndarray, kind: str, tests: int) -> str | None:
    *counts, others = _split(column)
    least = _least_distance(rows, len(column), tests)
    for what, before, now in zip(("empty", "0"), part, counts, strict=False):
        if abs(before / rows - now / len(column)) >= least:
            return f"{before / rows:.0%} of it was {what}, and now {now / len(column):.0%} is"
    if len(part) == 2 or not len(others):
        return None

    def show(value: float) -> str:
        return str(np.datetime64(int(value), "D")) if kind == "date" else f"{value:.6g}"

    known, count = np.array(part[2:]), int(rows - part[0] - part[1])
    quantiles, low, high = known[1:-1] if len(known) > 1 else known, known[0], known[-1]
    # An export through single precision, or with fewer digits, changes nothing.
    slack = 1e-6 * np.abs(quantiles)
    below = np.searchsorted(quantiles, quantiles) / len(quantiles)
    up_to = np.searchsorted(quantiles, quantiles, "right") / len(quantiles)
    fell = np.searchsorted(others, quantiles - slack) / len(others) - below
    rose = up_to - np.searchsorted(others, quantiles + slack, "right") / len(others)
    if max(fell.max(), rose.max()) >= _least_distance(count, len(others), tests):
        return f"a typical value was {show(np.median(quantiles))}, and is now {show(np.median(others))}"
    # Few values show little of their range.
    room = (high - low if kind == "date" else max(high, 0) - min(low, 0)) * max(1, 100 / count)
    outliers = others[(others < low - room - slack.max()) | (others > high + room + slack.max())]
    if len(outliers) >= max(MIN_OUTLIERS * len(others), min(3, len(others))):
        return (
            f"it ran from {show(low)} to {show(high)}, and {len(outliers):,} of its values are now far outside, "
            f"such as {show(np.median(outliers))}"
        )
    return None


def _compare_shares(old: Summary, new: Values, tests: int) -> str | None:
    before, now = old["shares"], dict(zip(new.names, _shares(new), strict=True))
    changes = {name: now.get(name, 0) - before.get(name, 0) for name in sorted({*before, *now})}
    if not changes:
        return None
    name = max(changes, key=lambda its: abs(changes[its]))
    distance, least = abs(changes[name]), _least_distance(old["rows"], new.matrix.shape[0], tests)
    if new.kind == "category":
        # Many small changes add up, but so does their noise.
        lost = -sum(change for change in changes.values() if change < 0)
        distance = max(distance, lost - math.sqrt(len(before) / min(old["rows"], new.matrix.shape[0])) / 2)
    if distance < least:
        return None
    shown = f"{name!r:.40}" if name else "a gap"
    return f"{shown} was in {before.get(name, 0):.0%} of the rows, and is now in {now.get(name, 0):.0%}"
