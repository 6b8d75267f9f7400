import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.data import Data

import lit_guard
from lit_guard.cli import main
from lit_guard.data.encoding.drift import find_drift, summarise
from lit_guard.data.tables.column import Values
from lit_guard.defenses import AnchorGuard
from tests.scoring.bank import bank, export, train


@pytest.fixture(scope="module")
def trained():
    return train(bank())


def moved_columns(capsys):
    return re.findall(r"warning: Column (.+?) has moved", capsys.readouterr().err)


@pytest.mark.parametrize(
    "defense", ["EdgeFree", AnchorGuard(certified=True), "RepairGuard", "GNNGuard", "AutoGuard"]
)
def test_the_order_of_rows_changes_nothing(defense):
    accounts, transfers = bank(200)
    accounts["is_fraud"] = accounts["is_fraud"].astype("Int64").mask(accounts.index % 3 == 0)
    result = train((accounts, transfers), defense=defense, max_epochs=5)
    shuffled = accounts.sample(frac=1, random_state=1), transfers.sample(frac=1, random_state=2)
    first, second = lit_guard.predict(result), lit_guard.predict(result, shuffled)
    assert second["id"].tolist() == shuffled[0]["account_id"].tolist()
    assert second.set_index("id").loc[first["id"]].reset_index().equals(first)
    if defense == "EdgeFree":
        known = accounts["is_fraud"].notna()
        assert first["class"][known].tolist() == accounts["is_fraud"][known].tolist()


def test_the_split_of_training_keeps_its_test_labels_unused_in_any_order():
    accounts, transfers = bank(200)
    accounts["split"] = ["train", "val", "test", "test"] * 50
    result = train((accounts, transfers), defense="EdgeFree")
    shuffled = accounts.sample(frac=1, random_state=1).reset_index(drop=True)
    right = lit_guard.predict(result, (shuffled, transfers))["class"] == shuffled["is_fraud"]
    assert right[shuffled["split"] == "test"].mean() == pytest.approx(result.metrics["test/accuracy"].mean)
    assert not right.all()
    shuffled.loc[0, "is_fraud"] = 1 - shuffled.loc[0, "is_fraud"]
    assert (lit_guard.predict(result, (shuffled, transfers))["class"] == shuffled["is_fraud"]).all()


@pytest.mark.parametrize("size", [12, 1000])
def test_an_ordinary_new_export_gets_no_notice(trained, size, capsys):
    lit_guard.predict(trained, bank(size, seed=5))
    assert not re.search("warning|not the graph", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("age", lambda values: values * 86_400),
        ("balance", lambda values: values * 100),
        ("balance", lambda values: -values),
        ("refunds", lambda values: values * 86_400),
        ("age", lambda values: values.mask(values.index < 40, values * 365)),
        ("age", lambda values: values.mask(values.index < 300)),
        ("country", lambda values: values.replace({"FR": "France", "DE": "Germany"})),
        ("signup_date", lambda values: values.str.replace("2023", "1970")),
    ],
)
def test_the_column_that_moved_is_named_and_no_other(trained, column, change, capsys):
    accounts, transfers = bank(seed=5)
    lit_guard.predict(trained, (accounts.assign(**{column: change(accounts[column])}), transfers))
    assert moved_columns(capsys) == [repr(column)]


def test_evaluate_names_the_column_too(trained):
    accounts, transfers = bank(seed=5)
    found = lit_guard.evaluate(trained, (accounts.assign(age=accounts["age"] * 86_400), transfers), rate=0)
    assert [warning.split("'")[1] for warning in found.warnings if "has moved" in warning] == ["age"]


def test_a_column_of_a_tensor_is_named_by_its_index(capsys):
    random = torch.Generator().manual_seed(0)
    x, edges = torch.randn(200, 6, generator=random), torch.randint(200, (2, 600), generator=random)
    result = train(Data(x, edges, y=torch.arange(200) % 2), max_epochs=1)
    lit_guard.predict(result, Data(x * torch.tensor([1, 1, 1, 1, 86_400, 1]), edges))
    assert moved_columns(capsys) == ["4 of 'features'"]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([5, 30, 2000]), st.sampled_from([3, 30, 2000]))
def test_two_samples_of_one_distribution_do_not_drift(seed, before, now):
    random = np.random.default_rng(seed)

    def draw(size):
        columns = random.normal(size=size), random.lognormal(0, 1, size), random.poisson(0.2, size)
        return Values("vector", np.column_stack(columns))

    assert find_drift([("x", summarise(draw(before)), draw(now))]) == []


@pytest.mark.parametrize("defense", [None, "GNNGuard", "AnchorGuard", "RepairGuard", "SVD", "AutoGuard"])
def test_a_graph_with_no_edges_is_scored(defense, tmp_path, capsys):
    accounts, transfers = bank(120)
    result = train(export(tmp_path / "old", accounts, transfers), defense=defense, max_epochs=2)
    folder = export(tmp_path / "new", accounts.drop(columns="is_fraud").head(7), transfers.head(0))
    table = lit_guard.predict(result, folder)
    assert table["confidence"].between(0.5, 1).sum() == 7
    assert "has no edges" in capsys.readouterr().err
    (folder / "transactions.csv").unlink()
    assert lit_guard.predict(result, folder).equals(table)
    assert lit_guard.predict(result, folder / "accounts.csv").equals(table)


def test_ids_stay_text_in_every_format(tmp_path, capsys):
    accounts, transfers = bank(60)
    odd = dict(zip(accounts["account_id"], ["=1+1", "+A1", "-A1", "@B2", "-name", "007"], strict=False))
    accounts, transfers = accounts.replace(odd), transfers.replace(odd)
    result = train((accounts, transfers), max_epochs=1)
    for name in ("a.csv", "a.tsv", "a.xlsx", "a.parquet", "a.jsonl"):
        table = lit_guard.predict(result, out=tmp_path / name)
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active.iter_rows(min_row=2)]
    assert [(cell.value, cell.data_type) for cell in cells] == [(its, "s") for its in accounts["account_id"]]
    assert pd.read_parquet(tmp_path / "a.parquet")["id"].tolist() == table["id"].tolist()
    assert pd.read_json(tmp_path / "a.jsonl", lines=True, dtype=False)["id"].tolist() == table["id"].tolist()
    assert pd.read_csv(tmp_path / "a.tsv", sep="\t").equals(pd.read_csv(tmp_path / "a.csv"))
    lit_guard.audit((accounts, transfers), out=tmp_path)
    for path in tmp_path.glob("*.csv"):
        assert not re.search(r"(^|,)([=@]|[-+][^\d])", path.read_text(), re.MULTILINE), path.name
    assert "'+A1" in (tmp_path / "a.csv").read_text()


def test_a_format_that_cannot_be_written_is_refused(tmp_path, capsys):
    result = train(export(tmp_path / "bank", *bank(60)), max_epochs=1, out=tmp_path / "run")
    assert main(["predict", str(result.checkpoint), f"--out={tmp_path / 'a.xls'}"]) != 0
    assert "cannot write .xls" in capsys.readouterr().err
    assert not (tmp_path / "a.xls").exists()


@pytest.mark.parametrize(
    ("options", "is_used"),
    [
        ({"backbone": "GCN", "defense": "GNNGuard"}, False),
        ({"backbone": "GIN"}, False),
        ({"defense": "AnchorGuard"}, False),
        ({"backbone": "GAT", "backbone_args": {"edge_dim": 1}, "defense": "GNNGuard"}, True),
    ],
)
def test_edge_features_are_used_or_named(options, is_used):
    result = train(bank(120), edge_feature_columns="amount", max_epochs=2, **options)
    assert any("does not use the edge features" in its for its in result.warnings) != is_used
