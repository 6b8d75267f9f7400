"""Graph classification and typed graphs on a GPU, against the CPU. Like checks.py, it needs a process of its own."""

import pandas as pd
import pytest

import lit_guard
from benchmarks.shop import as_hetero, make_shop
from tests.devices.checks import plain_torch, traffic  # noqa: F401
from tests.tasks.molecules import rings_and_stars


def social_shop():
    data = as_hetero(make_shop(60))
    data["user", "friends", "user"].edge_index = data["user", "logins", "device"].edge_index % 60
    return data


SETS = {
    "data": rings_and_stars(12),
    "model": "GraphClassifier",
    "split_shares": [50, 25, 25],
    "batch_size": 4,
}


@pytest.mark.parametrize("defense", [None, "GNNGuard", "AdversarialTraining"])
@pytest.mark.parametrize("options", [SETS, {"data": social_shop()}], ids=["graphs", "types"])
def test_it_trains_under_attack_and_predicts_as_on_the_cpu(options, defense):
    result = lit_guard.train(
        **options, defense=defense, attack="Random", runs=1, max_epochs=2, accelerator="cuda"
    )
    assert result["device"] != "cpu"
    tables = [lit_guard.predict(result, probabilities=True, accelerator=its) for its in ("cuda", "cpu")]
    pd.testing.assert_frame_equal(*tables, atol=1e-3)
