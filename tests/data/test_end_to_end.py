"""From an export to predictions and audits, which no order of rows or columns and no saving may change."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lit_guard
from datamodules import Synthetic
from tests.data.exports import saved, shop

SIZE = 80
BRIEFLY = {"runs": 1, "min_epochs": 40, "max_epochs": 40}


@pytest.fixture(scope="module", params=["columns", "no features"])
def trained(request, tmp_path_factory):
    accounts, transfers = shop(SIZE)
    accounts = accounts if request.param == "columns" else accounts[["account_id", "is_fraud"]]
    folder = saved(tmp_path_factory.mktemp("shop"), accounts, transfers)
    result = lit_guard.train(data=folder, split_shares="40,20,40", **BRIEFLY)
    return accounts, transfers, result, lit_guard.predict(result).set_index("id")


def test_the_fraudsters_are_found(trained):
    accounts, _, _, predicted = trained
    found = predicted["class"].to_numpy() == 1
    assert accounts["is_fraud"][found].mean() > 0.7
    assert found[accounts["is_fraud"] == 1].mean() > 0.7


@settings(max_examples=4)
@given(st.integers(0, 2**32 - 1), st.booleans())
def test_shuffling_changes_no_prediction(trained, seed, as_files):
    *tables, result, expected = trained
    rng = np.random.default_rng(seed)
    accounts, transfers = (
        its.iloc[rng.permutation(len(its)), rng.permutation(its.shape[1])] for its in tables
    )
    accounts = accounts.drop(columns="is_fraud")
    with tempfile.TemporaryDirectory() as folder:
        data = saved(Path(folder), accounts, transfers) if as_files else (accounts, transfers)
        predicted = lit_guard.predict(result, data).set_index("id")
    assert predicted.index.tolist() == accounts["account_id"].tolist()
    pd.testing.assert_frame_equal(predicted.loc[expected.index], expected, atol=1e-4)


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([["age", "balance", "country", "logins"], []]))
def test_saving_and_loading_changes_no_audit(seed, features):
    accounts, transfers = shop(SIZE, seed)
    with tempfile.TemporaryDirectory() as folder:
        source = saved(Path(folder), accounts[["account_id", "is_fraud", *features]], transfers)
        before = lit_guard.audit(source, attack="DICE")
        lit_guard.poison(source, "DICE", out=f"{folder}/saved")
        after = lit_guard.audit(f"{folder}/saved")
    pd.testing.assert_frame_equal(
        *(audit.edges[["source", "target", "suspicion"]] for audit in (before, after))
    )
    assert len(before.flagged) == len(after.flagged)


def test_money_does_not_swamp_a_count(tmp_path):
    rng, fraud = np.random.default_rng(0), np.arange(250) < 10
    nodes = pd.DataFrame(
        {"id": range(250), "label": fraud, "balance": rng.normal(5e4, 1e4, 250), "claims": 5 * fraud}
    )
    following = np.arange(1, 251)
    following[[9, 249]] = 0, 10
    edges = pd.DataFrame({"source": range(250), "target": following})
    result = lit_guard.train(data=saved(tmp_path, nodes, edges), **BRIEFLY)
    assert result.metrics["test/accuracy"].mean > 0.99


def test_the_identity_judges_no_edge(tmp_path):
    graph = Synthetic(200, 1200, classes=2).clean()
    np.savez(tmp_path / "g.npz", x=np.eye(200), edge_index=graph.edge_index, y=graph.y)
    guarded, plain = (
        lit_guard.train(data=tmp_path / "g.npz", defense=defense, **BRIEFLY).metrics["test/accuracy"].mean
        for defense in ("GNNGuard", None)
    )
    assert guarded == pytest.approx(plain, abs=0.03)
    assert guarded > 0.75
