"""Columns become features, by an encoding that is fitted once and applied by name."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from datamodules import GraphFiles, GraphObject
from lit_guard import LitGuardError
from lit_guard.data.encoding.scaling import fit_scaling, scale_column
from tests.data.exports import for_checkpoint, ring, saved, shop


def one_column(folder, cells, name="value", **options):
    rows = "".join(f'{n},{n % 2},"{cell}"\n' for n, cell in enumerate(cells))
    return GraphFiles(saved(folder, f"id,label,{name}\n{rows}", ring(len(cells))), **options)


def z_scores(values):
    return (values - np.mean(values)) / np.std(values)


def test_an_export_is_encoded_and_the_user_is_told_how(tmp_path, capsys):
    accounts, transfers = shop()
    x = GraphFiles(saved(tmp_path, accounts, transfers, ("accounts.csv", "transfers.csv"))).clean().x.numpy()
    assert capsys.readouterr().err.splitlines()[1:] == [
        "  accounts.csv: id is account_id, label is is_fraud",
        "  transfers.csv: source is from_account, target is to_account; not used: txn_id, amount",
        "  age: number, scaled; 6 gaps filled and marked",
        "  balance: number, log-scaled",
        "  country: 3 categories",
        "  signup: date, scaled",
        "  logins: number, scaled",
        "  verified: yes/no",
        "  email: left out (e-mail addresses)",
    ]
    age = accounts["age"]
    expected = np.column_stack(
        [
            (age.fillna(age.median()) - age.mean()) / age.std(ddof=0),
            age.isna(),
            pd.get_dummies(accounts["country"]),
            z_scores(accounts["signup"].map(pd.Timestamp.toordinal)),
            z_scores(accounts["logins"]),
            accounts["verified"],
        ]
    )
    np.testing.assert_allclose(np.delete(x, 2, axis=1), expected.astype(float), atol=1e-5)
    assert np.corrcoef(x[:, 2], np.log(accounts["balance"]))[0, 1] > 0.95


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("yes|No|YES", [1, 0, 1]),
        ("t|f|t", [1, 0, 1]),
        ("True|False|1", [1, 0, 1]),
        ("12,345.5|7|1,000", [12345.5, 7, 1000]),
        ("12.345,5|7|1.000", [12345.5, 7, 1000]),
        ("1 234,5|1'000|−2", [1234.5, 1000, -2]),
        ("$1,200.50|-$3|(4.00)", [1200.5, -3, -4]),
        ("12,5 €|50%|1,2e2", [12.5, 0.5, 120]),
        ("1.250|2.500|3", [1.25, 2.5, 3]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, cells, values):
    assert one_column(tmp_path, cells.split("|") * 2, scale=False).clean().x[:3, 0].tolist() == values


def test_each_table_has_its_own_decimal_mark(tmp_path):
    nodes = "id,label,a\n" + "".join(f'{n},{n % 2},"1,00{n}.5"\n' for n in range(6))
    folder = saved(tmp_path, nodes, ring(6, "source;target;weight", "{0};{1};0,5"))
    for options in ({}, {"decimal": "point"}):
        graph = GraphFiles(folder, scale=False, **options).clean()
        assert (graph.x[1, 0], graph.edge_weight[0]) == (1001.5, 0.5)


@pytest.mark.parametrize("gap", ["", "NA", "null", "\\N", "NaN", "?"])
def test_a_gap_gets_the_median_and_a_mark(tmp_path, gap):
    x = one_column(tmp_path, [1, gap, 2, 2, 3, 9]).clean().x
    assert x[:3].tolist() == [[1, 0], [2, 1], [2, 0]]


@pytest.mark.parametrize(
    "cells",
    [
        "1970-01-02|1970-01-14T12:00:00Z",
        "1970-01-02 01:00:00+01:00|1970-01-14 12:00:00 UTC",
        "02/01/1970|14/01/1970 12:00",
        "1/2/1970|1/14/70 12:00 PM",
        "02.01.1970|14.01.1970 12:00:00",
        "2 Jan 1970|January 14, 1970 12:00",
        "1970/01/02|14-Jan-1970 12:00",
    ],
)
def test_dates_as_people_write_them(tmp_path, cells):
    assert one_column(tmp_path, cells.split("|") * 3, scale=False).clean().x[:2, 0].tolist() == [1, 13.5]


def test_dates_that_allow_either_order_need_the_option(tmp_path):
    cells = ["01/02/1970", "01/01/1970"] * 3
    with pytest.raises(LitGuardError, match=r"line 2: .*'01/02/1970'.*--data\.day_first"):
        one_column(tmp_path, cells).clean()
    trained = one_column(tmp_path, cells, day_first=True, scale=False)
    assert trained.clean().x[0, 0] == for_checkpoint(str(tmp_path), trained).clean().x[0, 0] == 31
    assert one_column(tmp_path, cells, day_first=False, scale=False).clean().x[0, 0] == 1


@pytest.mark.parametrize(
    ("name", "cell", "fate"),
    [
        ("phone", "49151234567{}", "left out (ids or names)"),
        ("phone", "555 123 45{}", "left out (ids or names)"),
        ("full_name", "Ann No{}", "left out (ids or names)"),
        ("note", "called on day {} about a lost card", "left out (free text)"),
        ("bank", "ours", "left out (one value)"),
        ("spare", "", "left out (empty)"),
        ("branch_id", "{1}", "3 categories"),
        ("zip", "0123{1}", "3 categories"),
        ("key", "{1}", "number, unscaled"),
        ("vector", "[{1}, 0.5]", "2 numbers, unscaled"),
        ("tags", "['a', 'b{1}']", "4 tags"),
    ],
)
def test_what_a_column_is_taken_for(tmp_path, capsys, name, cell, fate):
    one_column(tmp_path, [cell.replace("{}", "{0}").format(n, n % 3) for n in range(30)], name).clean()
    assert capsys.readouterr().err.splitlines()[-1] == f"  {name}: {fate}"


def test_options_override_it():
    frames = shop()

    def x(**options):
        return GraphObject(frames, **options).clean().x

    raw = torch.tensor(frames[0][["logins", "balance"]].to_numpy(), dtype=torch.float32)
    assert torch.equal(x(feature_columns="logins,balance", scale=False), raw)
    half = x(features=["logins", "balance"], unscaled_columns="logins")
    assert torch.equal(half[:, 0], raw[:, 0])
    assert half[:, 1].abs().max() < 4
    assert x(feature_columns="logins", category_columns="logins").shape[1] == frames[0]["logins"].nunique()
    assert x(feature_columns="email").shape[1] == 32
    assert x(ignore_columns="age,country").shape[1] == x().shape[1] - 5
    assert x(feature_columns="logins", no_value=int(raw[0, 0]))[0, 1] == 1
    with pytest.raises(LitGuardError, match="row 1: column 'country' holds"):
        x(number_columns="country")
    with pytest.raises(LitGuardError, match="names column 'is_fraud', but it is no feature"):
        x(date_columns="is_fraud")


def test_all_the_problems_come_at_once_with_their_options(tmp_path):
    accounts, transfers = shop()
    accounts = accounts.rename(columns={"is_fraud": "flagged"}).astype({"logins": object})
    accounts.loc[3, "logins"] = "many"
    transfers.loc[5, "to_account"] = "EXT-1"
    folder = saved(tmp_path, accounts, transfers)
    with pytest.raises(LitGuardError, match="3 problems") as caught:
        GraphFiles(folder).clean()
    for part in ("unknown_nodes=drop", "unknown_nodes=add", "label_column=NAME", "flagged", "no_value=many"):
        assert part in str(caught.value)
    assert (
        GraphFiles(folder, unknown_nodes="drop", label_column="flagged", no_value="many").clean().num_nodes
        == 40
    )


def test_a_copy_of_the_label_is_pointed_out():
    accounts, transfers = shop()
    data = GraphObject((accounts.assign(state=np.where(accounts["is_fraud"], "closed", "open")), transfers))
    data.clean()
    assert "--data.ignore_columns=state" in data.warnings[0]


@given(st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=50).map(np.array))
def test_scaling_keeps_the_order_within_bounds(values):
    result = values if (scaling := fit_scaling(values)) is None else scale_column(values, scaling)
    assert (np.abs(result) <= 10).all()
    assert (np.diff(result[values.argsort()]) >= 0).all()


def test_an_outlier_does_not_flatten_the_rest():
    values = np.append(np.random.default_rng(0).normal(40, 10, 500), 1e12)
    assert scale_column(values, fit_scaling(values))[:-1].std() > 0.4


@pytest.fixture(scope="module")
def trained():
    return GraphObject(shop(), edge_feature_columns="amount")


@given(st.permutations(range(40)), st.permutations(range(9)), st.permutations(range(4)))
def test_a_stored_encoding_ignores_the_order_of_rows_and_columns(trained, rows, columns, edge_columns):
    accounts, transfers = shop()
    graph = for_checkpoint(
        GraphObject((accounts.iloc[rows, columns], transfers.iloc[:, edge_columns])), trained
    ).clean()
    assert torch.equal(graph.x, trained.clean().x[rows])
    assert torch.equal(graph.edge_attr.sort(0).values, trained.clean().edge_attr.sort(0).values)


def test_a_stored_encoding_copes_with_a_new_export(trained, tmp_path, capsys):
    accounts, transfers = shop()
    accounts.loc[40] = accounts.loc[2].to_dict() | {"account_id": "NEW", "country": "PT", "balance": np.nan}
    accounts = accounts.drop(columns="is_fraud").assign(extra=1).rename(columns=str.upper)
    x = (
        for_checkpoint(GraphFiles(saved(tmp_path, accounts, transfers), label_column="is_fraud"), trained)
        .clean()
        .x
    )
    assert torch.equal(x[:40], trained.clean().x)
    assert x[40, 3:6].tolist() == [0, 0, 0]
    assert x[40, 2] == pytest.approx(np.median(x[:40, 2]), abs=0.05)
    said = capsys.readouterr().err
    assert "no feature for 1 rare or new one (pt)" in said
    assert "EXTRA: not used in training" in said


def test_a_checkpoint_of_tables_reads_a_graph_of_another_kind():
    accounts, transfers = shop()
    options = {"id_column": "account_id", "source_column": "from_account", "label_column": "is_fraud"}
    trained = GraphObject((accounts, transfers), **options)
    network = nx.Graph()
    network.add_nodes_from(accounts.drop(columns="is_fraud").set_index("account_id").to_dict("index").items())
    network.add_edges_from(transfers[["from_account", "to_account"]].to_numpy())
    graph = for_checkpoint(GraphObject(network, **options), trained).clean()
    assert torch.equal(graph.x, trained.clean().x)
    assert torch.equal(graph.edge_index, trained.clean().edge_index)


def test_missing_columns_are_refused_by_name(trained):
    accounts, transfers = shop()
    renamed = accounts.rename(columns={"age": "height", "logins": "visits"})
    with pytest.raises(LitGuardError, match=r"lacks age, logins, .*rename some of height, visits"):
        for_checkpoint(GraphObject((renamed, transfers)), trained).clean()
    emptied = for_checkpoint(GraphObject((accounts.assign(country="XX"), transfers)), trained)
    emptied.clean()
    assert "'country' has no value that it had in training" in emptied.warnings[0]


def test_a_checkpoint_with_no_encoding_gets_the_numbers_as_they_are(tmp_path):
    data = for_checkpoint(one_column(tmp_path, [5e4, 7, 1, 2, 3, 4], "account_number"), None)
    assert data.clean().x[:2, 0].tolist() == [5e4, 7]
    assert torch.equal(for_checkpoint(str(tmp_path), data).clean().x, data.clean().x)
    with pytest.raises(LitGuardError, match="has format 2"):
        data.use_encoding({"format": 2})
