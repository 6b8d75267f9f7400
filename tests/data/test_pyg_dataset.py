"""PyG's datasets by name. Those with files are stand-ins, so nothing is downloaded."""

import json
from pathlib import Path
from urllib.error import URLError

import pytest
import torch
from torch_geometric import datasets
from torch_geometric.data import Data, InMemoryDataset
from torch_geometric.transforms import Compose, RandomNodeSplit

from datamodules import PyGDataset
from lit_guard import cli
from lit_guard.data.links import LinkSplit
from lit_guard.errors import LitGuardError

NODES = torch.arange(60)
SMALL = {"avg_num_nodes": 80, "num_channels": 8, "num_classes": 3}


class Ring(InMemoryDataset):
    """Node n is in part (n // 2 + s) % 3 of split s."""

    downloads, fails = 0, False
    raw_file_names = "ring.txt"

    def __init__(self, root, name, masks=("train", "val", "test"), labels="classes"):
        super().__init__(root)
        y = {
            "classes": NODES % 2,
            "several": NODES[:, None] % torch.tensor([2, 3, 5]) == 0,
            "graph": torch.ones(1),
            "real": NODES / 7,
        }
        data = Data(torch.eye(60, 5) + 1, torch.stack([NODES, NODES.roll(1)]), y=y[labels])
        for part in masks:
            data[f"{part}_mask"] = (NODES[:, None] // 2 + torch.arange(2)) % 3 == [
                "train",
                "val",
                "test",
            ].index(part)
        assert Path(self.raw_paths[0]).read_text() == "whole"
        self.data, self.slices = self.collate([data])

    def download(self):
        Ring.downloads += 1
        Path(self.raw_paths[0]).write_text("half" if Ring.fails else "whole")
        if Ring.fails:
            raise URLError("no\nconnection")


@pytest.fixture(autouse=True)
def ring(monkeypatch, tmp_path):
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(datasets, "Ring", Ring, raising=False)
    monkeypatch.setattr(Ring, "downloads", 0)


def parts_of(graph):
    return torch.stack([graph.train_mask, graph.val_mask, graph.test_mask])


def test_karate_club_keeps_its_training_nodes_and_the_others_are_shared_out():
    graph, theirs = PyGDataset("KarateClub").clean(), datasets.KarateClub()[0]
    assert (graph.num_nodes, graph.num_edges, graph.directed) == (34, 78, False)
    for name in ("x", "y", "edge_index", "train_mask"):
        assert torch.equal(getattr(graph, name), theirs[name])
    assert (parts_of(graph).sum(0) == 1).all()
    assert graph.y[graph.val_mask].unique().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "args"),
    [
        ("FakeDataset", SMALL),
        ("StochasticBlockModelDataset", {"block_sizes": [20, 20], "edge_probs": [[0.3, 0.1], [0.1, 0.3]]}),
    ],
)
def test_a_generated_graph_follows_the_seed_alone(name, args):
    state = torch.get_rng_state()
    first, other, again = (PyGDataset(name, args, seed=seed).clean() for seed in (0, 1, 0))
    assert first.fingerprint() == again.fingerprint()
    assert not torch.equal(first.edge_index, other.edge_index)
    assert torch.equal(state, torch.get_rng_state())


def test_a_split_is_chosen_or_drawn_and_the_files_are_fetched_once():
    for index in (0, 1):
        graph = PyGDataset("Ring", {"name": "a"}, split_index=index).clean()
        assert torch.equal(parts_of(graph).byte().argmax(0), (NODES // 2 + index) % 3)
        assert graph.directed
    graph = PyGDataset("Ring", {"name": "a"}, split_shares="60,20,20", directed=False).clean()
    assert (parts_of(graph).sum(1).tolist(), graph.directed) == ([36, 12, 12], False)
    with pytest.raises(LitGuardError, match="split_index is 2, but Ring has 2"):
        PyGDataset("Ring", {"name": "a"}, split_index=2).clean()
    assert Ring.downloads == 1


@pytest.mark.parametrize(
    ("masks", "sizes"),
    [
        ([], [6, 6, 48]),
        (["train"], [20, 4, 36]),
        (["train", "val"], [20, 20, 20]),
        (["train", "test"], [16, 4, 20]),
    ],
)
def test_the_parts_that_a_split_lacks_are_drawn_and_that_is_said(masks, sizes, capsys):
    graph = PyGDataset("Ring", {"name": "a", "masks": masks}).clean()
    assert parts_of(graph).sum(1).tolist() == sizes
    assert "drawn" in capsys.readouterr().err
    if "test" in masks:
        assert torch.equal(graph.test_mask, NODES // 2 % 3 == 2)


@pytest.mark.parametrize(
    ("name", "args", "message"),
    [
        ("Planetoyd", {}, "Did you mean Planetoid"),
        ("PubMed", {}, "--data.args.name=PubMed"),
        ("Ring", {}, "Ring needs name"),
        ("Ring", {"name": "a", "mask": []}, "Did you mean masks"),
        ("Ring", {"name": "a", "root": "here"}, "Give no path"),
        ("Ring", {"name": "../a"}, "Give no path"),
        ("Ring", {"name": "a", "labels": "real"}, "Ring cannot be used"),
        ("Ring", {"name": "a", "labels": "graph"}, "no label for each node"),
        ("FakeDataset", SMALL | {"num_graphs": 2}, "has 2 graphs"),
        ("FakeDataset", {"task": "edge"}, r"\(AssertionError\). Check data.args"),
        ("FakeHeteroDataset", {"avg_num_nodes": 20}, "several types"),
    ],
)
def test_what_cannot_be_served_is_refused(name, args, message):
    with pytest.raises(LitGuardError, match=message):
        PyGDataset(name, args).clean()


def test_several_labels_a_node_are_served_and_links_need_none():
    assert PyGDataset("Ring", {"name": "a", "labels": "several"}).clean().y.sum(0).tolist() == [30, 20, 12]
    source = PyGDataset("Ring", {"name": "a", "labels": "graph"})
    source.frame(LinkSplit(0.1, 0.1))
    assert source.clean().num_edges == 48


def test_a_failed_download_is_one_line_and_leaves_nothing_in_the_way(tmp_path, monkeypatch, capsys):
    command = ["train", "--data=PyGDataset", "--data.name=Ring", "--data.args.name=a", "--data.split_index=1"]
    command += ["--runs=1", "--trainer.max_epochs=2"]
    with monkeypatch.context() as patch:
        patch.setattr(Ring, "fails", True)
        assert cli.main([*command, f"--out={tmp_path / 'failed'}"]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "could not load Ring (URLError: <urlopen error no connection>)" in line
    assert cli.main([*command, f"--out={tmp_path / 'run'}"]) == 0
    assert "test/accuracy" in json.loads((tmp_path / "run/result.json").read_text())["metrics"]
    assert (
        cli.main(["predict", str(tmp_path / "run/checkpoints/seed0.ckpt"), f"--out={tmp_path / 'p.csv'}"])
        == 0
    )
    assert len((tmp_path / "p.csv").read_text().splitlines()) == 61


def test_transforms_that_print_alike_get_folders_of_their_own(monkeypatch):
    class Transformed(Ring):
        def __init__(self, root, pre_transform):
            super().__init__(root, "ring")

        download = Ring.download  # PyG looks for it in the class itself.

    monkeypatch.setattr(datasets, "Transformed", Transformed, raising=False)
    for share, downloads in ((0.1, 1), (0.4, 2), (0.1, 2)):
        PyGDataset("Transformed", {"pre_transform": Compose([RandomNodeSplit(num_val=share)])}).clean()
        assert Ring.downloads == downloads
