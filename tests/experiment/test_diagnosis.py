"""A run that went wrong says so, and a healthy one says nothing."""

import json

import pytest
import torch
from torch_geometric.data import Data

import lit_guard
from datamodules import Synthetic
from lit_guard.attacks import DICE
from tests.defenses.generated import planted

GRAPH = Synthetic(nodes=300, features=200, classes=3).clean()
RANDOM = torch.Generator().manual_seed(0)
NOISE = torch.randn(300, 400, generator=RANDOM)


@pytest.mark.parametrize(
    ("changes", "options", "warning"),
    [
        (
            {"x": torch.ones(300, 4), "y": (GRAPH.y == 0).long()},
            {"backbone": "MLP"},
            "is predicted for every test node",
        ),
        (
            {"x": NOISE, "y": torch.randint(3, (300,), generator=RANDOM)},
            {"defense": None},
            "no better than the majority",
        ),
        ({}, {"lr": 1e-9}, "all but untrained"),
        ({"x": NOISE}, {}, "pruned nearly every edge"),
        (
            {"x": torch.cat([GRAPH.x, torch.full((300, 1), 1e3)], 1)},
            {"scale": False},
            "similarities are all alike",
        ),
    ],
)
def test_each_fault_is_named_everywhere(changes, options, warning, tmp_path, capsys):
    data = Data(**{"x": GRAPH.x, "edge_index": GRAPH.edge_index, "y": GRAPH.y} | changes)
    lit_guard.train(data=data, runs=1, max_epochs=20, out=tmp_path, **options)
    (stored,) = (
        text for text in json.loads((tmp_path / "result.json").read_text())["warnings"] if warning in text
    )
    assert f"warning: {stored}" in capsys.readouterr().err
    assert warning in lit_guard.report(tmp_path).markdown


def test_a_healthy_run_has_none(capsys):
    assert lit_guard.train(data=Synthetic(nodes=300, features=200), runs=2, max_epochs=30).warnings == []
    assert "warning" not in capsys.readouterr().err


def rare_class_table():
    graph = planted(1200, homophily=0, shares=(1, 1), split=(0.5, 0.25))
    y = ((graph.x[:, 5].abs() < 0.3) | (graph.x[:, 6] > 2)).long() * (graph.x[:, 7] > -0.5)
    return Data(
        x=graph.x,
        edge_index=graph.edge_index,
        y=y,
        train_mask=graph.train_mask,
        val_mask=graph.val_mask,
        test_mask=graph.test_mask,
    )


def test_a_loss_to_a_cheap_baseline_names_it_and_autoguard():
    poisoned = Synthetic(nodes=600, features=200, classes=3, attack=DICE(1.0))
    for data, baseline in (
        (poisoned, "a linear model of the features"),
        (rare_class_table(), "boosted trees"),
    ):
        warnings = lit_guard.train(data=data, defense=None, runs=1, max_epochs=20).warnings
        assert any(baseline in text and "AutoGuard" in text for text in warnings)


def test_with_a_rare_class_the_warning_and_the_report_go_by_roc_auc(tmp_path):
    graph = planted(1500, homophily=0, shares=(9, 1), signal=0.7, split=(0.3, 0.1))
    data = Data(x=graph.x, edge_index=graph.edge_index, y=graph.y)
    result = lit_guard.train(data=data, backbone="MLP", runs=1, max_epochs=30, out=tmp_path)
    scores = {name: its.mean for name, its in result.metrics.items()}
    assert scores["test/accuracy"] < scores["test/majority_share"]
    assert scores["test/balanced_accuracy"] < 0.7
    assert not any("no better" in text for text in result.warnings)
    assert "Test ROC AUC" in lit_guard.report(tmp_path).markdown
