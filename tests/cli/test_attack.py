"""`lit-guard attack` writes what DeepRobust and lit-guard read back."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch

from datamodules import GraphFiles, Synthetic
from lit_guard.attacks import DICE
from lit_guard.attacks.deeprobust.loader import deeprobust_class, quiet_deeprobust
from lit_guard.cli import main

SMALL = ["--data=Synthetic", "--data.nodes=400", "--data.features=60", "--data.classes=2"]


def attack(out, *arguments):
    return main(["attack", *arguments, f"--out={out}"])


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def read_back(folder):
    return GraphFiles(path=str(folder / "graph.npz"), split=str(folder / "split.json")).clean()


def test_both_libraries_load_the_poisoned_graph(tmp_path):
    assert attack(tmp_path, *SMALL, "--data.attack=DICE", "--data.attack.rate=0.1") == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "attack.json",
        "flips.csv",
        "graph.npz",
        "split.json",
    }
    scenario = Synthetic(nodes=400, features=60, classes=2, attack=DICE(0.1)).scenario
    assert read_back(tmp_path).fingerprint() == scenario.graph.fingerprint()

    rows = read_rows(tmp_path / "flips.csv")
    assert [[int(row["source"]), int(row["target"])] for row in rows] == scenario.flips.pairs.T.tolist()
    assert [row["change"] for row in rows] == ["removed"] * 40 + ["added"] * 40

    shutil.copy(tmp_path / "graph.npz", tmp_path / "cora.npz")  # DeepRobust takes only names that it knows.
    with quiet_deeprobust():
        theirs = deeprobust_class("Dataset")(str(tmp_path), "cora", setting="nettack", seed=0)
        features = theirs.load_npz(tmp_path / "graph.npz")[1]
        theirs.require_lcc = False
        adjacency, _, labels = theirs.get_adj()
    assert np.array_equal(np.stack(adjacency.nonzero()), scenario.graph.edge_index)
    assert np.array_equal(features.toarray(), scenario.graph.x)
    assert np.array_equal(labels, scenario.graph.y)


def test_each_target_gets_a_folder(tmp_path):
    assert attack(tmp_path, *SMALL, "--data.attack=NettackDirect", "--data.attack.num_targets=4") == 0
    clean, rows = Synthetic(nodes=400, features=60, classes=2).clean(), read_rows(tmp_path / "flips.csv")
    graphs = json.loads((tmp_path / "attack.json").read_text())["graphs"]
    assert len({graph["attacked_node"] for graph in graphs}) == 4
    for graph in graphs:
        own = [row for row in rows if row["attacked_node"] == graph["attacked_node"]]
        pairs = torch.tensor([[int(row["source"]), int(row["target"])] for row in own]).T
        assert len(own) == graph["notes"]["degree"]
        assert torch.equal(read_back(tmp_path / graph["folder"]).edge_index, clean.flipped(pairs).edge_index)


def test_each_task_gets_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(Synthetic, "tasks", lambda self: ["../first", "second"])
    assert attack(tmp_path, *SMALL, "--data.attack=Random", "--data.attack.num_flips=3") == 0
    rows = read_rows(tmp_path / "flips.csv")
    assert [(row["folder"], row["task"]) for row in rows[::3]] == [
        ("graphs/1", "../first"),
        ("graphs/2", "second"),
    ]
    assert len(read_rows(tmp_path / "graphs/2/flips.csv")) == 3


def test_a_named_target_keeps_its_id(tmp_path):
    ids = [f"{node:03}" for node in range(12)]
    splits = ["train"] * 4 + ["val"] * 2 + ["test"] * 6
    nodes = [f"{ids[node]},{'ab'[node % 2]},{splits[node]},{node % 2},{node / 12}" for node in range(12)]
    (tmp_path / "nodes.csv").write_text("\n".join(["id,label,split,f,g", *nodes]))
    edges = [f"{ids[node]},{ids[node - 2]}" for node in range(12)]
    (tmp_path / "edges.csv").write_text("\n".join(["source,target", *edges]))
    arguments = ["--data=GraphFiles", f"--data.path={tmp_path}", "--data.attack=NettackDirect"]
    arguments += ['--data.attack.targets=["007"]', "--data.attack.degree_constraint=false"]
    assert attack(tmp_path / "out", *arguments) == 0
    rows = read_rows(tmp_path / "out/flips.csv")
    assert [row["target"] for row in rows] == ["007", "007"]
    assert {row["source"] for row in rows} <= set(ids)
    assert read_back(tmp_path / "out").num_nodes == 12


def test_nothing_is_overwritten(tmp_path, capsys):
    (tmp_path / "flips.csv").write_text("mine")
    assert attack(tmp_path, *SMALL, "--data.attack=DICE") == 2
    assert "never overwritten" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "data.attack is null"),
        (["--data.attack=Mettack", "--data.attack.rate=20"], "between 0 and 1"),
        (["--data.attack=Random", "--data.attack.num_flips=100000"], "cannot make"),
        (["--data.attack=NettackDirect", "--data.attack.targets=[400]"], "node 400 is not in the graph"),
    ],
)
def test_a_refusal_leaves_no_file(tmp_path, capsys, arguments, message):
    assert attack(tmp_path, *SMALL, *arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
