"""Chooses among the candidates of a sweep's tuned keys, by validation scores alone."""

import json
from collections import defaultdict
from dataclasses import replace
from statistics import fmean
from typing import Any

from lit_guard.reports.measurements import Measurement, default_metric
from lit_guard.reports.protocols import group_by

TUNED = "tuned"


def validation_metric(measurements: list[Measurement]) -> str:
    return default_metric(measurements).replace("test/", "val/", 1)


def mask_tuned(settings: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    """Return the settings with `tuned` for each key's value, also where an attack aims at the model's own defense."""
    aimed_at_own = [
        aimed
        for key in keys
        if key.startswith("model.defense.")
        and settings.get("data.attack.defense") == settings.get("model.defense")
        and settings.get(aimed := key.replace("model.", "data.attack.", 1)) == settings.get(key)
    ]
    masked = [*keys, *aimed_at_own]
    kept = {key: value for key, value in settings.items() if not _is_under(key, masked)}
    return kept | dict.fromkeys(masked, TUNED)


def choose_on_validation(measurements: list[Measurement]) -> tuple[list[Measurement], list[str]]:
    """Return the measurements without the candidates that lost, and notes on any choice that is incomplete.

    Each split chooses for itself, since its test nodes are among the others' validation nodes.
    """
    kept = [its for its in measurements if not its.tuned]
    contests = group_by(
        (its for its in measurements if its.tuned),
        lambda its: _as_key(mask_tuned(its.settings, its.tuned)),
    )
    shortfalls: dict[str, int] = defaultdict(int)
    for contest in contests.values():
        keys, metric = contest[0].tuned, validation_metric(contest)
        finished = group_by(
            (its for its in contest if its.metrics.get(metric)), lambda its: _as_key(its.settings)
        )
        winners = [its for its in contest if its.failure]
        if finished:
            scores = {name: _scores_by_seed(its, metric) for name, its in finished.items()}
            shared = set.intersection(*map(set, scores.values()))
            # A tie goes by the settings, so that the order of the files is of no account.
            best = max(
                sorted(scores), key=lambda name: fmean(scores[name][seed] for seed in shared or scores[name])
            )
            winners = finished[best]
        if len(finished) < max(its.candidates for its in contest):
            shortfalls[f"{', '.join(keys)}: only {len(finished)} of the candidates had a {metric}"] += 1
        for its in winners:
            values = {key: value for key, value in its.settings.items() if _is_under(key, keys)}
            unset = {key: None for key in keys if not any(_is_under(other, [key]) for other in values)}
            kept.append(
                replace(its, settings=mask_tuned(its.settings, keys), chosen=values | unset, tuned=[])
            )
    return kept, [
        f"Warning for the tuning of {text}, in {count} of {len(contests)} choices. Repeat the sweep to finish it."
        for text, count in shortfalls.items()
    ]


def _is_under(key: str, parents: list[str]) -> bool:
    return any(key == parent or key.startswith(f"{parent}.") for parent in parents)


def _as_key(settings: dict[str, Any]) -> str:
    return json.dumps(settings, sort_keys=True)


def _scores_by_seed(measurements: list[Measurement], metric: str) -> dict[int, float]:
    return {
        seed: score
        for its in measurements
        for seed, score in zip(its.seeds, its.metrics[metric], strict=True)
    }
