"""The shipped datasets and their downloads. Every URL here is a server on this machine."""

import csv
import gzip
import hashlib
import shutil
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse

from datamodules import (
    Arxiv,
    Citeseer,
    Cora,
    DiseasePathways,
    GraphFiles,
    Houses,
    PublishedMettack,
    PublishedNettack,
    Synthetic,
    arxiv,
    disease_pathways,
)
from lit_guard.attacks import DICE
from lit_guard.data import citation
from lit_guard.data.download import PublishedFile
from lit_guard.data.graphlets import graphlet_vectors
from lit_guard.errors import LitGuardError


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a folder, with an empty cache and no data folder."""
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("LIT_GUARD_DATA", raising=False)
    (folder := tmp_path / "served").mkdir()
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield SimpleNamespace(url=f"http://127.0.0.1:{http.server_port}", folder=folder, asked=asked)
        http.shutdown()


def sizes(graph):
    return graph.num_nodes, graph.num_edges, graph.x.size(1), graph.num_classes


def split_sizes(graph):
    return [int(mask.sum()) for mask in (graph.train_mask, graph.val_mask, graph.test_mask)]


@pytest.mark.parametrize(
    "checksum", [hashlib.sha256(b"hello\n").hexdigest(), "git:ce013625030ba8dba906f756967f9e9ca394464a"]
)
def test_runs_that_start_together_download_once(server, checksum):
    (server.folder / "f").write_bytes(b"hello\n")
    file = PublishedFile("set/f", f"{server.url}/f", checksum)
    with ThreadPoolExecutor(4) as pool:
        (path,) = set(pool.map(file.fetch, [None] * 4))
    assert (path.read_bytes(), server.asked) == (b"hello\n", ["/f"])


def test_a_corrupt_file_is_named_and_a_corrupt_download_is_not_kept(server, tmp_path):
    (server.folder / "f").write_bytes(b"hel")
    file = PublishedFile("f", f"{server.url}/f", hashlib.sha256(b"hello\n").hexdigest())
    with pytest.raises(LitGuardError, match="served/f: corrupt or truncated"):
        file.fetch(server.folder)
    assert not server.asked
    with pytest.raises(LitGuardError, match="was not kept"):
        file.fetch(None)
    assert {path.name for path in (tmp_path / "cache/downloads").iterdir()} <= {"f.lock"}


def test_no_data_and_no_download(server, tmp_path, monkeypatch):
    monkeypatch.setattr(citation, "GNNGUARD", server.url)
    with pytest.raises(LitGuardError) as caught:
        Cora(root=str(tmp_path / "data")).clean()
    for part in ("cora/cora.npz", f"{server.url}/cora.npz", str(tmp_path / "data"), "--config demo.yaml"):
        assert part in str(caught.value)
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize(
    ("dataset", "expected", "split", "targets"),
    [
        (Cora, (2485, 5069, 1433, 7), [247, 249, 1988], 83),
        (Citeseer, (2110, 3668, 3703, 6), [210, 211, 1688], 63),
    ],
)
def test_citation_graphs_and_their_published_poison(real_data, dataset, expected, split, targets):
    name = dataset.__name__.lower()
    for attack, file in ((PublishedMettack(0.2), "meta_adj_0.2"), (PublishedNettack(3), "nettack_adj_3.0")):
        scenario = dataset(attack=attack).select()
        published = sparse.load_npz(real_data / name / f"{name}_{file}.npz").sorted_indices()
        assert np.array_equal(scenario.graph.edge_index, np.stack(published.nonzero()))
    assert (sizes(scenario.clean), split_sizes(scenario.clean)) == (expected, split)
    assert scenario.clean.test_mask[list(scenario.flips.targets)].sum() == targets


def test_published_poison_refuses_another_split(real_data, tmp_path):
    published = real_data / "cora" / "cora_prognn_splits.json"
    (other := tmp_path / "s.json").write_text(
        published.read_text()
        .replace("idx_val", "idx_was")
        .replace("idx_train", "idx_val")
        .replace("was", "train")
    )
    assert Cora(str(published), attack=PublishedMettack(0.05)).select().flips.pairs.size(1) == 253
    for options in ({"split": str(other)}, {"random_split": True}):
        with pytest.raises(LitGuardError, match="was made for the published split"):
            Cora(attack=PublishedMettack(), **options).select()
    first, again, second = (Cora(random_split=True, seed=seed).clean().train_mask for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, second)


@pytest.mark.parametrize(
    "make",
    [
        partial(PublishedMettack, 0.3),
        partial(PublishedNettack, 6),
        partial(Synthetic, nodes=20, edges=190),
        partial(Houses, houses=2),
        partial(DiseasePathways, []),
        partial(GraphFiles, "graph", encoding="klingon"),
    ],
)
def test_impossible_settings(make):
    with pytest.raises(LitGuardError, match=r"^data\."):
        make()


@pytest.mark.parametrize("dense", [False, True])
def test_synthetic_resembles_a_citation_graph(dense):
    graph = Synthetic(dense=dense).clean()
    assert (sizes(graph), split_sizes(graph)) == ((1000, 2000, 500, 5), [100, 100, 800])
    assert graph.fingerprint() == Synthetic(dense=dense).clean().fingerprint()
    assert graph.fingerprint() != Synthetic(dense=dense, seed=1).clean().fingerprint()
    source, target = graph.edge_index
    assert 0.7 < (graph.y[source] == graph.y[target]).float().mean() < 0.9
    assert 0.5 < (torch.cosine_similarity(graph.x[source], graph.x[target]) > 0.1).float().mean() < 0.8
    assert Synthetic(nodes=16, edges=60, dense=dense).clean().num_edges == 60


def test_houses_roles_are_the_structural_ones():
    assert sizes(Houses().clean()) == (1000, 1600, 73, 6)
    plain = Houses(houses=5, random_edges=0).clean()
    assert len(plain.x.unique(dim=0)) == len(torch.cat([plain.x, plain.y[:, None]], 1).unique(dim=0)) == 6
    network = nx.Graph(plain.edge_index.T.tolist())
    assert nx.is_isomorphic(network.subgraph(range(5, 10)), nx.house_graph())


def test_houses_features_are_counted_after_the_attack():
    scenario = Houses(houses=5, random_edges=5, attack=DICE(rate=0.2)).select()
    assert torch.equal(scenario.graph.x, graphlet_vectors(scenario.graph))
    assert not torch.equal(scenario.graph.x, scenario.clean.x)
    kept = Houses(houses=5, random_edges=5, recount=False, attack=DICE(rate=0.2)).select()
    assert torch.equal(kept.graph.x, scenario.clean.x)


@pytest.fixture(scope="module")
def diseases(real_data):
    if not (real_data / disease_pathways.OWN_COUNTS).exists():
        pytest.skip(f"needs {disease_pathways.OWN_COUNTS} in the data folder")
    return DiseasePathways()


def test_the_ten_diseases(diseases):
    graphs = [diseases.clean(task) for task in diseases.tasks()]
    assert sizes(graphs[0]) == (21557, 338636, 73, 2)
    assert [int((graph.y == 1).sum()) for graph in graphs] == [
        468,
        429,
        407,
        282,
        279,
        258,
        238,
        233,
        217,
        213,
    ]
    for graph in graphs:
        assert (graph.y == 0).sum() == (graph.y == 1).sum() == sum(split_sizes(graph)) / 2
        assert graph.x is graphs[0].x
    assert torch.allclose(graph.x.std(0), torch.ones(73), atol=1e-3)


def test_negatives_can_be_proteins_with_no_disease(diseases, real_data):
    with (real_data / disease_pathways.ASSOCIATIONS.name).open(newline=None) as file:
        diseased = {gene.strip() for row in list(csv.reader(file))[1:] for gene in row[2].split(",")}
    usual, strict = diseases.clean("Obesity"), DiseasePathways("Obesity", negatives="no_disease").clean()
    negatives = [
        {graph.node_id(node) for node in (graph.y == 0).nonzero()[:, 0]} for graph in (usual, strict)
    ]
    assert negatives[0] & diseased
    assert not negatives[1] & diseased
    assert torch.equal(usual.y == 1, strict.y == 1)
    assert len(negatives[1]) == int((strict.y == 1).sum())


def test_diseases_by_id_or_name(diseases):
    chosen = DiseasePathways(["c0036095", "obesity"])
    assert chosen.tasks() == ["Salivary Gland Neoplasms", "Obesity"]
    assert chosen.clean("Obesity").fingerprint() == diseases.clean("Obesity").fingerprint()
    with pytest.raises(LitGuardError, match="Did you mean Obesity"):
        DiseasePathways("Obesty").tasks()


def test_downloaded_orbit_counts_are_checked_against_the_degrees(diseases, real_data, server, monkeypatch):
    root = server.folder / "data"
    shutil.copytree(
        real_data / "disease_pathways", root / "disease_pathways", ignore=shutil.ignore_patterns("*.gz")
    )
    (root / "disease_pathways").chmod(0o755)
    rows = gzip.decompress((real_data / disease_pathways.OWN_COUNTS).read_bytes()).decode().splitlines()[1:]
    header = ",".join(["Protein", *(f"Orbit {orbit}" for orbit in range(73))])

    def load(name, rows):
        (server.folder / name).write_text("\r".join([header, *rows]))
        monkeypatch.setattr(disease_pathways, "MOTIFS", PublishedFile(name, f"{server.url}/{name}", None))
        return DiseasePathways(root=str(root)).clean()

    assert torch.equal(load("good.csv", rows[::-1]).x, diseases.clean().x)
    with pytest.raises(LitGuardError, match="orbit 0 of gene 1 is 99, but its degree is 12"):
        load("bad.csv", [rows[0].replace("1,12,", "1,99,", 1), *rows[1:]])


@pytest.fixture
def small_arxiv(server, monkeypatch):
    """Forty papers in OGB's raw format, each citing the two before it; the first 24 are from up to 2013."""
    monkeypatch.setattr(arxiv, "ARCHIVE", replace(arxiv.ARCHIVE, url=f"{server.url}/arxiv.zip"))
    monkeypatch.setattr("builtins.input", lambda *_: pytest.fail("prompted"))
    edges = [(node, node - back) for node in range(40) for back in (1, 2) if node >= back]
    tables = {
        "raw/edge": edges,
        "raw/node-feat": np.random.default_rng(0).normal(size=(40, 128)),
        "raw/node-label": np.arange(40) % 2 * 11,
        "raw/node_year": 2010 + np.arange(40) // 6,
        "raw/num-node-list": [40],
        "raw/num-edge-list": [len(edges)],
        "split/time/train": np.arange(20),
        "split/time/valid": np.arange(20, 30),
        "split/time/test": np.arange(30, 40),
    }
    folder = server.folder / "ogbn_arxiv"
    with zipfile.ZipFile(server.folder / "arxiv.zip", "w") as archive:
        for name, table in tables.items():
            (path := folder / f"{name}.csv.gz").parent.mkdir(parents=True, exist_ok=True)
            np.savetxt(path, table, fmt="%.6g", delimiter=",")
            archive.write(path, f"arxiv/{name}.csv.gz")
    return folder


def test_arxiv_downloads_once_and_loads_again(small_arxiv, server, capsys):
    first, second = Arxiv().clean(), Arxiv().clean()
    assert first.fingerprint() == second.fingerprint()
    assert (sizes(first), first.class_names, split_sizes(first)) == (
        (24, 45, 128, 2),
        ("0", "11"),
        [2, 2, 20],
    )
    assert server.asked == ["/arxiv.zip"]
    assert not capsys.readouterr().out
    assert sys.modules["ogb.version"].check_outdated is None


def test_full_arxiv_from_a_data_folder(small_arxiv, server):
    before = sorted(small_arxiv.rglob("*"))
    data = Arxiv(full=True, directed=True, root=str(server.folder))
    graph = data.clean()
    assert (graph.edge_index.size(1), split_sizes(graph)) == (77, [20, 10, 10])
    assert graph.fingerprint() == GraphFiles(str(small_arxiv), directed=True).clean().fingerprint()
    assert data.evaluate(torch.where(torch.arange(40) < 37, graph.y, 1 - graph.y)) == pytest.approx(0.7)
    assert (sorted(small_arxiv.rglob("*")), server.asked) == (before, [])


def test_truncated_arxiv_files(small_arxiv, server):
    for path, root in (
        (small_arxiv / "raw/node-feat.csv.gz", str(server.folder)),
        (server.folder / "arxiv.zip", None),
    ):
        path.write_bytes(path.read_bytes()[:500])
        with pytest.raises(LitGuardError, match="corrupt or truncated"):
            Arxiv(root=root).clean()


def test_the_papers_subset_of_the_real_years(real_data):
    if not (path := real_data / "ogbn_arxiv" / "node_year.csv.gz").exists():
        pytest.skip("needs ogbn_arxiv/node_year.csv.gz in the data folder")
    years = np.loadtxt(path)
    assert (len(years), len(arxiv.paper_subset(years))) == (169343, 31971)
