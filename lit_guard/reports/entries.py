"""Pools the seeds of measurements that share a protocol, and keeps all others apart."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple, TypeVar

from lit_guard.errors import LitGuardError, nearest
from lit_guard.experiment.results import headline_metric
from lit_guard.reports.measurements import Measurement
from lit_guard.reports.statistics import Estimate, over_seeds, over_targets
from lit_guard.reports.variants import Name, Variants

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

NONE, MLP, EDGE_FREE = "none", "MLP", "EdgeFree"
TEST, TARGET = "test/accuracy", "target/accuracy"
#: The paper gives these by accuracy, whatever the classes' shares.
_PAPERS_DATASETS = ("DiseasePathways", "Houses")
_MAJORITY = 0.75
_USUAL_ORDER = (
    *(NONE, "Cora", "Citeseer", "GCN", "GAT", "GIN", "JKNet", "GraphSAINT", "GraphSAGE"),
    *("Jaccard", "SVD", "RobustGCN", "SoftMedian", "GRAND", "RUNG"),
    *("GNNGuard", "RepairGuard", "AnchorGuard", "AutoGuard", EDGE_FREE),
)


def group_by(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def display_order(name: Name) -> tuple[Any, ...]:
    place = _USUAL_ORDER.index(name.kind) if name.kind in _USUAL_ORDER else len(_USUAL_ORDER)
    # By length first, so that rank=5 comes before rank=10.
    return name.kind == MLP, place, name.kind, len(name.remark), name.remark


class Protocol(NamedTuple):
    """The settings that runs must share to be averaged. The backbone's remark covers the training too."""

    dataset: Name
    attack: Name
    rate: float | None
    backbone: Name
    defense: Name

    def order(self) -> tuple[Any, ...]:
        names = (self.dataset, self.attack, self.backbone, self.defense)
        dataset, attack, backbone, defense = map(display_order, names)
        return dataset, attack, self.rate or 0, backbone, defense

    @property
    def threat(self) -> str:
        if self.attack.kind == NONE:
            return "clean"
        return f"{self.attack} {self.rate * 100:g}%" if self.rate is not None else str(self.attack)

    @property
    def defense_label(self) -> str:
        return "No defense" if self.defense.kind == NONE else str(self.defense)

    def __str__(self) -> str:
        defense = "no defense" if self.defense.kind == NONE else self.defense
        return f"{self.backbone} with {defense} on {self.dataset}, {self.threat}"


@dataclass
class Entry:
    """One figure of a report. `targets` holds each target's outcome by seed, if the metric is their accuracy.

    `means` holds every metric's mean, and `clean_graph` a hash of the graph before the attack.
    """

    protocol: Protocol
    settings: dict[str, Any]
    metric: str
    scores: dict[int, float] = field(default_factory=dict)
    targets: dict[str, dict[int, int]] = field(default_factory=dict)
    histograms: dict[str, list[int]] = field(default_factory=dict)
    failure: str = ""
    paper: float | None = None
    means: dict[str, float] = field(default_factory=dict)
    clean_graph: str = ""

    @property
    def forges(self) -> str:
        """What the attack forges besides edges: "features", "nodes", "labels" or nothing."""
        kind = self.protocol.attack.kind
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


def _part_of(key: str) -> tuple[str, str]:
    """Return the part (dataset, attack, defense or training) that a setting belongs to, and its short key."""
    for part, slot in (("attack", "data.attack"), ("dataset", "data"), ("defense", "model.defense")):
        if key == slot or key.startswith(f"{slot}."):
            return part, key.removeprefix(slot).removeprefix(".") or "class"
    return "training", key.removeprefix("model.").removeprefix("trainer.").removeprefix("backbone_args.")


class _Parts:
    """A measurement's settings, grouped by part."""

    def __init__(self, measurement: Measurement) -> None:
        self.of: dict[str, dict[str, Any]] = defaultdict(dict)
        for key, value in measurement.settings.items():
            if key == "model.backbone":
                self.of["backbone"]["class"] = value
            else:
                part, short = _part_of(key)
                self.of[part][key if short in self.of[part] else short] = value
        attack = self.of["attack"]
        rate = attack.pop("rate") if isinstance(attack.get("rate"), int | float) else None
        # An exact number of flips overrides the rate.
        self.rate: float | None = None if attack.keys() & {"num_flips", "num_nodes"} else rate
        # Evasion is always said, and with the attack's name.
        self.time = self.of["dataset"].pop("attack_time", "") if attack else ""
        # An attack that aims at each model's own defense is one attack, though its graphs differ.
        own = {f"defense.{key}".removesuffix(".class"): value for key, value in self.of["defense"].items()}
        aimed_at = {key: value for key, value in attack.items() if key.partition(".")[0] == "defense"}
        self.adaptive = bool(own) and own == aimed_at
        if self.adaptive:
            self.of["attack"] = {key: value for key, value in attack.items() if key not in own}
        elif own and not aimed_at and self.kind("attack").startswith(("Adaptive", "MetaPGD")):
            attack["defense"] = NONE

    def kind(self, part: str) -> str:
        return self.of[part].get("class", NONE).rpartition(".")[2]

    def peers(self, part: str) -> tuple[str, str, str]:
        """Return the group within which a part's settings are compared. An attack's is per dataset."""
        kind = "Training" if part == "training" else self.kind(part)
        return part, kind, self.kind("dataset") if part == "attack" else ""


_PARTS = ("dataset", "attack", "backbone", "training", "defense")


def _protocols(measurements: list[Measurement]) -> tuple[list[Protocol], list[str]]:
    parts = [_Parts(measurement) for measurement in measurements]
    _drop_shared_defense_settings([its.of["attack"] for its in parts])
    _move_defenses_own_settings(parts)
    variants = {
        peers: Variants(its.of[part] for its in group)
        for part in _PARTS
        for peers, group in group_by(parts, lambda its, part=part: its.peers(part)).items()  # type: ignore[misc]
    }
    protocols = []
    for its in parts:
        dataset, attack, backbone, training, defense = (
            Name(its.kind(part), variants[its.peers(part)].remark(its.of[part])) for part in _PARTS
        )
        attack, backbone = attack.with_remark(its.time), backbone.with_remark(training.remark)
        protocols.append(Protocol(dataset, attack, its.rate, backbone, defense))
    # Like settings can still give other graphs, if a file or an attack's code has changed.
    clean, poisoned = [its.clean_graph for its in measurements], [its.graph for its in measurements]
    protocols = _split_by_graph(protocols, "dataset", clean, [its.dataset for its in protocols])
    shared = ["" if its.adaptive else digest for its, digest in zip(parts, poisoned, strict=True)]
    protocols = _split_by_graph(protocols, "attack", shared, [its[:3] for its in protocols])
    protocols = _split_by_graph(protocols, "attack", poisoned, list(protocols))
    omitted = {f"{kind}: {text}" for (_, kind, _), its in variants.items() if (text := its.omitted())}
    note = f"Where a name does not say otherwise: {'; '.join(sorted(omitted))}."
    return protocols, [note] if omitted else []


def _move_defenses_own_settings(parts: list[_Parts]) -> None:
    """A baseline that trained with its authors' settings stands in the row of those that trained as usual."""
    if all(its.of["training"] == parts[0].of["training"] for its in parts):
        return
    from lit_guard import defenses  # it loads torch

    defaults = [getattr(getattr(defenses, its.kind("defense"), None), "model_defaults", {}) for its in parts]
    usual = [its.of["training"] for its, own in zip(parts, defaults, strict=True) if not own]
    for its, own in zip(parts, defaults, strict=True):
        training = its.of["training"]
        if own and training not in usual and own.items() <= training.items():
            its.of["training"] = next((other for other in usual if other | dict(own) == training), training)


def _drop_shared_defense_settings(attacks: list[dict[str, Any]]) -> None:
    """Drop the settings of the attacked defense that all attacks on its class share."""
    for group in group_by(attacks, lambda attack: attack.get("defense")).values():
        for key in [key for key in group[0] if key.startswith("defense.")]:
            if all(attack.get(key) == group[0][key] for attack in group):
                for attack in group:
                    del attack[key]


def _split_by_graph(
    protocols: list[Protocol], part: str, hashes: list[str], scopes: list[Any]
) -> list[Protocol]:
    """Add the hash to a part's name wherever one scope holds several graphs."""
    graphs = Counter(scope for scope, digest in set(zip(scopes, hashes, strict=True)) if digest)
    return [
        protocol._replace(**{part: getattr(protocol, part).with_remark(f"graph {digest[:6]}")})
        if digest and graphs[scope] > 1
        else protocol
        for protocol, digest, scope in zip(protocols, hashes, scopes, strict=True)
    ]


def pool_seeds(measurements: list[Measurement], metric: str | None = None) -> tuple[list[Entry], list[str]]:
    """Return an entry for each protocol, and notes for the reader. By default the metric is the attack's own."""
    known = {name for measurement in measurements for name in measurement.metrics}
    if metric is not None and metric not in known:
        raise LitGuardError(f"--metric: no result has {metric}. {nearest(metric, known)}")
    protocols, notes = _protocols(measurements)
    entries, warned = [], defaultdict(list)
    for protocol, pairs in group_by(zip(protocols, measurements, strict=True), lambda pair: pair[0]).items():
        # The one with the most seeds first: it gives the histograms.
        group = sorted((measurement for _, measurement in pairs), key=lambda its: -len(its.seeds))
        targeted = group[0].targets or "data.attack.num_targets" in group[0].settings
        entry = Entry(
            protocol, group[0].settings, metric or (TARGET if targeted else _default_metric(group[0]))
        )
        entry.histograms, entry.clean_graph = group[0].histograms, group[0].clean_graph
        entry.means = {name: fmean(runs) for name, runs in group[0].metrics.items() if runs}
        for warning in dict.fromkeys(warning for measurement in group for warning in measurement.warnings):
            warned[warning].append(str(protocol))
        if conflicts := sorted({seed for measurement in group for seed in _add(entry, measurement)}):
            notes.append(
                f"{protocol}: seed {conflicts[0]} stands twice with different scores. One is counted."
            )
        if entry.failure:
            notes.append(f"{protocol} failed: {entry.failure}")
        if entry.scores or entry.failure:
            entries.append(entry)
    notes += [f"Warning for {'; '.join(names)}: {warning}" for warning, names in warned.items()]
    releases = sorted({its.versions["lit-guard"] for its in measurements if "lit-guard" in its.versions})
    if len(releases) > 1:
        notes.append(f"These results come from different releases of lit-guard: {', '.join(releases)}.")
    return sorted(entries, key=lambda entry: entry.protocol.order()), notes


def _default_metric(measurement: Measurement) -> str:
    """Return the headline metric; but where one class dominates, one that it cannot win alone."""
    metrics = measurement.metrics
    is_papers = measurement.settings["data"].rpartition(".")[2] in _PAPERS_DATASETS
    if not is_papers and fmean(metrics.get("test/majority_share") or [0]) >= _MAJORITY:
        return next((name for name in ("test/roc_auc", "test/macro_f1") if name in metrics), TEST)
    return headline_metric(metrics, targeted=False)


def _add(entry: Entry, measurement: Measurement) -> list[int]:
    """Add a measurement's seeds to an entry. Return those that it already has with another score."""
    entry.failure = entry.failure or measurement.failure
    conflicts = []
    for index, score in enumerate(measurement.metrics.get(entry.metric, [])):
        seed = measurement.seeds[index]
        if abs(entry.scores.setdefault(seed, score) - score) > 1e-5:
            conflicts.append(seed)
        if entry.metric == TARGET:
            for target, outcomes in measurement.targets.items():
                entry.targets.setdefault(target, {}).setdefault(seed, int(outcomes[index]))
    return conflicts
