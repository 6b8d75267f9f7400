"""A run that went wrong says so, and a healthy one says nothing."""

import json

import pytest
import torch
from torch_geometric.data import Data

import lit_guard
from datamodules import Synthetic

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
