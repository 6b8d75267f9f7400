"""The Python API: it takes what people hold, changes nothing of theirs, and agrees with the commands."""

import copy
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.nn import GraphSAGE

import lit_guard
from datamodules import Synthetic
from lit_guard import LitGuardError
from lit_guard.attacks import DICE, AdaptiveMettack, NettackDirect, Random
from lit_guard.defenses import Defense, GNNGuard, Jaccard

BRIEF = {"runs": 1, "max_epochs": 8, "min_epochs": 0}
GRAPH = Synthetic(nodes=120, features=60, classes=3).clean()


def pyg():
    masks = {name: getattr(GRAPH, name).clone() for name in ("train_mask", "val_mask", "test_mask")}
    return Data(x=GRAPH.x.clone(), edge_index=GRAPH.edge_index.clone(), y=GRAPH.y.clone(), **masks)


def frames():
    split = np.select([GRAPH.train_mask, GRAPH.val_mask], ["train", "val"], "test")
    nodes = (
        pd.DataFrame(GRAPH.x.numpy())
        .add_prefix("word")
        .assign(id=range(120), label=GRAPH.y.numpy(), split=split)
    )
    return nodes, pd.DataFrame(GRAPH.edge_index.T.numpy(), columns=["source", "target"])


def networkx():
    graph = nx.Graph()
    for node, split in enumerate(frames()[0]["split"]):
        graph.add_node(node, x=GRAPH.x[node].numpy(), label=int(GRAPH.y[node]), split=split)
    graph.add_edges_from(GRAPH.edge_index.T.tolist())
    return graph


def files(folder):
    for table, name in zip(frames(), ("nodes", "edges"), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def pairs(edge_index):
    return set(map(tuple, edge_index.T.tolist()))


def test_every_form_of_one_graph_gives_one_result(tmp_path):
    forms = [pyg(), networkx(), frames(), files(tmp_path), str(tmp_path), Synthetic(120, None, 60, 3)]
    results = [lit_guard.train(data=form, **BRIEF) for form in forms]
    assert len({result.metrics["test/loss"].mean for result in results}) == 1
    audits = [lit_guard.audit(form).edges for form in forms]
    audits.append(lit_guard.audit(nodes=forms[2][0], edges=forms[2][1]).edges)
    assert list(audits[0]) == ["source", "target", "suspicion"]
    assert all(audit.equals(audits[0]) for audit in audits)
    predictions = [*map(lit_guard.predict, results[:4]), lit_guard.predict(results[0], pyg())]
    assert list(predictions[0]) == ["id", "class", "confidence"]
    right = (predictions[0]["class"] == GRAPH.y.numpy())[GRAPH.test_mask.numpy()]
    assert right.mean() == pytest.approx(results[0].metrics["test/accuracy"].mean)
    assert all(table.equals(predictions[0]) for table in predictions)


def test_it_agrees_with_the_command_however_the_options_are_given(train, tmp_path):
    wanted = train("--model.defense=Jaccard", "--model.backbone=GAT")["metrics"]["test/loss"]["runs"]
    data = {"class_path": "Synthetic", "init_args": {"nodes": 200, "features": 200}}
    results = [
        lit_guard.train({"data": data}, attack=DICE(0.3), defense=Jaccard(), backbone="GAT", **BRIEF),
        lit_guard.train(
            ["demo.yaml", {"data": data, "data.attack": "DICE", "model": {"backbone": "GAT"}}],
            out=tmp_path / "named",
            **{"attack.rate": np.float64(0.3), "model.defense": Jaccard},
            **BRIEF,
        ),
    ]
    assert [result.metrics["test/loss"].runs for result in results] == [wanted] * 2
    assert results[0].config["model"] == results[1].config["model"]
    assert results[0].config["data"] == results[1].config["data"]
    assert lit_guard.report(tmp_path / "named").table["defense"].tolist() == ["Jaccard"]
    assert lit_guard.predict(results[1].checkpoint).equals(lit_guard.predict(results[0]))


def state_of_the_process():
    return (
        *(torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
        *(dict(os.environ), list(sys.path), torch.get_num_threads(), torch.is_grad_enabled()),
        *(torch.are_deterministic_algorithms_enabled(), signal.getsignal(signal.SIGTERM)),
    )


def test_no_call_changes_an_argument_or_the_process_or_writes_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("WANDB_MODE", "offline")
    data, module, model = pyg(), Synthetic(nodes=90), GraphSAGE(60, 8, 2, 3)
    config = {"model": {"defense": "GNNGuard"}, "trainer": {"deterministic": True}}
    kept, before = copy.deepcopy((config, model.state_dict())), state_of_the_process()
    with torch.no_grad():
        result = lit_guard.train(config, data, backbone=model, **BRIEF)
        shown = [result, lit_guard.audit(data), lit_guard.train(data=module, **BRIEF)]
        (
            lit_guard.predict(result),
            lit_guard.poison(data, DICE()),
            lit_guard.repair(data),
            lit_guard.audit(module),
        )
    assert state_of_the_process() == before
    assert not list(tmp_path.iterdir())
    assert config == kept[0]
    torch.testing.assert_close(model.state_dict(), kept[1])
    torch.testing.assert_close(data.to_dict(), pyg().to_dict())
    assert (module.needs_labels, module.trainer) == (True, None)
    assert all("<table" in its._repr_html_() for its in shown)


def test_poison_changes_just_the_flips_and_keeps_what_else_the_data_has():
    data = pyg()
    data.edge_index = torch.cat([data.edge_index, torch.tensor([[5], [5]])], dim=1)
    data.y, data.age, data.edge_time = data.y * 10, torch.arange(120), torch.arange(data.num_edges)
    poisoned = lit_guard.poison(data, DICE(rate=0.1))
    flips = pairs(poisoned.flips) | pairs(poisoned.flips.flip(0))
    assert len(flips) == 2 * 24
    assert pairs(poisoned.edge_index) == pairs(data.edge_index) ^ flips
    assert pairs(poisoned.edge_index[:, poisoned.edge_forged]) == flips - pairs(data.edge_index)
    assert torch.equal(poisoned.y, data.y)
    assert ("age" in poisoned, "edge_time" in poisoned) == (True, False)
    assert pairs(lit_guard.poison(frames(), DICE(rate=0.1)).flips) == pairs(poisoned.flips)


def test_poison_needs_no_label_for_random_flips_and_one_target_for_a_targeted_attack():
    assert (
        lit_guard.poison(Data(edge_index=GRAPH.edge_index, num_nodes=120), Random(num_flips=7)).flips.size(1)
        == 7
    )
    with pytest.raises(LitGuardError, match="Name one"):
        lit_guard.poison(pyg(), NettackDirect(num_targets=4))
    target = int(GRAPH.test_mask.nonzero()[0])
    assert (lit_guard.poison(pyg(), NettackDirect(targets=[target])).flips == target).any(0).all()


def test_repair_keeps_the_labels_and_reads_none_of_the_test_nodes():
    data, lying = pyg(), pyg()
    lying.y = lying.y.where(~lying.test_mask, 0)
    repaired, other = (lit_guard.repair(its, without=["backing_off"]) for its in (data, lying))
    assert torch.equal(repaired.y, data.y)
    assert torch.equal(repaired.train_mask, data.train_mask)
    assert repaired.pseudo_mask.any()
    assert torch.equal(repaired.pseudo_mask, repaired.pseudo_y >= 0)
    assert len(repaired.edge_weight) == repaired.num_edges != data.num_edges
    assert torch.equal(repaired.pseudo_y, other.pseudo_y)
    assert lit_guard.repair(Data(x=GRAPH.x, edge_index=GRAPH.edge_index)).y is None


def test_a_class_that_no_file_can_rebuild_trains_and_is_asked_for_by_predict(tmp_path):
    class Cut(Defense):
        def __init__(self, share=1.0):
            self.kept = share

        def prepare(self, graph):
            return graph.with_edges(graph.edge_index.amax(0) < self.kept * graph.num_nodes)

    result = lit_guard.train(data=pyg(), defense=Cut(0.5), out=tmp_path, **BRIEF)
    with pytest.raises(LitGuardError, match="Pass one like it, as defense="):
        lit_guard.predict(result.checkpoint, pyg())
    with pytest.raises(LitGuardError, match="as data="):
        lit_guard.predict(result.checkpoint, defense=Cut(0.5))
    assert lit_guard.predict(result.checkpoint, pyg(), defense=Cut(0.5)).equals(lit_guard.predict(result))
    assert not lit_guard.predict(result, defense=Cut()).equals(lit_guard.predict(result))


@pytest.mark.parametrize("way", ["--data.path={}", "--data.init_args.path={}", "--config={}/other.yaml"])
def test_a_new_graph_is_not_poisoned_by_the_attack_of_training(tmp_path, way):
    from lit_guard.cli import main

    result = lit_guard.train(data=files(tmp_path), attack=DICE(0.5), out=tmp_path / "run", **BRIEF)
    (tmp_path / "other.yaml").write_text(f"data: {{init_args: {{path: {tmp_path}}}}}")
    assert main(["predict", str(result.checkpoint), way.format(tmp_path), f"--out={tmp_path}/new.csv"]) == 0
    clean = lit_guard.predict(result.checkpoint, attack=None)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "new.csv"), clean)
    assert not lit_guard.predict(result.checkpoint).equals(clean)


def test_an_adaptive_attack_aims_at_a_defense_given_as_an_object():
    from lit_guard.config.layers import merge_arguments
    from lit_guard.config.resolving import build

    options = {"attack": AdaptiveMettack, "defense": GNNGuard(floor=0.3)}
    assert build(merge_arguments(None, "Synthetic", options)).data.attack.defense.floor == 0.3


def test_a_sweep_and_a_case_study_come_back_as_objects(tmp_path):
    grid = {"data.nodes": 90, "data": "Synthetic", "grid": {"defenses": [None, "Jaccard", "SVD"]}}
    done = lit_guard.sweep(grid, tmp_path, only={"defense": [None, "Jaccard"]}, **BRIEF)
    assert (done.cells["status"].tolist(), done.failures) == (["done"] * 2, {})
    assert done.report.table.equals(lit_guard.report(tmp_path).table)
    assert not (tmp_path / "report.html").exists()
    assert "<iframe" in done._repr_html_()
    study = lit_guard.explain(data=pyg(), attack=DICE(), node=int(GRAPH.test_mask.nonzero()[0]), **BRIEF)
    assert sum(study.chances["defended"].values()) == pytest.approx(1)
    assert study._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lit_guard.train(pyg()), "Give a graph as data="),
        (lambda: lit_guard.train(data="Synthetic", run=3), "Did you mean runs?"),
        (lambda: lit_guard.train(data="no/such/folder"), "no/such/folder"),
        (lambda: lit_guard.train(data=Synthetic(), attack=DICE()), "its settings are its own"),
        (lambda: lit_guard.train(data=pyg(), backbone=GraphSAGE(7, 8, 2, 3)), "in_channels=7"),
        (lambda: lit_guard.audit(pyg(), colour=1), "colour"),
        (lambda: lit_guard.audit(pyg(), top=3, share=0.1), "only one"),
        (lambda: lit_guard.poison(pyg()), "nothing is poisoned"),
        (lambda: lit_guard.sweep("quick.yaml", data=pyg(), dry_run=True), "cannot hold this Data"),
    ],
)
def test_a_wrong_call_says_what_to_do(call, message):
    with pytest.raises(LitGuardError, match=message):
        call()


@pytest.mark.slow
def test_a_data_is_audited_repaired_and_poisoned_without_lightning():
    script = """
import sys, lit_guard
from torch_geometric.datasets import KarateClub
from lit_guard.attacks import Mettack
data = KarateClub()[0]
data.x = data.x.cumsum(0)
del data.train_mask
assert len(lit_guard.audit(data).edges) == 78
lit_guard.repair(lit_guard.poison(data, Mettack(num_flips=2)))
assert not {"lightning", "pytorch_lightning", "wandb"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parent.parent)
