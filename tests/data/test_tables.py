"""Tables read the same however they were saved, and what is wrong gets its file, line and cause."""

import csv
import gzip
import io
import pickle
import tempfile
import unicodedata
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from datamodules import GraphFiles
from lit_guard._utils.files import write_csv
from lit_guard.data.tables import TextTable, text, text_table
from lit_guard.errors import LitGuardError

NODES = """id,label,split,age,score
007,café,train,1,0.5
7,tea,train,12,-1.25
Zoë,café,val,3,2
NA,tea,test,4,0.125
#tag,,,5,7.5
"""
EDGES = """source,target,weight
007,7,0.5
7,Zoë,2
#tag,NA,1.5
"""


def load(folder, nodes=NODES, edges=EDGES, **options):
    for name, content in (("nodes.csv", nodes), ("edges.csv", edges)):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return GraphFiles(str(folder), **options).clean()


def assert_is_the_sample(graph):
    assert graph.node_ids == ("007", "7", "Zoë", "NA", "#tag")
    assert graph.class_names == ("café", "tea")
    assert graph.y.tolist() == [0, 1, 0, 1, -1]
    assert graph.x.tolist() == [[1, 0.5], [12, -1.25], [3, 2], [4, 0.125], [5, 7.5]]
    assert graph.edge_index.tolist() == [[0, 1, 1, 2, 3, 4], [1, 0, 2, 1, 4, 3]]
    assert graph.edge_weight.tolist() == [0.5, 0.5, 2, 2, 1.5, 1.5]
    masks = (graph.train_mask, graph.val_mask, graph.test_mask)
    assert [mask.nonzero().view(-1).tolist() for mask in masks] == [[0, 1], [2], [3]]


def headless(content):
    return content.partition("\n")[2]


def with_header(change):
    return lambda content: change(content.partition("\n")[0]) + "\n" + headless(content)


def each_line(change):
    return lambda content: "".join(f"{change(line)}\n" for line in content.splitlines())


def spaces(content):
    return content.replace(",,,", ',"","",').replace(",", " ")


def european(content, separator=";"):
    return content.replace(",", separator).replace(".", ",")


WAYS = {
    "plain": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 with no mark": lambda t: t.encode("utf-16-le"),
    "utf-16 big-endian": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "cp1252": lambda t: t.encode("cp1252"),
    "semicolons": lambda t: t.replace(",", ";"),
    "tabs": lambda t: t.replace(",", "\t"),
    "bars": lambda t: t.replace(",", "|"),
    "spaces": spaces,
    "single spaces": lambda t: t.replace(",", " "),
    "aligned": lambda t: each_line(lambda line: f"  {line} ")(spaces(t).replace(" ", "   ")),
    "spaces after commas": lambda t: t.replace(",", ", "),
    "decimal commas": european,
    "decimal commas and tabs": lambda t: european(t, "\t"),
    "decimal commas and spaces": lambda t: spaces(t).replace(".", ","),
    "decimal commas in quotes": lambda t: each_line(lambda r: '"' + r.replace(";", '","') + '"')(european(t)),
    "cr": lambda t: t.replace("\n", "\r"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "no last line end": str.rstrip,
    "gzip": lambda t: gzip.compress(t.encode()),
    "header in capitals": with_header(str.upper),
    "header in title case": with_header(str.title),
    "header as a comment": with_header("# {}".format),
    "no header": headless,
    "no header, spaces": lambda t: spaces(headless(t)),
    "no header, decimal commas": lambda t: european(headless(t)),
    "no header, decimal commas and spaces": lambda t: spaces(headless(t)).replace(".", ","),
    "title": 'Export of "our graph, 3 May\n\n{}'.format,
    "title and no header": lambda t: "Our graph\n" + headless(t),
    "padded title": "Our graph,,\n,,\n{}".format,
    "comments": "# made by a script\n#version 2\n# one, two, three\n{}".format,
    "comments and no header": lambda t: "# Nodes: 5 Edges: 3\n# a\tb\n" + headless(t).replace(",", "\t"),
    "comment below": "{}# the end\n".format,
    "excel's separator line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n  \n,,\n"),
    "trailing separator": each_line("{},".format),
    "pandas index": lambda t: "".join(f"{i - 1 if i else ''},{r}\n" for i, r in enumerate(t.splitlines())),
    "all at once": lambda t: gzip.compress(
        ("Export\n\n" + european(with_header(str.upper)(t), "\t")).replace("\n", "\r").encode("utf-16")
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_way_of_saving_changes_nothing(tmp_path, way):
    assert_is_the_sample(load(tmp_path, WAYS[way](NODES), WAYS[way](EDGES)))


def test_the_two_tables_may_spell_accents_differently(tmp_path):
    nodes = NODES.replace("Zoë,café", "Zoë," + unicodedata.normalize("NFD", "café"))
    assert_is_the_sample(load(tmp_path, nodes, unicodedata.normalize("NFD", EDGES)))


def test_other_column_names(tmp_path):
    nodes = with_header(lambda _: "paper,topic,part,age,score,note")(each_line("{},text".format)(NODES))
    edges = with_header(lambda _: "citing,cited,strength")(EDGES)
    names = {"id_column": "Paper", "label_column": "topic", "split_column": 3, "weight_column": "strength"}
    assert_is_the_sample(load(tmp_path, nodes, edges, ignore_columns=["note"], **names))


def test_nodes_named_like_columns_are_no_header(tmp_path):
    nodes = "".join(f"{name},{index % 2}\n" for index, name in enumerate("uvwxyz"))
    assert load(tmp_path, nodes, "x,y\nu,v\nv,w\n").num_edges == 3


def test_masks_are_a_split_and_not_features(tmp_path):
    nodes = NODES.replace("split", "train_mask,val_mask,test_mask").replace(",,,", ",,0,0,0,")
    for name, flags in (("train", "True,False,False"), ("val", "0,1,0"), ("test", "0,0,1")):
        nodes = nodes.replace(f",{name},", f",{flags},")
    assert_is_the_sample(load(tmp_path, nodes))


def test_a_label_in_the_last_column_of_a_table_with_no_header(tmp_path):
    nodes = "".join(f"{node}\t{node % 2}\t1\t{'ab'[node % 2]}\n" for node in range(8))
    graph = load(tmp_path, nodes, "0 1\n")
    assert (graph.class_names, graph.x[:2].tolist()) == (("a", "b"), [[0, 1], [1, 1]])
    numbered = nodes.replace("a", "3").replace("b", "4")
    with pytest.raises(LitGuardError, match="second column or the last"):
        load(tmp_path, numbered, "0 1\n")
    assert load(tmp_path, numbered, "0 1\n", label_column=-1).class_names == ("3", "4")


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", "математика физика история литература биология химия география экономика"),
        ("cp932", "これは日本語の論文です 機械学習について 自然言語処理の研究 データベースの設計"),
        ("cp1250", "Łódź Gdańsk Białystok Częstochowa Wrocław Poznań"),
        ("gbk", "机器学习 数据库"),
    ],
)
def test_a_code_page_is_read_right_or_asked_for(tmp_path, encoding, words):
    names = tuple(sorted(words.split()))
    nodes = ("id,label\n" + "".join(f"{i},{name}\n" for i, name in enumerate(names * 3))).encode(encoding)
    assert load(tmp_path, nodes, "0,1\n", encoding=encoding).class_names == names
    try:
        outcome = load(tmp_path, nodes, "0,1\n").class_names
    except LitGuardError as error:
        outcome = str(error)
    assert outcome == names or "--data.encoding" in outcome


def test_western_symbols_need_no_option(tmp_path):
    nodes = "".join(f"{node},{('£5 a m²', '¿qué?')[node % 2]}\n" for node in range(6))
    assert load(tmp_path, nodes.encode("cp1252"), "0,1\n").class_names == ("£5 a m²", "¿qué?")


def test_grouped_thousands_need_the_decimal_mark(tmp_path):
    nodes = european(NODES).replace(";12;", ";1.200;")
    with pytest.raises(LitGuardError, match=r"nodes.csv, line 3: .*decimals or thousands"):
        load(tmp_path, nodes, european(EDGES))
    assert load(tmp_path, nodes, european(EDGES), decimal="comma", scale=False).x[1].tolist() == [1200, -1.25]
    edges = "007\t7\t1,200\n"
    with pytest.raises(LitGuardError, match="decimals or thousands"):
        load(tmp_path, edges=edges)
    assert load(tmp_path, edges=edges, decimal="point").edge_weight.tolist() == [1200, 1200]


WRONG = [
    ("edges", EDGES + "\n007,ghost,1\n", r"edges.csv, line 6: .*unknown node: 'ghost' is not in nodes.csv"),
    ("edges", EDGES + "07,NA,1\n", r"line 5: .*did you mean '007'"),
    ("edges", EDGES + "007,,1\n", r"edges.csv, line 5: column 'target' is empty"),
    ("edges", EDGES + "007\n", r"edges.csv, line 5: has 1 cell, but the table has 3"),
    ("edges", EDGES + "007,NA,1,5\n", r"edges.csv, line 5: has 4 cells"),
    ("edges", EDGES + "007,NA,-1\n", r"edges.csv, line 5: the weight is negative"),
    ("edges", EDGES + '"007,NA,1\n7,NA,1\n', r"edges.csv, line 5: a quote"),
    ("edges", "source,target\n", r"edges.csv: has a header but no rows"),
    ("edges", "", r"edges.csv: is empty"),
    ("edges", "007\n7\n", r"edges.csv, line 1: has one column"),
    ("edges", gzip.compress(EDGES.encode())[:-12], r"edges.csv: the gzip data is corrupt or truncated"),
    ("edges", pickle.dumps([(0, 1)]), r"edges.csv: is a pickle"),
    ("edges", b"PK\x03\x04rest", r"edges.csv: is a zip archive, a workbook"),
    ("nodes", NODES + "7,tea,test,1,1\n", r"nodes.csv, line 7: the id '7' is repeated from line 3"),
    ("nodes", NODES + ",tea,test,1,1\n", r"nodes.csv, line 7: the id is empty"),
    ("nodes", NODES.replace(",12,", ",old,"), r"nodes.csv, line 3: column 'age' holds 'old'"),
    ("nodes", NODES.replace(",12,", ",1e99,"), r"nodes.csv, line 3: column 'age' holds '1e99'"),
    ("nodes", NODES.replace("val", "vall"), r"nodes.csv, line 4: the split 'vall' is unknown"),
    ("nodes", NODES.replace("tea,train", "tea,test"), r"nodes.csv: class 'tea' has no training node"),
    ("nodes", NODES.replace("val", "test"), r"nodes.csv: the val split has no labelled node"),
    ("nodes", NODES.replace("tea", "café"), r"nodes.csv: .*fewer than two classes"),
    ("nodes", NODES.replace("label", "topic"), r"nodes.csv, line 1: no column is named label.*label_column"),
    (
        "nodes",
        NODES.replace("age", "LABEL").replace("label", "Label"),
        r"line 1: 2 columns are named 'label'",
    ),
    ("nodes", NODES + "Total,2,,25,9\n", r"nodes.csv, line 7: is a row of totals"),
    ("nodes", "who,what\n007,a\n7,a\nZoë,b\nNA,b\n#tag,b\n", r"nodes.csv, line 1: may be a header or a node"),
    ("nodes", NODES.encode() + b"caf\xe9,tea,,1,1\n", r"nodes.csv, line 7: is not utf-8"),
    ("nodes", NODES.replace("tea", "tea\0"), r"nodes.csv, line 3: holds a NUL"),
]


@pytest.mark.parametrize(("file", "content", "message"), WRONG, ids=range(len(WRONG)))
def test_what_is_wrong_gets_one_line(tmp_path, file, content, message):
    with pytest.raises(LitGuardError, match=message) as caught:
        load(tmp_path, **{file: content})
    assert "\n" not in str(caught.value)


def test_a_gzip_bomb_and_an_endless_line_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_PIECE", 2**12)
    with pytest.raises(LitGuardError, match="past the limit"):
        load(tmp_path, edges=gzip.compress(b"7,7\n" * 2**20))
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 2**14)
    with pytest.raises(LitGuardError, match="line 5: is longer than the limit"):
        load(tmp_path, edges=EDGES + "x" * 2**15)


def test_our_own_csv_reads_back(tmp_path):
    ids = ("=1+1", "@home", "-x", "-5", "'plain", "a,b", 'say "hi"', "two\nlines")
    write_csv(tmp_path / "nodes.csv", ["id", "label"], zip(ids, ["+a", "b"] * 4, strict=True))
    write_csv(
        tmp_path / "edges.csv", ["source", "target", "suspicion"], [(ids[0], to, 0.5) for to in ids[1:]]
    )
    graph = GraphFiles(str(tmp_path)).clean()
    assert (graph.node_ids, graph.class_names) == (ids, ("+a", "b"))
    assert graph.edge_index[0].bincount().tolist() == [7] + [1] * 7
    assert graph.edge_weight is None


def test_the_summary_says_what_was_dropped_or_doubted(tmp_path, capsys):
    edges = "007,7\n007,7\n7,007\nNA,NA\nZoë,NA\n"
    nodes = NODES + "x,NA,train,1,1\n"
    load(tmp_path, nodes, edges)
    assert capsys.readouterr().err.splitlines()[0].split("; ") == [
        "GraphFiles: 6 nodes, 2 edges, 2 features, 3 classes",
        "1 self-loop dropped",
        "1 repeated edge merged",
        "1 reverse edge merged",
        "1 node without a label",
    ]
    assert load(tmp_path, nodes, edges, no_label="NA").y[-1] == -1


def test_edge_features(tmp_path):
    graph = load(tmp_path, edges=EDGES.replace("weight", "km"), edge_feature_columns=["km"])
    assert graph.edge_weight is None
    assert torch.equal(graph.edge_attr, load(tmp_path).edge_weight[:, None])


CELLS = st.text('ab1 é,;\t"\n', max_size=5).map(lambda cell: f"x{cell}x")


@given(
    st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=30), st.sampled_from(",;\t"), st.integers(1, 60)
)
def test_cells_and_lines_are_those_of_the_csv_module(rows, separator, block_size):
    content = io.StringIO()
    writer = csv.writer(content, delimiter=separator, lineterminator="\n")
    lines = []
    for row in [("id", "label"), *rows]:
        lines.append(content.getvalue().count("\n") + 1)
        writer.writerow(row)
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_table, "BLOCK_CHARACTERS", block_size)
        (path := Path(folder) / "t.csv").write_bytes(content.getvalue().encode())
        table = TextTable(path, ["id", "label"])
        table.read(range(table.width))
    assert list(zip(table.cells(0), table.cells(1), strict=True)) == rows
    assert table.lines.tolist() == lines[1:]


@given(st.binary(min_size=1, max_size=4), st.integers(0, len(NODES)), st.integers(0, 30), st.booleans())
def test_damage_never_crashes(junk, start, length, in_nodes):
    clean = (NODES if in_nodes else EDGES).encode()
    damaged = {"nodes" if in_nodes else "edges": clean[:start] + junk + clean[start + length :]}
    with tempfile.TemporaryDirectory() as folder:
        try:
            outcome = load(Path(folder), **damaged).num_nodes <= 6
        except LitGuardError as error:
            outcome = ".csv" in str(error)
    assert outcome
