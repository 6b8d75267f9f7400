"""MetaPGD, LabelFlip, and the victim's recipe that the adaptive attacks follow."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from lightning import Trainer
from torch import nn
from torch.nn import functional as F
from torch_geometric.data import Data

import lit_guard
from datamodules import Synthetic
from lit_guard.attacks import LabelFlip, MetaPGD, Mettack
from lit_guard.attacks.adaptive import unrolling
from lit_guard.attacks.adaptive.knowledge import TrainedVictim
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.config.resolving import build
from lit_guard.defenses import Defense
from lit_guard.defenses.recipe import Learner, Recipe
from lit_guard.errors import LitGuardError

SIZES = {"nodes": 150, "edges": 400, "features": 60, "classes": 3}
BRIEF = {"epochs": 2, "block_size": 300}


@pytest.fixture(scope="module")
def graph():
    return Synthetic(**SIZES).clean()


def accuracy(graph, truth):
    with fork_seed(1):
        victim = TrainedVictim(Recipe(Defense(), max_epochs=40), graph.with_labels_of(~graph.test_mask))
    return float((victim.probabilities.argmax(1) == truth.y)[truth.test_mask].float().mean())


def experiment(**settings):
    data = {f"data.{key}": value for key, value in SIZES.items()}
    attack = {"data.attack": "MetaPGD"} | {f"data.attack.{key}": value for key, value in BRIEF.items()}
    base = {"data": "Synthetic", "model.defense": None, "trainer.max_epochs": 6, "trainer.min_epochs": 0}
    return build(base | data | attack | settings)


def smooth_logits(weights, x, edge_index, edge_weight):
    dense = torch.eye(len(x)).index_put(tuple(edge_index), edge_weight)
    dense = dense / dense.sum(1, keepdim=True)
    return dense @ (dense @ x @ weights[0]).tanh() @ weights[1]


@pytest.mark.parametrize("momentum", [0, 0.8])
def test_the_edge_gradient_is_autograds_through_sgd(momentum, monkeypatch):
    monkeypatch.setattr(unrolling, "WIDTH", 1e-3)
    monkeypatch.setattr(unrolling, "WINDOWS", 8)
    graph = Synthetic(nodes=40, features=20, classes=3).clean()
    graph = replace(graph, edge_weight=torch.ones(graph.edge_index.size(1)))
    generator = torch.Generator().manual_seed(0)
    start = [0.3 * torch.randn(shape, generator=generator) for shape in ((20, 5), (5, 3))]

    class Smooth(nn.ParameterList):
        def forward(self, x, edge_index, edge_weight):
            return smooth_logits(self, x, edge_index, edge_weight)

        __call__ = forward

    class WithSGD(Learner):
        def _make_model(self):
            return Smooth(its.clone() for its in start)

        def _make_optimizers(self):
            return [torch.optim.SGD(self.model.parameters(), 0.3, momentum, weight_decay=0.1)]

    def loss(logits, mask):
        return F.cross_entropy(logits[mask], graph.y[mask])

    edges = graph.edge_weight.clone().requires_grad_()
    weights, velocities, harm = [its.clone().requires_grad_() for its in start], [0, 0], 0
    for epoch in range(1, 9):
        fit = loss(smooth_logits(weights, graph.x, graph.edge_index, edges), graph.train_mask)
        steps = zip(velocities, torch.autograd.grad(fit, weights, create_graph=True), weights, strict=True)
        velocities = [momentum * velocity + gradient + 0.1 * weight for velocity, gradient, weight in steps]
        weights = [weight - 0.3 * velocity for weight, velocity in zip(weights, velocities, strict=True)]
        if epoch in (4, 8):
            harm = harm + loss(smooth_logits(weights, graph.x, graph.edge_index, edges), graph.test_mask)
    (expected,) = torch.autograd.grad(harm, edges)

    learner = WithSGD(Defense(), graph, lambda model: model)
    ours = unrolling.Unrolling(learner, [4, 8]).edge_gradient(
        lambda logits, _: loss(logits, graph.test_mask),
        lambda: learner.model(graph.x, graph.edge_index, edges),
        edges,
    )
    assert (ours - expected).norm() < 0.02 * expected.norm()


def test_meta_pgd_does_more_harm_than_mettack_within_the_same_budget(graph):
    ours = MetaPGD(rate=0.1, epochs=10, block_size=2000).against(
        Defense(), lambda: Recipe(Defense(), max_epochs=30)
    )
    flips, theirs = ours.flips_for(graph, 0), Mettack(rate=0.1, flips_per_step=4).flips_for(graph, 0)
    assert flips.pairs.size(1) == theirs.pairs.size(1) == 40
    assert accuracy(flips.applied_to(graph), graph) < accuracy(theirs.applied_to(graph), graph) - 0.05


@pytest.mark.parametrize("knows_labels", [False, True])
def test_test_labels_reach_only_an_attacker_who_knows_them_and_never_the_defense(knows_labels, graph):
    class Watched(Defense):
        def prepare(self, graph):
            assert (graph.y[graph.test_mask] == -1).all()
            return graph

    attack = MetaPGD(Watched(), knows_labels=knows_labels, **BRIEF)
    attack = attack.against(Watched(), lambda: Recipe(Defense(), max_epochs=5))
    other = replace(graph, y=((graph.y + 1) % 3).where(graph.test_mask, graph.y))
    assert torch.equal(*(attack.flips_for(its, 0).pairs for its in (graph, other))) != knows_labels


def test_each_part_of_the_recipe_changes_the_poisoned_graph():
    changes = [
        {},
        {"model.backbone": "GraphSAGE"},
        {"model.optimizer": "SGD", "model.lr": 0.5},
        {"model.loss": "MultiMarginLoss"},
        {"model.lr_scheduler": {"class_path": "ExponentialLR", "init_args": {"gamma": 0.3}}},
        {"trainer.max_epochs": 3},
    ]
    scenarios = [experiment(**its).data.select() for its in changes]
    assert len({its.graph.fingerprint() for its in scenarios}) == len(changes)
    assert not any("fallback" in its.flips.notes for its in scenarios)
    assert scenarios[-1].flips.notes["unrolled_epochs"] == 3


def test_an_attack_on_another_defense_makes_one_graph_for_all_models():
    attacks = [
        experiment(**{"data.attack.defense": "Jaccard", "model.backbone": name}).data.attack
        for name in ("GCN", "GAT")
    ]
    assert all(attack.recipe.make_learner is Learner for attack in attacks)


def test_in_the_users_own_trainer_the_attack_learns_of_the_module():
    data = Synthetic(**SIZES, attack=MetaPGD(**BRIEF))
    trainer = Trainer(max_epochs=4, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(lit_guard.NodeClassifier("GraphSAGE", defense=None), datamodule=data)
    assert data.scenario.flips.notes["unrolled_epochs"] == 4


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model.optimizer": "Rprop"}, "Rprop cannot be unrolled"),
        ({"model.backbone": "MLP"}, "no usable gradient"),
        ({"model.defense": "AdversarialTraining"}, "makes its own steps"),
    ],
)
def test_training_that_cannot_be_differentiated_is_still_attacked_and_says_so(settings, cause, capsys):
    flips = experiment(**settings).data.select().flips
    assert cause in flips.notes["fallback"]
    assert cause in capsys.readouterr().err
    assert flips.pairs.size(1) > 60


def test_label_flip_changes_only_training_labels_and_beats_random_ones(graph):
    flips = LabelFlip(rate=0.3).flips_for(graph, 0)
    poisoned, count = flips.applied_to(graph), int(0.3 * graph.train_mask.sum())
    changed = poisoned.y != graph.y
    assert changed.sum() == (changed & graph.train_mask).sum() == count
    assert replace(poisoned, y=graph.y).fingerprint() == graph.fingerprint()
    assert torch.equal(LabelFlip(rate=0.3).flips_for(graph, 0).labels, flips.labels)
    nodes = graph.train_mask.nonzero()[:count, 0]
    noisy = replace(graph, y=graph.y.index_put((nodes,), (graph.y[nodes] + 1) % 3))
    assert accuracy(poisoned, graph) < accuracy(noisy, graph) - 0.03


def test_poison_returns_and_writes_flipped_labels_in_the_users_numbering(graph, tmp_path):
    masks = {name: getattr(graph, name) for name in ("train_mask", "val_mask", "test_mask")}
    data = Data(graph.x, graph.edge_index, y=10 * graph.y + 10, **masks)
    poisoned = lit_guard.poison(data, LabelFlip(num_flips=4), out=tmp_path / "out")
    (changed,) = (poisoned.y != data.y).nonzero().T
    written = pd.read_csv(tmp_path / "out/changed_labels.csv")
    assert changed.tolist() == poisoned.changed_labels.tolist() == written["node"].tolist()
    assert poisoned.y[changed].tolist() == written["after"].tolist()
    assert len(changed) == 4


def test_labels_cannot_be_flipped_after_training():
    with pytest.raises(LitGuardError, match="must come before training"):
        Synthetic(**SIZES, attack=LabelFlip(), attack_time="evasion").select()


def test_a_report_keeps_attackers_who_know_every_label_apart(tmp_path):
    grid = {"attacks": ["LabelFlip", "DICE", "Random"], "data.attack.knows_labels": [False, True]}
    config = {
        "data": "Synthetic",
        "data.nodes": 100,
        "runs": 1,
        "trainer.max_epochs": 2,
        "model.defense": None,
    }
    text = repr(lit_guard.sweep(config | {"grid": grid}, out=tmp_path, workers=0))
    assert "forged labels: 20%, every label known" in text
