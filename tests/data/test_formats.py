"""One graph, written in every format by the library that people use for it, reads back the same."""

import gzip
import json
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import io, sparse

from datamodules import GraphFiles, GraphObject
from lit_guard import LitGuardError


class Sample:
    """A random weighted graph. Its last node has no edge."""

    def __init__(self, seed, size):
        rng = np.random.default_rng(seed)
        self.size = size
        self.y = rng.permutation(size) % 3
        self.x = (rng.integers(-7, 8, (size, 2)) * 2 + 1) / 8
        upper = np.triu(rng.random((size, size)) < 0.2, 1) | np.eye(size, k=1, dtype=bool)
        upper = upper * rng.integers(2, 9, (size, size)) / 2
        upper[:, -1] = 0
        self.matrix = upper + upper.T
        self.sparse = sparse.csr_array(self.matrix)
        self.index = np.stack(self.matrix.nonzero())
        self.weights = self.matrix[self.matrix > 0]
        self.order = rng.permutation(size)
        self.nodes = pd.DataFrame({"id": range(size), "label": self.y, "a": self.x[:, 0], "b": self.x[:, 1]})
        self.nodes = self.nodes.iloc[self.order].reset_index(drop=True)
        self.edges = pd.DataFrame({"source": self.index[0], "target": self.index[1], "weight": self.weights})
        self.bare = nx.from_numpy_array(self.matrix)
        self.network = self.bare.copy()
        nx.set_node_attributes(
            self.network, self.nodes.set_index("id").rename(columns={"label": "class"}).to_dict("index")
        )
        self.named = nx.to_pandas_adjacency(self.bare, self.order.tolist())

    def node_table(self, folder):
        self.nodes.to_csv(folder / "nodes.csv", index=False)

    def arrays(self, folder):
        np.save(folder / "features.npy", self.x)
        np.save(folder / "labels.npy", self.y)

    def text_rows(self, folder):
        np.savetxt(folder / "features.csv", self.x, delimiter=",")
        np.savetxt(folder / "labels.csv", self.y, fmt="%d")

    def by_id(self, folder):
        self.nodes[["id", "a", "b"]].to_csv(folder / "features.csv", index=False)
        self.nodes[["id", "label"]].to_csv(folder / "labels.csv", index=False)

    def by_pandas(self, folder):
        pd.DataFrame(self.x).to_csv(folder / "features.csv", index=False)
        pd.get_dummies(self.y, dtype=int).to_csv(folder / "labels.csv", index=False)

    def word2vec(self, folder):
        self.nodes[["id", "a", "b"]].to_csv(folder / "features.txt", sep=" ", header=False, index=False)
        (folder / "features.txt").write_text(f"{self.size} 2\n" + (folder / "features.txt").read_text())
        self.nodes[["id", "label"]].to_csv(folder / "labels.txt", sep=" ", header=False, index=False)

    def one_hot(self, folder):
        io.mmwrite(folder / "features.mtx", sparse.coo_array(self.x))
        np.savetxt(folder / "labels.csv", np.eye(3)[self.y], delimiter=",")


def write_parts(sample, folder, suffix):
    for name, frame in (("nodes", sample.nodes), ("edges", sample.edges)):
        (folder / name).mkdir()
        (folder / name / "_SUCCESS").touch()
        for number, part in enumerate((frame[:5], frame[5:])):
            path = folder / name / f"part-0000{number}-c000{suffix}"
            if suffix == ".json":
                part.to_json(path, orient="records", lines=True)
            else:
                (part.to_csv if "csv" in suffix else part.to_parquet)(path, index=False)


def write_workbook(sample, folder):
    with pd.ExcelWriter(folder / "graph.xlsx") as book:
        sample.nodes.to_excel(book, sheet_name="nodes", index=False)
        sample.named.to_excel(book, sheet_name="edges")


def write_pajek(sample, folder):
    network = sample.network.copy()
    for _, values in network.nodes(data=True):
        values |= {name: str(value) for name, value in values.items()}
    nx.write_pajek(network, folder / "graph.net")


def write_graphsaint(sample, folder):
    sparse.save_npz(folder / "adj_full.npz", sample.sparse)
    sparse.save_npz(folder / "adj_train.npz", sample.sparse * 0)
    np.save(folder / "feats.npy", sample.x)
    (folder / "class_map.json").write_text(json.dumps({int(n): int(sample.y[n]) for n in sample.order}))


def write_grb(sample, folder):
    sparse.save_npz(folder / "adj.npz", sample.sparse)
    np.savez(folder / "features.npz", data=sample.x)
    np.savez(folder / "labels.npz", data=sample.y)


def write_tu(sample, folder):
    np.savetxt(folder / "G_A.txt", sample.index.T + 1, "%d", ", ")
    np.savetxt(folder / "G_graph_indicator.txt", np.ones(sample.size), "%d")
    np.savetxt(folder / "G_node_labels.txt", sample.y, "%d")
    np.savetxt(folder / "G_node_attributes.txt", sample.x, "%.4f", ", ")


def write_ogb(sample, folder):
    (folder / "raw").mkdir()
    counts = {"num_nodes_list": [sample.size], "num_edges_list": [len(sample.weights)]}
    np.savez(folder / "raw/data.npz", edge_index=sample.index, node_feat=sample.x, **counts)
    np.savez(folder / "raw/node-label.npz", node_label=sample.y[:, None])


def write_json(path, content):
    path.write_text(json.dumps(content))


def neighbours(sample):
    lists = nx.to_dict_of_lists(sample.bare)
    return pd.DataFrame({"node": list(lists), "neighbors": list(lists.values())})


#: Each writes a whole graph into a folder.
WHOLE = {
    "graphml": lambda s, f: nx.write_graphml(s.network, f / "g.graphml"),
    "gexf": lambda s, f: nx.write_gexf(s.network, f / "g.gexf"),
    "gexf 1.3": lambda s, f: nx.write_gexf(s.network, f / "g.gexf", version="1.3"),
    "gml": lambda s, f: nx.write_gml(s.network, f / "g.gml.gz"),
    "pajek": write_pajek,
    "node-link": lambda s, f: write_json(f / "g.json", nx.node_link_data(s.network)),
    "adjacency json": lambda s, f: write_json(f / "g.json", nx.adjacency_data(s.network)),
    "cytoscape": lambda s, f: write_json(f / "g.json", nx.cytoscape_data(s.network)),
    "npz": lambda s, f: np.savez(f / "g.npz", x=s.x, y=s.y, edge_index=s.index, edge_weight=s.weights),
    "mat": lambda s, f: io.savemat(
        f / "g.mat", {"Network": s.sparse, "Attributes": sparse.csc_array(s.x), "Label": s.y}
    ),
    "mat, from 1": lambda s, f: io.savemat(
        f / "g.mat", {"edges": s.index.T + 1.0, "weights": s.weights, "X": s.x, "gnd": s.y[:, None] * 1.0}
    ),
    "workbook": write_workbook,
    "parquet parts": lambda s, f: write_parts(s, f, ".snappy.parquet"),
    "csv parts": lambda s, f: write_parts(s, f, ".csv.gz"),
    "json parts": lambda s, f: write_parts(s, f, ".json"),
    "graphsaint": write_graphsaint,
    "grb": write_grb,
    "tu, no weights": write_tu,
    "ogb, no weights": write_ogb,
}
#: Each writes the edges alone.
EDGES = {
    "csv": lambda s, f: s.edges.to_csv(f / "edges.csv"),
    "parquet": lambda s, f: s.edges.to_parquet(f / "edges.parquet"),
    "json lines": lambda s, f: s.edges.to_json(f / "edges.jsonl", orient="records", lines=True),
    "floats": lambda s, f: np.savetxt(f / "edges.txt", s.edges),
    "edge list with dicts": lambda s, f: nx.write_edgelist(s.bare, f / "edges.txt"),
    "multiline list": lambda s, f: nx.write_multiline_adjlist(s.bare, f / "edges.txt"),
    "three rows": lambda s, f: np.savetxt(f / "edges.csv", s.edges.T, delimiter=","),
    "named rows": lambda s, f: s.edges.T.to_csv(f / "edges.csv"),
    "two rows, no weights": lambda s, f: pd.DataFrame(s.index).to_csv(f / "edge_index.csv"),
    "rows in json, no weights": lambda s, f: write_json(f / "edges.json", s.index.tolist()),
    "dicts in json": lambda s, f: write_json(f / "edges.json", nx.to_dict_of_dicts(s.bare)),
    "array by pandas": lambda s, f: pd.DataFrame(s.edges.to_numpy()).to_csv(f / "edges.csv"),
    "size first, no weights": lambda s, f: np.savetxt(
        f / "edges.txt", [[s.size, len(s.weights)], *s.index.T], "%d"
    ),
    "npy, no weights": lambda s, f: np.save(f / "edges.npy", s.index),
    "adjlist, no weights": lambda s, f: nx.write_adjlist(s.bare, f / "g.adjlist"),
    "adjlist as text, no weights": lambda s, f: nx.write_adjlist(s.bare, f / "edges.csv", delimiter=","),
    "lists in json, no weights": lambda s, f: write_json(f / "edges.json", nx.to_dict_of_lists(s.bare)),
    "lists in csv, no weights": lambda s, f: neighbours(s).to_csv(f / "edges.csv", index=False),
    "lists in parquet, no weights": lambda s, f: neighbours(s).to_parquet(f / "edges.parquet"),
    "npy": lambda s, f: np.save(f / "adj.npy", s.matrix),
    "scipy": lambda s, f: sparse.save_npz(f / "adj.npz", s.sparse),
    "mtx": lambda s, f: io.mmwrite(f / "adj.mtx", s.sparse, symmetry="symmetric"),
    "dense mtx": lambda s, f: io.mmwrite(f / "adj.mtx", s.matrix),
    "suitesparse": lambda s, f: io.savemat(f / "adj.mat", {"Problem": {"A": s.sparse}}),
    "matrix": lambda s, f: np.savetxt(f / "adj.txt", s.matrix),
    "matrix with header": lambda s, f: pd.DataFrame(s.matrix).to_csv(f / "adj.csv", index=False),
    "matrix with names": lambda s, f: s.named.to_csv(f / "adj.csv", sep=";", decimal=","),
    "matrix in another order": lambda s, f: s.named.sort_index().to_csv(f / "adjacency.csv"),
    "matrix in parquet": lambda s, f: s.named.rename(columns=str).to_parquet(f / "adj.parquet"),
}
NODES = (
    Sample.node_table,
    Sample.arrays,
    Sample.text_rows,
    Sample.by_id,
    Sample.one_hot,
    Sample.by_pandas,
    Sample.word2vec,
)


def assert_same(sample, graph, name):
    first = 1 if name.startswith("tu") else 0
    nodes = np.array([int(graph.node_id(node)) - first for node in range(graph.num_nodes)])
    assert sorted(nodes) == list(range(sample.size))
    matrix = np.zeros_like(sample.matrix)
    matrix[tuple(nodes[graph.edge_index.numpy()])] = (
        1 if graph.edge_weight is None else graph.edge_weight.numpy()
    )
    assert np.array_equal(matrix, sample.matrix > 0 if "no weights" in name else sample.matrix)
    assert np.array_equal(graph.x.numpy(), sample.x[nodes])
    assert [int(graph.class_names[label]) for label in graph.y] == sample.y[nodes].tolist()
    assert not graph.directed


@pytest.mark.parametrize("name", WHOLE)
@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 999), st.integers(12, 25))
def test_a_whole_graph_reads_back(name, seed, size):
    sample = Sample(seed, size)
    with tempfile.TemporaryDirectory() as folder:
        WHOLE[name](sample, Path(folder))
        data = GraphFiles(folder, ignore_columns="value" if name == "cytoscape" else None)
        assert_same(sample, data.clean(), name)
    assert data.warnings == []


@pytest.mark.parametrize("name", EDGES)
@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 999), st.integers(12, 25))
def test_edges_read_back_with_the_nodes_in_any_form(name, seed, size):
    sample = Sample(seed, size)
    for write_nodes in NODES:
        with tempfile.TemporaryDirectory() as folder:
            EDGES[name](sample, Path(folder))
            write_nodes(sample, Path(folder))
            data = GraphFiles(folder)
            assert_same(sample, data.clean(), name)
        assert data.warnings == []


@pytest.mark.parametrize("layout", ["matrix", "rows, no weights", "lists, no weights"])
def test_dataframes_that_are_no_edge_list(layout):
    sample = Sample(0, 15)
    edges = {"m": sample.named, "r": pd.DataFrame(sample.index), "l": neighbours(sample)}[layout[0]]
    assert_same(sample, GraphObject((sample.nodes, edges)).clean(), layout)


def read(path, content=None, **options):
    if content is not None:
        path.write_text(content, "utf-8")
    data = GraphFiles(str(path), **options)
    data.needs_labels = False
    return data.clean()


def arcs(graph):
    return sorted("".join(map(graph.node_id, pair)) for pair in graph.edge_index.T.tolist())


VERTICES = '% by hand\n*Network n\n*Vertices 4\n1 "a" 0.1 0.2 0.5\n2 "b" ic Red\n3 "c"\n4 "d"\n'
TRIANGLE = ["ab", "ac", "ba", "bc", "ca", "cb"]
BY_HAND = [
    ("g.net", VERTICES + "*Arcs\n1 2 1\n*Edges\n2 3 1\n", ["ab", "bc", "cb"]),
    ("g.net", VERTICES + "*Arcs\n*Edgeslist\n1 2 3\n2 3\n", TRIANGLE),
    ("g.net", VERTICES + "*Matrix\n0 .5 1 0\n.5 0 1 0\n1 1 0 0\n0 0 0 0\n", TRIANGLE),
    ("g.net", "*Vertices 4\n*Arcslist\n1 2 3\n", ["12", "13"]),
    ("g.net", VERTICES.replace('"b"', '"a"') + "*Arcs\n1 2\n", ["12"]),
    (
        "g.gml",
        'Creator "me"\ngraph\n[\ndirected 1\n'
        + "".join(f'node [ id {n} label "{name}" graphics [ x {n} ] ]\n' for n, name in enumerate("aébd"))
        + "edge [ source 0 target 1 ]\n" * 2
        + "]",
        ["aé"],
    ),
    ("g.mtx", "%MatrixMarket matrix coordinate pattern symmetric\r\n\r\n4 4 1\r\n2 1", ["01", "10"]),
    ("g.txt", "%%MatrixMarket matrix coordinate integer general\n4 4 1\n2 1 1\n", ["01", "10"]),
    ("g.txt", "a: b, c\nb: a, c\nc: a, b\nd:\n", TRIANGLE),
    ("g.txt", "a -> b c\nb -> c\nc\nd\n", TRIANGLE),
    ("g.csv", "node,neighbours\na,b;c\nb,c\nd,\n", TRIANGLE),
    ("g.csv", "id,neighbor1,neighbor2\na,b,c\nb,c,\nd,,\n", TRIANGLE),
    ("g.csv", '"","V1","V2","V3","V4"\n"a",0,1,1,0\n"b",1,0,1,0\n"c",1,1,0,0\n"d",0,0,0,0\n', TRIANGLE),
    ("g.txt", '"a" "b" "c" "d"\n"a" 0 1 1 0\n"b" 1 0 1 0\n"c" 1 1 0 0\n"d" 0 0 0 0\n', TRIANGLE),
    ("g.csv", 'Friends\n\nneighbors,note,node\n"[b, c]",x,a\n[c],x,b\n[],x,d\n', TRIANGLE),
    ("g.txt", "c by hand\np edge 4 3\ne 1 2\ne 1 3\ne 1 4\n", ["12", "13", "14", "21", "31", "41"]),
    ("g.txt", "a -> b\nc -> d\nb -> a\n", ["ab", "ba", "cd", "dc"]),
    ("g.txt", "('a', 'b')\n('c', 'd')\n", ["ab", "ba", "cd", "dc"]),
    ("g.csv", "0,1\na,b\nc,d\n", ["ab", "ba", "cd", "dc"]),
    ("g.csv", "id,a,b,c,d\na,,1,1,\nb,,,1,\nc,,,,\nd,,,,\n", TRIANGLE),
]


@pytest.mark.parametrize(("name", "content", "expected"), BY_HAND, ids=range(len(BY_HAND)))
def test_files_as_other_tools_write_them(tmp_path, name, content, expected):
    graph = read(tmp_path / name, content)
    assert (graph.num_nodes, arcs(graph), graph.derived_features) == (4, expected, True)


REFUSED = [
    ("g.net", "*Vertices 2\n*Edges\n1 3\n", "names the vertex 3"),
    ("g.net", "*Vertices 99999999999\n", "limit"),
    ("g.paj", "*Vertices 2\n*Edges\n1 2\n*Partition p\n*Vertices 2\n1\n2\n", "besides its one network"),
    ("g.gml", "graph [ node [ id 0 ", "not GML"),
    ("g.gml", "graph [ " + "a [ " * 5000, "nested too deeply"),
    ("g.mtx", "%%MatrixMarket matrix coordinate real general\n9 9 99999999999\n1 2 1\n", "declares"),
    ("g.mtx", "%%MatrixMarket matrix coordinate real general\n9 9 3\n1 2 1\n", "truncated"),
    ("g.mtx", "%%MatrixMarket matrix coordinate real general\n9 5 1\n1 2 1\n", "square"),
    ("g.mat", "MATLAB 7.3 MAT-file".ljust(124) + "\0\2IM", "Save it with -v7"),
    ("g.mat", "1 2\n3 4\n" * 40, "not a MATLAB file"),
    ("g.csv", ",x,y,z\na,0,1,1\nb,1,0,0\nc,1,1,0\n", "name different nodes"),
    ("g.csv", "0,1,0,0,0,1,0,0,0,0,1,0\n" * 30, "not square"),
    ("g.csv", "".join(f"{n},{n + 1}," + "5," * 10 + "7\n" for n in range(30)), "may be no list of edges"),
    ("g.csv", "".join(f"{n},{n % 12},{n * 5 % 12}\n" for n in range(40)), "more like ids than like weights"),
    ("g.csv", "".join(f"n{n},0.{n}1\n" for n in range(12)), "holds fractions"),
    ("g.csv", "From Bank,Account,To Bank,Account\n1,a,2,b\n", "the two columns Account"),
    ("g.csv", pd.DataFrame(np.arange(60).reshape(5, 12) + 2).to_csv(), "may be no list of edges"),
    ("out.rated", "% bip unweighted\n1 1\n1 2\n2 1\n", "bipartite"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_what_cannot_be_read_is_refused(tmp_path, name, content, message):
    with pytest.raises(LitGuardError, match=f"{name}.*{message}"):
        read(tmp_path / name, content)


def test_the_splits_of_graphsaint_grb_and_matlab(tmp_path):
    sample = Sample(1, 18)
    train, val, test = np.split(np.argsort(sample.y, kind="stable").reshape(3, 6).T.ravel(), [9, 12])
    for name, write in (("saint", write_graphsaint), ("grb", write_grb)):
        (tmp_path / name).mkdir()
        write(sample, tmp_path / name)
    write_json(tmp_path / "saint/role.json", {"tr": train.tolist(), "va": val.tolist(), "te": test.tolist()})
    np.savez(
        tmp_path / "grb/index.npz",
        index_train=train,
        index_val=val,
        index_test=test,
        index_test_easy=test[:2],
    )
    lists = {"train_idx": train + 1.0, "val_idx": val + 1.0, "test_idx": test + 1.0}
    io.savemat(tmp_path / "g.mat", {"A": sample.sparse, "label": sample.y, **lists})
    for name in ("saint", "grb", "g.mat"):
        graph = GraphFiles(str(tmp_path / name)).clean()
        found = [set(np.flatnonzero(mask)) for mask in (graph.train_mask, graph.val_mask, graph.test_mask)]
        assert found == [set(train), set(val), set(test)]


def test_nodes_that_are_counted_from_one(tmp_path):
    sample = Sample(2, 14)
    sample.bare.add_edge(0, 13, weight=1)
    expected = {(u + 1, v + 1) for u, v in sample.bare.edges}
    sample.text_rows(tmp_path)
    (tmp_path / "edges.csv").write_text("".join(f"{u}, {v}\n" for u, v in expected))
    io.mmwrite(tmp_path / "g.mtx", nx.to_scipy_sparse_array(sample.bare))
    (tmp_path / "g.mtx.gz").write_bytes(gzip.compress((tmp_path / "g.mtx").read_bytes()))
    sample.nodes.assign(id=sample.nodes["id"] + 1).to_csv(tmp_path / "counted.csv", index=False)
    for name, files in (
        ("edges.csv", {}),
        ("g.mtx.gz", {"nodes_file": "counted.csv", "features_file": None}),
        ("g.mtx", {"labels_file": "counted.csv"}),
    ):
        graph = read(tmp_path / name, **files)
        ids = np.array(list(map(int, graph.node_ids)))
        assert {(u, v) for u, v in ids[graph.edge_index.numpy()].T.tolist() if u < v} == expected
        assert graph.y.tolist() == sample.y[ids - 1].tolist()
    sample.node_table(tmp_path)
    with pytest.raises(LitGuardError, match="seems to count from 1"):
        read(tmp_path / "edges.csv", unknown_nodes="drop")


def test_pajek_classes_come_from_the_partition_beside_it(tmp_path):
    (tmp_path / "g.clu").write_text("*Vertices 4\n2\n1\n1\n2\n")
    assert read(tmp_path / "g.net", VERTICES + "*Edges\n1 2\n").y.tolist() == [1, 0, 0, 1]
