"""Targets that train as one batch end as they do alone, under Lightning's own loop."""

import json

import pytest

import lit_guard
from datamodules import Synthetic
from lit_guard.attacks import NettackDirect
from lit_guard.defenses import Jaccard, RepairGuard
from lit_guard.defenses.preparing import PreparationCache, prepare_once
from lit_guard.experiment.batching import batches

BASE = {
    "data": "Synthetic",
    "data.nodes": 120,
    "data.features": 200,
    "data.classes": 3,
    "data.attack": "NettackDirect",
    "data.attack.num_targets": 3,
    "runs": 1,
    "patience": 2,
    "trainer.min_epochs": 4,
    "trainer.max_epochs": 15,
}
HOUSES = {
    key: value for key, value in BASE.items() if key not in ("data.nodes", "data.features", "data.classes")
}
HOUSES |= {"data": "Houses", "data.houses": 12, "data.random_edges": 20, "model.defense": "GNNGuard"}
ALONE = {"trainer.limit_val_batches": 1.0}


@pytest.fixture
def sizes(monkeypatch):
    """The number of runs in each batch that was trained."""
    seen, train_together = [], batches.train_together

    def spy(module, graphs, *arguments):
        seen.append(len(graphs))
        return train_together(module, graphs, *arguments)

    monkeypatch.setattr(batches, "train_together", spy)
    return seen


def jobs(config, out):
    lit_guard.train(config | {"out": str(out)})
    records = {path.name: json.loads(path.read_text()) for path in (out / "jobs").iterdir()}
    return {name: record.get("record", record) for name, record in records.items()}


def assert_same(ours, theirs):
    assert ours.keys() == theirs.keys()
    for name, record in ours.items():
        assert (record["epochs"], record["best_epoch"]) == (
            theirs[name]["epochs"],
            theirs[name]["best_epoch"],
        )
        for part in ("metrics", "margins"):
            assert record[part] == pytest.approx(theirs[name][part], abs=1e-4)


@pytest.mark.parametrize(
    "config",
    [
        BASE | {"runs": 2},
        BASE | {"model.defense": None, "model.class_weights": "balanced"},
        BASE | {"model.backbone": "GAT"},
        BASE | {"model.backbone": "GIN", "model.num_layers": 3},
        BASE | {"model.backbone": "GIN", "model.defense": None, "model.backbone_args": {"norm": "layer"}},
        BASE | {"model.backbone": "JKNet", "model.defense": "Jaccard", "data.dense": True},
        BASE | {"model.backbone": "GraphSAGE", "model.defense": "RepairGuard"},
        BASE | {"model.defense": "GNNGuard", "model.defense.bare": True, "data.attack.perturb": "both"},
        HOUSES | {"model.defense.similarity": "graphlets"},
    ],
    ids=lambda config: "-".join(str(value) for key, value in config.items() if BASE.get(key) != value),
)
def test_a_batch_gives_each_run_the_result_that_it_has_alone(config, sizes, tmp_path):
    together = jobs(config, tmp_path / "together")
    assert sizes == [3] * config["runs"]
    assert_same(together, jobs(config | ALONE, tmp_path / "alone"))
    assert len(sizes) == config["runs"]


@pytest.mark.parametrize(
    "options",
    [
        {"model.backbone_args": {"norm": "batch"}},
        {"model.backbone_args": {"act": "prelu"}},
        {"model.backbone": "GIN", "model.backbone_args": {"train_eps": True}},
        {"model.backbone": "JKNet", "model.backbone_args": {"jk": "lstm"}},
        {"model.backbone": "GraphSAINT"},
        {"model.defense": "SVD"},
        {"monitor": "loss"},
        {"trainer.gradient_clip_val": 0.1},
    ],
    ids=str,
)
def test_what_a_batch_would_get_wrong_trains_alone(options, sizes):
    result = lit_guard.train(BASE | {"data.attack.num_targets": 2, "trainer.max_epochs": 4} | options)
    assert len(result["targets"]) == 2
    assert not sizes


def test_a_resumed_experiment_trains_the_same_batches(sizes, tmp_path):
    whole = jobs(BASE, tmp_path)
    (tmp_path / "result.json").unlink()
    max((tmp_path / "jobs").glob("target*")).unlink()
    resumed = jobs(BASE, tmp_path)
    assert sizes == [3, 3]
    assert [its["margins"] for its in resumed.values()] == [whole[name]["margins"] for name in resumed]


def test_a_sweeps_backbones_share_what_a_defense_prepared(monkeypatch):
    monkeypatch.setattr(PreparationCache, "QUICK_SECONDS", 0)

    def graph(seed=0):
        return Synthetic(nodes=120, seed=seed).known_graph

    with PreparationCache().in_use():
        first = prepare_once(RepairGuard(), graph())
        again, other_graph = prepare_once(RepairGuard(), graph()), prepare_once(RepairGuard(), graph(1))
        strict, lax = (prepare_once(Jaccard(threshold), graph()) for threshold in (0.2, 0.01))
    assert again.edge_index is first.edge_index is not other_graph.edge_index
    assert again.fingerprint() == prepare_once(RepairGuard(), graph()).fingerprint()
    assert strict.num_edges < lax.num_edges


def test_a_datamodule_under_a_targeted_attack_trains_as_it_is_given(sizes):
    data = Synthetic(nodes=120, attack=NettackDirect(num_targets=2))
    assert len(lit_guard.train(data=data, runs=1, min_epochs=0, max_epochs=3)["targets"]) == 2
    assert sizes == [2]
