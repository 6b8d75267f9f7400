"""Direct steps against Lightning's own: the same weights, history and counts."""

import pytest
import torch

import lit_guard
from lit_guard.callbacks import direct_steps
from tests.tasks.molecules import rings_and_stars

GRAPH = {"data": "Synthetic", "nodes": 90, "features": 40, "classes": 3}


def train(monkeypatch, **options):
    """Return the checkpoint, and how many steps were direct."""
    steps, advance = [], direct_steps._advance
    with monkeypatch.context() as patch:
        patch.setattr(direct_steps, "_advance", lambda *given: steps.append(advance(*given)))
        result = lit_guard.train(runs=1, min_epochs=4, max_epochs=4, **options)
    return result.checkpoints[0], len(steps)


@pytest.mark.parametrize(
    "options",
    [
        GRAPH,
        GRAPH
        | {"backbone": "GraphSAINT", "lr_scheduler": "CosineAnnealingLR", "model.lr_scheduler.T_max": 4},
        GRAPH | {"sampler": "NeighborSampler", "model.sampler.batch_size": 4, "trainer.max_steps": 5},
        GRAPH | {"optimizer": "LBFGS"},
        GRAPH | {"model": "LinkPredictor"},
        {"data": rings_and_stars(), "model": "GraphClassifier", "folds": 3},
    ],
    ids=["whole", "subgraphs", "neighbours", "closure", "links", "graphs"],
)
def test_a_run_is_the_one_that_lightning_makes(options, monkeypatch):
    direct, steps = train(monkeypatch, **options)
    assert steps >= direct["global_step"] >= 4
    monkeypatch.setattr(direct_steps, "_COMPARED_VERSION", "none")
    usual, steps = train(monkeypatch, **options)
    assert steps == 0
    torch.testing.assert_close(*(its["best_epoch"]["latest"] for its in (direct, usual)), atol=0, rtol=0)
    assert direct["lit_guard"]["history"] == usual["lit_guard"]["history"]
    assert direct["loops"] == usual["loops"]


class Logging(lit_guard.NodeClassifier):
    pass


@pytest.mark.parametrize(
    "options",
    [
        {"model": Logging},
        {"trainer.precision": "bf16-mixed"},
        {"trainer.gradient_clip_val": 0.1},
        {"trainer.accumulate_grad_batches": 2},
        {"trainer.max_time": "00:01:00:00"},
    ],
)
def test_what_acts_within_a_step_keeps_lightnings_own(options, monkeypatch):
    assert train(monkeypatch, **GRAPH, **options)[1] == 0
