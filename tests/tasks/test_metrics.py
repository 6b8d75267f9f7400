"""Scores against scikit-learn's, and what rare classes get."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as sk
from sklearn.utils.class_weight import compute_class_weight

import lit_guard
from datamodules import Synthetic
from lit_guard._utils.ranking import roc_auc
from lit_guard.tasks.metrics import loss_weights, scores_of

GRAPH = Synthetic(nodes=60, features=10, classes=2).clean()


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.integers(0, 2**32 - 1), st.integers(2, 5), st.integers(1, 40))
def test_the_scores_are_scikit_learns(seed, classes, size):
    random = torch.Generator().manual_seed(seed)
    logits, labels = (
        torch.randn(size, classes, generator=random),
        torch.randint(classes, (size,), generator=random),
    )
    names = tuple("abcde"[:classes])
    scores, guesses = scores_of(logits, labels, replace(GRAPH, class_names=names), None), logits.argmax(1)
    precision, recall, _, support = sk.precision_recall_fscore_support(labels, guesses, labels=range(classes))
    wanted = {
        "accuracy": sk.accuracy_score(labels, guesses),
        "balanced_accuracy": sk.balanced_accuracy_score(labels, guesses),
        "macro_f1": sk.f1_score(labels, guesses, average="macro"),
        **{f"precision/{name}": value for name, value in zip(names, precision, strict=True)},
        **{
            f"recall/{name}": value
            for name, value, count in zip(names, recall, support, strict=True)
            if count
        },
    }
    if classes == 2 and support.all():
        probabilities = logits.softmax(1)[:, 1]
        wanted |= {"roc_auc": sk.roc_auc_score(labels, probabilities)}
        wanted |= {"average_precision": sk.average_precision_score(labels, probabilities)}
    assert {name: value for name, value in scores.items() if "loss" not in name} == pytest.approx(
        wanted, abs=1e-5
    )


def test_balanced_weights_are_scikit_learns():
    graph = replace(GRAPH, y=(torch.arange(60) < 9).long(), train_mask=torch.arange(60) < 45)
    wanted = compute_class_weight("balanced", classes=np.arange(2), y=graph.y[:45].numpy())
    assert loss_weights("balanced", graph).tolist() == pytest.approx(wanted)
    first, second = loss_weights({"1": 4}, graph).tolist()
    assert second == pytest.approx(4 * first)


@pytest.fixture(scope="module")
def accounts():
    """One in twenty is a fraud, which shows faintly in its columns and in whom it pays."""
    rng = np.random.default_rng(0)
    fraud = np.arange(1600) < 80
    nodes = pd.DataFrame(rng.normal(size=(1600, 6)) + 0.9 * fraud[:, None]).add_prefix("column")
    source = np.repeat(np.arange(1600), 3)
    target = np.where(
        fraud[source] & (rng.random(4800) < 0.6), rng.integers(80, size=4800), rng.integers(1600, size=4800)
    )
    labelled = nodes.assign(id=range(1600), label=np.where(fraud, "fraud", "honest"))
    return labelled, pd.DataFrame({"source": source, "target": target})


def test_a_rare_class_of_the_users_is_minded_by_default(accounts):
    options = {"runs": 1, "max_epochs": 40, "min_epochs": 40}
    result = lit_guard.train(data=accounts, **options)
    plain = lit_guard.train(data=accounts, class_weights="equal", monitor="accuracy", **options)
    assert (result["class_weights"], result["monitor"], result["positive_class"]) == (
        "balanced",
        "macro_f1",
        "fraud",
    )
    assert result.metrics["test/recall/fraud"].mean > max(0.5, plain.metrics["test/recall/fraud"].mean + 0.1)
    assert result.warnings == []
    assert result["split"]["train"] == {"fraud": 8, "honest": 152}
    assert "majority class's share: 0.950" in repr(result)

    table = lit_guard.predict(result, probabilities=True)
    assert list(table)[3:] == ["probability_fraud", "probability_honest"]
    assert table["confidence"].equals(table.iloc[:, 3:].max(axis=1))
    area = sk.roc_auc_score(accounts[0]["label"] == "fraud", table["probability_fraud"])
    assert result.metrics["test/roc_auc"].mean == pytest.approx(area, abs=0.03)


@pytest.mark.parametrize("monitor", ["loss", "average_precision", "balanced_accuracy"])
def test_the_monitored_metric_picks_the_epoch(accounts, monitor):
    *epochs, tested = lit_guard.train(data=accounts, monitor=monitor, runs=1, max_epochs=15).history
    best = (min if monitor == "loss" else max)(row[f"val/{monitor}"] for row in epochs)
    assert tested[f"val/{monitor}"] == pytest.approx(best)


def test_a_benchmark_keeps_its_protocol_and_a_wrong_choice_is_refused(accounts):
    class Lopsided(Synthetic):
        def load(self, task):
            return replace(graph := super().load(task), y=(graph.y == 0).long(), class_names=("a", "b"))

    result = lit_guard.train(data=Lopsided(nodes=100), runs=1, max_epochs=2)
    assert (result["class_weights"], result["monitor"]) == ("equal", "accuracy")
    for options, message in (
        ({"data": accounts, "class_weights": {"frod": 3}}, "Did you mean fraud"),
        ({"data": "Synthetic", "monitor": "roc_auc"}, "needs two classes"),
        ({"monitor": "f1"}, "no metric"),
    ):
        with pytest.raises(lit_guard.LitGuardError, match=message):
            lit_guard.train(**options)


@given(st.lists(st.tuples(st.integers(-3, 3), st.booleans()), min_size=1))
def test_the_roc_auc_of_tied_scores_is_scikit_learns(rows):
    scores, positive = map(list, zip(*rows, strict=True))
    wanted = pytest.approx(sk.roc_auc_score(positive, scores)) if len(set(positive)) == 2 else None
    assert roc_auc(torch.tensor(scores), torch.tensor(positive)) == wanted
