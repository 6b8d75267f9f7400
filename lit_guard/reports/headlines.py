"""The verdict: for each model and dataset, its most telling comparison in a few sentences."""

from typing import NamedTuple

from lit_guard.reports.comparisons import comparison_key, main_entries
from lit_guard.reports.entries import Entry
from lit_guard.reports.layout import count_runs, metric_title, number
from lit_guard.reports.protocols import EDGE_FREE, MLP, NONE, group_by
from lit_guard.reports.verdicts import format_p, share_splits, verdict
from lit_guard.reports.worst_case import WORST, WorstCase

_UNDEFENDED = "The undefended model"
_BASELINES = {"No defense": _UNDEFENDED, EDGE_FREE: "EdgeFree, which uses no edges,", MLP: "An MLP"}


class Headline(NamedTuple):
    """What was compared, what came of it, and the entries compared."""

    subject: str
    finding: str
    entries: list[Entry]


def find_headlines(entries: list[Entry], worst: list[WorstCase]) -> list[Headline]:
    """Return a headline for each dataset, backbone and metric, the most telling first."""
    ran = [entry for entry in main_entries(entries) if entry.scores]
    rows = [*(case.entries for case in worst), *group_by(ran, comparison_key).values()]
    rows = [row for row in rows if row[0].protocol.backbone.kind != MLP] or rows
    models = group_by(rows, lambda row: (row[0].protocol.dataset, row[0].protocol.backbone, row[0].metric))
    chosen = sorted((max(its, key=_weight) for its in models.values()), key=_weight, reverse=True)
    return [Headline(_subject(row[0]), _finding(row, ran), row) for row in chosen]


def _weight(row: list[Entry]) -> tuple[float, ...]:
    """Prefer a comparison, under attack, in the worst case, on the whole graph, of many defenses, at a high rate."""
    attack, rate = row[0].protocol.attack.kind, row[0].protocol.rate or 0
    highest = max(entry.mean for entry in row)
    return len(row) > 1, attack != NONE, attack == WORST, rate > 0, len(row), rate, -highest


def _subject(entry: Entry) -> str:
    dataset, attack, rate, backbone, _ = entry.protocol
    threat = f"under {attack.plain}" + ("" if rate is None else f" at {rate * 100:g}%")
    return f"{backbone} on {dataset.plain}, {'with no attack' if attack.kind == NONE else threat}"


def _finding(row: list[Entry], ran: list[Entry]) -> str:
    best, outcome, title = max(row, key=lambda entry: entry.mean), verdict(row), metric_title(row[0].metric)
    title = title[0].lower() + title[1:]
    score = f"{number(best.mean)} ({count_runs([best]).text})"
    name = best.protocol.model_label.replace("No defense", _UNDEFENDED)
    said = [f"{name} has {'the highest ' * bool(outcome)}{title}: {score}."]
    if outcome:
        rival = f"{outcome.rival.protocol.model_label} ({number(outcome.rival.mean)})"
        rival = rival.replace("No defense", _UNDEFENDED.lower())
        if outcome.p is None:
            why = "too few runs" if share_splits(best, outcome.rival) else "they ran on different splits"
            said.append(f"Its lead cannot be tested: {why}.")
        elif outcome.winner:
            said.append(f"It is clearly ahead of every other ({format_p(outcome.p)}).")
        else:
            said.append(f"It is not clearly ahead of {rival}: {format_p(outcome.p)}.")
    defended = [its for its in row if its.protocol.model_label not in _BASELINES]
    if defended and best.protocol.model_label in _BASELINES:
        top = max(defended, key=lambda entry: entry.mean)
        said.append(f"The best defense, {top.protocol.model_label}, has {number(top.mean)}.")
    peers = [its for its in ran if (its.protocol.dataset, its.metric) == (best.protocol.dataset, best.metric)]
    mlps = [its for its in peers if its.protocol.model_label == MLP and its.protocol[:3] == best.protocol[:3]]
    others = {its.protocol.model_label: its for its in [*mlps, *row] if its is not best}
    said += [f"{label} has {number(others[key].mean)}." for key, label in _BASELINES.items() if key in others]
    clean = {
        its.protocol.defense: number(its.mean)
        for its in peers
        if its.protocol.attack.kind == NONE and its.protocol.backbone == best.protocol.backbone
    }
    if best.protocol.attack.kind != NONE and (own := clean.pop(best.protocol.defense, None)):
        plain = next(
            (f", against {score} undefended" for its, score in clean.items() if its.kind == NONE), ""
        )
        said.append(f"On the clean graph {name.replace(_UNDEFENDED, 'it')} has {own}{plain}.")
    return " ".join(said)
