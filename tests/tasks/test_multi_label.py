"""Several labels a node: how they are read, scored and attacked."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning import Trainer
from sklearn.metrics import average_precision_score, f1_score, roc_auc_score
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.utils import to_undirected

import lit_guard
from datamodules import GraphFiles, GraphObject
from lit_guard import LitGuardError
from lit_guard._utils.ranking import ranking_scores
from lit_guard.attacks import PRBCD, Random
from lit_guard.experiment.trainers import quiet_lightning

BRIEF = {"runs": 1, "max_epochs": 25, "lr": 0.05}
NAMES = ("east", "middle", "north")


def regions(size=120):
    """Points that are linked to their nearest, and labelled by the overlapping regions that they lie in."""
    generator = torch.Generator().manual_seed(0)
    places = torch.rand(size, 2, generator=generator) - 0.5
    nearest = torch.cdist(places, places).topk(4, largest=False).indices[:, 1:]
    edges = to_undirected(torch.stack([torch.arange(size).repeat_interleave(3), nearest.flatten()]))
    y = torch.stack([places[:, 0] > 0, places.norm(dim=1) < 0.35, places[:, 1] > 0], dim=1)
    x = torch.cat([places, places.norm(dim=1, keepdim=True) - 0.35], dim=1)
    part = torch.arange(size) % 4
    masks = {"train_mask": part < 1, "val_mask": part == 1, "test_mask": part > 1}
    return Data(
        x=4 * x + 0.5 * torch.randn(size, 3, generator=generator), edge_index=edges, y=y.float(), **masks
    )


def tables(**labels):
    data = regions()
    nodes = pd.DataFrame({"id": [f"n{i}" for i in range(120)], "size": data.x[:, 0].numpy(), **labels})
    return nodes, pd.DataFrame(
        [(f"n{a}", f"n{b}") for a, b in data.edge_index.T.tolist()], columns=["source", "target"]
    )


def lists():
    return [[name for name, has in zip(NAMES, row, strict=True) if has] for row in regions().y.tolist()]


@pytest.fixture(scope="module")
def trained():
    return lit_guard.train(data=regions(), **BRIEF)


@given(st.integers(0, 10_000))
def test_the_rankings_are_scikit_learns_with_ties_and_unknown_labels(seed):
    generator = torch.Generator().manual_seed(seed)
    scores, labels = (torch.randint(*span, (12, 3), generator=generator) for span in ((0, 5), (-1, 2)))
    found = ranking_scores(scores.float(), labels, None)
    for column, known in enumerate((labels >= 0).T):
        truth, own = labels[known, column], scores[known, column]
        for name, expected in (("roc_auc", roc_auc_score), ("average_precision", average_precision_score)):
            value = float(found[name][column])
            assert (
                value == pytest.approx(expected(truth, own)) if len(truth.unique()) == 2 else np.isnan(value)
            )


def test_a_matrix_of_labels_needs_no_model_and_is_scored_as_scikit_learn_does(trained):
    data, table = regions(), lit_guard.predict(trained)
    truth, probabilities = (
        data.y[data.test_mask],
        table.filter(like="probability_").to_numpy()[data.test_mask],
    )
    assert trained.metrics["test/roc_auc"].mean == pytest.approx(
        roc_auc_score(truth, probabilities), abs=2e-3
    )
    assert trained.metrics["test/micro_f1"].mean == pytest.approx(
        f1_score(truth, probabilities > 0.5, average="micro")
    )
    assert trained.metrics["test/roc_auc"].mean > 0.85
    assert not trained.warnings
    given = ["|".join(map(str, np.flatnonzero(row > 0.5))) for row in probabilities]
    assert table["labels"][data.test_mask.numpy()].tolist() == given
    bare = lit_guard.predict(trained, Data(x=data.x, edge_index=data.edge_index))
    pd.testing.assert_frame_equal(bare, table)


def test_no_test_label_reaches_training(trained):
    data = regions()
    data.y[data.test_mask] = 1 - data.y[data.test_mask]
    other = lit_guard.train(data=data, **BRIEF)
    assert all(
        its.equal(trained.checkpoint["state_dict"][name])
        for name, its in other.checkpoint["state_dict"].items()
    )
    assert other.metrics["test/roc_auc"].mean == pytest.approx(
        1 - trained.metrics["test/roc_auc"].mean, abs=1e-6
    )
    assert any("no better than chance" in warning for warning in other.warnings)


@pytest.mark.parametrize("options", [{}, {"class_weights": "balanced"}, {"loss": "BCEWithLogitsLoss"}])
def test_an_unknown_label_is_not_learnt_as_absent(options):
    data = regions()
    hidden = data.train_mask & (torch.arange(120) % 8 == 0)
    data.y[hidden, 0] = torch.nan
    module = lit_guard.MultiLabelClassifier(**options)
    (batch,) = GraphObject(data).train_dataloader()
    logits = torch.zeros(len(batch.nodes), 3, requires_grad=True)
    module.compute_loss(logits, batch).backward()
    assert torch.equal(logits.grad == 0, data.y[data.train_mask].isnan())


@pytest.mark.parametrize("form", ["objects", "python", "json", "|", "; ", ",", "vectors", "columns", "named"])
def test_every_form_of_a_table_gives_the_same_labels(form, tmp_path):
    y, options, known = regions().y.long(), {}, torch.ones(120, dtype=torch.bool)
    if form in ("columns", "named"):
        prefix = "label_" * (form == "named")
        labels = {
            prefix + name: np.where(its, "yes", "no") for name, its in zip(NAMES, y.T.numpy(), strict=True)
        }
        options = {} if prefix else {"label_column": ",".join(NAMES)}
    elif form in ("objects", "python", "json", "vectors"):
        cells = y.tolist() if form == "vectors" else lists()
        labels = {"labels": [str(its).replace("'", '"') for its in cells] if form == "json" else cells}
    else:
        labels, known = {"labels": list(map(form.join, lists()))}, y.any(1)  # an empty cell is no label
    nodes, edges = tables(**labels)
    nodes.to_csv(tmp_path / "nodes.csv", index=False)
    edges.to_csv(tmp_path / "edges.csv", index=False)
    graph = (
        GraphObject((nodes, edges)) if form == "objects" else GraphFiles(str(tmp_path), **options)
    ).clean()
    assert torch.equal(graph.y.long(), y.where(known[:, None], -1))
    assert graph.x.size(1) == 1
    assert form == "vectors" or tuple(name.removeprefix("label_") for name in graph.class_names) == NAMES
    assert all(graph.count_examples("train").values())


def test_classes_that_only_hold_a_separator_stay_classes():
    for names in (["Smith, John", "Smith, Jane", "Doe"], [f"{a};{b}" for a in "abc" for b in "xyz"]):
        assert GraphObject(tables(label=(names * 40)[:120])).clean().class_names == tuple(sorted(names))
    joined = tables(label=list(map("|".join, lists())))
    assert "east|north" in GraphObject(joined, label_separator="none").clean().class_names
    one_hot = regions()
    one_hot.y = torch.eye(3)[torch.arange(120) % 3]
    assert GraphObject(one_hot).clean().y.shape == (120,)


def test_a_column_of_labels_that_holds_no_flags_is_named():
    with pytest.raises(LitGuardError, match=r"'maybe' in .*b.* is no flag"):
        GraphObject(tables(a=[0, 1] * 60, b=["1", "maybe"] * 60), label=["a", "b"]).clean()
    with pytest.raises(LitGuardError, match="label_column"):
        GraphObject(tables(a=[0, 1] * 60), label=["a", "c"]).clean()


def test_a_poisoned_file_keeps_the_labels_and_the_gradient_beats_chance(tmp_path, trained):
    lit_guard.poison(tables(labels=lists()), Random(0.1), out=tmp_path / "out")
    again = GraphFiles(str(tmp_path / "out" / "graph.npz")).clean()
    assert torch.equal(again.y.float(), regions().y)
    assert again.class_names == NAMES
    random, gradient = (
        lit_guard.train(data=regions(), attack=its, defense=None, **BRIEF).metrics["test/roc_auc"].mean
        for its in (Random(0.3), PRBCD(0.3, epochs=8, block_size=1500))
    )
    assert gradient < random - 0.03


def test_evaluate_lowers_the_roc_auc(trained, brief_attacks):
    found = lit_guard.evaluate(trained, rate=0.2, queries=4)
    assert found.clean["micro_f1"] == pytest.approx(trained.metrics["test/micro_f1"].mean)
    assert found.worst["roc_auc"] < found.clean["roc_auc"] - 0.05
    assert torch.equal(found.graph.y.float(), regions().y)


def test_a_function_of_probabilities_is_evaluated_and_audit_needs_no_label():
    data = regions()
    found = lit_guard.evaluate(lambda graph: graph.x[:, [0, 2, 1]].sigmoid(), data, rate=0)
    truth, scores = data.y[data.test_mask], data.x[data.test_mask][:, [0, 2, 1]]
    assert found.clean["roc_auc"] == pytest.approx(roc_auc_score(truth, scores))
    assert found.clean["micro_f1"] == pytest.approx(f1_score(truth, scores > 0, average="micro"))
    bare = Data(x=data.x, edge_index=data.edge_index)
    pd.testing.assert_frame_equal(lit_guard.audit(data).edges, lit_guard.audit(bare).edges)


def test_pygs_loader_and_a_datamodule_train_alike():
    weights = []
    for source in (
        {"train_dataloaders": DataLoader([regions()])},
        {"datamodule": GraphObject(regions(), scale=False)},
    ):
        torch.manual_seed(0)
        module = lit_guard.MultiLabelClassifier(dropout=0)
        with quiet_lightning():
            Trainer(max_epochs=2, barebones=True, accelerator="cpu", limit_val_batches=0).fit(
                module, **source
            )
        weights.append(module.state_dict())
    torch.testing.assert_close(*weights)


@pytest.mark.parametrize("options", [{"attack": "DICE"}, {"defense": "RepairGuard"}])
def test_what_needs_one_class_a_node_says_so(options):
    with pytest.raises(LitGuardError, match="does not serve several labels a node"):
        lit_guard.train(data=regions(), **BRIEF, **options)
