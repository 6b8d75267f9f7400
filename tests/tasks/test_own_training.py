"""A user's optimizer, loss, task, loop, loader and logger, checked against a loop written by hand."""

import copy
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn import functional as F
from torch_geometric.data import Data
from torch_geometric.data.lightning import LightningNodeData
from torch_geometric.loader import DataLoader

import lit_guard
from examples.own_training import LearnedEdges
from lit_guard import LitGuardError, NodeClassifier
from lit_guard.attacks import DICE
from lit_guard.callbacks import BestEpoch, CoefficientLogger
from lit_guard.data.graph import Batch
from lit_guard.defenses import EdgeFree, Jaccard
from lit_guard.experiment.trainers import quiet_lightning
from tests.tasks import users_training as users
from tests.tasks.test_node_classifier import small, trainer_of

USERS = "tests.tasks.users_training"
EPOCHS = 6


@pytest.fixture(autouse=True)
def quiet():
    with quiet_lightning():
        yield


@pytest.fixture(scope="module")
def data():
    graph = small().clean()
    masks = {name: getattr(graph, name) for name in ("train_mask", "val_mask", "test_mask")}
    return Data(graph.x, graph.edge_index, y=graph.y, **masks)


@pytest.fixture
def net():
    torch.manual_seed(0)
    return users.Net(40, 8, 2, 3)


def train(**options):
    return lit_guard.train(**{"data": small(), "runs": 1, "max_epochs": EPOCHS, "defense": None} | options)


def losses_of(result):
    return [row["train/loss"] for row in result.history[:EPOCHS]]


def by_hand(net, data, optimizer, scheduler=None, loss=F.cross_entropy):
    net = copy.deepcopy(net)
    optimizer, losses = optimizer(net.parameters()), []
    scheduler = scheduler and scheduler(optimizer)
    for _ in range(EPOCHS):
        optimizer.zero_grad()
        value = loss(net(data.x, data.edge_index)[data.train_mask], data.y[data.train_mask])
        value.backward()
        optimizer.step()
        losses.append(value.item())
        if scheduler:
            scheduler.step()
    return pytest.approx(losses, abs=1e-4)


SGD = partial(torch.optim.SGD, lr=0.5, momentum=0.9, weight_decay=5e-4)
ADAM = partial(torch.optim.Adam, lr=0.01, weight_decay=5e-4)
HALVING = partial(torch.optim.lr_scheduler.StepLR, step_size=2, gamma=0.5)


@pytest.mark.parametrize("defense", [None, users.TheUsualStep()])
@pytest.mark.parametrize(
    "options",
    [
        {
            "optimizer": torch.optim.SGD,
            "optimizer.momentum": 0.9,
            "lr_scheduler": HALVING,
            "loss": users.smoothed,
        },
        {
            "optimizer": {"class_path": "torch.optim.SGD", "init_args": {"momentum": 0.9}},
            "lr_scheduler": {"class_path": "StepLR", "step_size": "2", "gamma": "0.5"},
            "loss": f"{USERS}.smoothed",
        },
        {
            "optimizer": lambda parameters: SGD(parameters),
            "lr_scheduler": lambda optimizer: HALVING(optimizer),
            "loss": nn.CrossEntropyLoss(label_smoothing=0.3),
        },
    ],
    ids=["classes", "names", "objects"],
)
def test_an_optimizer_a_scheduler_and_a_loss_act_as_by_hand(options, defense, net, data):
    result = train(backbone=net, lr=0.5, defense=defense, **options)
    assert losses_of(result) == by_hand(net, data, SGD, HALVING, users.smoothed)
    assert len(lit_guard.predict(result)) == 90


def test_they_come_from_yaml_and_flags_and_resume_from_a_checkpoint_with_no_pickle(train, tmp_path):
    (config := tmp_path / "own.yaml").write_text(
        "optimizer: {class_path: SGD, init_args: {momentum: 0.9}}\n"
        "model:\n  lr: 5\n  loss: {class_path: CrossEntropyLoss, label_smoothing: 0.2}\n"
    )
    options = [
        f"--config={config}",
        "--model.lr_scheduler=ReduceLROnPlateau",
        "--model.lr_scheduler.patience=0",
    ]
    whole = train(*options, out=tmp_path / "whole")
    assert whole["config"]["model"]["optimizer"] == {"class_path": "SGD", "init_args": {"momentum": 0.9}}
    train(*options, "--trainer.max_epochs=4", out=tmp_path / "half")
    train(*options, f"--ckpt_path={tmp_path}/half/checkpoints/seed0.ckpt", out=tmp_path / "resumed")
    unbroken, resumed = (
        torch.load(tmp_path / name / "checkpoints/seed0.ckpt") for name in ("whole", "resumed")
    )
    assert unbroken["lr_schedulers"] == resumed["lr_schedulers"]
    assert unbroken["optimizer_states"][0]["param_groups"][0]["lr"] < 5
    torch.testing.assert_close(unbroken["best_epoch"]["latest"], resumed["best_epoch"]["latest"])


def test_a_loss_that_came_as_an_object_is_asked_for_only_to_train(tmp_path):
    path = train(loss=lambda logits, labels: F.cross_entropy(logits, labels), out=tmp_path).checkpoint
    assert len(lit_guard.predict(path)) == 90
    with pytest.raises(LitGuardError, match="as loss="):
        trainer_of().fit(NodeClassifier.load_from_checkpoint(path), small())


def test_class_weights_reach_a_users_loss_or_are_refused(net):
    weighted = {"backbone": net, "class_weights": {"0": 9}}
    assert losses_of(train(loss="CrossEntropyLoss", **weighted)) == pytest.approx(
        losses_of(train(**weighted)), abs=1e-5
    )
    with pytest.raises(LitGuardError, match="a value for each label"):
        train(loss=users.smoothed, **weighted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "Adom"}, "Did you mean Adam"),
        ({"optimizer": "SGD", "optimizer.momentun": 1}, "Did you mean momentum"),
        ({"optimizer": "SGD", "optimizer.momentum": -1}, "model.optimizer: Invalid momentum"),
        ({"optimizer": torch.optim.SGD([torch.zeros(1)])}, "Give its class"),
        ({"lr_scheduler": "StepLR"}, "model.lr_scheduler.step_size is missing"),
        ({"loss": "TripletMarginLoss"}, "model.loss is called with"),
        ({"model": nn.Linear}, "no subclass of Task"),
        ({"model": nn.Linear(2, 2)}, "backbone="),
        (
            {"backbone": users.NeedsMore},
            r"positions\) cannot be called. A backbone is called as model\(x, edge_index\)",
        ),
        ({"backbone": users.WantsAdjacency}, "WantsAdjacency failed .* A backbone is called as"),
    ],
)
def test_what_cannot_be_used_gets_one_line(options, message):
    with pytest.raises(LitGuardError, match=message) as refusal:
        train(**options)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("model", [users.Tempered, f"{USERS}.Tempered"])
def test_a_subclass_trains_with_its_own_arguments_and_metrics_and_comes_back(model, net, data, tmp_path):
    wanted = by_hand(net, data, ADAM, loss=lambda logits, labels: F.cross_entropy(logits / 4, labels))
    assert losses_of(train(model=model, temperature=4, backbone=net)) == wanted
    result = train(model=model, temperature=4, monitor="kappa", out=tmp_path)
    assert result["monitor"] == "kappa"
    assert -1 <= result.metrics["test/kappa"].mean <= 1
    loaded = NodeClassifier.load_from_checkpoint(result.checkpoint)
    assert type(loaded) is users.Tempered
    (probabilities,) = trainer_of().predict(loaded, small())
    table = lit_guard.predict(result.checkpoint)
    assert table["confidence"].tolist() == pytest.approx(probabilities.amax(1).tolist(), abs=1e-5)


def test_a_new_task_needs_only_its_hooks():
    task, trainer = users.Parity(), trainer_of(callbacks=[BestEpoch()])
    trainer.fit(task, small())
    (scores,), (probabilities,) = trainer.test(task, small(), verbose=False), trainer.predict(task, small())
    graph = small().clean()
    wanted = F.binary_cross_entropy(probabilities[graph.test_mask, 0], (graph.y[graph.test_mask] % 2).float())
    assert scores["test/loss"] == pytest.approx(wanted.item(), abs=1e-5)


def test_a_step_learns_from_its_batchs_nodes_and_labels(net, data):
    module, graph = NodeClassifier(net, None), small().known_graph
    module.build(graph)
    nodes, labels = torch.tensor([3, 50]), torch.tensor([2, 0])
    wanted = F.cross_entropy(net(data.x, data.edge_index)[nodes], labels)
    torch.testing.assert_close(module.training_step(Batch(graph, nodes, labels)), wanted)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("serve", ["loader", "datamodule"])
def test_pygs_loaders_give_what_our_datamodule_gives(serve, data, tmp_path, monkeypatch):
    def fit(*train, **options):
        torch.manual_seed(0)
        module = NodeClassifier(defense=Jaccard(), dropout=0)
        (trainer := trainer_of(callbacks=[BestEpoch(), CoefficientLogger(1)])).fit(module, *train, **options)
        return module, trainer

    ours, trainer = fit(datamodule=small())
    wanted = trainer.test(ours, datamodule=small(), verbose=False)
    prepared, prepare = [], Jaccard.prepare
    monkeypatch.setattr(
        Jaccard, "prepare", lambda self, graph: prepared.append(graph) or prepare(self, graph)
    )
    served = DataLoader([data]) if serve == "loader" else LightningNodeData(data, loader="full")
    module, trainer = fit(served, served) if serve == "loader" else fit(served)
    assert len(prepared) == 1
    assert (prepared[0].y[data.test_mask] == -1).all()
    trainer.save_checkpoint(path := tmp_path / "own.ckpt")
    for its in (module, NodeClassifier.load_from_checkpoint(path)):
        assert trainer.test(its, served, verbose=False) == [pytest.approx(wanted[0], abs=1e-5)]
    (probabilities,) = trainer.predict(module, DataLoader([data]))
    confidence = lit_guard.predict(path, data)["confidence"].tolist()
    assert confidence == pytest.approx(probabilities.amax(1).tolist(), abs=1e-5)


def test_a_metric_covers_all_of_a_loaders_batches(data):
    module, trainer = NodeClassifier(), trainer_of()
    trainer.fit(module, DataLoader([data]))
    halves = [data.clone(), data.clone()]
    halves[0].test_mask[20:], halves[1].test_mask[:20] = False, False
    whole, parts = (trainer.test(module, DataLoader(its), verbose=False) for its in ([data], halves))
    assert parts == [pytest.approx(whole[0], abs=1e-6)]


def test_any_logger_gets_the_test_metrics(tmp_path):
    result = train(logger=CSVLogger(tmp_path))
    logged = pd.concat(map(pd.read_csv, tmp_path.rglob("metrics.csv")))
    for name in ("test/accuracy", "test/balanced_accuracy", "test/recall/0"):
        assert logged[name].dropna().tolist() == [pytest.approx(result.metrics[name].mean)]


def test_the_examples_defense_trains_both_of_its_optimizers():
    assert len(Path(sys.modules[LearnedEdges.__module__].__file__).read_text().splitlines()) < 60
    stored = train(defense=LearnedEdges(), gradient_clip_val=1.0).checkpoint
    assert len(stored["optimizer_states"]) == 2
    assert not stored["state_dict"]["model.gate"].equal(torch.tensor([5.0, 0.0]))


@pytest.mark.parametrize("defense", [users.FitsWithoutGradients(), EdgeFree()])
def test_a_model_with_no_gradient_needs_no_parameter(defense, tmp_path):
    module = NodeClassifier(defense=defense)
    trainer = Trainer(max_epochs=2, logger=False, enable_progress_bar=False, default_root_dir=tmp_path)
    trainer.fit(module, small())
    assert not list(module.parameters())
    assert trainer.test(module, small(), ckpt_path="best", verbose=False)[0]["test/accuracy"] > 0.4


@pytest.mark.parametrize("defense", [None, "GNNGuard", "Jaccard"])
def test_a_backbone_that_takes_data_trains_as_its_twin(defense):
    first, second = (train(backbone=its, defense=defense) for its in (users.Net, f"{USERS}.DataNet"))
    assert losses_of(first) == pytest.approx(losses_of(second), abs=1e-5)
    assert len(lit_guard.predict(second)) == 90


@pytest.mark.parametrize("backbone", [users.Penalised, users.PenalisedDataNet])
@pytest.mark.parametrize(
    ("defense", "penalty"),
    [
        (None, 100),
        ("GNNGuard", 100),
        ("Jaccard", 100),
        (users.WithPenalty(), 110),
        (users.TheUsualStep(), 100),
    ],
)
def test_each_penalty_counts_once_under_any_defense(backbone, defense, penalty):
    assert penalty < losses_of(train(backbone=backbone, defense=defense))[0] < penalty + 3


def test_a_penalty_that_the_defense_adds_itself_is_not_added_again():
    assert (
        110 < losses_of(train(backbone=users.Penalised, defense=users.WithPenalty(adds_inner=True)))[0] < 113
    )


def test_a_targets_run_has_the_penalty_too(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(users.Penalised, "penalty", lambda self: calls.append(1) or 0)
    attack = {"class_path": "NettackDirect", "num_targets": 2}
    train(data="Synthetic", nodes=90, attack=attack, backbone=users.Penalised, out=tmp_path)
    assert len(calls) == 3 * EPOCHS


@pytest.mark.parametrize("defense", [None, "GNNGuard"])
def test_a_model_that_cached_the_clean_graph_meets_the_poisoned_one(defense, net, data):
    stale = users.Net(40, 8, 2, 3, cached=True)
    stale.load_state_dict(net.state_dict())
    stale(data.x, data.edge_index)
    fresh, cached = (train(data=small(attack=DICE()), backbone=its, defense=defense) for its in (net, stale))
    assert losses_of(cached) == pytest.approx(losses_of(fresh), abs=1e-5)
    assert stale.first.cached


def test_a_cache_of_the_models_own_is_noticed(data):
    model = users.OwnCache(40, 8, 2, 3)
    assert not [its for its in train(backbone=model).warnings if "no edges at all" in its]
    model(data.x, data.edge_index)
    assert [its for its in train(backbone=model).warnings if "no edges at all" in its]


def test_seed_decides_the_weights_as_well_as_the_data():
    config = train(data="Synthetic", nodes=90, seed=3)["config"]
    assert (config["seed_everything"], config["data"]["init_args"]["seed"]) == (3, 3)
    assert train(data="Synthetic", nodes=90, seed=3, seed_everything=1)["seeds"] == [1]
    assert losses_of(train(seed=1)) != losses_of(train(seed=2))


def test_a_random_defense_draws_anew_in_each_run_and_predicts_as_it_was_tested(net):
    result = train(backbone=net, defense=users.DropsHalf(), runs=2)
    first, second = result.metrics["test/loss"].runs
    assert first != second
    alone = train(backbone=net, defense=users.DropsHalf(), seed_everything=1)
    assert alone.metrics["test/loss"].mean == pytest.approx(second)
    graph, table = small().clean(), lit_guard.predict(alone, probabilities=True)
    probabilities = torch.tensor(table.filter(like="probability").to_numpy())[graph.test_mask]
    assert F.nll_loss(probabilities.log(), graph.y[graph.test_mask]).item() == pytest.approx(second, abs=1e-4)


@pytest.mark.slow
def test_a_project_with_its_own_datamodules(tmp_path):
    (tmp_path / "datamodules").mkdir()
    (tmp_path / "datamodules/__init__.py").write_text("MINE = True\n")
    (tmp_path / "job.py").write_text(
        "import datamodules, lit_guard\n"
        "from torch_geometric.datasets import KarateClub\n"
        "lit_guard.audit(KarateClub()[0])\n"
        "lit_guard.audit('Synthetic', nodes=90)\n"
        "result = lit_guard.train('demo.yaml', nodes=90, attack='DICE', runs=1, max_epochs=2, out='run')\n"
        "assert result['config']['data']['class_path'] == 'Synthetic' and datamodules.MINE\n"
        "assert len(lit_guard.predict('run/checkpoints/seed0.ckpt')) == 90\n"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(lit_guard.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "job.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
