"""Graphs that are held as CSR arrays, and features that stay sparse. The limits are lowered to reach them."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array, save_npz
from torch_geometric.data import Data, HeteroData

import lit_guard
from datamodules import GraphFiles, GraphObject, Synthetic
from lit_guard.data import converted, limits, user_datamodules
from lit_guard.data.assemble import assemble
from lit_guard.data.large import compression, store
from lit_guard.data.parts import GraphParts
from lit_guard.defenses.anchor import network, vectors
from lit_guard.sparse.compressed import CompressedEdgeIndex

GRAPH = Synthetic(nodes=200, edges=900, features=300).load("")
QUICK = {"runs": 1, "max_epochs": 4, "min_epochs": 0}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MAPPED_EDGES", 100)
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path / "cache"))
    (folder := tmp_path / "graph").mkdir()
    for name, array in (("edges", GRAPH.edge_index.T), ("features", GRAPH.x), ("labels", GRAPH.y)):
        np.save(folder / f"{name}.npy", array.numpy())
    return folder


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.integers(1, 200), st.booleans())
def test_the_external_sort_cleans_edges_as_the_one_in_memory(seed, directed, weighted, count, mirrored):
    rng = np.random.default_rng(seed)
    edges = rng.integers(12, size=(2, count))
    edges = np.hstack([edges, edges[::-1]]) if mirrored else edges
    weights = rng.integers(4, size=edges.shape[1]).astype(np.float32) if weighted else None

    def load():
        parts = GraphParts("", edges, np.arange(14) % 2, ("a", "b"), np.ones((14, 1)), weights)
        return assemble(parts, 0, directed), parts.log.remarks

    plain, remarks = load()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(store, "COMPRESSED_EDGES", 1)
        patch.setattr(compression, "RUN_EDGES", 40)
        compressed, its_remarks = load()
    assert (compressed.fingerprint(), its_remarks) == (plain.fingerprint(), remarks)
    assert compressed.edge_index._expanded is None
    assert torch.equal(compressed.edge_index, plain.edge_index)


def test_compressed_edges_serve_as_a_plain_list(folder):
    edges, plain = GraphFiles(str(folder)).clean().edge_index, GRAPH.edge_index
    assert isinstance(edges, CompressedEdgeIndex)
    assert edges.adjacency.col.dtype is torch.int32
    source, _ = edges
    for found in (edges.T.T, torch.cat([edges]), copy.deepcopy(edges), pickle.loads(pickle.dumps(edges))):
        assert type(found) is torch.Tensor
        assert found.equal(plain)
    assert source.equal(plain[0])
    assert (np.asarray(edges) == plain.numpy()).all()
    assert GRAPH.y[edges].equal(GRAPH.y[plain])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_files_are_converted_once_and_again_when_they_or_the_cache_change(folder, monkeypatch, dtype):
    np.save(folder / "features.npy", GRAPH.x.numpy().astype(dtype))
    calls, write = [], store.write_adjacency
    monkeypatch.setattr(store, "write_adjacency", lambda *args: calls.append(1) or write(*args))
    for _ in range(2):
        assert GraphFiles(str(folder)).clean().x.equal(GRAPH.x)
    assert len(calls) == 1
    next(folder.parent.glob("cache/graphs/*/col")).write_bytes(b"cut")
    assert GraphFiles(str(folder)).clean().num_edges == 900
    np.save(folder / "edges.npy", GRAPH.edge_index[:, GRAPH.edge_index[0] < GRAPH.edge_index[1]][:, :500])
    assert (GraphFiles(str(folder)).clean().num_edges, len(calls)) == (500, 3)


def test_large_tables_are_read_once_and_give_the_same_graph(tmp_path, monkeypatch):
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path / "cache"))
    (folder := tmp_path / "graph").mkdir()
    edges = [f"n{u},n{v},{1 + u % 3}" for u, v in GRAPH.edge_index.T.tolist() if u < v]
    (folder / "edges.csv").write_text("\n".join(["source,target,weight", *edges]))
    nodes = [f"n{node},c{label},{node % 7},{node % 5}" for node, label in enumerate(GRAPH.y.tolist())]
    (folder / "nodes.csv").write_text("\n".join(["id,label,a,b", *nodes]))
    plain = GraphFiles(str(folder))
    expected = plain.clean().fingerprint(), plain.clean().node_ids, plain.fitted_encoding(), plain.remarks
    monkeypatch.setattr(store, "COMPRESSED_EDGES", 100)
    monkeypatch.setattr(converted, "MIN_TABLE_BYTES", 100)
    reads, read = [], user_datamodules.read_graph
    monkeypatch.setattr(user_datamodules, "read_graph", lambda *args: reads.append(1) or read(*args))
    for data in (GraphFiles(str(folder)), GraphFiles(str(folder))):
        assert (
            data.clean().fingerprint(),
            data.clean().node_ids,
            data.fitted_encoding(),
            data.remarks,
        ) == expected
    assert len(reads) == 1
    assert len(data.edge_rows()[0]) == 900
    assert GraphFiles(str(folder), ignore_columns="a").clean().x.size(1) == 1
    (folder / "edges.csv").write_text("\n".join(["source,target,weight", *edges[:800]]))
    assert GraphFiles(str(folder)).clean().num_edges == 800


def test_an_edge_beyond_the_rows_is_refused(folder):
    np.save(folder / "edges.npy", np.hstack([GRAPH.edge_index.numpy(), [[0], [200]]]))
    with pytest.raises(lit_guard.LitGuardError, match="names node 200, but the nodes are 0 to 199"):
        GraphFiles(str(folder)).clean()


def test_edges_that_count_from_one_are_read_at_any_size(folder):
    np.save(folder / "edges.npy", GRAPH.edge_index.numpy() + 1)
    graph = GraphFiles(str(folder)).clean()
    rows = torch.tensor(list(map(int, graph.node_ids))) - 1
    assert graph.x.equal(GRAPH.x[rows])
    assert graph.num_edges == 900
    assert GRAPH.has_edges(rows[graph.edge_index]).all()


@pytest.mark.parametrize(
    ("edges", "features", "labels", "order"),
    [("u1", ">f4", "f4", "F"), (">i8", "f8", ">i2", "C"), ("u8", "f4", "U1", "F")],
)
def test_arrays_are_mapped_as_people_save_them(folder, edges, features, labels, order):
    for name, array, dtype in (
        ("edges", GRAPH.edge_index, edges),
        ("features", GRAPH.x, features),
        ("labels", GRAPH.y, labels),
    ):
        np.save(folder / f"{name}.npy", array.numpy().astype(dtype, order))
    np.save(folder / "node_ids.npy", np.arange(200))
    graph = GraphFiles(str(folder)).clean()
    assert isinstance(graph.edge_index, CompressedEdgeIndex)
    assert all(getattr(GRAPH, name).equal(getattr(graph, name)) for name in ("x", "y", "edge_index"))


@pytest.mark.parametrize("name", ["edges", "features", "labels"])
def test_a_truncated_array_is_refused(folder, name):
    path = folder / f"{name}.npy"
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(lit_guard.LitGuardError, match=f"{name}.npy: .*truncated"):
        GraphFiles(str(folder)).clean()


@pytest.mark.parametrize("options", [{}, {"directed": True}, {"defense": None}])
def test_sampled_training_and_predicting_never_expand_the_edges(folder, monkeypatch, options):
    with monkeypatch.context() as patch:
        patch.setattr(CompressedEdgeIndex, "to_list", lambda _: pytest.fail("expanded"))
        result = lit_guard.train(
            data=str(folder), sampler="NeighborSampler", chunk_edges=500, **QUICK, **options
        )
        found = lit_guard.predict(result)
    whole = lit_guard.predict(result, chunk_edges=10**6)
    np.testing.assert_allclose(found.confidence, whole.confidence, atol=1e-5)


def test_jobs_that_need_the_list_get_it(folder):
    lit_guard.train(data=str(folder), attack="DICE", largest_component=True, **QUICK)
    assert len(lit_guard.audit(str(folder)).edges) == 900


@pytest.mark.parametrize(
    "options", [{}, {"backbone": "GAT", "chunk_edges": 500}, {"sampler": "NeighborSampler"}]
)
def test_sparse_features_give_what_dense_ones_do(folder, monkeypatch, options):
    def run():
        return lit_guard.predict(
            lit_guard.train(data=str(folder), **QUICK, **options), probabilities=True
        ).iloc[:, 3:]

    (folder / "features.npy").unlink()
    save_npz(folder / "features.npz", csr_array(GRAPH.x.numpy()))
    assert GraphFiles(str(folder)).clean().x.layout is torch.strided
    dense = run()
    monkeypatch.setattr(limits, "MAX_CELLS", 10_000)
    assert GraphFiles(str(folder)).clean().x.layout is torch.sparse_csr
    np.testing.assert_allclose(run(), dense, atol=1e-4)


@pytest.mark.parametrize("job", ["audit", "AutoGuard"])
def test_the_audit_and_autoguard_find_in_sparse_features_what_they_do_in_dense(monkeypatch, job):
    monkeypatch.setattr(vectors, "_MAX_SEARCH", 0)  # as at any size that stays sparse
    monkeypatch.setattr(network, "MIN_LABELS", 10)
    x = torch.cat([GRAPH.x, 1 + torch.rand(200, 1, generator=torch.Generator().manual_seed(0))], 1)
    x[7] = 0
    data = Data(x.to_sparse(), GRAPH.edge_index, y=GRAPH.y)

    def run():
        if job == "audit":
            found = lit_guard.audit(data)
            edges = found.edges.sort_values(["source", "target"])
            return np.concatenate([edges.suspicion, found.nodes.sort_values("id").surprise])
        return lit_guard.predict(lit_guard.train(data=data, defense=job, **QUICK), probabilities=True).iloc[
            :, 3:
        ]

    dense = run()
    monkeypatch.setattr(limits, "MAX_CELLS", 10_000)
    assert GraphObject(data).clean().x.layout is torch.sparse_csr
    np.testing.assert_allclose(run(), dense, atol=0.02)


def test_a_sparse_pyg_matrix_is_never_made_dense():
    index = torch.stack([torch.arange(30_000).repeat(2), torch.arange(60_000) % 977])
    x = torch.sparse_coo_tensor(index, torch.ones(60_000), (30_000, 1_000_000), check_invariants=True)
    data = Data(x, torch.randint(30_000, (2, 50_000)), y=torch.arange(30_000) % 2)
    graph = GraphObject(data).clean()
    assert graph.x[torch.tensor([5])].to_dense().nonzero()[:, 1].tolist() == [5, 30_005 % 977]
    with pytest.raises(lit_guard.LitGuardError, match="this job needs dense ones"):
        graph.x.std(0)
    broken = replace(graph, x=graph.x.with_values(graph.x.values() / 0))
    with pytest.raises(lit_guard.LitGuardError, match="feature 0 of node 0 is inf"):
        GraphObject(Data(broken.x, data.edge_index, y=data.y)).clean()


def test_types_give_way_to_features_that_stay_sparse(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 10_000)
    flat = Data(GRAPH.x.to_sparse(), GRAPH.edge_index, y=GRAPH.y, edge_type=GRAPH.edge_index.sum(0) % 2)
    assert (data := GraphObject(flat)).clean().x.layout is torch.sparse_csr
    assert "edge_type" in data.warnings[0]
    hetero = HeteroData(
        {"page": {"x": flat.x, "y": flat.y}, ("page", "cites", "page"): {"edge_index": flat.edge_index}}
    )
    for typed in (GraphObject(flat, types=True), GraphObject(hetero)):
        with pytest.raises(lit_guard.LitGuardError, match="too many to be dense"):
            typed.clean()
