import csv
import json
import os
import signal
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import pytest
import yaml
from filelock import FileLock

import lit_guard
from lit_guard.attacks import DICE
from lit_guard.cli import main
from lit_guard.config.resolving import resolve
from lit_guard.config.yaml_files import read_config, shipped_folder
from lit_guard.experiment.results import labels_of
from lit_guard.sweeps import local
from lit_guard.sweeps.cells import Cell, new_graphs_first
from lit_guard.sweeps.planning import expand_grid
from tests.experiment.test_wandb import records, values
from tests.quick import resolved
from tests.sweeps.stand_ins import act

BASE = {
    "runs": 2,
    "data": {"class_path": "Synthetic", "init_args": {"nodes": 150, "features": 100}},
    "trainer": {"max_epochs": 6, "min_epochs": 0},
}
GRID = {"attacks": [None, "DICE"], "rates": [0.3], "defenses": [None, "Jaccard"]}
REPOSITORY = Path(__file__).parents[2]


def sweep_file(folder, grid=GRID, **more):
    path = folder / "grid.yaml"
    path.write_text(yaml.safe_dump(BASE | more | {"grid": grid}, sort_keys=False))
    return path


def sweep(path, out, *options):
    return main(["sweep", "--config", str(path), f"--out={out}", "--workers=0", *options])


def scores(out):
    results = [json.loads(path.read_text()) for path in out.glob("cells/*/result.json")]
    return {
        str(its["labels"]): (its["complete"], its["seeds"], its["metrics"], its["graph"]) for its in results
    }


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert sweep(sweep_file(folder), folder) == 0
    assert len(scores(folder)) == 4
    return folder


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_results_of_an_unbroken_one(unbroken, tmp_path, capsys):
    # Its worker stands still in the 3rd epoch of the 4th run, which has saved a checkpoint by then.
    stopper = {"marker": str(tmp_path / "epochs"), "after_epochs": 21}
    trainer = BASE["trainer"] | {
        "callbacks": [{"class_path": "tests.sweeps.stall.Stall", "init_args": stopper}]
    }
    path = sweep_file(tmp_path, trainer=trainer, checkpoint_seconds=0)
    command = [
        sys.executable,
        "-m",
        "lit_guard",
        "sweep",
        "--config",
        path,
        f"--out={tmp_path}",
        "--workers=1",
    ]
    process = subprocess.Popen(command, cwd=REPOSITORY, start_new_session=True)
    try:
        marker, deadline = tmp_path / "epochs", time.monotonic() + 300
        while not marker.exists() or marker.stat().st_size < 21:
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
        process.kill()  # the sweep alone: its worker must notice
        (broken,) = (cell for cell in tmp_path.glob("cells/*") if not (cell / "result.json").exists())
        with FileLock(broken / ".lock", timeout=60):
            kept = {file: file.stat().st_mtime_ns for file in tmp_path.glob("cells/*/jobs/*.json")}
    except BaseException:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        process.wait()
    assert len(kept) == 3

    assert sweep(path, tmp_path) == 0
    assert "4 cells, 8 runs in all: 1 cell done already, 3 to run." in capsys.readouterr().err
    assert scores(tmp_path) == scores(unbroken)
    assert all(file.stat().st_mtime_ns == written for file, written in kept.items())
    assert marker.stat().st_size == 8 * 6 + 1  # only the epoch that was cut off is repeated


def test_a_kill_between_a_runs_checkpoint_and_its_record_changes_nothing(tmp_path):
    path = sweep_file(
        tmp_path, {"defenses": ["GNNGuard"]}, patience=1, trainer={"max_epochs": 30, "min_epochs": 3}
    )
    assert sweep(path, tmp_path) == 0
    before, (cell,) = scores(tmp_path), tmp_path.glob("cells/*")
    (cell / "result.json").unlink()
    (cell / "jobs/seed1.json").unlink()
    assert sweep(path, tmp_path) == 0
    assert scores(tmp_path) == before


def test_what_is_done_is_skipped_however_it_is_spelt(unbroken, tmp_path, capsys):
    grid = {"model.defense": [{"class_path": "Jaccard", "init_args": {"threshold": 0.01}}], "attack": "DICE"}
    path = sweep_file(tmp_path, grid | {"data.init_args.attack.init_args.rate": [0.3, 0.4]})
    assert sweep(path, unbroken, "--dry_run", "--wandb.project=other") == 0
    assert [line[:8].strip() for line in capsys.readouterr().out.splitlines()] == ["done", "to run"]
    assert sweep(path, unbroken, "--dry_run", "--only=rate=0.3", "--model.lr=0.02") == 0
    assert "1 cell, 2 runs in all: 0 cells done already" in capsys.readouterr().err


def test_seeds_as_an_axis_pool_to_the_same_figures(unbroken, tmp_path):
    assert (
        sweep(sweep_file(tmp_path, {"attacks": [None], "defenses": [None], "seeds": [1, 0]}), tmp_path) == 0
    )
    assert len(list(tmp_path.glob("cells/*/result.json"))) == 2
    rows = []
    for folder in (tmp_path, unbroken):
        assert main(["report", str(folder), f"--out={tmp_path}"]) == 0
        row = next(csv.DictReader((tmp_path / "report.csv").read_text().splitlines()))
        rows.append([row[key] for key in ("defense", "seeds", "mean", "low")])
    assert rows[0] == rows[1]


def test_a_failed_cell_is_recorded_and_each_graph_is_made_once(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path / "cache"))
    calls, flips = [], DICE.flips
    monkeypatch.setattr(DICE, "flips", lambda *arguments: calls.append(1) or flips(*arguments))
    grid = {"attacks": ["DICE"], "backbones": ["GAT", "GCN"], "defenses": ["RobustGCN", "SVD"]}
    assert sweep(sweep_file(tmp_path, grid, runs=1), tmp_path) == 2
    printed = capsys.readouterr()
    assert "error: 1 of 4 cells failed" in printed.err
    assert "failed" in next(line for line in printed.out.splitlines() if line.startswith("Synthetic  GAT"))
    (failure,) = tmp_path.glob("cells/*/failure.json")
    assert "cannot defend GAT" in json.loads(failure.read_text())["cause"]
    assert (len(scores(tmp_path)), len(calls)) == (3, 1)

    monkeypatch.setattr("lit_guard.defenses.RobustGCN.wrap", lambda self, backbone, graph: backbone)
    assert sweep(tmp_path / "grid.yaml", tmp_path) == 0
    assert not failure.exists()


def test_workers_live_on_keep_their_gpu_and_outlast_any_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    deeds = ["work", "work", "die", "refuse", "raise", *["work"] * 5]
    cells = [Cell({"out": str(tmp_path / str(number)), "does": deed}) for number, deed in enumerate(deeds)]
    outcomes = list(local.run_in_workers(act, cells, local.environments(workers=2, gpus=2)))
    assert sorted(cell.folder for cell, _ in outcomes) == [cell.folder for cell in cells]
    failures = {cell.config["does"]: failure for cell, failure in outcomes if failure}
    assert failures.keys() == {"die", "refuse", "raise"}
    assert "signal 9" in failures["die"].cause
    assert (failures["refuse"].cause, failures["refuse"].trace) == ("bad input", None)
    assert "in act" in failures["raise"].trace
    workers = {tuple(path.read_text().split()) for path in tmp_path.iterdir()}
    assert {gpu for _, gpu in workers} == {"3", "5"}
    assert len(workers) <= 3


def test_workers_start_on_different_graphs():
    cells = [Cell({"data": graph, "n": number}) for number, graph in enumerate("aabbc")]
    assert [cell.config["n"] for cell in new_graphs_first(cells)] == [0, 2, 4, 1, 3]


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        (None, [], "a sweep needs a grid"),
        ({"defences": ["SVD"]}, [], "Did you mean defenses?"),
        ({"defenses": ["SVD", "Jacard"]}, [], "Did you mean Jaccard?"),
        ({"backbones": ["GCN", "GTA"]}, [], "there is no 'GTA'"),
        ({"attacks": ["DICE"], "rates": [0.1, 20]}, [], "must be between 0 and 1"),
        ({"defenses": []}, [], "grid.defenses is empty"),
        ({"seeds": 5}, [], "For a count, set runs"),
        ({"defense": ["SVD"], "model.defense": [None]}, [], "a second time"),
        ({"attacks": [None], "rates": [0.1]}, [], "no data.attack in it takes rate"),
        ({"rates": list(range(200)), "seeds": list(range(200))}, [], "40,000 cells"),
        (GRID, ["--only=defense=Jacard"], "Did you mean Jaccard?"),
        (GRID, ["--only=colour=red"], "there is no label"),
        (GRID, ["--trainer.devices=2"], "one device"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_runs(tmp_path, capsys, grid, options, message):
    assert sweep(sweep_file(tmp_path, grid), tmp_path / "out", *options) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_two_sweeps_do_not_share_a_folder_at_once(tmp_path, capsys):
    with FileLock(tmp_path / ".sweep.lock"):
        assert sweep(sweep_file(tmp_path), tmp_path) == 2
    assert "another sweep is using" in capsys.readouterr().err


@pytest.mark.parametrize("path", sorted(shipped_folder().glob("sweeps/*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_sweeps_are_valid(path):
    content = read_config(str(path))
    if "program" in content:
        # What a W&B agent makes of it.
        first, last = (
            dict(zip(content["parameters"], chosen, strict=True))
            for chosen in list(product(*(its["values"] for its in content["parameters"].values())))[::35]
        )
        assert (REPOSITORY / content["program"]).exists()
        for chosen in (first, last):
            arguments = [content["command"][3], *(f"--{key}={value}" for key, value in chosen.items())]
            labels = labels_of(resolved(*arguments))
            assert [labels[key] for key in ("backbone", "defense", "rate")] == list(chosen.values())
        return
    configs = expand_grid(content, str(path), "group")
    # Resolving is slow, so each dataset and each model is resolved once.
    for part in ("data", "model"):
        for config in {str(config.get(part)): config for config in configs}.values():
            assert resolve(config)["runs"] >= 1


def test_wandb_gets_one_group_a_summary_table_and_rate_charts(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    grid = {"attacks": [None, "DICE"], "defenses": [None]}
    assert sweep(sweep_file(tmp_path, grid, runs=1), tmp_path) == 0
    stored = {path: list(records(path)) for path in tmp_path.rglob("offline-run-*/*.wandb")}
    runs = {
        path: next(record.run for record in its if record.HasField("run")) for path, its in stored.items()
    }
    assert sorted(run.job_type for run in runs.values()) == ["summary", "train", "train"]
    (group,) = {run.run_group for run in runs.values()}
    assert group.startswith("grid-")

    (path,) = (path for path, run in runs.items() if run.job_type == "summary")
    (logged,) = (values(record.history.item) for record in stored[path] if record.HasField("history"))
    table, chart = (
        json.loads((path.parent / "files" / logged[f"{name}.path"]).read_text())
        for name in ("summary", "accuracy_against_rate_1_table")
    )
    accuracies = {
        0.2 * ("DICE" in key): its[2]["test/accuracy"]["mean"] for key, its in scores(tmp_path).items()
    }
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    assert {row["rate"]: row["mean"] for row in rows} == pytest.approx(accuracies, abs=1e-6)
    assert {rate: accuracy for rate, _, accuracy in chart["data"]} == pytest.approx(accuracies)


@pytest.fixture
def ray_address(tmp_path_factory, monkeypatch):
    """A real cluster of one machine that talks to nothing beyond loopback."""
    monkeypatch.setenv("HOME", str(tmp_path_factory.mktemp("home")))  # Ray writes a token there
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("PYTHONPATH", str(REPOSITORY))
    from ray._private import node, ray_constants
    from ray.cluster_utils import Cluster

    assert not ray_constants.ENABLE_RAY_CLUSTER
    # Even with statistics and the dashboard off, this process asks the clouds' metadata servers where it runs
    # and tells Ray's server that statistics are off. Tasks do not need it.
    monkeypatch.setattr(node.Node, "start_api_server", lambda *_, **__: None)
    head = {
        "num_cpus": 1,
        "num_gpus": 0,
        "resources": {"TPU": 0},
        "include_dashboard": False,
        "no_monitor": True,
    }
    cluster = Cluster(initialize_head=True, head_node_args=head | {"node_ip_address": "127.0.0.1"})
    assert cluster.address.startswith("127.0.0.1:")
    yield cluster.address
    cluster.shutdown()


@pytest.mark.slow
def test_a_sweep_on_ray_gives_the_same_results(unbroken, ray_address, tmp_path, monkeypatch):
    monkeypatch.setattr(DICE, "flips", None)  # so that no cell can run in this process
    monkeypatch.delenv("LIT_GUARD_CACHE")
    path = sweep_file(tmp_path, [GRID, {"backbones": ["GAT"], "defenses": ["RobustGCN"]}])
    assert main(["sweep", "--config", str(path), f"--out={tmp_path}", f"--ray={ray_address}"]) == 2
    assert scores(tmp_path) == scores(unbroken)
    assert len(list(tmp_path.glob("cells/*/failure.json"))) == 1
    assert len(list(tmp_path.glob("cache/flips/*.json"))) == 1

    ray = pytest.importorskip("ray")
    ray.init(address=ray_address)
    try:
        again = lit_guard.sweep(sweep_file(tmp_path, [GRID]), tmp_path / "again", ray=ray_address)
        assert scores(again.folder) == scores(unbroken)
        assert ray.is_initialized()
    finally:
        ray.shutdown()
