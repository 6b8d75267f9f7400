"""Graph classification and typed graphs on two real processes."""

import pytest

import lit_guard
from benchmarks.shop import make_shop, write_tables
from tests.experiment import test_distributed
from tests.experiment.test_distributed import launch, result_in
from tests.tasks.molecules import rings_and_stars, write_tu

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", ["graphs", "types"])
def test_two_processes_give_the_result_of_one(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(test_distributed, "QUICK", [])
    (folder := tmp_path / "data").mkdir()
    if kind == "graphs":
        write_tu(rings_and_stars(), folder)
        options = {"model": "GraphClassifier", "model.batch_size": 5, "data.folds": 3}
    else:
        write_tables(make_shop(100), folder)
        options = {"runs": 2}
    options |= {"data.attack": "Random", "trainer.max_epochs": 3}
    flags = (f"--{key}={value}" for key, value in options.items())
    status, output = launch("lightning", f"--data.path={folder}", *flags, f"--out={tmp_path}/two")
    assert status == 0, output
    assert "2 processes" in output
    assert result_in(tmp_path / "two")["metrics"] == lit_guard.train(data=folder, **options)["metrics"]
