import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning import Trainer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import precision_recall_curve, precision_score, recall_score

import lit_guard
from datamodules import GraphObject, Synthetic
from lit_guard import LitGuardError, NodeClassifier
from lit_guard.defenses import AnchorGuard
from lit_guard.tasks.decision import Decision, Wanted
from tests.scoring.bank import bank, train

SPLIT = {"split_shares": "40,30,30"}
TWO_CLASSES = Synthetic(nodes=40, classes=2).clean


def fit(logits, labels, **wanted):
    decision = Decision(Wanted(**wanted), TWO_CLASSES())
    decision.fit(logits, labels)
    return decision


def sample(seed, size):
    random = torch.Generator().manual_seed(seed)
    labels = (torch.arange(size) % 4 == 0).long()
    score = (1.5 * labels + torch.randn(size, generator=random)).round(decimals=1)
    return torch.stack([torch.zeros(size), 3 * score], dim=1), labels


def test_calibration_of_two_classes_is_logistic_regression():
    logits, labels = sample(0, 4000)
    expected = LogisticRegression(C=1e6).fit(logits[:, 1:], labels).predict_proba(logits[:, 1:])
    np.testing.assert_allclose(
        fit(logits, labels, calibrate=True).calibrate(logits).softmax(1), expected, atol=2e-3
    )


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([0.3, 0.5, 0.8, 1.0]), st.booleans())
def test_the_threshold_is_the_best_point_of_the_curve(seed, wanted, calibrate):
    logits, labels = sample(seed, 200)
    precision, recall, _ = (its[:-1] for its in precision_recall_curve(labels, logits[:, 1]))
    options = {"positive_class": 1, "calibrate": calibrate}
    predicted = fit(logits, labels, min_recall=wanted, **options)(logits).argmax(1)
    assert recall_score(labels, predicted) >= wanted
    assert precision_score(labels, predicted) == pytest.approx(precision[recall >= wanted].max())
    decision = fit(logits, labels, min_precision=wanted, **options)
    if (precision >= wanted).any():
        assert recall_score(labels, decision(logits).argmax(1)) == pytest.approx(
            recall[precision >= wanted].max()
        )
    else:
        assert "No threshold gives" in decision.find_warnings(("a", "b"))[0]


def test_calibrated_probabilities_average_the_share_of_the_class_on_the_test_nodes():
    tables = bank(1500)
    tested = GraphObject(tables, **SPLIT).clean().test_mask.numpy()
    plain, calibrated = (
        lit_guard.predict(train(tables, calibrate=asked, **SPLIT), probabilities=True)["probability_1"][
            tested
        ]
        for asked in (None, True)
    )
    assert plain.mean() > 0.35
    assert calibrated.mean() == pytest.approx(tables[0]["is_fraud"][tested].mean(), abs=0.03)


@pytest.mark.parametrize("wanted", [{"min_precision": 0.8, "calibrate": True}, {"min_recall": 0.95}])
def test_the_result_the_checkpoint_and_predict_share_one_threshold(wanted, tmp_path):
    tables = bank(800)
    result = train(tables, out=tmp_path, **wanted, **SPLIT)
    scores = {name: metric.mean for name, metric in result.metrics.items()}
    assert scores["val/precision/1"] >= wanted.get("min_precision", 0) - 1e-6
    assert scores["val/recall/1"] >= wanted.get("min_recall", 0) - 1e-6
    table, graph = lit_guard.predict(result, probabilities=True), GraphObject(tables, **SPLIT).clean()
    assert table["class"].eq(table["probability_1"] >= scores["test/threshold"]).all()
    assert table["class"].ne(table["probability_1"] >= 0.5).any()
    tested = graph.y[graph.test_mask], table["class"][graph.test_mask.numpy()]
    assert precision_score(*tested) == pytest.approx(scores["test/precision/1"])
    assert (
        NodeClassifier.load_from_checkpoint(result.checkpoint).decision.threshold == scores["test/threshold"]
    )
    found = lit_guard.evaluate(result, rate=0)
    for name in ("precision/1", "recall/1", "loss"):
        assert found.clean[name] == pytest.approx(scores[f"test/{name}"], abs=1e-4)
    with pytest.raises(LitGuardError, match="fitted in training"):
        lit_guard.predict(result, **dict.fromkeys(wanted.keys() - {"calibrate"}, 0.5))


def test_one_of_many_classes_gets_a_threshold_in_a_users_trainer(tmp_path):
    data, model = (
        Synthetic(nodes=300, features=40),
        NodeClassifier(defense=None, min_recall=1, positive_class=2),
    )
    trainer = Trainer(max_epochs=3, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(model, datamodule=data)
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    graph, classes = data.clean(), lit_guard.predict(tmp_path / "own.ckpt")["class"]
    assert (classes[(graph.val_mask & (graph.y == 2)).numpy()] == 2).all()


def test_an_attack_aims_at_the_classes_that_the_threshold_gives():
    data, model = (
        Synthetic(nodes=100, features=40),
        NodeClassifier(defense=None, min_recall=1, positive_class=2),
    )
    Trainer(max_epochs=2, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(
        model, data
    )
    graph = data.known_graph
    victim, logits = model.victim(graph), model.eval().evaluate(graph)
    classes, ones = model.decide(model.probabilities(logits)), torch.ones(graph.edge_index.size(1))
    assert not classes.equal(logits.argmax(1))
    for scores in (
        victim.logits,
        victim.predict(graph.edge_index[:, :0]),
        victim.relaxed()(graph.edge_index, ones, ones),
    ):
        assert scores.argmax(1).equal(classes)
        torch.testing.assert_close(model.decision.invert(scores), logits)


def test_a_certificate_is_not_given_for_a_class_that_a_threshold_chose():
    result = train(bank(300), defense=AnchorGuard(certified=True), min_recall=0.9, **SPLIT)
    assert result.metrics["val/recall/1"].mean >= 0.9
    assert any("None is given" in warning for warning in result.warnings)
    assert "radius" not in lit_guard.predict(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_precision": 90}, "min_precision"),
        ({"min_precision": 0.9, "min_recall": 0.9}, "Give only one"),
        ({"positive_class": 1}, "is for a threshold"),
        ({"min_recall": 0.9}, "positive_class="),
        ({"min_recall": 0.9, "positive_class": "fraud"}, "no class 'fraud'"),
    ],
)
def test_a_wish_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(LitGuardError, match=message):
        train("Synthetic", nodes=100, **options)
