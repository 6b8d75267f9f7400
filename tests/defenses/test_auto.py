"""AutoGuard: its mix, the label-free test, and its life as an ordinary defense."""

import json
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import f1_score, roc_auc_score
from torch.nn import functional as F
from torch_geometric.data import Data

import lit_guard
from lit_guard.attacks import AdaptivePRBCD, Random, WhiteBoxPRBCD
from lit_guard.backbones import GCN, MLP
from lit_guard.cli import main
from lit_guard.data.threat import AttackContext
from lit_guard.defenses import AutoGuard
from lit_guard.defenses.auto import scoring
from lit_guard.defenses.auto.members import propagate_labels
from lit_guard.defenses.fitting import adam_epochs, forward
from lit_guard.defenses.propagation import Adjacency
from lit_guard.errors import LitGuardError
from tests.defenses.generated import planted
from tests.experiment.test_distributed import callback, launch

LEAN = AutoGuard(without=["guarded", "trees"])


def known(graph):
    return graph.with_labels_of(graph.train_mask | graph.val_mask)


def wrap(graph, defense=LEAN):
    torch.manual_seed(0)
    return defense.wrap(GCN(graph.x.size(1), 16, 2, graph.num_classes), known(graph))


def fit(graph, defense=LEAN):
    model, train = wrap(graph, defense), graph.train_mask

    def loss():
        return F.cross_entropy(forward(model, graph)[train], graph.y[train])

    list(adam_epochs(model, loss, 25, "", lr=0.05))
    return model.eval()


def carry_over(model, graph, defense=LEAN):
    other = wrap(graph, defense).eval()
    other.load_state_dict(model.state_dict())
    return other


@torch.no_grad()
def accuracies(model, graph):
    """Return the test accuracy of the mix and of each member."""
    outputs = {"mix": forward(model, graph), **model.logits}
    return {
        name: float((its.argmax(1) == graph.y)[graph.test_mask].float().mean())
        for name, its in outputs.items()
    }


def sentences(model, graph):
    return " ".join(LEAN.findings(model, known(graph)).sentences)


def forge_edges(graph):
    """Link most test nodes to other classes in place of their neighbours, and spare the validation nodes."""
    turned = graph.test_mask & (torch.arange(graph.num_nodes) % 3 > 0)
    pairs = torch.randint(graph.num_nodes, (2, 25_000), generator=torch.Generator().manual_seed(0))
    wanted = turned[pairs[0]] & (pairs[1] < 180) & (graph.y[pairs[1]] != graph.y[pairs[0]])
    kept = ~turned[graph.edge_index].any(0) | graph.val_mask[graph.edge_index].any(0)
    return graph.with_edges(kept).flipped(pairs[:, wanted].unique(dim=1))


def forge_features(graph):
    wrong = 4 * torch.eye(8)[(graph.y + 1) % 3]
    return replace(graph, x=graph.x + wrong * graph.test_mask[:, None])


def as_data(graph):
    masks = {name: getattr(graph, name) for name in ("train_mask", "val_mask", "test_mask")}
    return Data(x=graph.x, edge_index=graph.edge_index, y=graph.y, **masks)


@pytest.fixture(scope="module")
def graph():
    return planted(signal=2, degree=6, homophily=0.7)


@pytest.fixture(scope="module")
def model(graph):
    model = fit(graph)
    accuracies(model, graph)
    return model


def test_label_propagation_is_the_dense_equation():
    graph = planted(60)
    labels = graph.y.where(graph.train_mask, -1)
    dense = torch.zeros(60, 60).index_put_(tuple(graph.edge_index), torch.ones(()))
    scale = dense.sum(1).clamp_min(1).rsqrt()
    given = F.one_hot(graph.y).float() * graph.train_mask[:, None]
    spread = given = given / given.sum(0).sqrt()
    for _ in range(20):
        spread = 0.9 * (scale[:, None] * dense * scale) @ spread + 0.1 * given
    found = propagate_labels(Adjacency(graph.edge_index, torch.ones(int(dense.sum())), 60), labels, 3)
    torch.testing.assert_close(found.exp(), spread, atol=1e-4, rtol=0)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_scores_for_rare_classes_are_scikit_learns(seed, classes):
    random = torch.Generator().manual_seed(seed)
    labels = torch.cat([torch.arange(classes), torch.randint(classes, (20,), generator=random)])
    probabilities = torch.randint(4, (1, len(labels), classes), generator=random).float().softmax(2)
    found = scoring.score_members(probabilities, labels, has_rare_classes=True)
    if classes == 2:
        expected = roc_auc_score(labels, probabilities[0, :, 1].double().round(decimals=4))
    else:
        expected = f1_score(labels, probabilities[0].argmax(1), average="macro")
    assert float(found.values) == pytest.approx(expected, abs=1e-5)


def test_on_a_clean_graph_it_finds_no_shift_and_keeps_up_with_its_best_member(model, graph):
    scores = accuracies(model, graph)
    assert scores["mix"] >= max(scores.values()) - 0.01 > scores["features_only"] + 0.05
    assert not model.mix.shift.penalties.any()
    assert not LEAN.warnings(model, known(graph))


def test_test_labels_change_nothing(graph):
    models = [AutoGuard().wrap(torch.nn.Identity(), its) for its in (graph, known(graph))]
    for model in models:
        model.networks["backbone"].forward = lambda x, *_, **__: x[:, :3]
    assert torch.equal(*(forward(model.eval(), graph) for model in models))


@pytest.mark.parametrize(
    ("forge", "untouched", "said"),
    [
        (forge_edges, "features_only", "The edges of unlabelled"),
        (forge_features, "edges_only", "The features of"),
    ],
)
@pytest.mark.parametrize("time", ["poisoning", "evasion"])
def test_an_attack_that_spares_the_validation_nodes_is_seen(model, graph, forge, untouched, said, time):
    attacked = forge(graph)
    model = fit(attacked) if time == "poisoning" else carry_over(model, attacked)
    scores = accuracies(model, attacked)
    # The bounded votes lose their gain unseen, and a little more.
    assert scores["mix"] > scores[untouched] - 0.06
    assert said in sentences(model, attacked)
    assert model.mix.shift.penalties[model.mix.names.index("soft_votes")] > 0.2
    if time == "evasion" and forge is forge_features:
        model.tests = False
        assert accuracies(model, attacked)["mix"] < scores["mix"] - 0.04


def test_a_graph_with_no_labels_is_weighed_by_the_record_and_an_attack_on_it_is_warned_of(model):
    new = planted(signal=2, degree=6, homophily=0.7, seed=1)
    none = torch.zeros_like(new.train_mask)
    scores, warnings = [], []
    for its in (new, forge_edges(new)):
        its = replace(its, train_mask=none, val_mask=none)
        carried = carry_over(model, its)
        scores.append(accuracies(carried, its))
        warnings.append(LEAN.warnings(carried, known(its)))
    assert "edges_only" not in scores[0]
    assert scores[0]["mix"] > scores[0]["features_only"] + 0.05
    assert scores[1]["mix"] > scores[1]["features_only"] - 0.06 > scores[1]["soft_votes"]
    assert not warnings[0]
    assert "may be forged" in warnings[1][0]


@pytest.mark.parametrize(
    "drift",
    [
        {"offset": 1},
        {"fading": 0.6},
        {"tilt": 1},
        {"growth": 2},
        {"reach": 0.1, "fading": 0.6},
        {"reach": 0.1, "turning": 1, "growth": -1},
    ],
    ids=str,
)
def test_the_label_free_test_does_not_misfire_under_a_split_by_time(drift):
    graph = planted(signal=1.8, homophily=0.6, seed=7, **drift)
    model = fit(graph)
    with_test, said = accuracies(model, graph)["mix"], sentences(model, graph)
    model.tests = False
    assert with_test > accuracies(model, graph)["mix"] - 0.015
    assert "The edges of" not in said
    assert ("by time or region" in said) >= ("reach" in drift)


@pytest.mark.parametrize(
    ("graph", "least"),
    [
        (planted(400, split=(0.03, 0.02), signal=2, degree=10), 0.85),
        (replace(planted(400, degree=10), x=torch.eye(400), derived_features=True), 0.9),
        (replace(planted(400, degree=10), x=torch.ones(400, 1)), 0.9),
        (planted(600, degree=10, successor=1), 0.8),
        (planted(400, degree=16, directed=True), 0.9),
        (planted(400, degree=10, split=(0.3, 0)), 0.9),
    ],
    ids=["few labels", "identity", "constant features", "heterophily", "directed", "no validation"],
)
def test_other_kinds_of_graph(graph, least):
    defense = AutoGuard()
    model = fit(graph, defense)
    scores = accuracies(model, graph)
    assert scores["mix"] > max(least, max(scores.values()) - 0.04)
    assert bool(defense.warnings(model, known(graph))) == (not graph.val_mask.any())


def test_useless_edges_are_named():
    graph = planted(signal=2.5, homophily=0)
    model = fit(graph)
    scores = accuracies(model, graph)
    assert scores["mix"] > scores["features_only"] - 0.01
    assert "The edges do not help" in sentences(model, graph)


def test_a_rare_class_that_only_trees_see_is_weighed_by_roc_auc():
    graph = planted(1000, homophily=0, shares=(1, 1), split=(0.5, 0.25))
    rare = (graph.x[:, 5].abs() < 0.25) & (graph.x[:, 6] > -0.5)
    result = lit_guard.train(
        data=as_data(replace(graph, y=rare.long())), defense="AutoGuard", runs=1, max_epochs=5
    )
    scores = {name: its.mean for name, its in result.metrics.items()}
    assert scores["members/trees/weight"] > 0.9
    assert scores["test/roc_auc"] > 0.97 > scores["members/backbone/val_roc_auc"] + 0.2
    assert scores["test/recall/1"] > 0.8
    assert "Boosted trees" in result["findings"][0]
    assert not result.warnings


def test_a_run_reports_its_members_and_its_checkpoint_predicts_a_new_graph(tmp_path, capsys):
    old, new = planted(300, degree=12, signal=1.8), planted(200, degree=12, signal=1.8, seed=1)
    result = lit_guard.train(
        "auto.yaml", data=as_data(old), runs=1, max_epochs=20, min_epochs=0, out=tmp_path / "run"
    )
    stored = json.loads((tmp_path / "run/result.json").read_text("utf-8"))["metrics"]
    weights = {name: its["mean"] for name, its in stored.items() if name.endswith("/weight")}
    assert len(weights) == 7
    assert sum(weights.values()) == pytest.approx(1, abs=1e-5)
    assert {"members/trees/val_accuracy", "members/guarded/test_accuracy", "guard/layer1/pruned"} <= set(
        stored
    )
    assert "edges_only" in repr(result)

    checkpoint = torch.load(result.checkpoint, weights_only=True)
    assert checkpoint["state_dict"]["model.fixed.trees.model"].dtype == torch.uint8
    again = torch.tensor(lit_guard.predict(result)["class"].to_numpy())
    assert float((again == old.y)[old.test_mask].float().mean()) == pytest.approx(
        stored["test/accuracy"]["mean"]
    )
    capsys.readouterr()
    found = lit_guard.predict(result.checkpoint, data=Data(x=new.x, edge_index=new.edge_index))
    assert (found["class"].to_numpy() == new.y.numpy()).mean() > 0.9
    assert "no validation labels" not in capsys.readouterr().err


def test_each_network_learns_as_it_would_alone():
    options = {"data": as_data(planted(200)), "runs": 1, "max_epochs": 6, "dropout": 0.0, "monitor": "loss"}
    together, alone = (lit_guard.train(defense=its, **options).checkpoint for its in ("AutoGuard", None))
    for name, weight in alone["state_dict"].items():
        torch.testing.assert_close(
            together["state_dict"][name.replace("model.", "model.networks.backbone.")], weight
        )


def test_a_backbone_that_cannot_be_guarded_is_a_member_once(graph):
    assert list(AutoGuard().wrap(MLP(8, 8, 2, 3), known(graph)).networks) == ["backbone"]


def test_bad_options_and_damaged_trees_are_refused(capsys):
    assert main(["train", "--data=Synthetic", "--model.defense=AutoGuard", "--model.defense.without=[tree]"])
    assert "trees" in capsys.readouterr().err
    graph = planted(300)
    model = wrap(graph, AutoGuard()).eval()
    state = model.state_dict()
    model.load_state_dict(state | {"fixed.trees.model": state["fixed.trees.model"].flip(0)})
    with pytest.raises(LitGuardError, match="trees are damaged"):
        forward(model, graph)


def test_the_relaxed_mix_passes_a_gradient_through_the_trees_and_the_choice():
    graph, defense = planted(300, split=(0.3, 0.3)), AutoGuard()
    model, view = fit(graph, defense), graph.with_labels_of(graph.train_mask)
    relaxed = defense.relaxed(model, view, view)
    weight = torch.ones(graph.edge_index.size(1), requires_grad=True)
    logits = relaxed(graph.edge_index, weight, weight)
    assert (logits.argmax(1) == forward(model, graph).argmax(1))[graph.test_mask].float().mean() > 0.95
    assert torch.autograd.grad(relaxed._trees(graph.edge_index, weight)[:, 0].sum(), weight)[0].any()

    # A test node with no edge can be reached only through the weights.
    node = int(graph.test_mask.nonzero()[0])
    kept = (graph.edge_index != node).all(0)
    logits = relaxed(graph.edge_index[:, kept], weight[kept], weight[kept])
    gradient = torch.autograd.grad(logits[node, 0], weight)[0].abs()
    into_validation = graph.val_mask[graph.edge_index[1]]
    assert gradient[into_validation].mean() > 2 * gradient[~into_validation].mean()


def test_an_attack_aimed_at_the_mix_hurts_more_than_a_random_one():
    graph = planted(200, signal=1.5, split=(0.15, 0.15))
    context, scores = AttackContext(cached=False), []
    for attack in (Random(0.15), AdaptivePRBCD(LEAN, 0.15, attempts=1, epochs=8, block_size=2000, step=0.3)):
        attacked = graph.flipped(attack.flips_for(graph, 0, context).pairs)
        scores.append(accuracies(fit(attacked), attacked)["mix"])
    assert scores[1] < scores[0] - 0.08


@pytest.mark.parametrize(
    "threat",
    [
        {"attack": WhiteBoxPRBCD(0.1, epochs=3, block_size=300), "attack_time": "evasion"},
        {"attack": "MetaPGD", "attack.epochs": 2, "attack.block_size": 300},
    ],
    ids=["evasion", "through training"],
)
def test_attacks_get_a_gradient_through_a_backbone_that_takes_no_edge_weights(threat):
    options = {"backbone": "GraphSAGE", "defense": LEAN, "runs": 1, "max_epochs": 5}
    attack = lit_guard.train(data=as_data(planted(120)), **options, **threat)["attack"]
    assert attack["flips"] > 20
    assert "gradient" not in str(attack["notes"].get("fallback"))


SMALL = ["--model.defense=AutoGuard", "--data.nodes=450", "--data.features=12", "--data.dense=true"]


def test_a_run_goes_on_from_its_checkpoint_as_if_unbroken(train, tmp_path):
    train(*SMALL, "--trainer.max_epochs=3", out=tmp_path / "short")
    continued = train(*SMALL, f"--ckpt_path={tmp_path}/short/checkpoints/seed0.ckpt")
    assert "members/trees/weight" in continued["metrics"]
    assert continued["metrics"] == train(*SMALL)["metrics"]


def test_under_a_sampler_the_checkpoint_is_calibrated_to_the_mix_and_not_to_its_networks():
    graph = planted(400, signal=1, shares=(1, 1))
    options = {"sampler": "NeighborSampler", "chunk_edges": 500, "calibrate": True, "lr": 1e-4}
    result = lit_guard.train(data=as_data(graph), defense=LEAN, runs=1, max_epochs=2, **options)
    confidence = lit_guard.predict(result)["confidence"].to_numpy()[graph.test_mask.numpy()]
    assert result.metrics["members/backbone/weight"].mean < 0.05
    assert confidence.mean() == pytest.approx(result.metrics["test/accuracy"].mean, abs=0.05)


@pytest.mark.slow
def test_two_processes_agree_on_the_weights_and_the_trees(tmp_path):
    witness = callback("RankWitness", folder=str(tmp_path))
    status, output = launch(
        "lightning", *SMALL, "--model.backbone=GraphSAINT", witness, f"--out={tmp_path / 'run'}"
    )
    assert status == 0, output
    first, second = (torch.load(tmp_path / f"rank{rank}-seed0.pt") for rank in (0, 1))
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["losses"] != second["losses"]
    assert "trees" in output
