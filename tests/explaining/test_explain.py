import csv
import json

import pytest
from matplotlib.image import imread
from torch.nn import functional as F

from datamodules import Synthetic
from lit_guard.attacks import DICE
from lit_guard.cli import main
from tests.quick import QUICK

UNATTACKED = [option for option in QUICK if not option.startswith("--data.attack")]


def explain(out, *options):
    assert main(["explain", f"--out={out}", *options]) == 0
    assert imread(out / "explain.png").std() > 0
    return json.loads((out / "explain.json").read_text())


def sources(graph, node):
    return set(graph.edge_index[0, graph.edge_index[1] == node].tolist())


def test_the_study_shows_the_true_edges_and_the_predictions_of_train(train, tmp_path):
    study = explain(tmp_path, *QUICK)
    scenario, node = Synthetic(nodes=200, features=200, attack=DICE(0.3)).scenario, int(study["node"])
    before, after = sources(scenario.clean, node), sources(scenario.graph, node)
    assert before != after
    for edge, wanted in (("real", before & after), ("forged", after - before), ("removed", before - after)):
        assert {int(its["id"]) for its in study["neighbours"] if its["edge"] == edge} == wanted
    for neighbour in study["neighbours"]:
        cosine = F.cosine_similarity(scenario.graph.x[node], scenario.graph.x[int(neighbour["id"])], dim=0)
        if cosine < 0.1 or neighbour["edge"] == "removed":
            assert neighbour["coefficients"] == [0, 0]
    assert 0 < sum(neighbour["coefficients"][0] for neighbour in study["neighbours"]) < 1

    stages = {
        "clean": ["--model.defense=null", "--data.attack=null"],
        "attacked": ["--model.defense=null"],
        "defended": [],
    }
    for stage, options in stages.items():
        train(*options, out=tmp_path / stage)
        table = tmp_path / f"{stage}.csv"
        assert main(["predict", str(tmp_path / stage / "checkpoints/seed0.ckpt"), f"--out={table}"]) == 0
        row = list(csv.DictReader(table.read_text().splitlines()))[node]
        assert study["chances"][stage][row["class"]] == pytest.approx(float(row["confidence"]), abs=1e-5)


def test_a_named_node_is_attacked_itself_and_any_defense_is_shown(tmp_path):
    graph = Synthetic(nodes=200, features=200).clean()
    node = next(node for node in graph.test_mask.nonzero().view(-1).tolist() if len(sources(graph, node)) > 2)
    study = explain(
        tmp_path, *UNATTACKED, "--data.attack=NettackDirect", "--model.defense=Jaccard", f"--node={node}"
    )
    assert sum(its["edge"] != "real" for its in study["neighbours"]) == len(sources(graph, node))
    for neighbour in study["neighbours"]:
        shares_a_word = bool(graph.x[node] @ graph.x[int(neighbour["id"])] > 0)
        assert neighbour["coefficients"] == [float(shares_a_word and neighbour["edge"] != "removed")]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--node=nobody", "nobody is not in the graph"),
        ("--task=other", "there is no 'other'"),
        ("--data.attack=null", "without the attack"),
        ("--model.defense=null", "without the defense"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, capsys, option, message):
    assert main(["explain", *QUICK, f"--out={tmp_path}", option]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_an_earlier_picture_is_kept(tmp_path):
    (tmp_path / "explain.png").write_text("mine")
    assert main(["explain", *QUICK, f"--out={tmp_path}"]) == 2
    assert (tmp_path / "explain.png").read_text() == "mine"
