"""Each defense's lowest score over the attacks of one budget, beside the models that use no edges."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from lit_guard.reports.comparisons import defense_columns, main_entries, missing_cell
from lit_guard.reports.entries import Entry, pool_splits
from lit_guard.reports.layout import NOT_RUN, Field, Table, count_runs, metric_title, score_cell
from lit_guard.reports.measurements import SPLIT_KEYS
from lit_guard.reports.protocols import EDGE_FREE, MLP, NONE, display_order, group_by
from lit_guard.reports.variants import Name, format_settings
from lit_guard.reports.verdicts import verdict

WORST = "the worst attack"
_AIM = "data.attack.aim"
_LIMITS = ("flips_a_node", "node_share", "num_nodes", "degree", "perturb")


class WorstCase(NamedTuple):
    """One model at one budget: each defense's lowest score, and the baselines that use no edges."""

    budget: str
    defenses: list[Entry]
    baselines: list[Entry]

    @property
    def entries(self) -> list[Entry]:
        return [*self.defenses, *self.baselines]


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
    return "each attack's own budget", 1


def _setting(entry: Entry) -> tuple[Any, ...]:
    """Return a key shared by comparable attacks: the same clean graph, metric and targets."""
    data = {
        key: value
        for key, value in entry.settings.items()
        if key.partition(".")[0] == "data" and key not in SPLIT_KEYS and not key.startswith("data.attack")
    }
    return (
        repr(sorted(data.items())),
        entry.evaluated,
        entry.clean_graph,
        entry.metric,
        frozenset(entry.targets),
    )


def _baseline_name(entry: Entry) -> str | None:
    if entry.protocol.defense.kind == EDGE_FREE:
        return EDGE_FREE
    return MLP if entry.protocol.backbone.kind == MLP else None


def find_worst_cases(entries: list[Entry]) -> list[WorstCase]:
    """Return the worst cases of each model that met two attacks of one budget.

    The lowest score is taken on each split, over the attacks and their draws, and then the splits are pooled.
    """
    ran = [split for entry in main_entries(entries) for split in entry.splits if split.scores]
    baselines = [entry for entry in ran if _baseline_name(entry)]
    models = (entry for entry in ran if not _baseline_name(entry))
    rows = defaultdict(list)
    for (setting, backbone), own in group_by(
        models, lambda its: (_setting(its), its.protocol.backbone)
    ).items():
        if not _meets_two_attacks(own):
            continue
        dataset = min((entry.protocol.dataset for entry in own), key=display_order)
        for (budget, size), group in group_by(own, _budget).items():
            beside = [its for name in (EDGE_FREE, MLP) if (its := _find_baseline(group[0], name, baselines))]
            for remark, row in _by_knowledge(group):
                key = dataset, backbone, size, budget + remark, row[0].metric, len(row[0].targets)
                rows[key].append((repr(setting), row, beside))
    order = sorted(rows, key=lambda key: (display_order(key[0]), display_order(key[1]), key[2]))
    return [_pool(key[3], rows[key]) for key in order]


def _pool(budget: str, splits: list[tuple[str, list[Entry], list[Entry]]]) -> WorstCase:
    first = splits[0][1][0].protocol
    # What is left of the budget's label without the rate tells one curve from another.
    threat = budget if first.rate is None else budget.replace(f"{first.rate * 100:g}%", "", 1)
    threat = threat.replace(": ,", ",").strip(":, ")
    attack = first.attack if first.attack.kind == NONE else Name(WORST, threat)
    defenses, baselines = defaultdict(list), defaultdict(list)
    for split, row, beside in splits:
        for name, attacks in group_by(row, lambda entry: entry.protocol.defense).items():
            defenses[name].append((replace(_lowest(attacks), split=split), len(attacks)))
        for entry in beside:
            baselines[_baseline_name(entry)].append(replace(entry, split=split))

    def pool(lowest: list[Entry], caused_by: str = "") -> Entry:
        protocol = lowest[0].protocol._replace(dataset=first.dataset, attack=attack, rate=first.rate)
        return replace(pool_splits(lowest), protocol=protocol, paper=None, caused_by=caused_by)

    return WorstCase(
        budget,
        [pool([entry for entry, _ in its], _name_cause(its)) for its in defenses.values()],
        [pool(its) for its in baselines.values()],
    )


def _name_cause(lowest: list[tuple[Entry, int]]) -> str:
    """Return the worst attack and the number of attacks, as a defense that met fewer looks better."""
    attacks = [entry.protocol.attack for entry, _ in lowest]
    if attacks[0].kind == NONE:
        return ""
    fewest = min(count for _, count in lowest)
    names = " or ".join(dict.fromkeys(attack.plain for attack in attacks))
    return f"{names}, {'worst of' if fewest > 1 else 'only'} {fewest}"


def worst_cases(entries: list[Entry]) -> list[Table]:
    """Return a table of the worst cases for each metric."""
    by_metric = group_by(find_worst_cases(entries), lambda case: case.defenses[0].metric)
    return [_table(metric, cases) for metric, cases in by_metric.items()]


def _meets_two_attacks(entries: list[Entry]) -> bool:
    attacked = (entry for entry in entries if entry.protocol.attack.kind != NONE)
    groups = group_by(attacked, lambda entry: (entry.protocol.defense, _budget(entry))).values()
    return any(len({entry.protocol.attack for entry in group}) > 1 for group in groups)


def _table(metric: str, cases: list[WorstCase]) -> Table:
    columns = defense_columns([entry for case in cases for entry in case.defenses])
    table = Table(
        f"{metric_title(metric)} in the worst case over the attacks",
        ["Dataset", "Backbone", "Budget", *columns.values(), EDGE_FREE, MLP, "Ran"],
        scores=range(3, 5 + len(columns)),
    )
    for case in cases:
        protocol, outcome = case.defenses[0].protocol, verdict(case.entries)
        winner = outcome.winner if outcome else None
        present = {entry.protocol.defense: score_cell(entry, entry is winner) for entry in case.defenses}
        beside = {_baseline_name(entry): score_cell(entry, entry is winner) for entry in case.baselines}
        figures = [present.get(name) or missing_cell(protocol, name) for name in columns]
        figures += [beside.get(name, NOT_RUN) for name in (EDGE_FREE, MLP)]
        labels = map(Field, [protocol.dataset.plain, str(protocol.backbone), case.budget])
        table.rows.append([*labels, *figures, count_runs(case.defenses)])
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
