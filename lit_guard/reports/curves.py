"""Accuracy against the attack's rate."""

from typing import NamedTuple

from lit_guard.reports.comparisons import main_entries
from lit_guard.reports.entries import Entry
from lit_guard.reports.protocols import EDGE_FREE, MLP, NONE, display_order, group_by
from lit_guard.reports.worst_case import WorstCase


class Panel(NamedTuple):
    """One dataset, backbone and attack. Each line's entries are in the order of their rates."""

    title: str
    metric: str
    lines: dict[str, list[Entry]]


def rate_of(entry: Entry) -> float:
    return entry.protocol.rate or 0.0


def all_panels(entries: list[Entry], worst: list[WorstCase]) -> list[Panel]:
    """Return the panels of the worst cases, then those of each attack."""
    distinct = {(entry.protocol, entry.metric): entry for case in worst for entry in case.entries}
    return panels(list(distinct.values())) + panels(entries)


def panels(entries: list[Entry]) -> list[Panel]:
    """Return a panel for each model run at two or more rates, with the edge-free baselines."""
    ran = [entry for entry in main_entries(entries) if entry.scores]
    attacked = (entry for entry in ran if entry.protocol.rate)
    found = []
    for dataset, attack, backbone, metric in group_by(
        attacked, lambda entry: (*entry.protocol[:2], entry.protocol.backbone, entry.metric)
    ):
        points = [
            entry
            for entry in ran
            if (entry.protocol.dataset, entry.metric) == (dataset, metric)
            and (entry.protocol.attack.kind == NONE or entry.protocol.attack == attack)
        ]
        own = [e for e in points if e.protocol.backbone == backbone and e.protocol.defense.kind != EDGE_FREE]
        own.sort(key=lambda entry: display_order(entry.protocol.defense))
        lines = group_by(own, lambda entry: entry.protocol.defense_label)
        if backbone.kind == MLP or all(len(set(map(rate_of, line))) < 2 for line in lines.values()):
            continue
        edge_free = [entry for entry in points if entry.protocol.defense.kind == EDGE_FREE]
        # It is the same whatever the backbone, and whatever happens to the edges.
        forges = any(entry.forges for entry in points)
        edge_free = [its[0] for its in group_by(edge_free, rate_of).values()] if forges else edge_free[:1]
        lines |= (
            {EDGE_FREE: edge_free}
            if edge_free and (not forges or edge_free[1:] or edge_free[0].forges)
            else {}
        )
        mlps = (e for e in points if e.protocol.backbone.kind == MLP and e.protocol.defense.kind == NONE)
        lines |= group_by(mlps, lambda entry: str(entry.protocol.backbone))
        ordered = {label: sorted(line, key=rate_of) for label, line in lines.items()}
        found.append(Panel(f"{backbone} on {dataset.plain} under {attack.plain}", metric, ordered))
    # The fullest first.
    return sorted(found, key=lambda panel: -sum(map(len, panel.lines.values())))
