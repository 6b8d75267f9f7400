import csv
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score

import lit_guard
from datamodules import GraphFiles, Synthetic
from lit_guard.attacks import DICE
from lit_guard.auditing.findings import audit
from lit_guard.cli import main

ODD_IDS = ["007", "<script>alert(1)</script>", "=1+1", "Zoë, Ł", 'say "hi"']


@pytest.fixture(scope="module")
def scenario():
    return Synthetic(nodes=300, features=200, attack=DICE(0.3)).scenario


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write(path, table):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(table)


def export(graph, folder, labels=True, features=True):
    """As a user's two tables. The first nodes to be suspected get awkward ids."""
    folder.mkdir()
    ids = [f"n{node}" for node in range(graph.num_nodes)]
    for node, name in zip(dict.fromkeys(audit(graph).pairs.T.flatten().tolist()), ODD_IDS, strict=False):
        ids[node] = name
    x = graph.x.tolist() if features else [[]] * graph.num_nodes
    header = ["id", *["label"] * labels, *(f"f{column}" for column in range(len(x[0])))]
    write(
        folder / "nodes.csv", [header, *([ids[n], *[int(graph.y[n])] * labels, *x[n]] for n in range(len(x)))]
    )
    edges = [[ids[u], ids[v], 0.1 + u / 7, v] for u, v in graph.edge_index.T.tolist() if u < v]
    write(folder / "edges.csv", [["source", "target", "weight", "year"], *edges])
    return folder


def run(folder, out, *more):
    return main(["audit", "--data=GraphFiles", f"--data.path={folder}", f"--out={out}", *more])


def test_the_files_agree_with_each_other_and_read_back(scenario, tmp_path):
    folder, out = export(scenario.graph, tmp_path / "graph"), tmp_path / "out"
    assert run(folder, out, "--data.edge_feature_columns=year", "--threshold=0.8") == 0
    ranked = rows(out / "edges.csv")
    assert list(ranked[0]) == ["source", "target", "suspicion"]
    suspicion = [float(row["suspicion"]) for row in ranked]
    assert suspicion == sorted(suspicion, reverse=True)
    assert 0 <= suspicion[-1] < 0.8 < suspicion[0] <= 1

    whole = GraphFiles(str(folder), edge_feature_columns=["year"], scale=False).clean()
    number = {name.replace("=", "'="): node for node, name in enumerate(whole.node_ids)}
    pairs = torch.tensor([[number[row["source"]], number[row["target"]]] for row in ranked]).T
    assert pairs.size(1) == whole.num_edges
    assert whole.flipped(pairs).num_edges == 0
    flagged = pairs[:, torch.tensor(suspicion) > 0.8]
    cleaned = GraphFiles(
        str(folder), str(out / "cleaned_edges.csv"), edge_feature_columns=["year"], scale=False
    )
    own = rows(folder / "edges.csv")
    assert list(rows(out / "cleaned_edges.csv")[0]) == list(own[0])
    assert cleaned.clean().fingerprint() == whole.flipped(flagged).fingerprint()

    nodes = rows(out / "affected_nodes.csv")
    totals = [float(row["total_suspicion"]) for row in nodes]
    surprises = [float(row["surprise"]) for row in nodes]
    assert surprises == sorted(surprises, reverse=True)
    its = [float(row["suspicion"]) for row in ranked if nodes[0]["id"] in (row["source"], row["target"])]
    assert totals[0] == pytest.approx(sum(its), abs=1e-3)
    assert [int(nodes[0]["edges"]), int(nodes[0]["flagged_edges"])] == [len(its), sum(s > 0.8 for s in its)]

    page = (out / "audit.html").read_text("utf-8")
    assert f"{flagged.size(1)} of {whole.num_edges} edges" in page
    assert "not proof" in page
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert "http" not in page.replace("http-equiv", "")


def test_the_reported_roc_area_is_that_of_the_file(tmp_path, capsys):
    assert main(["audit", "--data=Synthetic", "--data.attack=DICE", f"--out={tmp_path}"]) == 0
    ranked = rows(tmp_path / "edges.csv")
    pairs = torch.tensor([[int(row["source"]), int(row["target"])] for row in ranked]).T
    forged = Synthetic(attack=DICE()).scenario.forged(pairs)
    area = roc_auc_score(forged, [float(row["suspicion"]) for row in ranked])
    assert area > 0.8
    assert json.loads((tmp_path / "audit.json").read_text())["attack"]["roc_area"] == pytest.approx(area)
    assert f"ROC AUC {area:.3f}" in capsys.readouterr().out


def test_it_reads_no_label_but_those_for_training(scenario):
    graph = scenario.graph
    lying = replace(
        graph, y=graph.y.where(graph.train_mask, 0), val_mask=graph.test_mask, test_mask=graph.val_mask
    )
    assert torch.equal(audit(lying).suspicion, audit(graph).suspicion)
    assert not torch.equal(
        audit(replace(graph, y=(graph.y + torch.arange(300)) % 5)).columns, audit(graph).columns
    )


def test_a_split_without_labels_changes_nothing(scenario):
    graph = replace(scenario.graph, y=torch.full((300,), -1), class_names=())
    findings = audit(graph)
    assert torch.equal(findings.suspicion, audit(replace(graph, train_mask=~graph.train_mask)).suspicion)
    assert findings.roc_auc(scenario.forged(findings.pairs)) > 0.7


@pytest.mark.parametrize("features", [True, False])
def test_a_graph_needs_neither_labels_nor_features(scenario, tmp_path, features):
    folder = export(scenario.graph, tmp_path / "graph", labels=False, features=features)
    if not features:
        (folder / "nodes.csv").unlink()
    assert run(folder, tmp_path / "out") == 0
    summary = json.loads((tmp_path / "out" / "audit.json").read_text())
    assert (summary["edges"], summary["labels_used"]) == (scenario.graph.num_edges, 0)
    assert any("no features" in caution for caution in summary["cautions"]) != features


def test_a_directed_graph_lists_each_direction_that_it_has(scenario):
    graph = replace(scenario.graph.with_edges(torch.arange(0, 1200, 2)), directed=True)
    assert sorted(audit(graph).pairs.T.tolist()) == graph.edge_index.T.tolist()


def test_a_tiny_complete_graph_is_audited_with_a_caution(tmp_path, capsys):
    write(tmp_path / "nodes.csv", [["id", "label", "f"], *([n, "ab"[n % 2], n] for n in range(6))])
    write(tmp_path / "edges.csv", [["source", "target"], *([u, v] for v in range(6) for u in range(v))])
    assert run(tmp_path, tmp_path / "out") == 0
    assert len(rows(tmp_path / "out" / "cleaned_edges.csv")) == 15
    assert "scores are rough" in capsys.readouterr().err


def test_it_warns_of_a_heterophilous_graph(tmp_path):
    assert main(["audit", "--data=Houses", f"--out={tmp_path}"]) == 0
    assert "do not use the cleaned list unchecked" in (tmp_path / "audit.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--threshold=high", "must be a number"),
        ("--threshold=2", "between 0 and 1"),
        ("--task=x", "has only one"),
        ("--data.edges=0", "nothing to audit"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(tmp_path, capsys, option, cause):
    assert main(["audit", "--data=Synthetic", f"--out={tmp_path / 'out'}", option]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_it_never_overwrites_the_users_own_edges(scenario, tmp_path, capsys):
    folder = export(scenario.graph, tmp_path / "graph")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert run(folder, folder) == 2
    assert "never overwritten" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_top_or_a_share_can_be_asked_for(scenario):
    data = Synthetic(nodes=300, features=200, attack=DICE(0.3))
    top, share = lit_guard.audit(data, top=30), lit_guard.audit(data, share=0.05)
    assert top.flagged.equals(top.edges.head(30))
    assert share.flagged.equals(top.flagged)
    assert len(top.cleaned) == scenario.graph.num_edges - 30


def test_where_edges_are_like_random_pairs_none_is_flagged_and_the_users_rows_stay():
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame(rng.normal(size=(400, 5))).add_prefix("f").assign(id=range(400))
    edges = pd.DataFrame(rng.integers(400, size=(1500, 2)), columns=["sender", "receiver"]).assign(
        note="as, it was"
    )
    found = lit_guard.audit((nodes, edges))
    assert len(found.flagged) == 0
    assert "cannot tell this graph's edges from random pairs" in found.cautions[0]
    assert found.cleaned.equals(edges)
    asked = lit_guard.audit((nodes, edges), top=10)
    gone = edges.drop(asked.cleaned.index)[["sender", "receiver"]]
    assert set(map(frozenset, gone.to_numpy())) == set(map(frozenset, asked.flagged.iloc[:, :2].to_numpy()))


def test_a_clean_graph_with_many_flagged_edges_has_a_caution():
    assert lit_guard.audit("Synthetic").cautions
