"""A run's model, with what it has cached of the graph, is gone before the next one trains."""

import gc
import weakref

import pytest

import lit_guard
from lit_guard._utils import garbage
from lit_guard.experiment import runner


@pytest.mark.parametrize(("seconds", "expected"), [(0, [0, 0, 0]), (float("inf"), [0, 1, 2])])
def test_finished_runs_do_not_pile_up(seconds, expected, monkeypatch):
    models, alive, train_job = weakref.WeakSet(), [], runner.train_job

    def watched(*given):
        alive.append(len(models))
        record, module = train_job(*given)
        models.add(module.model)
        return record, module

    monkeypatch.setattr(runner, "train_job", watched)
    monkeypatch.setattr(garbage, "_SECONDS_BETWEEN_SEARCHES", seconds)
    gc.disable()
    try:
        lit_guard.train(data="Synthetic", nodes=90, features=40, classes=3, runs=3, max_epochs=2)
    finally:
        gc.enable()
    assert alive == expected
