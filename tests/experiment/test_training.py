"""`lit-guard train` and `predict`, as users run them."""

import csv
import json
import pickle
import warnings
from statistics import fmean, pstdev

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger
from sklearn.metrics import accuracy_score, f1_score

from datamodules import Synthetic
from lit_guard import NodeClassifier
from lit_guard.attacks import DICE
from lit_guard.callbacks import BestEpoch, CoefficientLogger
from lit_guard.cli import main
from lit_guard.experiment.trainers import quiet_lightning
from tests import users_code
from tests.quick import QUICK


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def quick_data():
    return Synthetic(nodes=200, features=200, attack=DICE(0.3))


def signal_option(tmp_path, **settings):
    arguments = {"marker": str(tmp_path / "marker"), **settings}
    return f"--trainer.callbacks={json.dumps([{'class_path': 'tests.users_code.SignalOnce', 'init_args': arguments}])}"


def test_a_run_writes_its_files_and_table_and_no_warning(train, tmp_path, capsys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)
        result = train("--runs=2", out=tmp_path)
    assert [str(warning.message) for warning in caught] == []
    accuracy = result["metrics"]["test/accuracy"]
    assert (result["format"], result["seeds"], result["complete"]) == (1, [0, 1], True)
    assert (accuracy["mean"], accuracy["std"]) == (fmean(accuracy["runs"]), pstdev(accuracy["runs"]))
    assert result["graph"]["hash"] == quick_data().scenario.graph.fingerprint()
    assert f"{accuracy['mean']:.3f} ± {accuracy['std']:.3f}" in capsys.readouterr().out
    assert [row["epoch"] for row in rows_of(tmp_path / "metrics.csv")] == [*map(str, range(8)), "best"] * 2
    assert (tmp_path / "coefficients.png").read_bytes().startswith(b"\x89PNG")


def test_the_same_seed_gives_the_same_result(train):
    both, second = train("--runs=2")["metrics"], train("--seed_everything=1")["metrics"]
    assert {name: metric["runs"][1:] for name, metric in both.items()} == {
        n: m["runs"] for n, m in second.items()
    }
    assert both["test/loss"]["std"] > 0


def test_training_stops_after_patience_and_tests_the_best_epoch(train, tmp_path):
    train("--trainer.max_epochs=200", "--trainer.min_epochs=12", "--patience=4", out=tmp_path)
    *epochs, tested = rows_of(tmp_path / "metrics.csv")
    best = max(epochs, key=lambda row: float(row["val/accuracy"]))
    assert len(epochs) == max(12, int(best["epoch"]) + 5)
    assert float(tested["val/loss"]) == pytest.approx(float(best["val/loss"]))


def test_lightnings_own_validation_loop_gives_the_same_run(train, tmp_path):
    own_loop = train(
        "--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.monitor=val/loss", out=tmp_path
    )
    assert own_loop["metrics"] == train()["metrics"]
    assert all(row["val/accuracy"] and row["train/loss"] for row in rows_of(tmp_path / "metrics.csv")[:-1])


@pytest.mark.parametrize("defense", ["GNNGuard", "null"])
@pytest.mark.parametrize("backbone", ["GCN", "GAT", "GIN", "JKNet", "GraphSAGE", "GraphSAINT", "MLP"])
def test_every_backbone_learns(train, backbone, defense):
    result = train(f"--model.backbone={backbone}", f"--model.defense={defense}", "--trainer.max_epochs=30")
    assert result["metrics"]["test/accuracy"]["mean"] > 0.27  # chance is 0.2
    assert ("guard/beta" in result["metrics"]) == (defense == "GNNGuard" and backbone != "MLP")


@pytest.mark.parametrize(
    "options",
    [
        ["--model.backbone=tests.users_code.Net", "--model.backbone_args.heads=2"],
        [
            "--model.backbone={class_path: tests.users_code.Net, init_args: {heads: 2}}",
            "--model.sampler.roots=40",
        ],
        ["--model.backbone=torch_geometric.nn.models.GraphSAGE", "--model.num_layers=3"],
        ["--trainer.precision=bf16-mixed", "--trainer.gradient_clip_val=1"],
        ["--trainer.precision=bf16-mixed", "--model.backbone=GAT", "--model.sampler=RandomWalkSampler"],
        ["--trainer.precision=64-true", "--trainer.check_val_every_n_epoch=3"],
        ["--trainer.enable_checkpointing=false", "--trainer.deterministic=false", "--trainer.profiler=null"],
    ],
)
def test_options_that_users_reach_for(train, options):
    metrics = train(*options)["metrics"]
    assert 0 < metrics["guard/layer2/pruned"]["mean"] < 1
    assert metrics["guard/beta"]["mean"] != 0.5


def test_a_defense_sees_the_poisoned_graph_and_no_test_label(train):
    train("--model.defense=tests.users_code.Spy")
    seen, truth = users_code.Spy.seen, quick_data().scenario
    assert (seen.y[seen.test_mask] == -1).all()
    assert torch.equal(seen.edge_index, truth.graph.edge_index)


def test_the_scores_of_several_tasks_are_averaged(train):
    result = train("--data=tests.users_code.TwoTasks")
    each = [task["metrics"]["test/accuracy"]["mean"] for task in result["tasks"].values()]
    assert each[0] != each[1]
    assert result["metrics"]["test/accuracy"]["mean"] == fmean(each)


def test_predictions_give_the_reported_scores_in_chunks_too(train, tmp_path):
    metrics = train("--trainer.max_epochs=30", out=tmp_path)["metrics"]
    checkpoint = str(tmp_path / "checkpoints" / "seed0.ckpt")
    assert main(["predict", checkpoint, f"--out={tmp_path}/whole.csv"]) == 0
    assert main(["predict", "--out", f"{tmp_path}/parts.csv", checkpoint, "--model.chunk_edges=50"]) == 0
    whole, parts = rows_of(tmp_path / "whole.csv"), rows_of(tmp_path / "parts.csv")
    graph = quick_data().clean()
    predicted, truth = (
        torch.tensor([int(row["class"]) for row in whole])[graph.test_mask],
        graph.y[graph.test_mask],
    )
    assert metrics["test/accuracy"]["mean"] == pytest.approx(accuracy_score(truth, predicted))
    assert metrics["test/macro_f1"]["mean"] == pytest.approx(f1_score(truth, predicted, average="macro"))
    assert [float(row["confidence"]) for row in parts] == pytest.approx(
        [float(r["confidence"]) for r in whole], abs=1e-5
    )


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_bad_checkpoints_are_refused_and_never_run(train, tmp_path, capsys):
    train(out=tmp_path)
    good = tmp_path / "checkpoints" / "seed0.ckpt"
    future = torch.load(good)
    future["lit_guard"]["format"] = 99
    torch.save(future, tmp_path / "future.ckpt")
    (tmp_path / "cut.ckpt").write_bytes(good.read_bytes()[:2000])
    (tmp_path / "pickle.ckpt").write_bytes(pickle.dumps(Payload(tmp_path / "ran")))
    for name, cause in {
        "future": "format 99",
        "cut": "damaged",
        "pickle": "plain values",
        "none": "No such",
    }.items():
        assert main(["predict", f"{tmp_path}/{name}.ckpt", f"--out={tmp_path}/out.csv"]) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()
    assert main(["predict", str(good), f"--out={tmp_path}/out.csv", "--data.features=50"]) == 2
    assert main(["predict", str(good), f"--out={tmp_path}/metrics.csv"]) == 2


def test_an_earlier_run_is_never_overwritten(train, tmp_path, monkeypatch, capsys):
    train(out=tmp_path / "first")
    before = (tmp_path / "first" / "result.json").read_bytes()
    assert main(["train", *QUICK, f"--out={tmp_path}/first", "--model.backbone=GAT"]) == 2
    assert "never overwritten" in capsys.readouterr().err
    assert (tmp_path / "first" / "result.json").read_bytes() == before
    monkeypatch.chdir(tmp_path)
    assert main(["train", *QUICK]) == main(["train", *QUICK]) == 0
    assert len(list(tmp_path.glob("runs/*/result.json"))) == 2


@pytest.mark.parametrize(("name", "backbone", "step"), [("SIGINT", "GCN", 12), ("SIGTERM", "GraphSAINT", 23)])
def test_a_stopped_run_keeps_its_seeds_and_resumes_exactly(train, tmp_path, capsys, name, backbone, step):
    options = ["--runs=3", f"--model.backbone={backbone}"]
    unbroken, out = train(*options, out=tmp_path / "unbroken"), tmp_path / "broken"
    options.append(signal_option(tmp_path, name=name, after_epochs=step))
    assert main(["train", *QUICK, *options, f"--out={out}"]) == 130
    assert f"--out={out}" in capsys.readouterr().err
    partial = json.loads((out / "result.json").read_text())
    assert (partial["complete"], partial["seeds"]) == (False, [0])
    assert main(["train", *QUICK, *options, "--model.lr=0.1", f"--out={out}"]) == 2
    assert "model.lr=0.01" in capsys.readouterr().err

    assert train(*options, out=out)["metrics"] == unbroken["metrics"]
    steps_a_run = 8 * (2 if backbone == "GraphSAINT" else 1)
    assert len((tmp_path / "marker").read_text()) == 3 * steps_a_run  # none was taken twice
    assert len(rows_of(out / "metrics.csv")) == 27


def test_a_finished_run_can_be_trained_on_from_its_checkpoint(train, tmp_path):
    train(out=tmp_path / "short")
    longer = ["--trainer.max_epochs=16", "--patience=50"]
    continued = train(*longer, f"--ckpt_path={tmp_path}/short/checkpoints/seed0.ckpt")
    assert continued["metrics"] == train(*longer)["metrics"]


def test_the_targeted_protocol_reports_margins_and_resumes_at_the_next_target(train, tmp_path):
    options = [
        "--data.attack=NettackDirect",
        "--data.attack.num_targets=4",
        "--trainer.max_epochs=20",
        "--patience=20",
    ]
    unbroken, out = train(*options), tmp_path / "broken"
    options.append(signal_option(tmp_path, after_epochs=50))
    assert main(["train", *QUICK, *options, f"--out={out}"]) == 130
    assert len(list(out.glob("jobs/target*.json"))) == 1
    result = train(*options, out=out)
    assert len((tmp_path / "marker").read_text()) == 5 * 20
    assert result["targets"] == unbroken["targets"]
    before, after = (
        [target[key][0] for target in result["targets"]] for key in ("margin_before", "margin_after")
    )
    assert result["metrics"]["target/accuracy"]["mean"] == fmean(margin > 0 for margin in after)
    assert before != after
    assert [row["id"] for row in rows_of(out / "targets.csv")] == [
        target["id"] for target in result["targets"]
    ]
    undefended = train(*options[:4], "--model.defense=null")
    assert [(t["id"], t["hash"]) for t in undefended["targets"]] == [
        (t["id"], t["hash"]) for t in result["targets"]
    ]


def test_the_pieces_work_in_a_trainer_of_ones_own(tmp_path):
    module, data = NodeClassifier("GIN"), quick_data()
    callbacks = [BestEpoch(), CoefficientLogger(every_n_epochs=2)]
    with quiet_lightning():
        trainer = Trainer(
            max_epochs=4, logger=CSVLogger(tmp_path), callbacks=callbacks, enable_progress_bar=False
        )
        trainer.fit(module, data)
        (scores,) = trainer.test(module, data, verbose=False)
    assert set(scores) >= {"test/recall/0", "test/loss", "test/accuracy", "test/macro_f1"}
    assert {"val/accuracy", "guard/layer1/roc_auc"} <= set(rows_of(next(tmp_path.rglob("metrics.csv")))[0])
    decays = [(len(group["params"]), group["weight_decay"]) for group in trainer.optimizers[0].param_groups]
    assert decays[1] == (3, 0)


def test_the_demo_shows_the_guard_helping(tmp_path, capsys):
    assert main(["demo", "--runs=1", f"--out={tmp_path}"]) == 0
    undefended, guarded = (float(line.split()[0]) for line in capsys.readouterr().out.splitlines()[-2:])
    assert guarded > undefended + 0.03


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ([], 0.722, 1),
        (["--model.backbone=GCN", "--model.defense=null", "--runs=2"], 0, 0.6),
        (["--model.backbone=GCN", "--model.defense=null", "--runs=2", "--data.attack=null"], 0.82, 1),
        (["--model.backbone=GraphSAINT", "--runs=1"], 0.705, 1),
    ],
)
def test_accuracy_on_the_published_cora(real_data, tmp_path, options, low, high):
    assert main(["train", "--config", "gin_mettack.yaml", f"--out={tmp_path}", *options]) == 0
    assert (
        low <= json.loads((tmp_path / "result.json").read_text())["metrics"]["test/accuracy"]["mean"] <= high
    )
