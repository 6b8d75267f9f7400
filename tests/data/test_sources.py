"""The same graph from any format, with its files and columns found; and every input used or refused."""

import json
import sys
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from datamodules import Cora, GraphFiles, GraphObject, PublishedNettack
from lit_guard import LitGuardError
from lit_guard.attacks import DICE, NettackDirect
from lit_guard.data.tables import parquet, workbooks
from tests.data.exports import for_checkpoint, pairs, ring, saved, shop

RING = {frozenset((str(n), str((n + 1) % 8))) for n in range(8)}
X = [[n / 2, 1] for n in range(8)]
SPLIT = {"idx_train": [0, 1], "idx_val": [2, 3], "idx_test": [4, 5, 6, 7]}


def nodes(header="id,label,a,b", row="{n},{y},{a},1", order=range(8)):
    return "\n".join([header, *(row.format(n=n, y=n % 2, a=n / 2, back=7 - n) for n in order)]) + "\n"


def assert_is_the_ring(graph):
    order = np.argsort(list(map(graph.node_id, range(8))))
    assert (pairs(graph), graph.x[order].tolist(), graph.y[order].tolist()) == (RING, X, [0, 1] * 4)


@pytest.fixture(scope="module")
def expected():
    return GraphObject(shop()).clean()


def assert_same(graph, expected):
    assert (graph.fingerprint(), graph.node_ids) == (expected.fingerprint(), expected.node_ids)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "xlsx", "jsonl", "json"])
def test_formats_of_tables(tmp_path, expected, suffix):
    folder = saved(tmp_path, *shop(), (f"Accounts 2024.{suffix}", f"account_transactions.{suffix}"))
    assert_same(GraphFiles(folder).clean(), expected)


def test_a_workbook_and_parquet_in_parts(tmp_path, expected):
    accounts, transfers = shop()
    with pd.ExcelWriter(tmp_path / "shop.xlsx") as book:
        pd.DataFrame({"Read me": ["Exported in May"]}).to_excel(book, sheet_name="About", index=False)
        transfers.to_excel(book, sheet_name="Payments", index=False)
        accounts.to_excel(book, sheet_name="Sheet2", index=False, startrow=2, startcol=1)
    assert_same(GraphFiles(str(tmp_path)).clean(), expected)
    saved(tmp_path / "edges.parquet", transfers[:30], transfers[30:], ("part-0.parquet", "part-1.parquet"))
    (tmp_path / "edges.parquet" / "_SUCCESS").touch()
    accounts.set_index("account_id").to_parquet(tmp_path / "nodes.parquet")
    assert_same(GraphFiles(str(tmp_path)).clean(), expected)


def network():
    graph = nx.cycle_graph(8)
    nx.set_node_attributes(graph, {n: {"class": n % 2, "a": n / 2, "b": 1} for n in range(8)})
    return graph


def apoc_lines(graph):
    lines = [
        {"type": "node", "id": n, "labels": ["A"], "properties": its} for n, its in graph.nodes(data=True)
    ]
    lines += [{"type": "relationship", "start": {"id": u}, "end": {"id": v}} for u, v in graph.edges]
    return "\n".join(map(json.dumps, lines))


DOCUMENTS = {
    "g.graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "g.gexf": lambda graph: "\n".join(nx.generate_gexf(graph)),
    "g.json": lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
    "d3.json": lambda graph: json.dumps(nx.node_link_data(graph, edges="links"), indent=1),
    "cytoscape.json": lambda graph: json.dumps(
        {
            "elements": {
                "nodes": [{"data": {"id": n, **its}} for n, its in graph.nodes(data=True)],
                "edges": [{"data": {"source": u, "target": v}} for u, v in graph.edges],
            }
        }
    ),
    "apoc.json": apoc_lines,
    "apoc.csv": lambda _: (
        nodes("_id,_labels,label,a,b,_start,_end,_type", "{n},:A,{y},{a},1,,,")
        + ring(8, "", ",,,,,{0},{1},PAID")
    ),
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_a_graph_in_one_file(tmp_path, name):
    (tmp_path / name).write_text(DOCUMENTS[name](network()))
    assert_is_the_ring(GraphFiles(str(tmp_path / name), encoding="cp1252").clean())
    (tmp_path / name).write_text(DOCUMENTS[name](network()), "utf-16")
    assert_is_the_ring(GraphFiles(str(tmp_path)).clean())


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("key:ID(Account),label,a:float,b:int,:LABEL", "{n},{y},{a},1,Account"),
        ("_id,_labels,id,label,a,b", "{n},:Account,x{n},{y},{a},1"),
        ("n.id,n.label,n.a,n.b", "{n},{y},{a},1"),
        ("Id,Label,timeset,class,a,b", "{n},Name {n},,{y},{a},1"),
        ("Id,Label,is_fraud,a,b", "{n},Name {n},{y},{a},1"),
        ("name,customerId,a,b,target", "N{n},{n},{a},1,{y}"),
        ("Id,Label,timeset,is_fraud,a,b", "{n},Account,,{y},{a},1"),
        ("a,b,acct,label", "{a},1,{n},{y}"),
        ("id\tfeature\tlabel", "{n}\t{a},1.0\t{y}"),
    ],
)
def test_columns_of_nodes_are_found(tmp_path, header, row):
    assert_is_the_ring(GraphFiles(saved(tmp_path, nodes(header, row), ring(8))).clean())


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("step,sender,receiver,amount", "1,{0},{1},9.5"),
        ("txn_id,receiver,sender", "{0},{1},{0}"),
        ("txn_id,from_account,to_account", "T{0},{0},{1}"),
        ("source,from_bank,nameOrig,nameDest", "web,Acme,{0},{1}"),
        ("start_date,end_date,this,that", "1,2,{0},{1}"),
        (":START_ID(A),amount:float,:END_ID(A),:TYPE", "{0},2,{1},PAID"),
        ("_start,_end,_type", "{0},{1},PAID"),
        ("b.id,a.id", "{1},{0}"),
        ("source,target", "{0},{1}.0"),
        ("node_0,node_1,node_2_count", "{0},{1},1"),
        ("txId1,txId2", "{0},{1}"),
        ("Source,Target,Type,Id,Label,timeset,Weight", "{0},{1},Directed,{0},,,1"),
    ],
)
def test_the_ends_are_found(tmp_path, header, row):
    graph = GraphFiles(saved(tmp_path, nodes(), ring(8, header, row)), directed=True).clean()
    assert graph.edge_index.tolist() == [list(range(8)), [*range(1, 8), 0]]


@pytest.mark.parametrize(
    ("node_table", "edge_table", "message"),
    [
        (
            nodes(),
            ring(8, "p,q,r", "1,{0},{1}"),
            "which of p, q, r .*source_column=NAME and --data.target_column",
        ),
        (nodes(), ring(8, "from_bank,from_user,to_user", "1,{0},{1}"), r"Give --data.source_column=NAME\."),
        (
            nodes("Id,Label,kind", "{n},Name {n},{y}"),
            ring(8),
            "captions.*label_column=NAME.*few values: kind",
        ),
        (nodes("id,category,is_fraud", "{n},{y},{y}"), ring(8), "category or is_fraud may be the label"),
        (nodes("p,label", "x{n},{y}"), ring(8), "--data.id_column=NAME"),
    ],
)
def test_where_unsure_it_asks(tmp_path, node_table, edge_table, message):
    with pytest.raises(LitGuardError, match=message):
        GraphFiles(saved(tmp_path, node_table, edge_table)).clean()


def test_unknown_nodes_and_the_rows_of_the_edges(tmp_path):
    folder = saved(tmp_path, nodes(), ring(8, "source,target,note", "{0},{1}, 1.50") + "3,ghost,x\n")
    dropped, added = (GraphFiles(folder, unknown_nodes=way) for way in ("drop", "add"))
    assert_is_the_ring(dropped.clean())
    frame, ends = dropped.edge_rows()
    assert frame.to_numpy().tolist()[-2:] == [["7", "0", " 1.50"], ["3", "ghost", "x"]]
    assert ends.T.tolist()[-2:] == [[7, 0], [-1, -1]]
    graph = added.clean()
    assert (graph.node_ids[8], graph.y[8], pairs(graph) - RING) == ("ghost", -1, {frozenset(("3", "ghost"))})
    assert added.edge_rows()[1][:, -1].tolist() == [3, 8]


def test_an_unknown_label_gets_a_warning(tmp_path):
    data = GraphFiles(saved(tmp_path, nodes() + "8,unknown,0,1\n9,unknown,0,1\n", ring(8)))
    assert data.clean().num_classes == 3
    assert "--data.no_label=unknown" in data.warnings[0]


BESIDE = {
    "features.npy": lambda path: np.save(path, np.array(X)),
    "shop_features.json": lambda path: path.write_text(json.dumps(dict(enumerate(X)))),
    "features.csv": lambda path: path.write_text(nodes("id,a,b", "{n},{a},1", [1, 0, *range(2, 8)])),
    "features.txt": lambda path: np.savetxt(path, X),
}


@pytest.mark.parametrize("name", BESIDE)
@pytest.mark.parametrize("labels", ["nodes.csv", "labels.csv"])
def test_features_and_labels_beside_the_tables(tmp_path, name, labels):
    saved(tmp_path, nodes("id,label", "{n},{y}", range(7, -1, -1)), ring(8), (labels, "edges.csv"))
    BESIDE[name](tmp_path / name)
    assert_is_the_ring(GraphFiles(str(tmp_path)).clean())


def test_a_file_of_labels_wins_over_a_category(tmp_path):
    (tmp_path / "labels.csv").write_text(nodes("id,fraud", "{n},{y}"))
    graph = GraphFiles(saved(tmp_path, nodes("id,category", "{n},x{y}"), ring(8))).clean()
    assert (graph.class_names, graph.x.size(1)) == (("0", "1"), 2)


def test_an_adjacency_follows_the_rows_of_a_table(tmp_path):
    np.save(tmp_path / "adj.npy", np.eye(8, k=7))
    (tmp_path / "nodes.csv").write_text(nodes(row="n{back},{y},{a},1"))
    assert pairs(GraphFiles(str(tmp_path)).clean()) == {frozenset(("n7", "n0"))}


@pytest.mark.parametrize("two", [2, 2.0, "2"])
def test_json_lists_feature_indices(tmp_path, two):
    (tmp_path / "features.json").write_text(json.dumps({n: [n % 2, two] for n in range(7, -1, -1)}))
    graph = GraphFiles(saved(tmp_path, nodes("id,label", "{n},{y}"), ring(8))).clean()
    assert graph.x.tolist() == [[1, 0, 1], [0, 1, 1]] * 4


def archive(path, **more):
    edges = [(n, (n + 1) % 8) for n in range(8)]
    np.savez(path, node_features=X, node_labels=[0, 1] * 4, edges=edges, **more)
    return str(path)


def test_masks_and_names_in_an_archive(tmp_path):
    masks = np.array([[np.isin(range(8), nodes) for nodes in SPLIT.values()]] * 2)
    masks[1] = masks[1, ::-1]
    arrays = {f"{name}_masks": masks[:, part] for part, name in enumerate(("train", "val", "test"))}
    path = archive(
        tmp_path / "g.npz", node_names=list("abcdefgh"), class_names=["ok", "bad"], other=[1], **arrays
    )
    first, second = GraphFiles(path), GraphFiles(path, split_index=1).clean()
    assert (first.clean().node_ids[:2], second.class_names) == (("a", "b"), ("ok", "bad"))
    assert [graph.train_mask.sum() for graph in (first.clean(), second)] == [2, 4]
    assert first.remarks == ["the first of 2 splits (--data.split_index=0 to 1)"]
    assert first.warnings[0].endswith(".npz: other.")
    assert GraphFiles(path, split_shares="50,25,25").clean().val_mask.sum() == 2
    with pytest.raises(LitGuardError, match=r"split_index is 2, but .* has 2"):
        GraphFiles(path, split_index=2).clean()


def test_texas_trains_with_a_class_that_has_no_training_node(real_data):
    data = GraphFiles(str(real_data / "heterophilous" / "texas.npz"))
    assert (data.clean().num_edges, int(data.clean().train_mask.sum())) == (279, 87)
    assert "Class '1' has no training node" in data.warnings[0]


SPLIT_FILES = {
    "ids.json": lambda path: path.write_text(
        json.dumps({key[4:]: [f"n{n}" for n in its] for key, its in SPLIT.items()})
    ),
    "quoted.json": lambda path: path.write_text(
        json.dumps({key: list(map(str, its)) for key, its in SPLIT.items()})
    ),
    "masks.npz": lambda path: np.savez(
        path, **{f"{key[4:]}_mask": np.isin(range(8), its) for key, its in SPLIT.items()}
    ),
    "split.csv": lambda path: path.write_text(
        "id,split\n" + "".join(f"n{n},{key[4:]}\n" for key, its in SPLIT.items() for n in its)
    ),
}


@pytest.mark.parametrize("name", SPLIT_FILES)
def test_split_files(tmp_path, name):
    folder = saved(tmp_path, nodes(row="n{n},{y},{a},1"), ring(8, row="n{0},n{1}"))
    SPLIT_FILES[name](tmp_path / name)
    graph = GraphFiles(folder, split=None if name == "split.csv" else str(tmp_path / name)).clean()
    assert [mask.nonzero().view(-1).tolist() for mask in (graph.train_mask, graph.val_mask)] == [
        [0, 1],
        [2, 3],
    ]


def test_every_key_of_a_split_file_is_used_or_refused(tmp_path):
    path, split = archive(tmp_path / "g.npz"), tmp_path / "s.json"
    split.write_text(json.dumps(SPLIT | {"attacked_test_nodes": [6, 5]}))
    assert GraphFiles(path, split=str(split)).select().flips.targets == (6, 5)
    assert GraphFiles(path, split=str(split), attack=NettackDirect()).targets() == [6, 5]
    split.write_text(json.dumps(SPLIT | {"idx_extra": [1]}))
    with pytest.raises(LitGuardError, match="nothing uses idx_extra"):
        GraphFiles(path, split=str(split)).clean()
    assert for_checkpoint(GraphFiles(path, split=str(split)), GraphFiles(path)).clean().num_nodes == 8


@pytest.mark.parametrize("name", ["g.npz", "edges.csv"])
def test_a_poisoned_adjacency_gives_the_known_flips(tmp_path, name):
    saved(tmp_path, nodes(), ring(8))
    archive(tmp_path / "g.npz")
    poisoned = nx.cycle_graph(8)
    poisoned.remove_edge(0, 1)
    poisoned.add_edge(2, 6)
    sparse.save_npz(tmp_path / "poisoned.npz", nx.to_scipy_sparse_array(poisoned))
    scenario = GraphFiles(str(tmp_path / name), edges_file="poisoned.npz").scenario
    assert_is_the_ring(scenario.clean)
    assert pairs(scenario.graph) == {frozenset(map(str, edge)) for edge in poisoned.edges}
    assert scenario.flips.pairs.T.tolist() == [[0, 1], [2, 6]]
    with pytest.raises(LitGuardError, match="each poison the graph"):
        GraphFiles(str(tmp_path / name), edges_file="poisoned.npz", attack=DICE()).select()
    with pytest.raises(LitGuardError, match=r"edges_file: gone\.npz is not in"):
        GraphFiles(str(tmp_path / name), edges_file="gone.npz").clean()
    (tmp_path / "cleaned.csv").write_text("source,target\n0,1\n")
    assert GraphFiles(str(tmp_path / name), edges_file="cleaned.csv").scenario.graph.num_edges == 1


def test_prognn_files_are_the_published_scenario(real_data):
    files = {"edges_file": "cora_nettack_adj_5.0.npz", "split": f"{real_data}/cora/cora_nettacked_nodes.json"}
    ours, theirs = (
        GraphFiles(f"{real_data}/cora/cora.npz", **files).scenario,
        Cora(attack=PublishedNettack()).scenario,
    )
    assert (ours.graph.fingerprint(), ours.flips.targets) == (
        theirs.graph.fingerprint(),
        theirs.flips.targets,
    )
    assert torch.equal(ours.flips.pairs, theirs.flips.pairs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label_column": "kind"}, "data.label_column is given, but"),
        ({"unknown_nodes": "drop"}, "data.unknown_nodes is given, but"),
        ({"features_file": "g.npz"}, "has its own features"),
        ({"split_index": 0}, "has none of its own"),
        ({"split_shares": [0.5, 0.5, 0.5]}, "add up to 1 or 100"),
        ({"split_shares": [60, 20, 20], "split": "s.json"}, "Give only one"),
    ],
)
def test_an_option_with_no_use_is_refused(tmp_path, options, message):
    with pytest.raises(LitGuardError, match=message):
        GraphFiles(archive(tmp_path / "g.npz"), **options).clean()


def test_a_file_that_is_not_read_is_named(tmp_path):
    (tmp_path / "truth.csv").write_text("id,fraud\n")
    data = GraphFiles(saved(tmp_path, nodes(), ring(8)))
    data.clean()
    assert data.remarks == ["not read: truth.csv"]


@pytest.mark.parametrize(
    ("name", "library"), [("e.parquet", "pyarrow"), ("e.xlsx", "openpyxl"), ("g.gexf", "networkx")]
)
def test_a_damaged_file_and_a_missing_library(tmp_path, monkeypatch, name, library):
    (tmp_path / name).write_bytes(b"PAR1 nothing")
    with pytest.raises(LitGuardError, match=f"{name}: corrupt, truncated or not"):
        GraphFiles(str(tmp_path / name)).clean()
    for module in (library, f"{library}.dataset"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LitGuardError, match=f"pip install {library}"):
        GraphFiles(str(tmp_path / name)).clean()


@pytest.mark.parametrize("entity", ['"text"', 'SYSTEM "{}"'])
def test_xml_entities_are_refused(tmp_path, entity):
    (own := tmp_path / "own.txt").write_text("text")
    doctype = f"<!DOCTYPE x [<!ENTITY e {entity.format(own.as_uri())}>]>"
    (tmp_path / "g.graphml").write_text(doctype + DOCUMENTS["g.graphml"](network()).replace(">0<", ">&e;<"))
    shop()[1].to_excel(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(tmp_path / "e.xlsx", "w") as book:
        for name in plain.namelist():
            book.writestr(name, doctype.encode() * ("sheet1" in name) + plain.read(name))
    for name in ("g.graphml", "e.xlsx"):
        with pytest.raises(LitGuardError, match="declares XML entities"):
            GraphFiles(str(tmp_path / name)).clean()


def test_the_limits_hold_for_every_format(tmp_path, monkeypatch):
    (tmp_path / "deep.json").write_text("[" * 100_000)
    (tmp_path / "sparse.jsonl").write_text("".join(f'{{"k{n}": 1}}\n' for n in range(4000)))
    pd.DataFrame({"source": ["x" * 2**14] * 3000}).to_parquet(tmp_path / "e.parquet")
    shop()[1].to_excel(tmp_path / "e.xlsx")
    monkeypatch.setattr(parquet, "MAX_DOCUMENT_BYTES", 2**20)
    monkeypatch.setattr(workbooks, "MAX_SHEET_CELLS", 100)
    messages = {
        "deep.json": "nested too deeply",
        "sparse.jsonl": "limit",
        "e.parquet": "limit",
        "e.xlsx": "limit",
    }
    for name, message in messages.items():
        with pytest.raises(LitGuardError, match=f"{name}: .*{message}"):
            GraphFiles(str(tmp_path / name)).clean()
