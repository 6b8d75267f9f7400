"""Typed tables as people keep them: every table and option is used or refused."""

import pandas as pd
import pytest
import torch

import lit_guard
from benchmarks.shop import as_hetero, make_shop, write_tables
from datamodules import GraphFiles, GraphObject
from lit_guard import LitGuardError

SHOP = make_shop(40)
USERS, DEVICES, LOGINS = SHOP.values()
FRIENDS = pd.DataFrame({"user_id": range(39), "friend_id": range(1, 40)})
BRIEF = {"runs": 1, "min_epochs": 0, "max_epochs": 1}


def users_of(data):
    graph = data.clean()
    user = [its.name for its in graph.schema.node_types].index("user")
    rows = graph.node_type == user
    order = graph.own_ids()[rows.numpy()].argsort()
    return graph.x[rows][order, graph.schema.columns(user)], graph.y[rows][order]


def test_pandas_index_is_no_feature(tmp_path):
    by_label = USERS.sort_values("is_fraud", ignore_index=True).sort_values("user_id")
    by_label.to_csv(write_tables(SHOP, tmp_path) / "users.csv")
    for data in (GraphObject(SHOP | {"users": by_label}), GraphFiles(str(tmp_path))):
        torch.testing.assert_close(users_of(data), users_of(GraphObject(SHOP)))


def test_labels_and_features_in_tables_of_their_own_are_joined_by_id(tmp_path):
    tables = SHOP | {
        "labels": USERS[["user_id", "is_fraud"]].assign(complaints=USERS["is_fraud"] * 3)[:4:-1],
        "users": USERS[["user_id", "age"]],
        "user_features": USERS[["user_id", "spend", "visits"]].rename(columns={"user_id": "id"})[::-1],
    }
    x, y = users_of(GraphObject(SHOP))
    for data in (GraphObject(tables), GraphFiles(str(write_tables(tables, tmp_path)))):
        torch.testing.assert_close(users_of(data), (x, y.where(torch.arange(40) > 4, -1)))
    with pytest.raises(LitGuardError, match="'45' is not in the users"):
        GraphObject(tables | {"labels": tables["labels"].replace({"user_id": {39: 45}})}).clean()
    with pytest.raises(LitGuardError, match="both have age"):
        GraphObject(SHOP | {"user_nodes": USERS}).clean()


def test_a_type_that_edges_name_is_not_joined_to_another():
    vendors = pd.DataFrame({"user_id": range(5), "stars": range(5)})
    sales = pd.DataFrame({"vendor_id": range(5), "device_id": range(5)})
    graph = GraphObject(SHOP | {"vendors": vendors, "sales": sales}).clean()
    assert [its[:2] for its in graph.schema.node_types] == [("user", 3), ("device", 2), ("vendor", 1)]


def test_two_tables_of_one_name_are_both_read():
    graph = GraphObject(SHOP | {"logins": LOGINS[:60], "logins_edges": LOGINS[60:]}).clean()
    assert graph.num_edges == len(LOGINS.drop_duplicates())


def test_a_type_may_be_spelt_in_several_ways():
    edges = LOGINS.set_axis(["source", "target"], axis=1).assign(
        source_type=["USER", "user.", "ｕｓｅｒ"] * 40,
        target_type="Devices",
        relation=["Login", "login", "login"] * 40,
    )
    graph = GraphObject(({"user": USERS, "device": DEVICES}, edges)).clean()
    assert [graph.schema.key(at) for at in graph.schema.forward_relations] == [("user", "login", "device")]


def test_an_unreadable_table_is_named(tmp_path):
    (write_tables(SHOP, tmp_path) / "users.csv").write_text("")
    with pytest.raises(LitGuardError, match=r"users\.csv: is empty"):
        GraphFiles(str(tmp_path)).clean()


@pytest.mark.parametrize(
    ("source", "option"),
    [
        *((SHOP, f"{role}_column") for role in ("id", "source", "weight")),
        *((as_hetero(SHOP), option) for option in ("weight_column", "feature_columns")),
    ],
)
def test_a_column_that_is_nowhere_is_refused(source, option):
    with pytest.raises(LitGuardError, match=f"which data.{option} names"):
        GraphObject(source, **{option: "typo"}).clean()


def test_an_ignored_column_of_ids_is_no_relation():
    users = USERS.assign(last_device_id=LOGINS["device_id"][::3].to_numpy())
    for ignored, count in ((None, 4), ("last_device_id", 2)):
        assert (
            len(GraphObject(SHOP | {"users": users}, ignore_columns=ignored).clean().schema.relations)
            == count
        )


def test_missing_relations_and_unlinked_types_are_named(capsys):
    lit_guard.predict(lit_guard.train(data=SHOP | {"friends": FRIENDS}, **BRIEF), SHOP)
    assert "no edge in user friends user" in "".join(capsys.readouterr())
    (data := GraphObject(SHOP | {"stores": pd.DataFrame({"store_id": range(3)})})).clean()
    assert "No edge reaches a node of type store" in data.warnings[0]


def test_predict_takes_its_own_ids_and_any_name_for_the_one_table_of_edges(tmp_path):
    result = lit_guard.train(data=(USERS, LOGINS), **BRIEF)
    expected = lit_guard.predict(result).iloc[[7, 3]].reset_index(drop=True)
    folder = write_tables({"nodes": USERS, "march_edges": LOGINS}, tmp_path)
    pd.testing.assert_frame_equal(lit_guard.predict(result, folder, ids=[7, "user:3"]), expected, atol=1e-5)
    with pytest.raises(LitGuardError, match="device:3 is of a type that the model does not classify"):
        lit_guard.predict(result, ids=["device:3"])
