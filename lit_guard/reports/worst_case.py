"""Each defense's lowest score over the attacks of one budget, beside the models that use no edges."""

from collections.abc import Iterator
from typing import Any

from lit_guard.reports.comparisons import defense_columns, main_entries, missing_cell
from lit_guard.reports.entries import EDGE_FREE, MLP, NONE, Entry, display_order, group_by
from lit_guard.reports.layout import Field, Table, count_runs, metric_title, score_cell
from lit_guard.reports.variants import format_settings
from lit_guard.reports.verdicts import verdict

_AIM, _SEED = "data.attack.aim", "data.seed"
_LIMITS = ("flips_a_node", "node_share", "num_nodes", "degree", "perturb")


def _budget(entry: Entry) -> tuple[str, float]:
    """Return a budget's label and size. Evasion, features and nodes have budgets of their own."""
    (text, size), settings = _amount(entry), entry.settings
    if entry.forges:
        limits = {key: settings[f"data.attack.{key}"] for key in _LIMITS if f"data.attack.{key}" in settings}
        said = format_settings(
            {key: value for key, value in limits.items() if (key, value) != ("node_share", 1)}
        )
        text = f"forged {entry.forges}: {text}" + f", {said}" * bool(said)
    if "data.attack_time" in settings:
        text += ", evasion"
    if settings.get("data.attack.knows_labels"):
        text += ", every label known"
    return text, size


def _amount(entry: Entry) -> tuple[str, float]:
    flips = entry.settings.get("data.attack.num_flips")
    if entry.protocol.attack.kind == NONE:
        return "clean", -1
    if entry.protocol.rate is not None:
        return f"{entry.protocol.rate * 100:g}%", entry.protocol.rate
    if isinstance(flips, int):
        return f"{flips:,} flips{' a target' * bool(entry.targets)}", 1 + flips
    return "each attack's own", 1


def _setting(entry: Entry) -> tuple[Any, ...]:
    """Return a key shared by comparable attacks: the same clean graph, metric and targets."""
    data = {
        key: value
        for key, value in entry.settings.items()
        if key.partition(".")[0] == "data" and key != _SEED and not key.startswith("data.attack")
    }
    return repr(sorted(data.items())), entry.clean_graph, entry.metric, frozenset(entry.targets)


def _baseline_name(entry: Entry) -> str | None:
    if entry.protocol.defense.kind == EDGE_FREE:
        return EDGE_FREE
    return MLP if entry.protocol.backbone.kind == MLP else None


def worst_cases(entries: list[Entry]) -> list[Table]:
    """Return a table for each metric under which some model met two attacks of one budget."""
    tables = []
    ran = [entry for entry in main_entries(entries) if entry.scores]
    for metric, its in group_by(ran, lambda entry: entry.metric).items():
        models = [entry for entry in its if not _baseline_name(entry)]
        groups = group_by(models, lambda entry: (_setting(entry), entry.protocol.backbone)).values()
        contested = [entry for group in groups if _meets_two_attacks(group) for entry in group]
        if contested:
            tables.append(_table(metric, contested, [entry for entry in its if _baseline_name(entry)]))
    return tables


def _meets_two_attacks(entries: list[Entry]) -> bool:
    attacked = (entry for entry in entries if entry.protocol.attack.kind != NONE)
    groups = group_by(attacked, lambda entry: (entry.protocol.defense, _budget(entry))).values()
    return any(len(group) > 1 for group in groups)


def _table(metric: str, entries: list[Entry], baselines: list[Entry]) -> Table:
    columns = defense_columns(entries)
    table = Table(
        f"{metric_title(metric)} in the worst case over the attacks",
        ["Dataset", "Backbone", "Budget", *columns.values(), EDGE_FREE, MLP, "Ran"],
    )
    names = {
        setting: min((entry.protocol.dataset for entry in its), key=display_order)
        for setting, its in group_by(entries, _setting).items()
    }
    groups = group_by(entries, lambda entry: (_setting(entry), entry.protocol.backbone, _budget(entry)))
    for setting, backbone, (budget, size) in sorted(
        groups, key=lambda key: (display_order(names[key[0]]), display_order(key[1]), key[2][1])
    ):
        group = groups[setting, backbone, (budget, size)]
        beside = [_find_baseline(group[0], name, baselines) for name in (EDGE_FREE, MLP)]
        for remark, row in _by_knowledge(group):
            by_defense = group_by(row, lambda entry: entry.protocol.defense)
            outcome = verdict([*map(_lowest, by_defense.values()), *filter(None, beside)])
            winner = outcome.winner if outcome else None
            figures = [
                _worst(by_defense[name], winner)
                if name in by_defense
                else missing_cell(row[0].protocol, name)
                for name in columns
            ]
            figures += [score_cell(entry, entry is winner) for entry in beside]
            labels = [names[setting], backbone, budget + remark]
            table.rows.append([*(Field(str(label)) for label in labels), *figures, count_runs(row)])
    return table


def _by_knowledge(entries: list[Entry]) -> Iterator[tuple[str, list[Entry]]]:
    """Yield all the attacks, then those that cannot tell the validation nodes from the test nodes.

    A defense that met adaptive attacks of one kind only stands in that row only.
    """
    tried = {entry.protocol.defense for entry in entries if entry.settings.get(_AIM) == "held_out"}
    fair = [entry for entry in entries if entry.settings.get(_AIM) != "test"]
    only_hidden = tried - {entry.protocol.defense for entry in entries if entry.settings.get(_AIM) == "test"}
    if known := [entry for entry in entries if entry.protocol.defense not in only_hidden]:
        yield "", known
    if tried:
        yield ", validation hidden", [entry for entry in fair if entry.protocol.defense in tried]


def _find_baseline(entry: Entry, name: str, baselines: list[Entry]) -> Entry | None:
    peers = [its for its in baselines if _baseline_name(its) == name and _setting(its) == _setting(entry)]
    # Unless features derive from the edges, these score the same at any budget.
    found = [its for its in peers if _budget(its) == _budget(entry)]
    if not entry.forges:
        peers = [its for its in peers if not its.forges]
        found = (
            found or [its for its in peers if its.protocol.attack.kind == NONE] or peers * (name == EDGE_FREE)
        )
    return _lowest(found) if found else None


def _lowest(entries: list[Entry]) -> Entry:
    return min(entries, key=lambda entry: entry.mean)


def _worst(entries: list[Entry], winner: Entry | None) -> Field:
    """Return the lowest score and the number of attacks, as a defense that met fewer looks better."""
    worst = _lowest(entries)
    attack = worst.protocol.attack
    aside = "" if attack.kind == NONE else f"{attack}, {'worst of' if entries[1:] else 'only'} {len(entries)}"
    return score_cell(worst, worst is winner)._replace(aside=aside)
