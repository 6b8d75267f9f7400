"""Puts a report's figures to the checks on attacks, model by model and threat by threat."""

from typing import Any

from lit_guard.experiment.attack_checks import Outcome, check_attacks, family_of, noise_of
from lit_guard.reports.entries import Entry
from lit_guard.reports.protocols import NONE, group_by

_THREAT_KEYS = ("knows_labels", "target_class", "max_degree_share", "aim")


def attack_warnings(entries: list[Entry]) -> list[str]:
    """Return the doubts that only several experiments together can raise. Each brings its own as well."""
    found = []
    # Split by split, as means over other splits are no rivals. An evaluation has run the checks itself.
    splits = [split for entry in entries for split in entry.splits if not entry.evaluated]
    scored = [entry for entry in splits if entry.scores and not entry.targets and not entry.forges]
    for (dataset, backbone, defense, metric, _), own in group_by(scored, _model).items():
        clean = next((entry for entry in own if entry.protocol.attack.kind == NONE), None)
        attacked = [entry for entry in own if entry.protocol.rate and entry.protocol.attack.kind != NONE]
        noise = max(noise_of(float("inf")), *(_half_width(entry) for entry in own))
        # Accuracy says little where one class is rare.
        for name in dict.fromkeys((metric, "test/roc_auc")) if _is_a_score(metric) else ():
            for rivals in group_by((entry for entry in attacked if name in entry.means), _threat).values():
                outcomes = [_outcome(entry, name) for entry in rivals]
                model = (
                    f"{backbone} with {'no defense' if defense.kind == NONE else defense} on {dataset.plain}"
                )
                warnings = check_attacks(outcomes, clean.means.get(name) if clean else None, name, noise)
                found += [f"Warning for {model}: {warning}" for warning in warnings]
    return list(dict.fromkeys(found))


def _model(entry: Entry) -> tuple[Any, ...]:
    return entry.protocol.dataset, entry.protocol.backbone, entry.protocol.defense, entry.metric, entry.split


def _threat(entry: Entry) -> tuple[Any, ...]:
    """Attacks at another time, or with other knowledge or limits, are no rivals."""
    options = [entry.settings.get(f"data.attack.{key}") for key in _THREAT_KEYS]
    return entry.settings.get("data.attack_time"), *(
        None if its in (False, "test") else its for its in options
    )


def _is_a_score(metric: str) -> bool:
    return metric.startswith("test/") and metric.endswith(("accuracy", "f1", "roc_auc", "precision"))


def _half_width(entry: Entry) -> float:
    """Half the range of the seeds' scores."""
    return (max(entry.scores.values()) - min(entry.scores.values())) / 2


def _outcome(entry: Entry, metric: str) -> Outcome:
    attack, settings = entry.protocol.attack, entry.settings
    family = family_of(attack.kind, settings.get("data.attack.defense") == settings.get("model.defense"))
    return Outcome(
        attack.plain,
        entry.mean if metric == entry.metric else entry.means[metric],
        entry.protocol.rate,
        family,
    )
