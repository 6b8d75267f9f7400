"""Evasion and the inductive setting: what is trained on, what is scored, and what is kept apart."""

import copy
from dataclasses import replace

import pytest
import torch
from lightning import Trainer
from torch import nn
from torch_geometric import nn as pyg

import lit_guard
from datamodules import Synthetic
from lit_guard.attacks import DICE, Flips, GlobalAttack, TargetedAttack, WhiteBoxPRBCD
from lit_guard.defenses import AnchorGuard, RepairGuard
from lit_guard.errors import LitGuardError
from lit_guard.experiment import runner
from lit_guard.experiment.settings import bearing_on_scores, differences, digest_of
from lit_guard.reports.entries import pool_seeds
from lit_guard.reports.measurements import Measurement
from lit_guard.reports.worst_case import worst_cases
from lit_guard.tasks.node_classifier import NodeClassifier
from tests.quick import resolved

pytestmark = pytest.mark.filterwarnings("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning")
GRAPH = {"nodes": 150, "features": 150, "classes": 3}
BRIEF = {"runs": 1, "max_epochs": 12, "min_epochs": 0, "lr": 0.05}
WHITE_BOX = WhiteBoxPRBCD(rate=0.3, epochs=6, block_size=1000, step=0.3)


class Isolate(TargetedAttack):
    def choose_targets(self, graph, seed):
        return graph.test_mask.nonzero()[:3, 0].tolist()

    def flips(self, graph, target, seed):
        return Flips(graph.edge_index[:, graph.edge_index[1] == target])


class OneFake(GlobalAttack):
    def flips(self, graph, seed):
        return Flips(torch.tensor([[graph.num_nodes], [0]]), injected=1)


class Cached(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = pyg.SGConv(150, 3, K=2, cached=True)

    def forward(self, x, edge_index):
        return self.layer(x, edge_index)


class Attending(nn.Module):
    def __init__(self, in_channels, out_channels, **_):
        super().__init__()
        self.layer = pyg.TransformerConv(in_channels, out_channels, root_weight=False)

    def forward(self, x, edge_index):
        return self.layer(x, edge_index)


def train(**options):
    return lit_guard.train(data="Synthetic", **GRAPH, **BRIEF | options)


def accuracy(classes, graph):
    return pytest.approx(float((torch.as_tensor(classes) == graph.y)[graph.test_mask].float().mean()))


def same_weights(first, second):
    weights = second.checkpoint["state_dict"]
    return all(torch.equal(value, weights[name]) for name, value in first.checkpoint["state_dict"].items())


@pytest.mark.parametrize("defense", [None, "GNNGuard", RepairGuard(["backing_off"]), "AnchorGuard"])
def test_evasion_keeps_the_clean_weights_and_scores_the_attacked_graph(defense):
    clean, evaded = train(defense=defense), train(defense=defense, attack=DICE(0.6), attack_time="evasion")
    assert same_weights(clean, evaded)
    assert evaded.metrics["val/accuracy"] == clean.metrics["val/accuracy"]
    assert evaded.metrics["test/clean_accuracy"].mean == pytest.approx(clean.metrics["test/accuracy"].mean)
    assert evaded.metrics["test/loss"] != clean.metrics["test/loss"]
    data = Synthetic(**GRAPH, attack=DICE(0.6))
    classes = lit_guard.predict(clean, data)["class"].tolist()
    assert evaded.metrics["test/accuracy"].mean == accuracy(classes, data.clean())
    assert ("guard/layer1/roc_auc" in evaded.metrics) == (defense == "GNNGuard")
    assert "(evasion)" in repr(evaded)


def test_targets_need_no_training_of_their_own(monkeypatch):
    jobs, train_job = [], runner.train_job
    monkeypatch.setattr(runner, "train_job", lambda *args: jobs.append(args[1]) or train_job(*args))
    result = train(attack=Isolate(), attack_time="evasion", defense=None, runs=2)
    assert [job.target for job in jobs] == [None, None]
    assert len(result["targets"]) == 3
    weights, graph = result.checkpoint["state_dict"], Synthetic(**GRAPH).clean()
    model = pyg.GCN(150, 16, 2, 3).eval()
    model.load_state_dict({name.removeprefix("model.backbone."): value for name, value in weights.items()})
    for row in result["targets"]:
        node = int(row["id"])
        probabilities = (
            model(graph.x, graph.edge_index[:, (graph.edge_index != node).all(0)])[node].softmax(0).tolist()
        )
        own = probabilities.pop(graph.y[node])
        assert len(row["margin_after"]) == len(row["margin_before"]) == 2
        assert row["margin_after"][0] == pytest.approx(own - max(probabilities), abs=1e-5)


@pytest.mark.parametrize("backbone", ["GCN", Attending, Cached], ids=["stock", "no weights", "cached"])
def test_a_white_box_attack_beats_dice_on_any_backbone_and_predict_sees_its_graph(backbone):
    torch.manual_seed(0)
    options = {
        "backbone": Cached() if backbone is Cached else backbone,
        "defense": None,
        "attack_time": "evasion",
    }
    result, blind = train(attack=WHITE_BOX, **options), train(attack=DICE(0.3), **options)
    scores = {name: metric.mean for name, metric in result.metrics.items()}
    assert scores["test/accuracy"] < blind.metrics["test/accuracy"].mean < scores["test/clean_accuracy"]
    assert scores["test/accuracy"] == accuracy(
        lit_guard.predict(result)["class"].tolist(), Synthetic(**GRAPH).clean()
    )


def test_under_a_users_trainer_the_white_box_attack_follows_the_weights(tmp_path, monkeypatch):
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path))
    data, module = Synthetic(**GRAPH, attack=WHITE_BOX, attack_time="evasion"), NodeClassifier(defense=None)
    trainer = Trainer(max_epochs=3, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, datamodule=data)
    assert not list(tmp_path.glob("flips/*.json"))
    graphs = []
    for change in (0, 0, 1):
        with torch.no_grad():
            next(module.parameters()).add_(change)
        trainer.test(module, datamodule=data, verbose=False)
        graphs.append(data.tested_graph)
    assert graphs[0] is graphs[1]
    assert graphs[2].fingerprint() != graphs[0].fingerprint() != data.known_graph.fingerprint()
    assert len(list(tmp_path.glob("flips/*.json"))) == 2


def test_a_white_box_attack_says_that_it_needs_evasion():
    with pytest.raises(LitGuardError, match=r"--data\.attack_time=evasion"):
        train(attack="WhiteBoxPRBCD")


def test_inductive_training_does_not_depend_on_the_test_nodes():
    class Scrambled(Synthetic):
        def load(self, task):
            graph = super().load(task)
            graph = graph.with_edges(~graph.test_mask[graph.edge_index].any(0))
            return replace(graph, x=graph.x.where(~graph.test_mask[:, None], 1 - graph.x))

    first, second, third = (
        lit_guard.train(data=kind(**GRAPH, inductive=inductive), **BRIEF)
        for kind, inductive in ((Synthetic, True), (Scrambled, True), (Synthetic, None))
    )
    assert same_weights(first, second)
    assert not same_weights(first, third)
    classes = lit_guard.predict(first)["class"].tolist()
    assert first.metrics["test/accuracy"].mean == accuracy(classes, Synthetic(**GRAPH).clean())


@pytest.mark.parametrize(
    ("attack", "certified"), [(DICE(), True), (OneFake(), False)], ids=["edges", "nodes"]
)
def test_certificates_are_claimed_under_edge_flips_only(attack, certified):
    result = train(attack=attack, attack_time="evasion", defense=AnchorGuard(certified=True))
    assert ("certified/radius_1" in result.metrics) == certified
    assert ("radius" in lit_guard.predict(result)) == certified
    assert any("edge flips only" in warning for warning in result.warnings) != certified


def test_the_defaults_leave_a_config_as_it_was_before_they_existed():
    today = resolved("--data=Synthetic", "--data.attack=DICE")
    before, evasion = copy.deepcopy(today), copy.deepcopy(today)
    del before["data"]["init_args"]["attack_time"], before["data"]["init_args"]["inductive"]
    evasion["data"]["init_args"]["attack_time"] = "evasion"
    assert bearing_on_scores(before) == bearing_on_scores(today) != bearing_on_scores(evasion)
    assert differences(before, evasion) == ["data.attack_time"]
    today["data"]["init_args"]["attack"] = evasion["data"]["init_args"]["attack"] = None
    assert digest_of(today) == digest_of(evasion)


def test_no_two_threats_share_a_cell_or_a_worst_case():
    def measured(attack, score, **more):
        settings = {"data": "Cora", "model.backbone": "GCN", **more}
        settings |= {"data.attack": attack, "data.attack.rate": 0.2} if attack else {}
        return Measurement(settings, [0], {"test/accuracy": [score]}, "clean", str(attack))

    late = {"data.attack_time": "evasion"}
    entries, _ = pool_seeds(
        [
            *(measured("PRBCD", 0.6), measured("DICE", 0.7)),
            *(measured("PRBCD", 0.5, **late), measured("WhiteBoxPRBCD", 0.4, **late)),
            *(measured("FeatureAttack", 0.3), measured("NodeInjection", 0.2)),
            measured(None, 0.75, **{"model.defense": "EdgeFree"}),
        ]
    )
    assert {"PRBCD 20%", "PRBCD (evasion) 20%"} < {entry.protocol.threat for entry in entries}
    (table,) = worst_cases(entries)
    assert {row[2].text: (row[3].text[:4], row[4].text[:4] == ".750") for row in table.rows} == {
        "20%": (".600", True),
        "20%, evasion": (".400", True),
        "forged features: 20%": (".300", False),
        "forged nodes: 20%": (".200", False),
    }


def test_explain_shows_the_graph_that_is_tested_on():
    node, options = int(Synthetic(**GRAPH).clean().test_mask.nonzero()[0]), GRAPH | BRIEF
    found = lit_guard.explain(data="Synthetic", attack=Isolate(), attack_time="evasion", node=node, **options)
    assert {neighbour.edge for neighbour in found.neighbours} == {"removed"}
    assert found.chances["clean"] != found.chances["attacked"]
    found = lit_guard.explain(data="Synthetic", attack=OneFake(), node=0, **options)
    assert [neighbour.id for neighbour in found.neighbours if neighbour.edge == "forged"] == ["150"]


def test_a_white_box_graph_is_exported_for_the_first_runs_model(tmp_path):
    options = GRAPH | BRIEF | {"attack": WHITE_BOX, "attack_time": "evasion", "defense": None}
    poisoned = lit_guard.poison("Synthetic", out=tmp_path / "out", **options)
    result = lit_guard.train(data="Synthetic", **options)
    assert poisoned.flips.size(1) == result["attack"]["flips"] > 0
    assert lit_guard.predict(result, tmp_path / "out").equals(lit_guard.predict(result))
