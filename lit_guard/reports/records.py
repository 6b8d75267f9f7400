"""The report as plain rows of numbers, for CSV and for W&B."""

from statistics import pstdev
from typing import Any

from lit_guard.reports.comparisons import contest, rivals
from lit_guard.reports.entries import Entry, group_by
from lit_guard.reports.verdicts import verdict

COLUMNS = (
    *("dataset", "attack", "rate", "backbone", "defense", "metric", "mean", "std", "low", "high"),
    *("seeds", "targets", "best", "p_value", "paper", "failure"),
)


def records(entries: list[Entry]) -> list[list[Any]]:
    """A row for each entry. The highest of a contest has the largest p-value of its tests against the others.

    It counts as the best only if it is clearly ahead.
    """
    verdicts = {
        id(its.best): its for row in group_by(rivals(entries), contest).values() if (its := verdict(row))
    }
    rows = []
    for entry in entries:
        dataset, attack, rate, backbone, defense = entry.protocol
        mean, low, high = entry.estimate if entry.scores else (None, None, None)
        spread = pstdev(entry.scores.values()) if entry.scores else None
        won = verdicts.get(id(entry))
        rows.append(
            [
                *(str(dataset), str(attack), 0.0 if attack.kind == "none" else rate),
                *(str(backbone), str(defense), entry.metric),
                *(None if value is None else round(value, 6) for value in (mean, spread, low, high)),
                *(len(entry.scores), len(entry.targets), bool(won and won.winner), won.p if won else None),
                *(entry.paper, entry.failure),
            ]
        )
    return rows
