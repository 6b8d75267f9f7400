"""Ids, numbers, dates, labels and splits mean what their writer meant, or the user is told."""

import re
import uuid
import zipfile
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from torch_geometric.data import Data

from datamodules import GraphFiles, GraphObject
from lit_guard import LitGuardError
from tests.data.exports import for_checkpoint, pairs, ring, saved

SIZE = 12
RING = {frozenset((str(n), str((n + 1) % SIZE))) for n in range(SIZE)}
EDGES = torch.tensor([[n, (n + step) % SIZE] for n in range(SIZE) for step in (1, -1)]).T
Y = torch.arange(SIZE) % 2


def nodes(size=SIZE, **columns):
    return pd.DataFrame({"id": range(size), "label": np.arange(size) % 2} | columns)


def load(folder, nodes, edges=None, **options):
    data = GraphFiles(saved(folder, nodes, ring(SIZE) if edges is None else edges), **options)
    data.clean()
    return data


def column(folder, cells, name="value", separator=",", **options):
    table = nodes(**{name: (cells * SIZE)[:SIZE]}).to_csv(index=False, sep=separator)
    return load(folder, table, scale=False, **options)


def values(data, count):
    return data.clean().x[:count, 0].tolist()


def days(*when):
    return (date(*when) - date(1970, 1, 1)).days


@pytest.mark.parametrize("names", ["from_user_id,to_user_id", "sourceUser,targetUser", "user_id_1,user_id_2"])
def test_ends_are_joined_on_the_column_that_they_name(tmp_path, names):
    table = nodes(id=np.arange(SIZE) * 5 % SIZE, user_id=range(SIZE))
    data = load(tmp_path, table, ring(SIZE, names))
    assert (data.clean().node_ids, data.warnings) == (tuple(map(str, range(SIZE))), [])
    assert "--data.id_column" in load(tmp_path, table).warnings[0]


def test_ends_that_are_named_twice(tmp_path):
    edges = ring(SIZE, "#node1\tnode2\tnode1_string_id\tnode2_string_id", "{0}\t{1}\tP{0}\tP{1}")
    (tmp_path / "links.tsv").write_text(edges)
    data = GraphFiles(str(tmp_path / "links.tsv"))
    data.needs_labels = False
    assert pairs(data.clean()) == RING


@pytest.mark.parametrize(
    "edges",
    [
        ring(SIZE, "user_id,device_id"),
        ring(SIZE, "user,item"),
        ring(SIZE, "pilot_id,plane_id"),
        ring(SIZE, ":START_ID(Person),:END_ID(Phone)"),
        ring(SIZE, "source,source_type,target,target_type", "{0},user,{1},device"),
    ],
    ids=range(5),
)
def test_ids_of_different_things_are_not_merged(tmp_path, edges):
    with pytest.raises(LitGuardError, match=r"prefix of its own|types=true"):
        load(tmp_path, nodes(), edges, types=False)
    graph = load(tmp_path, nodes(), edges, types=True).clean()
    assert (graph.num_nodes, graph.num_edges) == (2 * SIZE, SIZE)


def test_a_device_is_not_looked_up_among_the_users(tmp_path):
    users = nodes().rename(columns={"id": "user_id"})
    for options in ({}, {"source_column": "user_id", "target_column": "device_id", "unknown_nodes": "add"}):
        graph = load(tmp_path, users, "user_id,device_id\n1,3\n2,3\n", **options).clean()
        assert graph.node_ids[-1] == "device:3"
    graph = load(tmp_path, users, "user_id,device_id\n1,d3\n2,d3\n", unknown_nodes="add").clean()
    assert (graph.num_nodes, graph.num_edges) == (SIZE + 1, 2)


@pytest.mark.parametrize("names", ["user_id,friend_id", "employee_id,manager_id", "customer_id,account_id"])
def test_ends_of_one_type_may_have_different_names(tmp_path, names):
    assert pairs(load(tmp_path, nodes(), ring(SIZE, names)).clean()) == RING


@pytest.mark.parametrize("row", ["{0}.0,{1}", "{0:.18e},{1:.2f}", "{0},{1}"])
@pytest.mark.parametrize("kind", [int, float])
def test_ids_written_as_floats_match_their_integers(tmp_path, row, kind):
    graph = load(tmp_path, nodes(id=np.arange(SIZE).astype(kind)), ring(SIZE, row=row)).clean()
    assert {frozenset(map(str, pair)) for pair in graph.edge_index.T.tolist()} == RING


def test_ids_that_lost_digits_are_refused(tmp_path):
    with pytest.raises(LitGuardError, match="lost digits"):
        load(tmp_path, nodes(), "source,target\n1.23457E+15,1\n", unknown_nodes="add")
    with pytest.raises(LitGuardError, match="lost digits"):
        GraphObject((nodes(), pd.DataFrame({"source": [2.0**60], "target": [1]}))).clean()


def test_points_that_may_group_thousands(tmp_path):
    cells = ["2.065", "3.166", "405", "1.400", "7.001", "9.999"]
    for separator in ";\t":
        with pytest.raises(LitGuardError, match="decimals or thousands"):
            column(tmp_path, cells, separator=separator)
    assert values(column(tmp_path, cells, separator=";", decimal="comma"), 3) == [2065, 3166, 405]
    assert values(column(tmp_path, ["2.125", "3.375"]), 2) == [2.125, 3.375]


@pytest.mark.parametrize(("cells", "expected"), [(["3.125,00", "12,50"], 3125), (["3.5", "12.25"], 3.125)])
def test_a_checkpoint_keeps_its_decimal_mark(tmp_path, cells, expected):
    trained = column(tmp_path / "old", cells, separator=";")
    new = saved(tmp_path / "new", nodes(value="3.125").to_csv(index=False, sep=";"), ring(SIZE))
    assert values(for_checkpoint(new, trained), 1) == [expected]


@pytest.mark.parametrize("form", ["{} kg", "{}kg", "{} zł", "CZK {}", "{} km/h", "{}°C"])
def test_amounts_with_a_unit(tmp_path, form):
    for mark in ".,":
        cells = [form.format(f"{n + 120}{mark}25") for n in range(SIZE)]
        assert values(column(tmp_path, cells), 2) == [120.25, 121.25]


def test_different_units_are_not_taken_for_one(tmp_path):
    with pytest.raises(LitGuardError, match=r"amounts in \$ and €"):
        column(tmp_path, ["$5", "€7"])
    assert column(tmp_path, [f"{n} {'kg' if n % 2 else 'lb'}" for n in range(SIZE)]).clean().derived_features
    trained = column(tmp_path, ["5 kg", "7 kg"])
    with pytest.raises(LitGuardError, match="is in lb, but the checkpoint was trained on kg"):
        for_checkpoint(saved(tmp_path, nodes(value="5 lb"), ring(SIZE)), trained).clean()


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("born", ["03/15/65", "03/15/35"], [(1965, 3, 15), (1935, 3, 15)]),
        ("since", ["15-Mar-65", "15-Mar-35"], [(1965, 3, 15), (2035, 3, 15)]),
        ("signup", [20230810, 20221231], [(2023, 8, 10), (2022, 12, 31)]),
        ("date_key", [20230810.0, 20221231.0, None], [(2023, 8, 10), (2022, 12, 31)]),
    ],
)
def test_short_dates(tmp_path, name, cells, expected):
    assert values(column(tmp_path, cells, name), 2) == [days(*its) for its in expected]


def test_long_numbers_are_no_dates_and_a_checkpoint_keeps_its_century(tmp_path):
    assert values(column(tmp_path, [20230810, 20231440]), 2) == [20230810, 20231440]
    trained = column(tmp_path, ["03/15/65", "03/15/70"], "born")
    assert values(for_checkpoint(str(tmp_path), trained), 1) == [days(1965, 3, 15)]
    del trained.fitted_encoding()["columns"][0]["last_year"]
    assert values(for_checkpoint(str(tmp_path), trained), 1) == [days(2065, 3, 15)]


def test_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Accounts"], ["label", "id", "month"], *(["ab"[n // 6], n, n // 4] for n in range(SIZE))):
        book.active.append(row)
    for cells in ("A1:C1", "A3:A8", "A9:A14", "C3:C6", "C11:C99"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "nodes.xlsx")
    (tmp_path / "edges.csv").write_text(ring(SIZE))
    graph = GraphFiles(str(tmp_path), scale=False).clean()
    assert graph.y.tolist() == [n // 6 for n in range(SIZE)]
    assert graph.x[:, 0].tolist() == [n // 4 for n in range(SIZE)]


def test_a_strict_workbook_is_named_as_the_cause(tmp_path):
    nodes().to_excel(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "g.xlsx", "w") as strict,
    ):
        for name in plain.namelist():
            usual = b"schemas.openxmlformats.org/spreadsheetml/2006"
            strict.writestr(name, plain.read(name).replace(usual, b"purl.oclc.org/ooxml/spreadsheetml"))
    with pytest.raises(LitGuardError, match="Strict Open XML"):
        GraphFiles(str(tmp_path / "g.xlsx")).clean()


def graphml(path, keys, body):
    declared = "".join(f'<key id="{key}" for="node" attr.name="{key}"/>' for key in keys)
    edges = "".join(f'<edge source="{n}" target="{(n + 1) % SIZE}"/>' for n in range(SIZE - 1))
    path.write_text(f'<graphml>{declared}<graph edgedefault="undirected">{body}{edges}</graph></graphml>')
    return GraphFiles(str(path)).clean()


def test_nested_graphs_and_neo4js_types(tmp_path):
    rows = [
        f'<node id="{n}"><data key="labels">:Account{":Shop" * (n < 5)}</data>'
        f'<data key="is_fraud">{n % 2}</data></node>'
        for n in range(SIZE)
    ]
    group = f'<node id="group"><graph>{"".join(rows[6:])}<edge source="11" target="0"/></graph></node>'
    graph = graphml(tmp_path / "g.graphml", ["labels", "is_fraud"], "".join(rows[:6]) + group)
    assert (graph.num_nodes, pairs(graph), graph.y.tolist()) == (SIZE, RING, Y.tolist())


def test_a_column_that_neo4j_ignores(tmp_path):
    assert load(tmp_path, nodes(**{"age:int": Y * 2, "tmp:IGNORE": Y})).clean().x.size(1) == 1


@pytest.mark.parametrize("namespace", ["http://www.gexf.net/1.3", "http://gexf.net/1.3"])
def test_gexf_with_an_attribute_called_label(tmp_path, namespace):
    rows = "".join(
        f'<node id="{n}" label="N{n}"><attvalues><attvalue for="0" value="{n % 2}"/></attvalues></node>'
        for n in range(SIZE)
    )
    (tmp_path / "g.gexf").write_text(
        f'<gexf xmlns="{namespace}" version="1.3"><graph><attributes class="node">'
        f'<attribute id="0" title="label" type="short"/></attributes><nodes>{rows}</nodes>'
        '<edges><edge source="0" target="1"/></edges></graph></gexf>'
    )
    assert GraphFiles(str(tmp_path)).clean().y.tolist() == Y.tolist()


def test_parquet_logical_types(tmp_path):
    ids = [uuid.uuid5(uuid.NAMESPACE_OID, str(n)) for n in range(SIZE)]
    until = [datetime(9999, 12, 31), datetime(2020, 1, 1)] * (SIZE // 2)
    table = pa.table(
        {"id": pa.array([its.bytes for its in ids], pa.uuid()), "label": Y.numpy(), "until": until}
    )
    pq.write_table(
        table, tmp_path / "nodes.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    (tmp_path / "edges.csv").write_text(f"source,target\n{ids[0]},{ids[1]}\n")
    graph = GraphFiles(str(tmp_path), scale=False).clean()
    assert graph.node_ids == tuple(map(str, ids))
    assert graph.x[:2, 0].tolist() == [days(9999, 12, 31), days(2020, 1, 1)]


def test_every_part_and_column_of_a_parquet_folder_counts(tmp_path):
    parts = [
        {"label": [None] * 4, "a": [1, 2, 3, 4]},
        {"label": list("1122"), "a": [0.5] * 4, "late": [7] * 4},
        {"a": [0.25] * 4, "label": [1, 1, 2, 2]},
    ]
    for number, part in enumerate(parts):
        (folder := tmp_path / "users" / f"year={number}").mkdir(parents=True)
        pd.DataFrame(part, pd.RangeIndex(4 * number, 4 * number + 4, name="id")).to_parquet(
            folder / "000000_0"
        )
    (tmp_path / "edges.csv").write_text(ring(SIZE))
    data = GraphFiles(str(tmp_path), scale=False)
    assert [step["name"] for step in data.fitted_encoding()["columns"]] == ["a", "year", "late"]
    assert data.clean().y.tolist() == [-1] * 4 + [0, 0, 1, 1] * 2
    assert (values(data, 5), pairs(data.clean())) == ([1, 2, 3, 4, 0.5], RING)
    (tmp_path / "users" / "_delta_log").mkdir()
    with pytest.raises(LitGuardError, match="deleted rows"):
        GraphFiles(str(tmp_path)).clean()


def from_data(options=None, **attributes):
    data = GraphObject(
        Data(**{"x": torch.ones(SIZE, 2), "edge_index": EDGES, "y": Y} | attributes), **options or {}
    )
    data.clean()
    return data


def test_labels_that_mean_none(tmp_path):
    hidden = Y.where(torch.arange(SIZE) < 10, -100)
    for names in ({}, {"class_names": ["a", "b"]}):
        assert from_data(y=hidden, **names).clean().y.tolist() == hidden.clamp(min=-1).tolist()
    assert "--data.no_label=-100" in load(tmp_path, nodes(label=hidden)).warnings[0]
    y = torch.tensor([0, 1] * 4 + [2, 3, 3, -1])
    split = {"train_mask": torch.arange(4), "valid_mask": torch.arange(4, 6), "test_mask": torch.arange(6, 8)}
    assert "--data.no_label=2,3" in from_data(y=y, **split).warnings[0]
    data = from_data({"no_label": "2,3"}, y=y, **split)
    assert (data.clean().class_names, data.warnings) == (("0", "1"), [])


def test_a_numeric_target(tmp_path):
    with pytest.raises(LitGuardError, match="amounts and no classes"):
        load(tmp_path, nodes(60, price=np.arange(60) * 1.5), ring(60), label_column="price")
    data = load(tmp_path, nodes(90, age=np.arange(90) % 30 + 18), ring(90), label_column="age")
    assert "30 different numbers" in data.warnings[0]


PARTS = torch.arange(SIZE).split([6, 2, 4])


@pytest.mark.parametrize("form", ["{}_idx", "idx_{}", "{}_index", "is_{}"])
def test_a_split_under_other_names(tmp_path, form):
    names = [form.format(part) for part in ("train", "valid", "test")]
    flags = {name: np.isin(range(SIZE), part) for name, part in zip(names, PARTS, strict=True)}
    words = ["training"] * 6 + ["dev"] * 2 + ["test"] * 4
    for data in (
        from_data(**dict(zip(names, PARTS, strict=True))),
        load(tmp_path, nodes(**flags)),
        load(tmp_path, nodes(stage=words)),
    ):
        graph = data.clean()
        assert (graph.train_mask + 2 * graph.val_mask + 3 * graph.test_mask).tolist() == [1] * 6 + [2] * 2 + [
            3
        ] * 4
        assert data.warnings == []
    assert "only is_train" in load(tmp_path, nodes(is_train=Y)).warnings[0]


def test_weights_under_other_names(tmp_path):
    weights = torch.full((2 * SIZE,), 0.5)
    for data in (from_data(weight=weights), from_data({"weight_column": "edge_attr"}, edge_attr=weights)):
        assert (data.clean().edge_weight.tolist(), data.warnings) == (weights.tolist(), [])
    assert "not used as its weight" in from_data(edge_attr=weights).warnings[0]
    edges = ring(SIZE, "source,target,strength", "{0},{1},0.5")
    assert "--data.weight_column=strength" in load(tmp_path, nodes(), edges).warnings[0]
    assert load(tmp_path, nodes(), edges, ignore_columns="strength").warnings == []


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        (ring(100, row="{0},{0}") + "1,2\n", "only 1 of the 101 rows"),
        (ring(5), "only 5 of the 100 nodes have an edge"),
    ],
    ids=["rows", "nodes"],
)
def test_the_result_is_checked_as_a_whole(tmp_path, edges, cause):
    with pytest.raises(LitGuardError, match=cause):
        load(tmp_path, nodes(100), edges)
    data = load(tmp_path, nodes(100), edges, source_column="source", target_column="target")
    assert cause in data.warnings[0].lower()


def test_columns_that_nearly_all_go_unused_get_a_warning(tmp_path):
    table = nodes(**{f"c{column}": [f"x{column}-{n}" for n in range(SIZE)] for column in range(6)})
    assert re.match(r"6 of the 6 columns", load(tmp_path, table).warnings[0])


def test_an_ogb_folder_whose_split_is_a_pickle(tmp_path):
    for name in ("raw", "split/random"):
        (tmp_path / name).mkdir(parents=True)
    np.savez(tmp_path / "raw/data.npz", edge_index=EDGES, num_nodes_list=[SIZE], num_edges_list=[2 * SIZE])
    np.savez(tmp_path / "raw/node-label.npz", node_label=Y[:, None])
    torch.save({"train": [0]}, tmp_path / "split/random/split_dict.pt")
    for options, count in (({}, 1), ({"split_shares": "50,25,25"}, 0)):
        data = GraphFiles(str(tmp_path), **options)
        assert pairs(data.clean()) == RING
        assert ["split_dict.pt is a pickle" in its for its in data.warnings] == [True] * count


def test_one_value_in_several_spellings(tmp_path):
    graph = load(
        tmp_path, nodes(label=["0", "1", "0.0", "\uff11"] * 3, country=["US", "FR", "us."] * 4)
    ).clean()
    assert (graph.class_names, graph.x.size(1)) == (("0", "1"), 2)


def test_a_first_row_that_may_be_a_header(tmp_path):
    for row, count, warnings in (("n{0},n{1}", 26, 0), ("{0:c},{1:c}", 28, 1)):
        lines = [row.format(97 + n, 97 + (n + 1) % 26) for n in range(26)]
        (tmp_path / "g.csv").write_text("\n".join(["Absender,Empfaenger", *lines]))
        data = GraphFiles(str(tmp_path / "g.csv"))
        data.needs_labels = False
        assert (data.clean().num_nodes, len(data.warnings)) == (count, warnings)


def test_a_checkpoint_knows_its_classes_when_they_are_written_as_floats(tmp_path):
    graph = load(tmp_path, nodes(label=[1, 0] * 5 + [1, None])).clean()
    assert graph.with_classes(("0", "1")).y.tolist() == [1, 0] * 5 + [1, -1]
