"""`evaluate` as a user calls it: every form of model, what it returns and writes, and what it refuses."""

import copy
import json
import random
from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch_geometric import nn as pyg
from torch_geometric.data import Data
from torch_geometric.transforms import AddSelfLoops, ToSparseTensor

import lit_guard
from lit_guard import LitGuardError, NodeClassifier
from lit_guard.attacks import Flips, GlobalAttack, NodeInjection, Random, WhiteBoxAttack
from lit_guard.cli import main
from lit_guard.evaluation import suite
from tests.evaluation.small import BRIEF, accuracy, flipped_pairs, small_data, small_gcn


@pytest.fixture(autouse=True)
def brief_attacks(monkeypatch):
    monkeypatch.setattr(suite, "STEPS", 8)
    monkeypatch.setattr(suite, "QUERIES", 8)
    monkeypatch.setattr("lit_guard.attacks.evasion.distillation._STEPS", 10)
    monkeypatch.setattr("lit_guard.attacks.evasion.distillation._PROBES", 2)
    monkeypatch.setattr("lit_guard.attacks.evasion.ascent.MIN_BLOCK", 1500)


@cache
def trained(defense="GNNGuard"):
    return lit_guard.train(data=small_data(), defense=defense, **BRIEF)


class TakesData(nn.Module):
    """With caches, running statistics and an attribute of the graph that only it knows."""

    def __init__(self):
        super().__init__()
        self.conv, self.norm = pyg.GCNConv(60, 3, cached=True), nn.BatchNorm1d(3)

    def forward(self, data):
        self.latest = self.conv(data.x + data.shift, data.edge_index)
        return self.norm(self.latest).log_softmax(1)


def test_the_figures_are_the_models_own_on_a_graph_within_the_budget(tmp_path):
    data, gcn = small_data(), small_gcn()
    found = lit_guard.evaluate(gcn, data, rate=[0.1, 0, 0.05], out=tmp_path)
    assert found.clean["accuracy"] == pytest.approx(accuracy(gcn(data.x, data.edge_index), data))
    assert found.worst["accuracy"] == pytest.approx(accuracy(gcn(data.x, found.graph.edge_index), data))
    assert found.worst["accuracy"] == found.attacks["accuracy"].min() < found.clean["accuracy"] - 0.1
    assert found.worst["loss"] == found.attacks["loss"].max()
    assert found.graph.is_undirected()
    assert torch.equal(found.graph.y, data.y)
    assert flipped_pairs(data, found.graph) == set(map(frozenset, found.graph.flips.T.tolist()))
    assert found.attacks.groupby("rate")["flips"].max().to_dict() == {0.05: 30, 0.1: 60}
    curve = found.curve["accuracy"].to_numpy()
    assert found.curve["rate"].tolist() == [0, 0.05, 0.1]
    assert (np.diff(curve) < 0).all()
    assert found.area["accuracy"] == pytest.approx((curve[0] + 2 * curve[1] + curve[2]) / 4)
    assert json.loads((tmp_path / "evaluation.json").read_text())["worst"] == found.worst
    assert len(pd.read_csv(tmp_path / "flips.csv")) == found.graph.flips.size(1)
    assert f"{found.worst['accuracy']:.3f}" in (tmp_path / "evaluation.html").read_text("utf-8")
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(LitGuardError, match="never overwritten"):
        lit_guard.evaluate(gcn, data, out=tmp_path)


@pytest.mark.parametrize("as_function", [False, True], ids=["module", "function"])
def test_it_sees_past_a_cache_and_leaves_everything_as_it_was(as_function):
    data, model = copy.copy(small_data()), TakesData()
    data.shift = torch.zeros(300, 1)
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(20):
        optimizer.zero_grad()
        F.nll_loss(model(data)[data.train_mask], data.y[data.train_mask]).backward()
        optimizer.step()

    def state():
        tensors = [
            *model.state_dict().values(),
            *(its.grad for its in model.parameters()),
            *data.to_dict().values(),
        ]
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        cache = model.training, model.conv.cached, id(model.conv._cached_edge_index)
        return (
            [its.tolist() for its in tensors],
            generators,
            cache,
            [its.requires_grad for its in model.parameters()],
        )

    before = state()
    first, second = (
        lit_guard.evaluate((lambda d: model(d)) if as_function else model, data) for _ in range(2)
    )
    assert state() == before
    assert first.worst == second.worst
    assert first.worst["accuracy"] < first.clean["accuracy"] - 0.1


def test_the_model_sees_no_test_label_and_cannot_spoil_the_graph():
    data, gcn, seen = small_data(), small_gcn(), []

    def prying(given):
        seen.append(given.y.clone())
        logits = gcn(given.x, given.edge_index)
        for value in (given.x, given.edge_index, given.test_mask):
            value.zero_()
        return logits.detach()

    found = lit_guard.evaluate(prying, data, rate=0.1)
    assert all(torch.equal(y, data.y.where(~data.test_mask, -1)) for y in seen)
    assert found.worst["accuracy"] == pytest.approx(accuracy(gcn(data.x, found.graph.edge_index), data))


FORMS = {
    "probabilities": lambda z: z.softmax(1),
    "log-probabilities": lambda z: z.log_softmax(1).double(),
    "numpy": lambda z: z.softmax(1).numpy(),
    "frame": lambda z: pd.DataFrame(z.numpy()),
    "with an embedding": lambda z: (z.repeat(1, 4), z),
    "one logit": lambda z: z[:, 1] - z[:, 0],
    "one probability": lambda z: z.softmax(1)[:, 1:].numpy(),
    "one-hot": lambda z: F.one_hot(z.argmax(1)),
    "classes": lambda z: z.argmax(1).tolist(),
    "booleans": lambda z: (z[:, 1] > z[:, 0]).numpy(),
}


@pytest.mark.parametrize("form", FORMS)
def test_scores_of_any_form_give_the_same_metrics(form):
    data, gcn = small_data(2), small_gcn(2)
    found = lit_guard.evaluate(lambda d: FORMS[form](gcn(d.x, d.edge_index).detach()), data, rate=0)
    expected = lit_guard.evaluate(gcn, data, rate=0).clean
    names = ["accuracy", "macro_f1"] + ["roc_auc", "loss"] * (form not in ("one-hot", "classes", "booleans"))
    assert [found.clean[name] for name in names] == pytest.approx(
        [expected[name] for name in names], abs=1e-3
    )
    assert found.worst == found.clean
    assert found.attacks.empty


def test_columns_go_by_the_labels_numbers_when_the_graph_lacks_a_class():
    data, gcn = copy.copy(small_data()), small_gcn()
    data.y = data.y.where(data.y != 1, 2)
    found = lit_guard.evaluate(gcn, data, rate=0)
    assert found.clean["accuracy"] == pytest.approx(accuracy(gcn(data.x, data.edge_index), data))


class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = pyg.RGCNConv(60, 3, num_relations=2)

    def forward(self, x, edge_index, edge_type):
        return self.conv(x, edge_index, edge_type)


class OnMatrix(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = pyg.SAGEConv(60, 3, root_weight=False)

    def forward(self, x, adj_t):
        return self.conv(x, adj_t)


def with_edges(data, **values):
    return copy.copy(data).update(values)


CASES = {
    "guarded": lambda d: (lit_guard.guard(pyg.GAT(60, 8, 2, 3)), d, ("x", "edge_index")),
    "self-loops": lambda d: (pyg.GIN(60, 8, 1, 3), AddSelfLoops()(d), ("x", "edge_index")),
    "double": lambda d: (pyg.GCN(60, 8, 2, 3).double(), with_edges(d, x=d.x.double()), ("x", "edge_index")),
    "weighted": lambda d: (
        pyg.GCN(60, 8, 2, 3),
        with_edges(d, edge_weight=1.0 + d.edge_index.sum(0) % 3),
        ("x", "edge_index", "edge_weight"),
    ),
    "directed": lambda d: (
        pyg.GCN(60, 8, 2, 3),
        with_edges(d, edge_index=d.edge_index[:, ::2]),
        ("x", "edge_index"),
    ),
    "edge types": lambda d: (
        Odd(),
        with_edges(d, edge_type=d.edge_index.sum(0) % 2),
        ("x", "edge_index", "edge_type"),
    ),
    "matrix": lambda d: (OnMatrix(), ToSparseTensor()(d), ("x", "adj_t")),
    "sequential": lambda d: (
        pyg.Sequential("x, edge_index", [(pyg.SGConv(60, 3, K=2), "x, edge_index -> x")]),
        d,
        ("x", "edge_index"),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_model_gets_the_graph_as_its_user_gives_it(case):
    torch.manual_seed(0)
    model, data, keys = CASES[case](small_data())
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(15):
        optimizer.zero_grad()
        F.cross_entropy(
            model(*(data[key] for key in keys))[data.train_mask], data.y[data.train_mask]
        ).backward()
        optimizer.step()
    found = lit_guard.evaluate(model, data)
    for scores, graph in ((found.clean, data), (found.worst, found.graph)):
        assert scores["accuracy"] == pytest.approx(
            accuracy(model.eval()(*(graph[key] for key in keys)), data)
        )
    gradient = found.attacks.set_index("attack")["accuracy"]["WhiteBoxPRBCD"]
    assert gradient < found.clean["accuracy"] - 0.05


def test_a_result_its_checkpoint_and_its_module_get_one_verdict(tmp_path):
    result = trained()
    torch.save(result.checkpoint, path := tmp_path / "model.ckpt")
    module = NodeClassifier.load_from_checkpoint(path).train()
    first = lit_guard.evaluate(result, rate=0.1)
    assert first.clean["accuracy"] == pytest.approx(result.metrics["test/accuracy"].mean)
    classes = torch.tensor(lit_guard.predict(result, first.graph)["class"].tolist())
    assert first.worst["accuracy"] == pytest.approx(accuracy(F.one_hot(classes), small_data()))
    assert first.worst["accuracy"] < first.clean["accuracy"] - 0.05
    assert lit_guard.evaluate(path, small_data(), rate=0.1).worst == first.worst
    assert lit_guard.evaluate(module, small_data(), rate=0).clean == first.clean
    assert module.training


def test_a_stored_models_classes_are_matched_by_name():
    data, result = copy.copy(small_data()), trained(None)
    data.y = data.y.where(data.y != 0, 7)
    found = lit_guard.evaluate(result, data, rate=0)
    expected = lit_guard.evaluate(result, rate=0).clean
    assert [found.clean[f"recall/{name}"] for name in "12"] == [expected[f"recall/{name}"] for name in "12"]
    assert any("classes that the model lacks" in warning for warning in found.warnings)


def test_a_class_is_missed_through_flips_at_its_own_nodes_within_each_degree():
    data = small_data()
    found = lit_guard.evaluate(small_gcn(), data, rate=0.05, target_class=1, max_degree_share=0.5)
    pairs, degrees = flipped_pairs(data, found.graph), data.edge_index[0].bincount(minlength=300)
    assert all(1 in data.y[list(pair)] for pair in pairs)
    assert all(
        count <= degrees[node] / 2 for node, count in Counter(n for pair in pairs for n in pair).items()
    )
    assert found.metric == "recall/1"
    assert found.worst["recall/1"] < found.clean["recall/1"] - 0.15


def test_a_rare_class_is_attacked_too():
    data, gcn = copy.copy(small_data(2)), small_gcn(2)
    data.test_mask = data.test_mask & ((data.y == 0) | (torch.arange(300) % 5 == 0))
    rows = lit_guard.evaluate(gcn, data, rate=0.03).attacks.set_index("attack")
    assert rows["recall/1"]["Evolutionary, balanced"] < rows["recall/1"]["Evolutionary"]


class Greedy(GlobalAttack):
    def flips(self, graph, seed):
        return Flips(graph.edge_index[:, graph.edge_index[0] < graph.edge_index[1]])


class CutLeastSure(WhiteBoxAttack):
    def flips(self, graph, victim, seed):
        assert (graph.y[graph.test_mask] == -1).all()
        assert torch.allclose(victim.model(graph.x, graph.edge_index), victim.logits, atol=1e-5)
        node = victim.logits.softmax(1).amax(1).argmin()
        return Flips(graph.edge_index[:, (graph.edge_index == node).any(0)])


def test_users_attacks_get_rows_of_their_own():
    attacks = ["DICE", CutLeastSure, Random(num_flips=40)]
    rows = lit_guard.evaluate(small_gcn(), small_data(), rate=[0.05, 0.1], attacks=attacks).attacks
    yours = rows[rows["attack"].str.contains("yours")]
    assert list(zip(yours["attack"].str.split().str[0], yours["rate"], strict=True)) == [
        *(("DICE", 0.05), ("CutLeastSure", 0.05), ("DICE", 0.1), ("Random", 0.1))
    ]
    assert yours["flips"].tolist()[2:] == [60, 40]


def test_a_model_that_ignores_the_edges_and_a_graph_with_no_split_say_so():
    data = small_data()
    found = lit_guard.evaluate(pyg.MLP([60, 3]), Data(data.x, data.edge_index, y=data.y))
    assert found.worst == found.clean
    assert "300 test nodes" in found.title
    assert [
        "every labelled node" in found.warnings[0],
        "do not depend on the edges" in found.warnings[1],
    ] == [True] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attacks": [Greedy()]}, "Greedy made 600 flips, but its budget is 120"),
        ({"attacks": [Random(0.1)], "max_degree_share": 0.1}, "whose limit is"),
        ({"attacks": [Random(0.1)], "target_class": 0}, "out of its reach"),
        ({"attacks": [NodeInjection()]}, "flips edges only"),
        ({"attacks": "DICE", "rate": 0}, "no attack runs"),
        ({"rate": 20}, "between 0 and 1"),
        ({"rate": "all"}, "must be a number"),
        ({"rate": 1e-5}, "less than one flip"),
        ({"target_class": "fraud"}, "no class 'fraud'"),
        ({"max_degree_share": -1}, "at least 0"),
        ({"rte": 0.1}, "rte"),
        ({"data": None}, "no graph of its own"),
        ({"model": pyg.GCN}, "class cannot be evaluated"),
        ({"model": NodeClassifier()}, "no weights yet"),
        ({"model": pyg.GCN(7, 8, 2, 3)}, "GCN failed"),
        ({"model": lambda d: d.x[:5]}, r"returned shape \[5, 60\]"),
        ({"model": lambda d: d.x[:, :2]}, "returned 2 columns"),
        ({"model": lambda d: d.x[:, :3] / 0}, "returned NaN"),
        ({"model": lambda d: None}, "returned a NoneType"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(LitGuardError, match=message):
        lit_guard.evaluate(**{"model": small_gcn(), "data": small_data()} | options)


def test_the_command(train, tmp_path, capsys):
    result = train("--data.attack=null", "--model.defense=null", out=tmp_path / "run")
    options = ["--rate=0.05,0.1", "--target_class=0", "--max_degree_share=1", "--knows_labels=false"]
    checkpoint = tmp_path / "run" / "checkpoints" / "seed0.ckpt"
    assert main(["evaluate", str(checkpoint), *options, f"--out={tmp_path / 'out'}"]) == 0
    stored = json.loads((tmp_path / "out" / "evaluation.json").read_text())
    assert stored["clean"]["accuracy"] == pytest.approx(result["metrics"]["test/accuracy"]["runs"][0])
    assert [point["rate"] for point in stored["curve"]] == [0, 0.05, 0.1]
    assert stored["metric"] == "recall/0"
    assert "100% of a node's degree" in capsys.readouterr().out
