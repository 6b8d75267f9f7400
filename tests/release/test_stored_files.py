"""What a release wrote opens whole. `write_files.py` made these files, with the code of each folder's commit."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import lit_guard
from datamodules import GraphFiles, Synthetic
from lit_guard.attacks import DICE, cache
from lit_guard.benchmarking import benchmark
from lit_guard.cli import main
from lit_guard.experiment.wandb_ledger import Ledger

HERE = Path(__file__).parent
FIRST, SECOND = HERE / "825f06b/files", HERE / "68adaa9/files"


@pytest.fixture(params=[FIRST, SECOND], ids=lambda path: path.parent.name)
def files(request):
    return request.param


def cells_of(sweep):
    return {path.parent.name: json.loads(path.read_text()) for path in sweep.glob("cells/*/result.json")}


def resume(files, folder):
    assert main(["sweep", f"--config={files / 'sweep.yaml'}", "--workers=0", f"--out={folder}"]) == 0


@pytest.mark.parametrize(
    "checkpoint",
    sorted(HERE.glob("*/files/checkpoints/*.ckpt")),
    ids=lambda path: f"{path.parents[2].name}-{path.stem}",
)
def test_a_checkpoint_predicts_as_it_did(checkpoint, tmp_path):
    graph = checkpoint.parents[1] / "graphs" / checkpoint.stem
    moved = [f"--data.path={graph}"] if graph.exists() else []
    if checkpoint.stem == "evasion":  # its attack runs anew, and a later release's may be stronger
        assert main(["predict", str(checkpoint), f"--out={tmp_path / 'attacked.csv'}"]) == 0
        moved = ["--data.attack=null"]
    assert main(["predict", str(checkpoint), *moved, f"--out={tmp_path / 'now.csv'}"]) == 0
    before, now = pd.read_csv(checkpoint.with_suffix(".csv")), pd.read_csv(tmp_path / "now.csv")
    assert now[["id", "class"]].equals(before[["id", "class"]])
    np.testing.assert_allclose(now["confidence"], before["confidence"], atol=1e-4)


def test_a_result_is_reported(files, tmp_path):
    assert main(["report", str(files / "result"), f"--out={tmp_path}"]) == 0
    stored = json.loads((files / "result/result.json").read_text())["metrics"]["test/accuracy"]["mean"]
    assert pd.read_csv(tmp_path / "report.csv")["mean"].tolist() == [pytest.approx(stored, abs=1e-6)]


def test_a_poisoned_graph_is_read_and_made_as_it_was(files):
    (graph,) = json.loads((files / "poisoned/attack.json").read_text())["graphs"]
    stored = GraphFiles(str(files / "poisoned/graph.npz"), split=str(files / "poisoned/split.json"))
    made = Synthetic(nodes=90, features=40, classes=3, attack=DICE())
    assert stored.clean().fingerprint() == made.scenario.graph.fingerprint() == graph["fingerprint"]


def test_a_poisoned_graph_with_derived_features_is_read_as_it_was(files):
    folder = files / "poisoned_featureless"
    (graph,) = json.loads((folder / "attack.json").read_text())["graphs"]
    stored = GraphFiles(str(folder / "graph.npz"), split=str(folder / "split.json"))
    assert stored.clean().fingerprint() == graph["fingerprint"]


def test_a_printed_config_means_what_it_did(files, capsys):
    printed = []
    for config in (files / "printed_config.yaml", "gin_mettack.yaml"):
        with pytest.raises(SystemExit):
            main(["train", f"--config={config}", "--print_config"])
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]


def test_a_finished_sweep_runs_nothing_again(files, tmp_path, capsys):
    resume(files, folder := shutil.copytree(files / "finished_sweep", tmp_path / "sweep"))
    assert "4 cells done already, 0 to run" in capsys.readouterr().err
    assert cells_of(folder) == cells_of(files / "finished_sweep")


def test_a_half_finished_sweep_ends_as_the_unbroken_one(files, tmp_path, capsys):
    folder = shutil.copytree(files / "half_sweep", tmp_path / "sweep")
    finished_runs = {path: path.read_bytes() for path in folder.glob("cells/*/jobs/*.json")}
    resume(files, folder)
    assert "2 cells done already, 2 to run" in capsys.readouterr().err
    assert all(path.read_bytes() == content for path, content in finished_runs.items())
    now, unbroken = (
        {
            name.rpartition("-")[0]: result["metrics"]["test/loss"]["runs"]
            for name, result in cells_of(its).items()
        }
        for its in (folder, files / "finished_sweep")
    )
    assert len(cells_of(folder)) == 4
    assert now == {name: pytest.approx(losses, abs=1e-4) for name, losses in unbroken.items()}


def test_finished_cells_are_found_after_options_came_and_went(files, tmp_path, capsys):
    folder = shutil.copytree(files / "finished_sweep", tmp_path / "sweep")
    for path in folder.glob("cells/*/experiment.json"):
        stored = json.loads(path.read_text())
        del stored["config"]["trainer"]["inference_mode"]
        stored["config"]["trainer"]["an_option_that_lightning_dropped"] = 1
        path.write_text(json.dumps(stored))
    resume(files, folder)
    assert "4 cells done already" in capsys.readouterr().err
    for option in ("--trainer.inference_mode=false", "--monitor=loss"):
        assert (
            main(["sweep", f"--config={files / 'sweep.yaml'}", f"--out={folder}", "--dry_run", option]) == 0
        )
        assert "0 cells done already" in capsys.readouterr().err


def test_a_run_on_unscaled_columns_goes_on_with_the_features_that_it_had(tmp_path):
    options = {"data": FIRST / "graphs/unscaled", "hidden_channels": 8, "runs": 1, "max_epochs": 27}
    result = lit_guard.train(
        ckpt_path=FIRST / "checkpoints/unscaled.ckpt", out=tmp_path / "longer", **options
    )
    stored = torch.load(FIRST / "checkpoints/unscaled.ckpt")["lit_guard"]
    assert (result["graph"]["hash"], result["epochs"]) == (stored["graph"], 27)
    assert lit_guard.predict(result.checkpoint).equals(lit_guard.predict(result.checkpoint, scale=False))

    # The same in a folder that the release left unfinished.
    (tmp_path / "old/checkpoints").mkdir(parents=True)
    shutil.copy(FIRST / "checkpoints/unscaled.ckpt", tmp_path / "old/checkpoints/seed0.ckpt")
    experiment = {"format": 1, "config": {"runs": 1}, "graphs": [stored["graph"]]}
    (tmp_path / "old/experiment.json").write_text(json.dumps(experiment))
    assert lit_guard.train(out=tmp_path / "old", **options).metrics == result.metrics


@pytest.mark.parametrize("name", ["GCN", "AnchorGuard"])
def test_a_checkpoint_of_format_2_loads_as_a_module(name):
    module = lit_guard.NodeClassifier.load_from_checkpoint(SECOND / f"checkpoints/{name}.ckpt")
    graph = Synthetic(nodes=90, features=40, classes=3, attack=DICE()).known_graph
    confidence = module.eval().evaluate(graph).softmax(1).amax(1)
    np.testing.assert_allclose(
        confidence, pd.read_csv(SECOND / f"checkpoints/{name}.csv")["confidence"], atol=1e-4
    )


def test_a_graph_with_fake_nodes_is_read_as_it_was():
    folder = SECOND / "injected"
    (graph,) = json.loads((folder / "attack.json").read_text())["graphs"]
    stored = GraphFiles(str(folder / "graph.npz"), split=str(folder / "split.json"))
    assert stored.clean().fingerprint() == graph["fingerprint"]


@pytest.mark.parametrize(("attack", "folder"), [("DICE", "poisoned"), ("NodeInjection", "injected")])
def test_cached_flips_give_the_graph_that_they_gave(attack, folder):
    (path,) = SECOND.glob(f"flips/{attack}-*.json")
    flips = cache._read(path, json.loads(path.read_text())["key"])
    (graph,) = json.loads((SECOND / folder / "attack.json").read_text())["graphs"]
    clean = Synthetic(nodes=90, features=40, classes=3).clean()
    assert flips.applied_to(clean).fingerprint() == graph["fingerprint"]


def test_a_wandb_ledger_names_its_run(tmp_path):
    state = json.loads((SECOND / "ledger/wandb/lit-guard.json").read_text())
    identity = hashlib.sha256(b'"an experiment"').hexdigest()
    (tmp_path / "lit-guard.json").write_text(json.dumps(state | {"identity": identity}))
    assert Ledger(tmp_path, "an experiment").run_id == state["id"]


def test_the_benchmarks_measurements_are_read(monkeypatch):
    monkeypatch.setattr(benchmark, "MEASUREMENTS", SECOND / "measurements.json")
    assert np.mean(benchmark.read_measurements()["RUNG"]["mettack"]) == pytest.approx(0.754, abs=1e-3)
