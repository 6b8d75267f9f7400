"""What a report needs of one experiment, with nothing that ties it to a machine."""

import hashlib
import math
from dataclasses import dataclass, field
from itertools import chain
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

from lit_guard.experiment.settings import bearing_on_scores

_SEED_KEYS = ("runs", "seed_everything")
_HASH_DIGITS = 12


@dataclass(frozen=True)
class Measurement:
    """One experiment.

    Attributes:
        settings: The keys of its flat config that bear on the scores, without the null ones.
        seeds: The seeds that finished.
        metrics: Each metric's value for each seed.
        clean_graph: A hash of the graph before the attack.
        graph: A hash of the poisoned graph, or of those of all targets.
        targets: For each target, a 1 for each seed that got it right and a 0 for the others.
        histograms: Counts of the defense coefficients of real and of forged edges.
        failure: Why it did not finish, if a sweep recorded that.
        warnings: What was doubtful about its runs.
    """

    settings: dict[str, Any]
    seeds: list[int] = field(default_factory=list)
    metrics: dict[str, list[float]] = field(default_factory=dict)
    clean_graph: str = ""
    graph: str = ""
    targets: dict[str, str] = field(default_factory=dict)
    histograms: dict[str, list[int]] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    failure: str = ""
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        """Check the fields' types, which a damaged file may get wrong."""
        texts = [self.clean_graph, self.graph, self.failure, *self.versions.values(), *self.warnings]
        texts += [self.settings["data"], self.settings["model.backbone"]]
        texts += [self.settings.get(key, "") for key in ("data.attack", "model.defense")]
        numbers = chain(*self.metrics.values(), *self.histograms.values())
        if not (
            isinstance(self.warnings, list)
            and all(isinstance(text, str) for text in texts)
            and all(isinstance(seed, int) for seed in self.seeds)
            and all(len(row) == len(self.seeds) for row in (*self.metrics.values(), *self.targets.values()))
            and not any(row.strip("01") for row in self.targets.values())
            and all(isinstance(number, int | float) and math.isfinite(number) for number in numbers)
        ):
            raise ValueError("a value is of the wrong kind or length")


def from_result(result: dict[str, Any]) -> Measurement:
    seeds, targets = result["seeds"], result.get("targets", [])
    graphs = [(target["task"], target["id"], target["hash"]) for target in targets]
    graphs += [task["hash"] for task in result.get("tasks", {}).values()]
    return Measurement(
        settings=_settings(result["config"]),
        seeds=seeds,
        # A metric that some seed lacks cannot be paired with the seeds.
        metrics={
            name: its["runs"] for name, its in result["metrics"].items() if len(its["runs"]) == len(seeds)
        },
        clean_graph=result["graph"]["clean_hash"][:_HASH_DIGITS],
        graph=hashlib.sha256(repr([result["graph"]["hash"], *graphs]).encode()).hexdigest()[:_HASH_DIGITS],
        targets={
            f"{target['task']}/{target['id']}".removeprefix("/"): "".join(
                str(int(margin > 0)) for margin in target["margin_after"]
            )
            for target in targets
        },
        histograms={
            name: counts
            for name, counts in result.get("histograms", {}).items()
            if name.endswith(("/real", "/forged"))
        },
        versions={name: version for name, version in result.get("versions", {}).items() if version},
        warnings=result.get("warnings") or [],
    )


def from_failure(config: dict[str, Any], cause: str) -> Measurement:
    return Measurement(_settings(config), failure=cause)


def _settings(config: dict[str, Any]) -> dict[str, Any]:
    settings = bearing_on_scores(config)
    return {key: _strip_path(key, value) for key, value in settings.items() if key not in _SEED_KEYS}


def _strip_path(key: str, value: Any) -> Any:
    """Reduce a path to its file name, plus a hash unless it is a graph, which has its own."""
    for kind in (PurePosixPath, PureWindowsPath):
        if isinstance(value, str) and kind(value).is_absolute():
            mark = "" if key.startswith("data.") else f"#{hashlib.sha256(value.encode()).hexdigest()[:4]}"
            return kind(value).name + mark
    return value
