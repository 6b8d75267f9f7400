"""Defenses side by side, a table for each attack; and a defense's variants one below another."""

from typing import Any

from lit_guard.reports.certificates import certificate_tables
from lit_guard.reports.entries import MLP, NONE, Entry, Protocol, group_by, in_usual_order
from lit_guard.reports.layout import (
    INAPPLICABLE,
    Field,
    Table,
    figure,
    metric_title,
    number,
    what_ran,
)
from lit_guard.reports.variants import Name
from lit_guard.reports.verdicts import p_text, paired_p, verdict

_KINDS_OF_GCN = ("RobustGCN", "SoftMedian", "GRAND", "RUNG")


def contest(entry: Entry) -> tuple[Any, ...]:
    """Entries that agree in this differ only in their defense."""
    return *entry.protocol[:4], entry.metric


def _families(entries: list[Entry]) -> list[list[Entry]]:
    """Wherever a defense stands in one contest with two or more variants of itself: it, and then they."""
    groups = group_by(entries, lambda entry: (contest(entry), entry.protocol.defense.kind)).values()
    return [group for group in groups if len(group) > 2 and not group[0].protocol.defense.remark]


def rivals(entries: list[Entry]) -> list[Entry]:
    """The entries without those that stand in an ablation only."""
    ablated = {id(variant) for family in _families(entries) for variant in family[1:]}
    return [entry for entry in entries if id(entry) not in ablated]


def comparisons(entries: list[Entry]) -> list[Table]:
    """A table for each attack, and one of what is proven against any."""
    groups = group_by(rivals(entries), lambda entry: (Name(entry.protocol.attack.kind), entry.metric))
    tables = [comparison(groups[key]) for key in sorted(groups, key=lambda key: in_usual_order(key[0]))]
    return tables + certificate_tables(entries)


def comparison(entries: list[Entry]) -> Table:
    """A row for each contest and a column for each defense."""
    columns = defense_columns(entries)
    threats = list(dict.fromkeys(entry.protocol.threat for entry in entries))
    kinds = {entry.protocol.attack.kind for entry in entries} - {NONE}
    subject = f"under {threats[0] if len(threats) == 1 else ', '.join(sorted(kinds))}"
    several = len(threats) > 1
    table = Table(
        f"{metric_title(entries[0].metric)} {subject if kinds else 'on the clean graph'}",
        ["Dataset", *["Attack"] * several, "Backbone", *columns.values(), "Ran", "Is the best ahead?"],
    )
    for row in group_by(entries, contest).values():
        protocol, judged = row[0].protocol, verdict(row)
        present = {entry.protocol.defense: entry for entry in row}
        threat = (
            protocol.threat.removeprefix(f"{protocol.attack.kind} ") if len(kinds) == 1 else protocol.threat
        )
        labels = [protocol.dataset, *[threat] * several, protocol.backbone]
        figures = [
            figure(entry, judged is not None and entry is judged.winner)
            if (entry := present.get(defense))
            else absent(protocol, defense)
            for defense in columns
        ]
        ahead = Field(str(judged)) if judged else INAPPLICABLE
        table.rows.append([*(Field(str(label)) for label in labels), *figures, what_ran(row), ahead])
    return table


def defense_columns(entries: list[Entry]) -> dict[Name, str]:
    labels = {entry.protocol.defense: entry.protocol.defense_label for entry in entries}
    return {name: labels[name] for name in sorted(labels, key=in_usual_order)}


def applies(backbone: str, defense: str) -> bool:
    """An MLP has no edges to defend, and some defenses are a GCN of their own."""
    if backbone in (MLP, *_KINDS_OF_GCN):
        return defense == NONE
    return defense not in _KINDS_OF_GCN or backbone == "GCN"


def absent(protocol: Protocol, defense: Name) -> Field:
    return figure(None) if applies(protocol.backbone.kind, defense.kind) else INAPPLICABLE


def ablations(entries: list[Entry]) -> list[Table]:
    """For each defense and dataset: a row for each variant, and a column for each attack and backbone."""
    tables = []
    by_subject = group_by(
        _families(entries), lambda family: (family[0].protocol.defense, family[0].protocol.dataset)
    )
    for (defense, dataset), families in by_subject.items():
        header = [
            f"{plain.protocol.backbone}, {plain.protocol.threat}: {metric_title(plain.metric).lower()}"
            for plain, *_ in families
        ]
        table = Table(f"Variants of {defense} on {dataset}", ["Variant", *header])
        for name in defense_columns([entry for family in families for entry in family]):
            changes = [_change(family, name) for family in families]
            table.rows.append([Field(name.remark or name.kind), *changes])
        table.rows.append([Field("Ran"), *map(what_ran, families)])
        tables.append(table)
    return tables


def _change(family: list[Entry], name: Name) -> Field:
    """A variant's figure, with how far it is from the plain defense's."""
    plain, entry = family[0], next((entry for entry in family if entry.protocol.defense == name), None)
    shown = figure(entry)
    if entry is None or entry is plain or not (entry.scores and plain.scores):
        return shown
    p = paired_p(entry, plain)
    parts = [number(entry.mean - plain.mean, "+"), "" if p is None else p_text(p), shown.aside]
    return shown._replace(aside=", ".join(filter(None, parts)))
