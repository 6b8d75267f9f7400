"""Finds columns that give the label away, as one that is filled in only after the verdict does."""

import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from lit_guard.data.tables.column import Values

#: A rule on one column is too good to be true from these pairs of precision and recall for one class.
_BY_PRESENCE = ((0.97, 0.2), (0.9, 0.9))
_BY_CATEGORY = ((0.98, 0.5), (0.95, 0.95))
_BY_THRESHOLD = ((0.99, 0.99),)
#: The most that chance may explain: the probability that as many random nodes would all be of that class.
_MAX_CHANCE = 1e-6
#: A few nodes may well have a range of an honest number to themselves.
_MIN_IN_RANGE = 30
_MAX_ROWS, _MAX_CLASSES, _MAX_NAMES = 200_000, 100, 10_000

#: A rule in words, its nodes in each class, and what it must reach.
_Rule = tuple[str, np.ndarray, tuple[tuple[float, float], ...]]


def find_leak(name: str, values: Values, labels: np.ndarray, class_names: Sequence[str]) -> str | None:
    """Return a warning if one rule on the column all but picks out a class."""
    rows = np.flatnonzero(labels >= 0)
    rows = rows[:: 1 + len(rows) // _MAX_ROWS]
    sizes = np.bincount(labels[rows], minlength=len(class_names))
    if (
        values.kind == "vector"
        or len(values.names) > _MAX_NAMES
        or not 1 < np.count_nonzero(sizes) <= _MAX_CLASSES
    ):
        return None
    rules = _number_rules if values.is_dense else _category_rules
    for words, counts, limits in rules(values, rows, labels[rows], sizes):
        best = int(counts.argmax())
        precision, recall = counts[best] / max(1, counts.sum()), counts[best] / max(1, sizes[best])
        share = sizes[best] / len(rows)
        # Where one class is most of the nodes, many a harmless rule finds only that class.
        is_sure = share <= 0.6 and share ** counts[best] <= _MAX_CHANCE
        if is_sure and any(precision >= least and recall >= most for least, most in limits):
            return (
                f"Column {name!r:.60} may give the label away: of the {counts.sum():,} labelled nodes where it "
                f"{words}, {counts[best]:,} are of class {class_names[best]!r:.40}. If it is known only after the "
                f"label is, the scores are too good: give --data.ignore_columns={shlex.quote(name)}."
            )
    return None


def _number_rules(values: Values, rows: np.ndarray, labels: np.ndarray, sizes: np.ndarray) -> Iterator[_Rule]:
    column = values.matrix[rows, 0]
    is_gap = np.isnan(column)
    for words, mask in (("is filled in", ~is_gap), ("is empty", is_gap)):
        yield words, np.bincount(labels[mask], minlength=len(sizes)), _BY_PRESENCE
    for words, mask in (("is not 0", ~is_gap & (column != 0)), ("is 0", column == 0)):
        yield words, np.bincount(labels[mask], minlength=len(sizes)), _BY_CATEGORY
    for label in np.flatnonzero(sizes):
        if (own := column[(labels == label) & ~is_gap]).size >= _MIN_IN_RANGE:
            low, high = np.quantile(own, [0.004, 0.996], method="nearest")
            ends = [
                str(np.datetime64(int(its), "D")) if values.kind == "date" else f"{its:.6g}"
                for its in (low, high)
            ]
            counts = np.bincount(labels[(column >= low) & (column <= high)], minlength=len(sizes))
            yield f"is {ends[0]}" + f" to {ends[1]}" * bool(low < high), counts, _BY_THRESHOLD


def _category_rules(
    values: Values, rows: np.ndarray, labels: np.ndarray, sizes: np.ndarray
) -> Iterator[_Rule]:
    entries = values.matrix[rows].tocoo()
    counts = np.zeros((len(values.names), len(sizes)), dtype=np.int64)
    np.add.at(counts, (entries.col, labels[entries.row]), 1)
    named = np.array([bool(name) for name in values.names], dtype=bool)
    filled = np.bincount(labels[np.unique(entries.row[named[entries.col]])], minlength=len(sizes))
    yield "is filled in", filled, _BY_PRESENCE
    yield "is empty", sizes - filled, _BY_PRESENCE
    for index in np.argsort(-counts.sum(1))[: 2 * _MAX_CLASSES]:
        yield f"has {values.names[index]!r:.40}", counts[index], _BY_CATEGORY
    if values.kind == "category":
        # Several values may share a class between them, as the reasons for a ban do.
        is_pure = (counts.max(1) == counts.sum(1)) & (counts.sum(1) >= 5)
        for label in np.unique(counts[is_pure].argmax(1)):
            chosen = np.flatnonzero(is_pure & (counts[:, label] > 0))
            yield f"has {values.names[chosen[0]]!r:.40} or the like", counts[chosen].sum(0), _BY_THRESHOLD
