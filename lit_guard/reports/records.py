"""The report as plain rows of numbers, for CSV and for W&B."""

from typing import Any

from lit_guard.reports.comparisons import comparison_key, format_chosen, main_entries
from lit_guard.reports.entries import Entry
from lit_guard.reports.protocols import group_by
from lit_guard.reports.verdicts import verdict

COLUMNS = (
    *("dataset", "attack", "rate", "backbone", "defense", "metric", "mean", "std", "low", "high"),
    *("seeds", "targets", "best", "p_value", "paper", "failure", "splits", "runs", "chosen"),
)


def records(entries: list[Entry]) -> list[list[Any]]:
    """Return a row for each entry. A comparison's best has its largest p-value against the others."""
    verdicts = {
        id(its.best): its
        for row in group_by(main_entries(entries), comparison_key).values()
        if (its := verdict(row))
    }
    rows = []
    for entry in entries:
        dataset, attack, rate, backbone, defense = entry.protocol
        mean, low, high = entry.estimate if entry.scores else (None, None, None)
        spread = entry.std if entry.scores else None
        seeds = max(len(split.scores) for split in entry.splits)
        targets = sum(len(split.targets) for split in entry.splits)
        won = verdicts.get(id(entry))
        rows.append(
            [
                *(str(dataset), str(attack), 0.0 if attack.kind == "none" else rate),
                *(str(backbone), str(defense), entry.metric),
                *(None if value is None else round(value, 6) for value in (mean, spread, low, high)),
                *(seeds, targets, bool(won and won.winner), won.p if won else None),
                *(
                    entry.paper,
                    entry.failure,
                    len(entry.splits) if entry.scores else 0,
                    len(entry.runs),
                    format_chosen(entry),
                ),
            ]
        )
    return rows
