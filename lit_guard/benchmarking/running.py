"""Runs one defense through the suite, a folder for each case."""

import re
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import Any

from lit_guard._utils.console import say, silence
from lit_guard._utils.files import read_versioned, write_json
from lit_guard._utils.identity import find_foreign, identify
from lit_guard._utils.isolation import isolate_state
from lit_guard.attacks.evasion.base import NodeThreat
from lit_guard.benchmarking import suite
from lit_guard.benchmarking.benchmark import Benchmark
from lit_guard.config.layers import Config, merge_arguments, merge_layers
from lit_guard.config.models import choose_subject
from lit_guard.config.resolving import build
from lit_guard.errors import LitGuardError
from lit_guard.evaluation.job import Settings, run_evaluation
from lit_guard.experiment.attack_checks import Outcome, check_attacks
from lit_guard.experiment.folder import RunFolder
from lit_guard.experiment.freshness import Freshness
from lit_guard.experiment.plan import Experiment, Job
from lit_guard.experiment.result import Result
from lit_guard.experiment.results import flat_config, labels_of, read_result
from lit_guard.experiment.runner import run_experiment
from lit_guard.experiment.settings import differences, digest_of, is_incidental

FORMAT = 1


def run_benchmark(config: Any, keywords: Config, quick: bool) -> Benchmark:
    runner = Runner(_read_model_settings(config, keywords), quick)
    cases = [name for name, case in suite.CASES.items() if case.quick or not quick]
    say(f"{len(cases)} cases, in {runner.root}. Repeat the call to resume.")
    scores = {case: runner.score(case) for case in cases}
    return Benchmark(runner.name, scores, runner.root, runner.check_poisoning())


def _read_model_settings(config: Any, keywords: Config) -> Config:
    """Return the caller's settings. The graph, the attacks and the protocol are the suite's."""
    chosen = merge_arguments(config, None, keywords)
    if "defense" not in chosen.get("model", {}):
        raise LitGuardError(
            "The benchmark needs a defense: name it, as in --model.defense=my_module.MyDefense."
        )
    for key in flat_config(chosen):
        if not key.startswith("model.") and not is_incidental(key):
            raise LitGuardError(
                f"{key}: the benchmark is fixed but for the model. To change more, use a sweep."
            )
    return chosen


class Runner:
    """Runs cases for the model that `chosen` sets. A case is run again if its code or data have changed."""

    def __init__(self, chosen: Config, quick: bool) -> None:
        self._chosen, self._quick = chosen, quick
        self._results: dict[str, dict[str, Any]] = {}
        self._warnings: list[str] = []
        clean = self._build("clean", chosen.get("out"))
        self.name = _name_of(clean)
        self.root = Path(clean.config["out"]).expanduser() if clean.config["out"] else _default_folder(clean)

    def score(self, case: str) -> list[float]:
        """Return each run's test accuracy. A case that is finished is read, and an unfinished one goes on."""
        if case == suite.EVASION:
            checkpoints = [RunFolder(self.root / "clean").checkpoint(its) for its in self._clean_jobs()]
            runs = [self._evade(path) for path in checkpoints]
            accuracies, warnings = (
                [its["accuracy"] for its in runs],
                [w for its in runs for w in its["warnings"]],
            )
        else:
            result = self._train(case)
            accuracies, warnings = result["metrics"]["test/accuracy"]["runs"], result["warnings"]
        say(f"{case}: test/accuracy {fmean(accuracies):.3f}")
        self._warn(f"{case}: {warning}" for warning in warnings)
        return accuracies

    def check_poisoning(self) -> list[str]:
        """Compare the poisoning attacks with one another, and return all the warnings so far."""
        outcomes = []
        for case in (its for its in suite.POISONING if its in self._results):
            result, is_transfer = self._results[case], case == "mettack" or case.endswith("transfer")
            score = result["metrics"]["test/accuracy"]["mean"]
            outcomes.append(Outcome(case, score, suite.RATE, "transfer" if is_transfer else "gradient"))
        self._warn(check_attacks(outcomes, self._train("clean")["metrics"]["test/accuracy"]["mean"]))
        return self._warnings

    def _warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._warnings:
                self._warnings.append(warning)
                say(f"warning: {warning}")

    def _build(self, case: str, out: Path | str | None) -> Experiment:
        data = {f"data.{key}": value for key, value in suite.CASES[case].data.items()}
        own = {"out": out and str(out)} | ({"runs": 1} if self._quick else {})
        return build(merge_layers([suite.BASE, data, self._chosen, own]))

    def _clean_jobs(self) -> list[str]:
        return [Job("", None, seed).name for seed in self._train("clean")["seeds"]]

    def _train(self, case: str) -> dict[str, Any]:
        if case not in self._results:
            folder = RunFolder(self.root / case)
            experiment = self._build(case, folder.path)
            if folder.result.exists():
                changed = differences(read_result(folder.result)["config"], experiment.config)
                # The rest of the config is the suite's, which may change with a release.
                if own := [key for key in changed if key.startswith("model.") or key == "runs"]:
                    raise LitGuardError(
                        f"{self.root}: holds a benchmark with another {own[0]}. Choose another --out."
                    )
            Freshness(self.root, lambda _: experiment, follow_shipped=True).renew(experiment.config)
            result: Any = read_result(folder.result) if folder.result.exists() else {"complete": False}
            if not result["complete"]:
                with silence(keep_progress=True):
                    result = run_experiment(experiment).content
            if fallback := result["attack"]["notes"].get("fallback"):
                result["warnings"] = list(dict.fromkeys([*result["warnings"], fallback]))
            self._results[case] = result
        return self._results[case]

    def _evade(self, checkpoint: Path) -> dict[str, Any]:
        """Return the worst that `evaluate` finds for a clean model. It is kept beside the model, and goes with it."""
        settings = Settings([suite.RATE], NodeThreat(knows_labels=False), [], suite.QUERIES, 0)
        path, key = (
            checkpoint.parents[1] / f"evasion-{checkpoint.stem}.json",
            identify([run_evaluation, settings]),
        )
        if key is None or not path.exists() or read_versioned(path, FORMAT).get("key") != key:
            model = Result({}, checkpoints=[checkpoint], objects=self._build("clean", None).given)
            with silence(keep_progress=True), isolate_state():
                found = run_evaluation(choose_subject(model, None, None, None, {})[0], settings)
            attacks = dict(zip(found.attacks["attack"], found.attacks["accuracy"], strict=True))
            content = {"accuracy": found.worst["accuracy"], "attacks": attacks, "warnings": found.warnings}
            write_json(path, {"format": FORMAT, "key": key, **content})
        return read_versioned(path, FORMAT)


def _name_of(experiment: Experiment) -> str:
    labels = labels_of(experiment.config)
    backbone = "" if labels["backbone"] == "GCN" else f" on {labels['backbone']}"
    return f"{'No defense' if labels['defense'] == 'none' else labels['defense'].split()[0]}{backbone}"


def _default_folder(experiment: Experiment) -> Path:
    """Return a folder named after the settings and the user's own code, so that the same call resumes."""
    code = identify(list(find_foreign(experiment.make_module)), follow_shipped=False)
    name = re.sub(r"\W+", "-", _name_of(experiment).lower())
    return Path("runs", f"benchmark-{name}-{digest_of(experiment.config | {'code': code})[:6]}")
