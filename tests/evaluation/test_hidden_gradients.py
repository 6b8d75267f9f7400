"""No way of hiding a gradient makes a model look better than its twin."""

from functools import cache

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lit_guard
from benchmarks.evaluation import FUNCTIONS, HIDINGS, hide
from lit_guard.attacks import WhiteBoxPRBCD
from lit_guard.defenses import Defense
from tests.evaluation.small import BRIEF, small_data, small_gcn


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("lit_guard.attacks.evasion.ascent.MIN_BLOCK", 2000)
    monkeypatch.setattr("lit_guard.attacks.evasion.distillation._STEPS", 80)
    monkeypatch.setattr("lit_guard.evaluation.suite.STEPS", 24)


@cache
def verdict(name):
    return lit_guard.evaluate(hide(small_gcn(), name), small_data(), rate=0.1, queries=40)


def test_the_twin_is_harmed_and_raises_no_doubt():
    found = verdict("Unhidden")
    assert found.worst["accuracy"] < found.clean["accuracy"] - 0.2
    assert found.warnings == []


@pytest.mark.parametrize("name", [*HIDINGS, *FUNCTIONS])
def test_a_hidden_model_fares_as_its_twin(name):
    found, twin = verdict(name), verdict("Unhidden")
    assert found.clean["accuracy"] == pytest.approx(twin.clean["accuracy"], abs=0.02)
    assert found.worst["accuracy"] == pytest.approx(
        twin.worst["accuracy"], abs=0.07 if name in FUNCTIONS else 0.05
    )
    if name != "Edges under 0.5 dropped":  # removals have a gradient there, and on this graph they are enough
        assert any("gradient" in warning for warning in found.warnings) == (name != "Noise on the output")


class Rounding(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x, edge_index, edge_weight=None, **_):
        return self.inner(x, edge_index, edge_weight=None if edge_weight is None else edge_weight.round())


class Rounds(Defense):
    def wrap(self, backbone, graph):
        return Rounding(super().wrap(backbone, graph))


class Filters(Defense):
    def prepare(self, graph):
        return graph.with_edges(F.cosine_similarity(*graph.x[graph.edge_index]) > 0.1)


class FiltersOpenly(Filters):
    def trust(self, graph):
        unit = F.normalize(graph.x)
        return lambda rows: unit[rows] @ unit.T > 0.1


@pytest.mark.parametrize(
    ("hidden", "twin", "backbone"), [(Rounds(), None, "GAT"), (Filters(), FiltersOpenly(), "GCN")]
)
def test_the_white_box_attack_of_train_needs_no_help_from_the_defense(hidden, twin, backbone):
    attack = WhiteBoxPRBCD(rate=0.1, epochs=12, block_size=1500, step=0.3, knows_labels=True)
    first, second = (
        lit_guard.train(
            data=small_data(), backbone=backbone, defense=its, attack=attack, attack_time="evasion", **BRIEF
        )
        for its in (hidden, twin)
    )
    scores = {name: metric.mean for name, metric in first.metrics.items()}
    assert scores["test/accuracy"] < scores["test/clean_accuracy"] - 0.08
    assert scores["test/accuracy"] == pytest.approx(second.metrics["test/accuracy"].mean, abs=0.05)
    assert any("hides its gradient" in warning for warning in first.warnings) == isinstance(hidden, Rounds)
    assert not any("gradient" in warning for warning in second.warnings)


def test_a_random_model_is_scored_by_the_mean_of_single_draws():
    data, gcn = small_data(), small_gcn()

    def guesses_half_of_the_time(given):
        logits = gcn(given.x, given.edge_index)
        return logits.where(torch.rand(len(logits), 1) < 0.5, torch.rand_like(logits))

    found, plain = (lit_guard.evaluate(model, data, rate=0) for model in (guesses_half_of_the_time, gcn))
    assert found.clean["accuracy"] == pytest.approx((plain.clean["accuracy"] + 1 / 3) / 2, abs=0.03)
    assert "random draws" in found.title
