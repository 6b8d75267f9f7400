"""Runs one defense through the suite, a folder for each case."""

import re
from pathlib import Path
from typing import Any

from lit_guard._utils.console import say, silence
from lit_guard.benchmarking import suite
from lit_guard.benchmarking.benchmark import Benchmark
from lit_guard.config.layers import Config, merge_arguments, merge_layers
from lit_guard.config.resolving import build
from lit_guard.errors import LitGuardError
from lit_guard.experiment.plan import Experiment
from lit_guard.experiment.results import flat_config, labels_of, read_result
from lit_guard.experiment.runner import run_experiment
from lit_guard.experiment.settings import differences, digest_of, is_incidental


def run_benchmark(config: Any, keywords: Config, quick: bool) -> Benchmark:
    chosen = _read_model_settings(config, keywords)
    clean = _build_experiment("clean", chosen, quick)
    root = Path(clean.config["out"]).expanduser() if clean.config["out"] else _default_folder(clean)
    cases = [name for name, case in suite.CASES.items() if case.quick or not quick]
    say(f"{len(cases)} cases, in {root}. Repeat the call to resume.")
    return Benchmark(_name_of(clean), {case: scores_of(case, chosen, quick, root) for case in cases}, root)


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


def _build_experiment(case: str, chosen: Config, quick: bool) -> Experiment:
    data = {f"data.{key}": value for key, value in suite.CASES[case].data.items()}
    return build(merge_layers([suite.BASE, data, chosen, {"runs": 1} if quick else {}]))


def _name_of(experiment: Experiment) -> str:
    labels = labels_of(experiment.config)
    backbone = "" if labels["backbone"] == "GCN" else f" on {labels['backbone']}"
    return f"{'No defense' if labels['defense'] == 'none' else labels['defense'].split()[0]}{backbone}"


def _default_folder(experiment: Experiment) -> Path:
    """Return a folder named after the settings, so that the same call resumes."""
    revision = experiment.make_module().defense.revision
    name = re.sub(r"\W+", "-", _name_of(experiment).lower())
    return Path("runs", f"benchmark-{name}-{digest_of(experiment.config | {'revision': revision})[:6]}")


def scores_of(case: str, chosen: Config, quick: bool, root: Path) -> list[float]:
    """Return each run's test accuracy. A case that is finished is read, and an unfinished one goes on."""
    experiment = _build_experiment(case, chosen | {"out": str(root / case)}, quick)
    path = root / case / "result.json"
    result: dict[str, Any] = read_result(path) if path.exists() else {"complete": False}
    if not result["complete"]:
        with silence(keep_progress=True):
            result = run_experiment(experiment).content
    elif changed := differences(result["config"], experiment.config):
        raise LitGuardError(f"{root}: holds a benchmark with another {changed[0]}. Choose another --out.")
    accuracy = result["metrics"]["test/accuracy"]
    say(f"{case}: test/accuracy {accuracy['mean']:.3f}")
    for warning in result["warnings"]:
        say(f"warning: {warning}")
    return accuracy["runs"]
