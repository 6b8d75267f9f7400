"""Defenses side by side, a table for each attack; and a defense's variants one below another."""

from typing import Any

from lit_guard.reports.certificates import certificate_tables
from lit_guard.reports.entries import Entry
from lit_guard.reports.layout import INAPPLICABLE, Field, Table, count_runs, metric_title, number, score_cell
from lit_guard.reports.protocols import MLP, NONE, Protocol, display_order, group_by
from lit_guard.reports.variants import Name, format_settings
from lit_guard.reports.verdicts import format_p, paired_p, verdict

_KINDS_OF_GCN = ("RobustGCN", "SoftMedian", "GRAND", "RUNG")


def comparison_key(entry: Entry) -> tuple[Any, ...]:
    """Return a key shared by the entries that differ only in their defense."""
    return *entry.protocol[:4], entry.metric


def _ablation_groups(entries: list[Entry]) -> list[list[Entry]]:
    """Return each defense that ran beside two or more variants of itself, followed by them."""
    groups = group_by(entries, lambda entry: (comparison_key(entry), entry.protocol.defense.kind)).values()
    return [group for group in groups if len(group) > 2 and not group[0].protocol.defense.remark]


def main_entries(entries: list[Entry]) -> list[Entry]:
    """Return the entries, without the variants that only an ablation shows."""
    ablated = {id(variant) for family in _ablation_groups(entries) for variant in family[1:]}
    return [entry for entry in entries if id(entry) not in ablated]


def comparisons(entries: list[Entry]) -> list[Table]:
    """Return a table for each attack, and one of certified accuracy."""
    groups = group_by(main_entries(entries), lambda entry: (Name(entry.protocol.attack.kind), entry.metric))
    tables = [comparison(groups[key]) for key in sorted(groups, key=lambda key: display_order(key[0]))]
    return tables + certificate_tables(entries)


def comparison(entries: list[Entry]) -> Table:
    """Return a table with a row for each setting and a column for each defense."""
    columns = defense_columns(entries)
    threats = list(dict.fromkeys(entry.protocol.threat for entry in entries))
    kinds = {entry.protocol.attack.kind for entry in entries} - {NONE}
    subject = f"under {threats[0] if len(threats) == 1 else ', '.join(sorted(kinds))}"
    several = len(threats) > 1
    table = Table(
        f"{metric_title(entries[0].metric)} {subject if kinds else 'on the clean graph'}",
        ["Dataset", *["Attack"] * several, "Backbone", *columns.values(), "Ran", "Is the best ahead?"],
        scores=range(2 + several, 2 + several + len(columns)),
    )
    for row in group_by(entries, comparison_key).values():
        protocol, outcome = row[0].protocol, verdict(row)
        present = {entry.protocol.defense: entry for entry in row}
        threat = _variant_of_attack(protocol) if len(kinds) == 1 else protocol.threat
        labels = [protocol.dataset.plain, *[threat] * several, protocol.backbone]
        figures = [
            score_cell(entry, outcome is not None and entry is outcome.winner)
            if (entry := present.get(defense))
            else missing_cell(protocol, defense)
            for defense in columns
        ]
        ahead = Field(str(outcome), brief=str(outcome).partition(" against ")[0]) if outcome else INAPPLICABLE
        table.rows.append([*(Field(str(label)) for label in labels), *figures, count_runs(row), ahead])
    return table


def _variant_of_attack(protocol: Protocol) -> str:
    if protocol.attack.kind == NONE:
        return protocol.threat
    rate = "" if protocol.rate is None else f"{protocol.rate * 100:g}%"
    return ", ".join(filter(None, [rate, protocol.attack.words or protocol.attack.remark])) or protocol.threat


def tuning_tables(entries: list[Entry]) -> list[Table]:
    """Return a table of the values that validation chose, if any key was tuned."""
    rows = [
        [Field(str(entry.protocol)), Field(format_chosen(entry))]
        for entry in entries
        if entry.scores and entry.chosen
    ]
    return [Table("Settings chosen on validation", ["Experiment", "Chosen, split by split"], rows)] * bool(
        rows
    )


def format_chosen(entry: Entry) -> str:
    """Return each split's values of the tuned keys."""
    short = [
        {
            key.removeprefix("model.").removeprefix("defense."): value
            for key, value in sorted(split.chosen.items())
        }
        for split in entry.splits
    ]
    return "; ".join(map(format_settings, short)) if entry.chosen else ""


def defense_columns(entries: list[Entry]) -> dict[Name, str]:
    labels = {entry.protocol.defense: entry.protocol.defense_label for entry in entries}
    return {name: labels[name] for name in sorted(labels, key=display_order)}


def applies(backbone: str, defense: str) -> bool:
    """Return whether a defense fits a backbone. An MLP has no edges, and some defenses are a GCN."""
    if backbone in (MLP, *_KINDS_OF_GCN):
        return defense == NONE
    return defense not in _KINDS_OF_GCN or backbone == "GCN"


def missing_cell(protocol: Protocol, defense: Name) -> Field:
    return score_cell(None) if applies(protocol.backbone.kind, defense.kind) else INAPPLICABLE


def ablation_tables(entries: list[Entry]) -> list[Table]:
    """Return a table for each defense and dataset: its variants against the attacks and backbones."""
    tables = []
    by_subject = group_by(
        _ablation_groups(entries), lambda family: (family[0].protocol.defense, family[0].protocol.dataset)
    )
    for (defense, dataset), families in by_subject.items():
        header = [
            f"{plain.protocol.backbone}, {plain.protocol.threat}: {metric_title(plain.metric).lower()}"
            for plain, *_ in families
        ]
        table = Table(f"Variants of {defense} on {dataset.plain}", ["Variant", *header])
        for name in defense_columns([entry for family in families for entry in family]):
            changes = [_change(family, name) for family in families]
            table.rows.append([Field(name.remark or name.kind), *changes])
        table.rows.append([Field("Ran"), *map(count_runs, families)])
        tables.append(table)
    return tables


def _change(family: list[Entry], name: Name) -> Field:
    """Return a variant's score, with its difference from the plain defense."""
    plain, entry = family[0], next((entry for entry in family if entry.protocol.defense == name), None)
    shown = score_cell(entry)
    if entry is None or entry is plain or not (entry.scores and plain.scores):
        return shown
    p = paired_p(entry, plain)
    parts = [number(entry.mean - plain.mean, "+"), "" if p is None else format_p(p), shown.aside]
    return shown._replace(aside=", ".join(filter(None, parts)))
