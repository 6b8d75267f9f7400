"""Names each measurement's protocol: the settings that runs must share to be averaged."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

from lit_guard.reports.measurements import SPLIT_KEYS, Measurement
from lit_guard.reports.variants import Name, Variants

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

NONE, MLP, EDGE_FREE = "none", "MLP", "EdgeFree"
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
        return self.attack.plain + ("" if self.rate is None else f" {self.rate * 100:g}%")

    @property
    def defense_label(self) -> str:
        return "No defense" if self.defense.kind == NONE else str(self.defense)

    @property
    def model_label(self) -> str:
        """The defense, or MLP for that baseline."""
        return MLP if (self.backbone.kind, self.defense.kind) == (MLP, NONE) else self.defense_label

    def __str__(self) -> str:
        defense = "no defense" if self.defense.kind == NONE else self.defense
        return f"{self.backbone} with {defense} on {self.dataset.plain}, {self.threat}"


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
            elif key not in SPLIT_KEYS:
                part, short = _part_of(key)
                self.of[part][key if short in self.of[part] else short] = value
        self.task = ", ".join(filter(None, [measurement.task, "evaluated" * bool(measurement.evaluated)]))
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

    def peers(self, part: str) -> tuple[str, str, str, str]:
        """Return the group within which a part's settings are compared. An attack's is per dataset."""
        kind = "Training" if part == "training" else self.kind(part)
        return part, kind, self.kind("dataset") if part == "attack" else "", self.task * (part != "defense")


_PARTS = ("dataset", "attack", "backbone", "training", "defense")


def name_protocols(measurements: list[Measurement]) -> tuple[list[Protocol], list[str]]:
    """Return each measurement's protocol, and notes on what the names leave out."""
    parts = [_Parts(measurement) for measurement in measurements]
    _drop_shared_defense_settings([its.of["attack"] for its in parts])
    _move_defenses_own_settings(parts)
    variants = {
        peers: Variants((its.of[part] for its in group), in_words=part == "attack")
        for part in _PARTS
        for peers, group in group_by(parts, lambda its, part=part: its.peers(part)).items()  # type: ignore[misc]
    }
    protocols = []
    for its in parts:
        dataset, attack, backbone, training, defense = (
            variants[its.peers(part)].name(its.kind(part), its.of[part]) for part in _PARTS
        )
        attack, backbone = attack.with_remark(its.time), backbone.with_remark(training.remark)
        protocols.append(Protocol(dataset.with_remark(its.task), attack, its.rate, backbone, defense))
    # Like settings can still give other graphs, if a file or an attack's code has changed.
    clean, poisoned = [its.clean_graph for its in measurements], [its.graph for its in measurements]
    splits, named = [its.split for its in measurements], protocols
    protocols = _split_by_graph(protocols, "dataset", clean, [its.dataset for its in protocols], splits)
    shared = ["" if its.adaptive else digest for its, digest in zip(parts, poisoned, strict=True)]
    protocols = _split_by_graph(protocols, "attack", shared, [its[:3] for its in protocols], splits)
    protocols = _split_by_graph(protocols, "attack", poisoned, list(protocols), splits)
    omitted = {f"{kind}: {text}" for (_, kind, *_), its in variants.items() if (text := its.omitted())}
    notes = [f"Where a name does not say otherwise: {'; '.join(sorted(omitted))}."] * bool(omitted)
    if protocols != named:
        notes.append(
            "The same settings gave different graphs, as when a file or an attack's code changes. "
            "Those are numbered as versions, and never averaged."
        )
    return protocols, notes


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
    protocols: list[Protocol], part: str, hashes: list[str], scopes: list[Any], splits: list[str]
) -> list[Protocol]:
    """Mark a part's name with its graph wherever one scope holds several graphs for one split."""
    rows = list(zip(scopes, splits, hashes, strict=True))
    graphs = Counter((scope, split) for scope, split, digest in set(rows) if digest)
    versions: dict[Any, dict[str, int]] = defaultdict(dict)
    marked = list(protocols)
    for index, (scope, split, digest) in enumerate(rows):
        if digest and graphs[scope, split] > 1:
            version = versions[scope].setdefault(digest, len(versions[scope]) + 1)
            name = getattr(marked[index], part).with_remark(f"graph {digest[:6]}", f"version {version}")
            marked[index] = marked[index]._replace(**{part: name})
    return marked
