"""What the real W&B client writes offline, read back from disk."""

import json
import struct
import sys

import pytest
from sklearn.metrics import precision_score, recall_score, roc_auc_score
from wandb.proto.wandb_internal_pb2 import Record

from datamodules import Synthetic
from lit_guard import NodeClassifier
from lit_guard.attacks import DICE
from lit_guard.tasks.checkpoints import read_checkpoint
from tests.experiment.wandb_server import isolated


def records(path):
    """A .wandb file is a LevelDB log: blocks of 32 KiB, in which a record may be split into parts."""
    data, position, parts = path.read_bytes(), 7, b""
    while position + 7 <= len(data):
        if (left := 32768 - position % 32768) < 7:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        parts += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # whole, or the last part
            yield Record.FromString(parts)
            parts = b""


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


@pytest.fixture
def no_login(tmp_path):
    with isolated(tmp_path):
        yield


def test_with_no_login_the_run_is_offline_and_holds_everything(train, no_login, tmp_path, capsys):
    result = train(
        "--runs=2", "--trainer.max_epochs=26", "--patience=50", "--wandb.tags=[mine]", out=tmp_path
    )
    (path,) = tmp_path.glob("wandb/offline-run-*/*.wandb")
    assert f"wandb sync {path.parent}" in capsys.readouterr().err
    stored = list(records(path))

    (run,) = (record.run for record in stored if record.HasField("run"))
    config = values(run.config.update)
    compared = {key: config[key] for key in ("dataset", "backbone", "defense", "attack", "rate")}
    assert compared == {
        "dataset": "Synthetic",
        "backbone": "GCN",
        "defense": "GNNGuard",
        "attack": "DICE",
        "rate": 0.3,
    }
    assert config["model.defense.floor"] == 0.1
    assert run.run_group == "Synthetic-DICE"
    assert {"mine", "GCN", "GNNGuard"} <= set(run.tags)

    rows = [values(record.history.item) for record in stored if record.HasField("history")]
    curves = [(row["seed"], row["epoch"]) for row in rows if {"val/accuracy", "train/loss"} <= set(row)]
    assert curves == [(seed, epoch) for seed in (0, 1) for epoch in range(26)]
    assert [row["test/accuracy"] for row in rows if "test/accuracy" in row] == result["metrics"][
        "test/accuracy"
    ]["runs"]
    guarded = [row for row in rows if "guard/beta" in row]
    assert len(guarded) == 4
    for row in guarded:
        counts = {
            kind: sum(row[f"guard/layer2/{kind}.values"]) for kind in ("coefficients", "real", "forged")
        }
        assert row["guard/layer2/forged._type"] == "histogram"
        assert counts["coefficients"] == counts["real"] + counts["forged"] == 800
        assert 0 < counts["forged"] < counts["real"]
    summary = values(
        item for record in stored if record.HasField("summary") for item in record.summary.update
    )
    assert summary["test/accuracy"] == result["metrics"]["test/accuracy"]["mean"]


def test_the_detection_scores_are_scikit_learns(train, tmp_path):
    metrics = train(out=tmp_path)["metrics"]
    data, module = Synthetic(nodes=200, features=200, attack=DICE(0.3)), NodeClassifier()
    module.build(data.known_graph)
    module.load_state_dict(read_checkpoint(tmp_path / "checkpoints" / "seed0.ckpt")["state_dict"])
    module.eval().evaluate(data.known_graph)
    layer = module.model.coefficients[1]
    real = set(map(tuple, data.clean().edge_index.t().tolist()))
    forged = [pair not in real for pair in map(tuple, layer.edge_index.t().tolist())]
    expected = {
        "precision": precision_score(forged, layer.edges == 0),
        "recall": recall_score(forged, layer.edges == 0),
        "roc_auc": roc_auc_score(forged, -layer.edges),
    }
    assert {name: metrics[f"guard/layer2/{name}"]["mean"] for name in expected} == pytest.approx(
        expected, abs=1e-4
    )


def test_without_wandb_the_files_are_still_written(train, no_login, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    train(out=tmp_path)
    assert {"metrics.csv", "coefficients.png"} <= {path.name for path in tmp_path.iterdir()}
