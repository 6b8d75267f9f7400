"""`lit-guard train`, which is also `python train.py`."""

from lit_guard.config.resolving import build, parse
from lit_guard.experiment.results import summary_table
from lit_guard.experiment.runner import run_experiment


def run(arguments: list[str]) -> None:
    config = parse("train", "Train and test a model, once for each seed.", arguments)
    if (result := run_experiment(build(config))) is not None:
        print(summary_table(result))
