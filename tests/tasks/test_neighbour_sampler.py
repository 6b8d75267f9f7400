"""Training with NeighborSampler."""

from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from lightning import Trainer
from pandas.testing import assert_frame_equal
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

import lit_guard
from datamodules import Synthetic
from lit_guard.cli import predict
from lit_guard.data.graph import Batch
from lit_guard.data.neighbour_loader import NeighbourLoader
from lit_guard.data.sampling import NeighborSampler

GRAPH = Synthetic(nodes=300).load("")
QUICK = {"data": "Synthetic", "nodes": 300, "runs": 1, "min_epochs": 0}


def seeds_served(count, epoch, rank, size):
    batch = Batch(GRAPH, torch.arange(count), GRAPH.y[:count])
    trainer = SimpleNamespace(current_epoch=epoch, global_rank=rank, world_size=size)
    parts = list(NeighbourLoader(NeighborSampler(batch_size=8), 2, batch, 0, trainer))
    assert all(part.labels.equal(GRAPH.y[part.draw.nodes[part.draw.seeds]]) for part in parts)
    return [part.draw.nodes[part.draw.seeds].tolist() for part in parts]


def test_the_ranks_share_out_each_epochs_nodes_in_as_many_steps():
    ranks = [seeds_served(50, 0, rank, 3) for rank in range(3)]
    assert [len(its) for its in ranks] == [3, 3, 3]
    assert sorted(node for its in ranks for step in its for node in step) == list(range(50))
    assert seeds_served(50, 1, 0, 3) != ranks[0]
    assert len(seeds_served(2, 0, 2, 3)[0]) == 1


def test_it_learns_and_workers_change_nothing():
    plain, with_workers = (
        lit_guard.train(sampler=NeighborSampler(3, 16, workers), max_epochs=8, **QUICK) for workers in (0, 2)
    )
    assert plain.metrics["test/accuracy"].mean > 0.4
    assert lit_guard.predict(plain).equals(lit_guard.predict(with_workers))


@pytest.mark.parametrize("defense", ["Jaccard", "RobustGCN", "AutoGuard"])
def test_it_trains_under_other_defenses(defense):
    result = lit_guard.train(sampler="NeighborSampler", defense=defense, max_epochs=30, **QUICK)
    assert result.metrics["test/accuracy"].mean > 0.35


def test_predicting_for_named_nodes_gives_their_rows_without_a_full_pass(tmp_path, monkeypatch):
    result = lit_guard.train(max_epochs=3, out=tmp_path / "run", **QUICK)
    expected = lit_guard.predict(result).iloc[[17, 4]].reset_index(drop=True)
    monkeypatch.setattr(lit_guard.NodeClassifier, "evaluate", lambda *_: pytest.fail("a full pass"))
    assert_frame_equal(lit_guard.predict(result, ids=[17, "4"]), expected, atol=1e-5)
    (tmp_path / "ids.txt").write_text("17\n4\n\n")
    predict.run([str(result.checkpoint), f"--ids=@{tmp_path}/ids.txt", f"--out={tmp_path}/out.csv"])
    assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), expected, atol=1e-5)
    with pytest.raises(lit_guard.LitGuardError, match="has no node '300', '04'"):
        lit_guard.predict(result, ids=[1, 300, "04"])


def test_what_it_cannot_do_is_refused():
    with pytest.raises(lit_guard.LitGuardError, match="lists 3 numbers, but the model has 2 layers"):
        lit_guard.train(sampler=NeighborSampler([5, 5, 5]), **QUICK)
    loader = DataLoader([Data(GRAPH.x, GRAPH.edge_index, y=GRAPH.y, train_mask=GRAPH.train_mask)])
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    with pytest.raises(lit_guard.LitGuardError, match="come from another loader"):
        trainer.fit(lit_guard.NodeClassifier(sampler=NeighborSampler()), loader)
