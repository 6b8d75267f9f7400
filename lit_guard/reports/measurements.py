"""What a report needs of one experiment, with nothing that ties it to a machine."""

import hashlib
import math
from dataclasses import dataclass, field
from itertools import chain
from pathlib import PurePosixPath, PureWindowsPath
from statistics import fmean
from typing import Any

from lit_guard.experiment.results import headline_metric
from lit_guard.experiment.settings import bearing_on_scores

TEST, TARGET = "test/accuracy", "target/accuracy"
#: Experiments that differ only in these are repetitions of one another.
SPLIT_KEYS = ("data.seed", "data.split_index")
#: The paper gives these by accuracy, whatever the classes' shares.
_PAPERS_DATASETS = ("DiseasePathways", "Houses")
_MAJORITY = 0.75
_USUAL_TASK = "node classification"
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
        task: The kind of task, unless it is node classification.
        tuned: The keys of which it is one candidate, if a sweep tunes any.
        candidates: The number of candidates that the sweep planned for those keys.
        chosen: The tuned keys' values, once it has been chosen.
        evaluated: If it comes from `evaluate`, the metric that the attacks lowered.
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
    task: str = ""
    tuned: list[str] = field(default_factory=list)
    candidates: int = 0
    chosen: dict[str, Any] = field(default_factory=dict)
    evaluated: str = ""

    def __post_init__(self) -> None:
        """Check the fields' types, which a damaged file may get wrong."""
        texts = [self.clean_graph, self.graph, self.failure, *self.versions.values(), *self.warnings]
        texts += [
            self.task,
            self.evaluated,
            *self.tuned,
            self.settings["data"],
            self.settings["model.backbone"],
        ]
        texts += [self.settings.get(key, "") for key in ("data.attack", "model.defense")]
        numbers = chain(*self.metrics.values(), *self.histograms.values())
        if not (
            isinstance(self.warnings, list)
            and isinstance(self.tuned, list)
            and isinstance(self.candidates, int)
            and isinstance(self.chosen, dict)
            and all(isinstance(text, str) for text in texts)
            and all(isinstance(seed, int) for seed in self.seeds)
            and all(len(row) == len(self.seeds) for row in (*self.metrics.values(), *self.targets.values()))
            and not any(row.strip("01") for row in self.targets.values())
            and all(isinstance(number, int | float) and math.isfinite(number) for number in numbers)
        ):
            raise ValueError("a value is of the wrong kind or length")

    @property
    def split(self) -> str:
        """The settings that chose its split and its attack's draws."""
        return "/".join(str(self.settings.get(key, 0)) for key in SPLIT_KEYS)


def default_metric(measurements: list[Measurement]) -> str:
    """Return one dataset's headline metric; but where a class dominates, one that it cannot win alone."""
    names = {name for its in measurements for name in its.metrics}
    shares = [share for its in measurements for share in its.metrics.get("test/majority_share", [])]
    is_papers = measurements[0].settings["data"].rpartition(".")[2] in _PAPERS_DATASETS
    if not is_papers and fmean(shares or [0]) >= _MAJORITY:
        return next((name for name in ("test/roc_auc", "test/macro_f1") if name in names), TEST)
    return headline_metric(names, targeted=False)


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
        task=_unusual_task(result.get("kind", "")),
    )


def from_evaluation(content: dict[str, Any]) -> list[Measurement]:
    """Return a measurement for the clean graph of an `evaluation.json`, and one for each attack and rate."""
    subject = content["subject"]
    settings = {"data": subject["dataset"], "model.backbone": subject["backbone"]}
    settings |= {"model.defense": subject["defense"]} if subject["defense"] else {}
    threat = {f"data.attack.{key}": its for key, its in subject["threat"].items() if its is not None}

    def measure(row: dict[str, Any], attack: dict[str, Any]) -> Measurement:
        return Measurement(
            settings | attack,
            seeds=[0],
            metrics={f"test/{name}": [row[name]] for name in content["clean"]},
            clean_graph=subject["graph"][:_HASH_DIGITS],
            warnings=[] if attack else content["warnings"],
            task=_unusual_task(subject["kind"]),
            evaluated=f"test/{content['metric']}",
        )

    threat["data.attack_time"] = "evasion"
    return [measure(content["clean"], {})] + [
        measure(row, threat | {"data.attack": row["attack"], "data.attack.rate": row["rate"]})
        for row in content["attacks"]
    ]


def _unusual_task(kind: str) -> str:
    return "" if kind == _USUAL_TASK else kind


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
