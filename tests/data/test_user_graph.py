"""The user's graph in every form but loose tables, and its way through training."""

import csv
import gzip
import io
import json
import pickle
import zipfile
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from torch_geometric.data import Data

from datamodules import Cora, GraphFiles, GraphObject, Synthetic
from lit_guard._utils.files import write_csv
from lit_guard.attacks import DICE
from lit_guard.attacks.deeprobust.loader import deeprobust_class
from lit_guard.attacks.export import write_scenario
from lit_guard.cli import main
from lit_guard.data.assemble import simplify_edges
from lit_guard.data.parts import GraphParts
from lit_guard.data.scenario import Flips, Scenario
from lit_guard.data.splits import stratified_split
from lit_guard.errors import LitGuardError

SPLITS = ("train", "val", "test")


@pytest.fixture(scope="module")
def graph():
    return Synthetic(nodes=60, features=20, classes=3).clean()


def adjacency(graph):
    return sparse.csr_array((np.ones(graph.edge_index.size(1)), tuple(graph.edge_index.numpy())))


def split_of(graph):
    return {name: getattr(graph, f"{name}_mask").nonzero().view(-1).tolist() for name in SPLITS}


def write_split(path, split):
    path.write_text(json.dumps({f"idx_{name}": nodes for name, nodes in split.items()}))
    return str(path)


def write_tables(folder, graph, ids=None, features=True):
    ids = ids or [graph.node_id(node) for node in range(graph.num_nodes)]
    part = {node: name for name, nodes in split_of(graph).items() for node in nodes}
    x = graph.x.int().tolist() if features else [[]] * graph.num_nodes
    rows = ([ids[n], graph.class_names[graph.y[n]], part.get(n, ""), *x[n]] for n in range(graph.num_nodes))
    write_csv(folder / "nodes.csv", ["id", "label", "split", *(f"f{i}" for i in range(len(x[0])))], rows)
    edges = [(ids[u], ids[v]) for u, v in graph.edge_index.T.tolist() if u < v]
    write_csv(folder / "edges.csv", ["source", "target"], edges)
    return str(folder)


def write_deeprobust(path, graph, **changed):
    arrays = {"labels": graph.y.numpy(), "idx_to_node": np.array({0: "a pickle"})}
    for prefix, matrix in (("adj", adjacency(graph)), ("attr", sparse.csr_array(graph.x.numpy()))):
        arrays |= {
            f"{prefix}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")
        }
    np.savez(path, **arrays | changed)
    return str(path)


def write_ogb(folder, graph, **changed):
    files = {
        "raw/edge": graph.edge_index.T.tolist(),
        "raw/node-feat": graph.x.tolist(),
        "raw/node-label": graph.y[:, None].tolist(),
        "raw/num-node-list": [[graph.num_nodes]],
        "raw/num-edge-list": [[graph.edge_index.size(1)]],
    }
    for name, nodes in zip(("train", "valid", "test"), split_of(graph).values(), strict=True):
        files[f"split/time/{name}"] = [[node] for node in nodes]
    for name, rows in (files | changed).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with gzip.open(folder / f"{name}.csv.gz", "wt", newline="") as file:
            csv.writer(file).writerows(rows)
    return str(folder)


def assert_same(data, graph):
    assert data.clean().fingerprint() == graph.fingerprint()


def test_deeprobust_npz(tmp_path, graph):
    assert_same(GraphFiles(write_deeprobust(tmp_path / "g.npz", graph)), graph)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dense"])
def test_adjacency_with_arrays_beside_it(tmp_path, graph, layout):
    if layout == "dense":
        np.save(tmp_path / "adj.npy", adjacency(graph).toarray())
    else:
        sparse.save_npz(tmp_path / "adj.npz", adjacency(graph).asformat(layout))
    sparse.save_npz(tmp_path / "features.npz", sparse.csr_array(graph.x.numpy()))
    np.save(tmp_path / "labels.npy", np.eye(3)[graph.y])
    assert_same(GraphFiles(str(tmp_path)), graph)


@pytest.mark.parametrize("header", ["", "label\n", "# one\n\n# two\n"])
def test_adjacency_with_text_files(tmp_path, graph, header):
    sparse.save_npz(tmp_path / "a.npz", adjacency(graph))
    np.savetxt(tmp_path / "f.txt", graph.x)
    (tmp_path / "l.csv").write_text(header + "".join(f"{label}\n" for label in graph.y.tolist()) + "\n")
    data = GraphFiles(str(tmp_path / "a.npz"), features_file="f.txt", labels_file=str(tmp_path / "l.csv"))
    assert_same(data, graph)


def test_ogb_folder_is_only_read(tmp_path, graph):
    swapped = replace(graph, train_mask=graph.val_mask, val_mask=graph.train_mask)
    write_ogb(tmp_path, swapped)
    before = sorted(tmp_path.rglob("*"))
    assert_same(GraphFiles(str(tmp_path)), swapped)
    assert sorted(tmp_path.rglob("*")) == before


def test_ogb_labels_may_be_missing(tmp_path, graph):
    gone = split_of(graph)["test"][:2]
    labels = [["" if n == gone[0] else "nan" if n == gone[1] else float(y)] for n, y in enumerate(graph.y)]
    read = GraphFiles(write_ogb(tmp_path, graph, **{"raw/node-label": labels})).clean()
    assert read.class_names == graph.class_names
    assert (read.y != graph.y).nonzero().view(-1).tolist() == gone
    assert not read.test_mask[gone].any()


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("raw/num-node-list", [[10**15]], "declares 1,000,000,000,000,000 nodes"),
        ("raw/num-node-list", [[10**7]], "60 labels on 60 lines, for 10,000,000 nodes"),
        ("raw/num-node-list", [[30], [30]], "holds 2 graphs"),
        ("raw/num-edge-list", [[10**12]], "does not give the 240 edges"),
        ("raw/edge", [[0, 1], [1, 60]], "edge.csv.gz, line 2: names the unknown node 60"),
        ("raw/node-label", [[0, 1]] * 60, "line 1: has several columns"),
        ("raw/node-feat", [[0.5]] * 59, "59 rows of features but 60 labels"),
    ],
)
def test_a_wrong_ogb_folder(tmp_path, graph, name, rows, message):
    with pytest.raises(LitGuardError, match=message):
        GraphFiles(write_ogb(tmp_path, graph, **{name: rows})).clean()


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"labels": np.array([{}] * 60)}, "array 'labels': is a pickle"),
        ({"labels": np.linspace(0, 1, 60)}, "is no class"),
        ({"labels": np.arange(59) % 3}, "there are 59 labels"),
        ({"adj_shape": [10**12, 10**12]}, "declares 1,000,000,000,000 nodes"),
        ({"attr_shape": [60, 10**8]}, "declares 100,000,000 features"),
        ({"attr_shape": [60, 10**7]}, "declares 10,000,000 features"),
        ({"adj_indices": np.full(240, 60)}, "corrupt"),
        ({"adj_data": np.full(240, -1)}, "has the weight -1"),
        ({"format": 3}, "has format 3"),
    ],
)
def test_a_wrong_npz(tmp_path, graph, changed, message):
    with pytest.raises(LitGuardError, match=f"g.npz.*{message}"):
        GraphFiles(write_deeprobust(tmp_path / "g.npz", graph, **changed)).clean()


def test_an_array_larger_than_its_file_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)})
    with zipfile.ZipFile(tmp_path / "adj.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    with pytest.raises(LitGuardError, match=r"declares the shape \(1000000000,\)"):
        GraphFiles(str(tmp_path)).clean()


@pytest.mark.parametrize("name", ["g.pkl", "g.npz", "g.npy", "g.pt"])
def test_a_pickle_is_never_loaded(tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps({"edges": []}))
    with pytest.raises(LitGuardError, match="is a pickle"):
        GraphFiles(str(tmp_path / name)).clean()


def test_a_truncated_npz_and_a_wrong_path(tmp_path, graph):
    write_deeprobust(path := tmp_path / "graph.npz", graph)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(LitGuardError, match="corrupt, truncated"):
        GraphFiles(str(path)).clean()
    with pytest.raises(LitGuardError, match=r"Did you mean graph\.npz"):
        GraphFiles(str(tmp_path / "grpah.npz")).clean()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s | {"val": s["val"] + s["train"][:1]}, "the splits overlap: node .* is in train and val"),
        (lambda s: s | {"test": [60]}, "the test split names node 60"),
        (lambda s: s | {"test": [1.5]}, "idx_test holds 1.5"),
        (lambda s: s | {"train": s["train"][:1]}, "has no training node"),
        (lambda s: {"train": s["train"]}, "has no list idx_val"),
    ],
)
def test_a_wrong_split_file(tmp_path, graph, change, message):
    split = write_split(tmp_path / "split.json", change(split_of(graph)))
    with pytest.raises(LitGuardError, match=f"split.json: .*{message}"):
        GraphFiles(write_deeprobust(tmp_path / "g.npz", graph), split=split).clean()


def test_a_split_file_follows_the_ids_of_a_shuffled_table(tmp_path, graph):
    ids = np.random.default_rng(0).permutation(60).tolist()
    split = {name: [ids[node] for node in nodes] for name, nodes in split_of(graph).items()}
    folder = write_tables(tmp_path, graph, ids)
    assert_same(GraphFiles(folder, split=write_split(tmp_path / "s.json", split)), graph)


def test_components_are_kept_unless_asked(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,label\nfar,c\n" + "".join(f"n{i},{i % 2}\n" for i in range(8)))
    (tmp_path / "edges.csv").write_text("".join(f"n{i},n{i + 1}\n" for i in range(7)))
    assert GraphFiles(str(tmp_path)).clean().num_nodes == 9
    largest = GraphFiles(str(tmp_path), largest_component=True, directed=True).clean()
    assert (largest.node_ids[0], largest.class_names) == ("n0", ("0", "1"))
    assert largest.edge_index.tolist() == [list(range(7)), list(range(1, 8))]


def test_a_written_attack_reads_back_whole(tmp_path, graph):
    kept = graph.with_edges(graph.edge_index[0] < graph.edge_index[1])
    rich = replace(
        kept,
        directed=True,
        edge_weight=torch.linspace(0.5, 2, 120),
        edge_attr=torch.arange(240.0).view(120, 2),
        node_ids=tuple(f"{node:03}" for node in range(60)),
        class_names=("z", "-1", "a"),
        train_mask=graph.val_mask,
        val_mask=graph.train_mask,
    )
    write_scenario(tmp_path, Scenario(rich, rich, Flips()))
    for data in (
        GraphFiles(str(tmp_path)),
        GraphFiles(f"{tmp_path}/graph.npz", split=f"{tmp_path}/split.json"),
    ):
        assert_same(data, rich)
        assert (data.clean().node_ids, data.clean().class_names) == (rich.node_ids, rich.class_names)


def test_pyg_data(graph):
    masks = {f"{name}_mask": getattr(graph, f"{name}_mask") for name in SPLITS}
    shuffled = graph.edge_index.flip(1)
    assert_same(GraphObject(Data(graph.x, shuffled, y=graph.y[:, None], **masks), seed=5), graph)
    assert GraphObject(Data(graph.x, shuffled[:, 1:], y=graph.y)).clean().directed
    with pytest.raises(LitGuardError, match="has no y"):
        GraphObject(Data(graph.x, shuffled)).clean()
    with pytest.raises(LitGuardError, match="an edge names node 60"):
        GraphObject(Data(graph.x, shuffled + 1, y=graph.y)).clean()


def test_networkx(graph):
    network = nx.Graph()
    network.add_nodes_from((f"n{n}", {"x": graph.x[n], "label": int(graph.y[n])}) for n in range(60))
    network.add_edges_from((f"n{u}", f"n{v}") for u, v in graph.edge_index.T.tolist())
    assert_same(GraphObject(network), graph)
    karate = GraphObject(nx.karate_club_graph(), label="club").clean()
    assert (karate.num_edges, karate.class_names) == (78, ("Mr. Hi", "Officer"))
    assert karate.edge_weight.sum() == 2 * nx.karate_club_graph().size("weight")
    with pytest.raises(LitGuardError, match=r"no node has the attribute 'label', only \['club'\]"):
        GraphObject(nx.karate_club_graph()).clean()


def test_a_deeprobust_dataset(tmp_path, real_data):
    (tmp_path / "cora.npz").write_bytes((real_data / "cora" / "cora.npz").read_bytes())
    dataset = deeprobust_class("Dataset")(str(tmp_path), "cora", seed=15)
    read, cora = GraphObject(dataset).clean(), Cora().clean()
    assert all(torch.equal(read.tensors()[name], cora.tensors()[name]) for name in ("x", "edge_index", "y"))
    assert split_of(read)["train"] == sorted(dataset.idx_train)


def test_derived_features_follow_the_poisoned_edges(tmp_path, graph):
    scenario = GraphFiles(write_tables(tmp_path, graph, features=False), attack=DICE(rate=0.3)).select()
    (tmp_path / "again").mkdir()
    again = GraphFiles(write_tables(tmp_path / "again", scenario.graph, features=False))
    assert_same(again, scenario.graph)
    assert not torch.equal(scenario.graph.x, scenario.clean.x)


def train(out, *arguments):
    main(["train", "--config=your_graph.yaml", "--runs=1", f"--out={out}", *arguments])
    return json.loads((out / "result.json").read_text())


@pytest.mark.parametrize("similarity", ["cosine", "graphlets"])
def test_a_graph_with_no_features_trains_and_predicts_under_its_ids(tmp_path, similarity):
    ids = [f"{node:03}" for node in range(300)]
    folder = write_tables(tmp_path, Synthetic(300, 900, classes=2).clean(), ids, features=False)
    result = train(tmp_path / "run", f"--data.path={folder}", f"--model.defense.similarity={similarity}")
    assert result["metrics"]["test/accuracy"]["mean"] > 0.65
    main(["predict", str(tmp_path / "run/checkpoints/seed0.ckpt"), f"--out={tmp_path / 'p.csv'}"])
    assert [line.split(",")[0] for line in (tmp_path / "p.csv").read_text().splitlines()] == ["id", *ids]


@pytest.mark.usefixtures("real_data")
def test_cora_as_csv_is_cora(tmp_path):
    folder = write_tables(tmp_path, Cora().clean())
    short = ("--trainer.min_epochs=1", "--trainer.max_epochs=10")
    ours = train(tmp_path / "csv", f"--data.path={folder}", *short)
    theirs = train(tmp_path / "cora", "--data=Cora", *short)
    assert ours["graph"]["hash"] == theirs["graph"]["hash"]
    assert ours["metrics"]["test/accuracy"] == theirs["metrics"]["test/accuracy"]


def test_prognn_split_of_a_whole_graph_lands_on_the_largest_component(real_data):
    files = {"path": f"{real_data}/cora/cora.npz", "split": f"{real_data}/cora/cora_prognn_splits.json"}
    cora, whole = Cora().clean(), GraphFiles(**files).clean()
    assert_same(GraphFiles(**files, largest_component=True), cora)
    assert whole.num_nodes == 2708
    assert torch.equal(whole.x[whole.train_mask], cora.x[cora.train_mask])


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5), st.integers(0, 3))), st.booleans())
def test_cleaning_matches_a_dense_matrix(rows, directed):
    rows = np.array(rows, dtype=np.int64).reshape(-1, 3)
    dense = np.zeros((6, 6))
    np.add.at(dense, tuple(rows[:, :2].T), rows[:, 2])
    np.fill_diagonal(dense, 0)
    dense = dense if directed else np.maximum(dense, dense.T)
    parts = simplify_edges(GraphParts("", rows[:, :2].T, np.zeros(6), (), weights=rows[:, 2]), directed)
    assert np.array_equal(parts.edges, np.stack(dense.nonzero()))
    assert np.all(dense[dense > 0] == (1 if parts.weights is None else parts.weights))


@given(st.lists(st.integers(-1, 3), min_size=1, max_size=200).map(np.array), st.integers(0, 9))
def test_a_drawn_split_is_stratified(labels, seed):
    split = stratified_split(labels, seed)
    assert sorted(np.concatenate(split)) == np.flatnonzero(labels >= 0).tolist()
    for label in set(labels) - {-1}:
        trained = (labels[split[0]] == label).sum()
        assert trained >= 1
        assert abs(trained - max(1, (labels == label).sum() / 10)) <= 0.5
