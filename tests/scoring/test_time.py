import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data

import lit_guard
from datamodules import GraphFiles, GraphObject
from lit_guard import LitGuardError
from lit_guard.attacks import DICE
from tests.scoring.bank import bank, export, train

DATES = {"time_column": "signup_date", "split_dates": "2023-07-01,2023-10-01"}


def weights_by_id(graph):
    weights = torch.ones(graph.edge_index.size(1)) if graph.edge_weight is None else graph.edge_weight
    pairs = (tuple(map(graph.node_id, pair)) for pair in graph.edge_index.T.tolist())
    return dict(zip(pairs, weights.tolist(), strict=True))


def ids_in(graph, mask):
    return set(map(graph.node_id, mask.nonzero().view(-1).tolist()))


def test_training_sees_the_export_as_it_was_before_the_test_period(tmp_path):
    accounts, transfers = bank(150)
    transfers = pd.concat([transfers, transfers.assign(sent_at="2024-06-01")])
    accounts.loc[::7, "is_fraud"] = None
    options = {"weight_column": "amount", "directed": True}
    data = GraphFiles(str(export(tmp_path, accounts, transfers)), **options, **DATES)
    then = accounts[accounts.signup_date < "2023-10-01"], transfers[transfers.sent_at < "2023-10-01"]
    assert weights_by_id(data.known_graph) == weights_by_id(GraphObject(then, **options).clean())
    assert set(data.known_graph.node_ids) == set(then[0].account_id)
    assert weights_by_id(data.tested_graph) == weights_by_id(GraphFiles(str(tmp_path), **options).clean())
    labelled, graph = accounts.dropna(), data.clean()
    assert ids_in(graph, graph.train_mask) == set(labelled.account_id[labelled.signup_date < "2023-07-01"])
    assert ids_in(graph, graph.test_mask) == set(labelled.account_id[labelled.signup_date >= "2023-10-01"])
    assert "signup_date" not in [step["name"] for step in data.fitted_encoding()["columns"]]


def test_shares_cut_between_times_and_never_through_one():
    accounts, transfers = bank(300)
    accounts["month"] = accounts.pop("signup_date").str[5:7].astype(int)
    graph = GraphObject((accounts, transfers.drop(columns="sent_at")), time_column="month").clean()
    train, val, test = (
        accounts.month[mask.numpy()] for mask in (graph.train_mask, graph.val_mask, graph.test_mask)
    )
    assert train.max() < val.min() <= val.max() < test.min()
    assert [len(train), len(val), len(test)] == pytest.approx([180, 60, 60], abs=25)


def test_a_data_object_is_split_by_its_attributes_and_keeps_forged_edges():
    random = torch.Generator().manual_seed(0)
    edges = torch.randint(100, (2, 400), generator=random)
    given = Data(torch.rand(100, 3, generator=random), edges, y=torch.arange(100) % 2, time=torch.arange(100))
    given.sent = edges.amax(0) + torch.arange(400) % 2 * 100
    data = GraphObject(
        given, time_column="time", edge_time_column="sent", attack=DICE(0.2), largest_component=True
    )
    early = {tuple(map(str, pair)) for pair in edges[:, given.sent < 80].T.tolist()}
    tested, clean = set(weights_by_id(data.tested_graph)), set(weights_by_id(data.clean()))
    forged = {pair for pair in tested - clean if max(map(int, pair)) < 80}
    assert forged
    assert set(weights_by_id(data.known_graph)) == (early & tested) | forged


def test_a_model_split_by_time_scores_an_export_without_the_times():
    result = train(bank(200), max_epochs=2, **DATES)
    accounts, transfers = bank(50, seed=1)
    whole = lit_guard.predict(result, (accounts, transfers))
    bare = accounts.drop(columns=["signup_date", "is_fraud"]), transfers.drop(columns="sent_at")
    assert lit_guard.predict(result, bare).equals(whole)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_column": "country"}, "not a date"),
        ({"time_column": "signup"}, "signup_date"),
        ({"time_column": "age"}, "Write both alike"),
        ({"edge_time_column": "sent_at"}, "data.time_column"),
        (DATES | {"split_dates": "2023-10-01,2023-07-01"}, "in that order"),
        (DATES | {"split_dates": "2023-10-01,2025-01-01"}, "They run from 2023-01"),
        (DATES | {"split_shares": "60,20,20"}, "Give only one"),
        (DATES | {"inductive": False}, "inductive is false"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(LitGuardError, match=message):
        GraphObject(bank(100), **options).clean()


@pytest.mark.parametrize("unit", ["s", "ms"])
def test_edges_in_unix_time_are_found_by_name(unit):
    accounts, transfers = bank(100)
    ticks = transfers.sent_at.to_numpy(str).astype(f"datetime64[{unit}]").astype(np.int64)
    unix = transfers.drop(columns="sent_at").assign(timestamp=ticks)
    expected, found = (GraphObject((accounts, its), **DATES).known_graph for its in (transfers, unix))
    assert weights_by_id(found) == weights_by_id(expected)
    with pytest.raises(LitGuardError, match="Write both alike"):
        GraphObject((accounts, unix.assign(timestamp=45_000 + unix.index)), **DATES).clean()


def test_it_asks_which_of_two_dates_is_the_edges():
    accounts, transfers = bank(100)
    with pytest.raises(LitGuardError, match="edge_time_column"):
        GraphObject((accounts, transfers.assign(settled=transfers.sent_at)), **DATES).clean()


def leaks(accounts):
    data = GraphObject((accounts, bank(len(accounts))[1]))
    data.clean()
    return [warning.split("'")[1] for warning in data.warnings if "give the label away" in warning]


def test_columns_that_give_the_label_away_are_named_and_honest_ones_are_not():
    accounts, random = bank(600, signal=2)[0], np.random.default_rng(0)
    assert leaks(accounts) == []
    fraud, some = accounts.is_fraud == 1, random.random(600) < 0.5
    planted = {
        "banned_at": accounts.signup_date.where(fraud),
        "banned_lately": accounts.signup_date.where(fraud & some),
        "last_payout": accounts.signup_date.mask(fraud),
        "loss": fraud * random.lognormal(size=600),
        "review_score": fraud + random.random(600) / 2,
        "status": np.where(fraud & (random.random(600) < 0.8), "closed", "open"),
        "reason": pd.Series(random.choice(list("abc"), 600)).where(fraud),
        "is_ok": ~fraud,
    }
    harmless = {"phone_checked": accounts.signup_date.where(some), "vip": ~fraud & some}
    assert leaks(accounts.assign(**planted, **harmless)) == list(planted)
