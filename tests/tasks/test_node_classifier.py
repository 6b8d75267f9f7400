"""NodeClassifier in a Trainer of one's own."""

from pathlib import Path

import pytest
import torch
from lightning import Trainer

import lit_guard
from datamodules import Synthetic
from lit_guard import LitGuardError, NodeClassifier
from lit_guard.attacks import DICE
from lit_guard.backbones import GAT
from lit_guard.defenses import SVD, EdgeFree, GNNGuard, Jaccard, RobustGCN
from lit_guard.experiment.trainers import quiet_lightning

RELEASED = Path(__file__).parents[1] / "release" / "825f06b" / "files" / "checkpoints"


def small(**options):
    return Synthetic(nodes=90, features=40, classes=3, **options)


def trainer_of(**options):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    return Trainer(max_epochs=3, accelerator="cpu", **quiet | options)


@pytest.fixture(autouse=True)
def quiet():
    with quiet_lightning():
        yield


@pytest.mark.parametrize(
    "defense", [None, GNNGuard(floor=0.3), SVD(rank=4), RobustGCN(), EdgeFree()], ids=type
)
def test_a_checkpoint_of_ones_own_trainer_loads_and_predicts(defense, tmp_path):
    model, data, trainer = (
        NodeClassifier(defense=defense, hidden_channels=6),
        small(attack=DICE()),
        trainer_of(),
    )
    trainer.fit(model, data)
    trainer.save_checkpoint(path := tmp_path / "own.ckpt")
    (wanted,) = trainer.predict(model, data)

    loaded = NodeClassifier.load_from_checkpoint(path)
    assert (type(loaded.defense), vars(loaded.defense)) == (type(model.defense), vars(model.defense))
    if model.learns:
        torch.testing.assert_close(loaded.state_dict(), model.state_dict())
    torch.testing.assert_close(trainer_of().predict(loaded, small(attack=DICE())), [wanted])
    again = NodeClassifier.load_from_checkpoint(path).eval()
    torch.testing.assert_close(again.evaluate(data.known_graph).softmax(1), wanted)
    assert lit_guard.predict(path)["confidence"].tolist() == pytest.approx(wanted.amax(1).tolist(), abs=1e-5)


def test_a_checkpoint_of_ours_loads_from_any_release(tmp_path):
    ours = lit_guard.train(data=small(attack=DICE()), backbone="GIN", runs=1, max_epochs=3, out=tmp_path)
    for path in (ours.checkpoint, RELEASED / "GIN.ckpt"):
        (probabilities,) = trainer_of().predict(
            NodeClassifier.load_from_checkpoint(path), small(attack=DICE())
        )
        assert probabilities.amax(1).tolist() == pytest.approx(
            lit_guard.predict(path)["confidence"].tolist(), abs=1e-5
        )
    with pytest.raises(LitGuardError, match="trained on 40 features"):
        trainer_of().test(NodeClassifier.load_from_checkpoint(ours.checkpoint), Synthetic(90, None, 50, 3))


def test_a_model_that_came_built_trains_and_is_asked_for_when_loading(tmp_path):
    backbone, trainer = GAT(40, 16, 2, 3), trainer_of()
    before = [parameter.clone() for parameter in backbone.parameters()]
    trainer.fit(NodeClassifier(backbone=backbone), small())
    assert not any(map(torch.equal, before, backbone.parameters()))
    trainer.save_checkpoint(path := tmp_path / "own.ckpt")
    with pytest.raises(LitGuardError, match="as backbone="):
        NodeClassifier.load_from_checkpoint(path)
    NodeClassifier.load_from_checkpoint(path, backbone=(fresh := GAT(40, 16, 2, 3)))
    torch.testing.assert_close(fresh.state_dict(), backbone.state_dict())


def test_a_changed_setting_acts_on_its_own_module_alone_and_at_once():
    NodeClassifier().defense.floor = 0
    assert NodeClassifier().defense.floor == 0.1
    graph, model = small().known_graph, NodeClassifier(defense=Jaccard())
    model.build(graph)
    before = model.eval().evaluate(graph)
    model.defense.threshold = 0.3
    torch.testing.assert_close(model.evaluate(graph), model(Jaccard(0.3).prepare(graph)).detach())
    assert not torch.equal(model.evaluate(graph), before)
