"""Each defense's lowest score over the attacks of one budget, beside an MLP."""

from typing import Any

from lit_guard.reports.comparisons import absent, defense_columns, rivals
from lit_guard.reports.entries import MLP, NONE, Entry, grouped, in_usual_order
from lit_guard.reports.layout import NOT_RUN, Field, Table, figure, metric_title, what_ran


def _budget(entry: Entry) -> tuple[str, float]:
    """Its text, and its size to sort by."""
    flips = entry.settings.get("data.attack.num_flips")
    if entry.protocol.attack.kind == NONE:
        return "clean", -1
    if entry.protocol.rate is not None:
        return f"{entry.protocol.rate * 100:g}%", entry.protocol.rate
    if isinstance(flips, int):
        return f"{flips:,} flips{' a target' * bool(entry.targets)}", 1 + flips
    return "each attack's own", 1


def _setting(entry: Entry) -> tuple[Any, ...]:
    """Attacks on other targets are no rivals."""
    return entry.protocol.dataset, entry.metric, frozenset(entry.targets)


def worst_cases(entries: list[Entry]) -> list[Table]:
    """A table for each metric under which some model met two attacks of one budget."""
    tables = []
    for metric, its in grouped((e for e in rivals(entries) if e.scores), lambda entry: entry.metric).items():
        models = [entry for entry in its if entry.protocol.backbone.kind != MLP]
        groups = grouped(models, lambda entry: (_setting(entry), entry.protocol.backbone)).values()
        contested = [entry for group in groups if _meets_two_attacks(group) for entry in group]
        if contested:
            mlps = [entry for entry in its if entry.protocol.backbone.kind == MLP]
            tables.append(_table(metric, contested, mlps))
    return tables


def _meets_two_attacks(entries: list[Entry]) -> bool:
    groups = grouped(entries, lambda entry: (entry.protocol.defense, _budget(entry))).values()
    return any(len({entry.protocol.attack for entry in group}) > 1 for group in groups)


def _table(metric: str, entries: list[Entry], mlps: list[Entry]) -> Table:
    columns = defense_columns(entries)
    table = Table(
        f"{metric_title(metric)} in the worst case over the attacks",
        ["Dataset", "Backbone", "Budget", *columns.values(), MLP, "Ran"],
    )
    rows = grouped(entries, lambda entry: (_setting(entry), entry.protocol.backbone, _budget(entry))).values()
    for row in sorted(rows, key=lambda row: _place(row[0])):
        first = row[0]
        by_defense = grouped(row, lambda entry: entry.protocol.defense)
        peers = [entry for entry in mlps if _setting(entry) == _setting(first)]
        # Unless features derive from the edges, an MLP scores the same at any budget.
        mlp = [entry for entry in peers if _budget(entry) == _budget(first)]
        mlp = mlp or [entry for entry in peers if entry.protocol.attack.kind == NONE]
        top = max(_lowest(group).mean for group in [*by_defense.values(), *[mlp] * bool(mlp)])
        figures = [
            _worst(by_defense[name], top) if name in by_defense else absent(first.protocol, name)
            for name in columns
        ]
        reference = figure(_lowest(mlp), _lowest(mlp).mean == top) if mlp else NOT_RUN
        labels = [first.protocol.dataset, first.protocol.backbone, _budget(first)[0]]
        table.rows.append([*(Field(str(label)) for label in labels), *figures, reference, what_ran(row)])
    return table


def _place(entry: Entry) -> tuple[Any, ...]:
    return in_usual_order(entry.protocol.dataset), in_usual_order(entry.protocol.backbone), _budget(entry)[1]


def _lowest(entries: list[Entry]) -> Entry:
    return min(entries, key=lambda entry: entry.mean)


def _worst(entries: list[Entry], top: float) -> Field:
    """It says how many attacks it is the worst of, because a defense that met fewer looks better."""
    worst = _lowest(entries)
    attack = worst.protocol.attack
    aside = "" if attack.kind == NONE else f"{attack}, {'worst of' if entries[1:] else 'only'} {len(entries)}"
    return figure(worst, worst.mean == top)._replace(aside=aside)
