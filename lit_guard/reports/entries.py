"""Pools the seeds and splits of measurements that share a protocol, and keeps all others apart."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from statistics import fmean, pstdev
from typing import Any

from lit_guard.errors import LitGuardError, nearest
from lit_guard.reports.measurements import TARGET, Measurement, default_metric
from lit_guard.reports.protocols import Protocol, group_by, name_protocols
from lit_guard.reports.statistics import Estimate, over_seeds, over_targets
from lit_guard.reports.tuning import choose_on_validation

_SAME_SCORE = 1e-5


@dataclass
class Entry:
    """One figure of a report.

    Attributes:
        scores: The score of each seed; or, where several splits are pooled, the mean of each split.
        targets: Each target's outcome by seed, if the metric is their accuracy on one split.
        means: Every metric's mean.
        clean_graph: A hash of the graph before the attack.
        graph: A hash of the graph after it.
        split: The settings that chose the split.
        parts: An entry for each split, where several are pooled.
        chosen: The values of the tuned keys on this split.
        caused_by: In a worst case, the attack with the lowest score.
        evaluated: Whether it comes from `evaluate`.
    """

    protocol: Protocol
    settings: dict[str, Any]
    metric: str
    scores: dict[int | str, float] = field(default_factory=dict)
    targets: dict[str, dict[int | str, int]] = field(default_factory=dict)
    histograms: dict[str, list[int]] = field(default_factory=dict)
    failure: str = ""
    paper: float | None = None
    means: dict[str, float] = field(default_factory=dict)
    clean_graph: str = ""
    graph: str = ""
    split: str = ""
    parts: list["Entry"] = field(default_factory=list)
    chosen: dict[str, Any] = field(default_factory=dict)
    caused_by: str = ""
    evaluated: bool = False

    @property
    def forges(self) -> str:
        """What the attack forges besides edges: "features", "nodes", "labels" or nothing."""
        kind = self.settings.get("data.attack", "").rpartition(".")[2]
        if kind.endswith("NodeInjection"):
            return "nodes"
        if kind == "LabelFlip":
            return "labels"
        in_nettack = self.settings.get("data.attack.perturb", "edges") != "edges"
        return "features" if kind == "FeatureAttack" or in_nettack else ""

    @property
    def mean(self) -> float:
        return fmean(self.scores.values())

    @property
    def estimate(self) -> Estimate:
        if self.targets:
            return over_targets(self.mean, len(self.targets))
        return over_seeds([*self.scores.values()])

    @property
    def splits(self) -> list["Entry"]:
        """An entry for each split."""
        return self.parts or [self]

    @property
    def runs(self) -> list[float]:
        return [score for split in self.splits for score in split.scores.values()]

    @property
    def std(self) -> float:
        """The standard deviation of the runs on all splits."""
        return pstdev(self.runs)


def pool_splits(splits: list[Entry]) -> Entry:
    """Return one entry for those of several splits. Each split counts once, whatever its number of runs."""
    ran = [split for split in splits if split.scores]
    failure = next((split.failure for split in splits if split.failure), "")
    if len(ran) < 2:
        return replace((ran or splits)[0], failure=failure)
    names = [name for name in ran[0].means if all(name in split.means for split in ran)]
    return replace(
        ran[0],
        scores={split.split: split.mean for split in ran},
        means={name: fmean(split.means[name] for split in ran) for name in names},
        targets={},
        failure=failure,
        parts=ran,
    )


def pool_seeds(measurements: list[Measurement], metric: str | None = None) -> tuple[list[Entry], list[str]]:
    """Return an entry for each protocol, and notes for the reader. By default the metric is the attack's own."""
    known = {name for measurement in measurements for name in measurement.metrics}
    if metric is not None and metric not in known:
        raise LitGuardError(f"--metric: no result has {metric}. {nearest(metric, known)}")
    measurements, notes = choose_on_validation(_with_tasks_of_failures(measurements))
    protocols, omissions = name_protocols(measurements)
    notes += omissions
    named = list(zip(protocols, measurements, strict=True))
    # One metric for a dataset, even if its splits differ in their classes' shares.
    usual = {
        dataset: default_metric([measurement for _, measurement in pairs])
        for dataset, pairs in group_by(named, lambda pair: pair[0].dataset).items()
    }
    entries, warned = [], defaultdict(list)
    for protocol, pairs in group_by(named, lambda pair: pair[0]).items():
        # The one with the most seeds first: it gives the histograms.
        group = sorted((measurement for _, measurement in pairs), key=lambda its: -len(its.seeds))
        targeted = group[0].targets or "data.attack.num_targets" in group[0].settings
        scored_by = metric or group[0].evaluated or (TARGET if targeted else usual[protocol.dataset])
        for warning in dict.fromkeys(warning for measurement in group for warning in measurement.warnings):
            warned[warning].append(str(protocol))
        splits: list[Entry] = []
        by_split = group_by(group, lambda its: its.split)
        for name in sorted(by_split, key=lambda name: (len(name), name)):
            split = _pool_one_split(protocol, scored_by, by_split[name], notes)
            if not any(_repeats(split, other) for other in splits):
                splits.append(split)
        entry = pool_splits(splits)
        if entry.failure:
            notes.append(f"{protocol} failed: {entry.failure}")
        if entry.scores or entry.failure:
            entries.append(entry)
    notes += [f"Warning for {_list_some(names)}: {warning}" for warning, names in warned.items()]
    releases = sorted({its.versions["lit-guard"] for its in measurements if "lit-guard" in its.versions})
    if len(releases) > 1:
        notes.append(f"These results come from different releases of lit-guard: {', '.join(releases)}.")
    return sorted(entries, key=lambda entry: entry.protocol.order()), notes


def _list_some(names: list[str], most: int = 6) -> str:
    return "; ".join(names[:most]) + f"; and {len(names) - most} more" * (len(names) > most)


def _with_tasks_of_failures(measurements: list[Measurement]) -> list[Measurement]:
    """Give each failure, which records no kind of task, that of a result with its dataset and model class."""

    def subject(its: Measurement) -> str:
        return repr([its.settings.get(key) for key in ("data", "data.path", "model")])

    tasks = {subject(its): its.task for its in measurements if not (its.failure or its.evaluated)}
    return [replace(its, task=tasks.get(subject(its), "")) if its.failure else its for its in measurements]


def _repeats(split: Entry, other: Entry) -> bool:
    """Return whether another `data.seed` changed nothing, as on a clean graph with a split of its own."""
    return (
        bool(split.scores)
        and (split.clean_graph, split.graph) == (other.clean_graph, other.graph)
        and all(abs(other.scores.get(seed, -1) - its) <= _SAME_SCORE for seed, its in split.scores.items())
    )


def _pool_one_split(protocol: Protocol, metric: str, group: list[Measurement], notes: list[str]) -> Entry:
    first = group[0]
    entry = Entry(
        protocol,
        first.settings,
        metric,
        histograms=first.histograms,
        means={name: fmean(runs) for name, runs in first.metrics.items() if runs},
        clean_graph=first.clean_graph,
        graph=first.graph,
        split=first.split,
        chosen=first.chosen,
        evaluated=bool(first.evaluated),
    )
    if conflicts := sorted({seed for measurement in group for seed in _add(entry, measurement)}):
        notes.append(f"{protocol}: seed {conflicts[0]} stands twice with different scores. One is counted.")
    return entry


def _add(entry: Entry, measurement: Measurement) -> list[int]:
    """Add a measurement's seeds to an entry. Return those that it already has with another score."""
    entry.failure = entry.failure or measurement.failure
    conflicts = []
    for index, score in enumerate(measurement.metrics.get(entry.metric, [])):
        seed = measurement.seeds[index]
        if abs(entry.scores.setdefault(seed, score) - score) > _SAME_SCORE:
            conflicts.append(seed)
        if entry.metric == TARGET:
            for target, outcomes in measurement.targets.items():
                entry.targets.setdefault(target, {}).setdefault(seed, int(outcomes[index]))
    return conflicts
