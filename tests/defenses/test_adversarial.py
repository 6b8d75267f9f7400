"""The adversarial training baseline, and the baselines' own settings."""

import pytest

import lit_guard
from lit_guard.config.resolving import resolve

OPTIONS = {"data": "Synthetic", "nodes": 200, "features": 60, "classes": 3, "runs": 1}


def test_it_loses_less_under_evasion_than_the_plain_backbone():
    attack = {"attack": "WhiteBoxPRBCD", "attack_time": "evasion", "data.attack.epochs": 10}
    plain, trained = (
        lit_guard.train(defense=defense, max_epochs=40, **OPTIONS, **attack).metrics["test/accuracy"].mean
        for defense in (None, "AdversarialTraining")
    )
    assert trained > plain + 0.03


def test_a_backbone_without_edge_weights_is_refused():
    with pytest.raises(lit_guard.LitGuardError, match="needs a gradient in the edge weights"):
        lit_guard.train(defense="AdversarialTraining", backbone="MLP", max_epochs=1, **OPTIONS)


def test_a_baseline_has_its_authors_settings_unless_the_config_has_others():
    def settings(**config):
        model = resolve({f"model.{key}": value for key, value in config.items()})["model"]
        return model["hidden_channels"], model["lr"]

    assert settings(defense="RUNG") == (64, 0.05)
    assert settings(defense="RUNG", hidden_channels=16) == (16, 0.05)
    assert settings(defense="Jaccard") == (16, 0.01)


def test_a_report_sets_it_beside_the_others_all_the_same(tmp_path):
    config = {"data": "Synthetic", "data.nodes": 100, "runs": 1, "trainer.max_epochs": 2}
    report = lit_guard.sweep(config | {"grid": {"defenses": [None, "RUNG"]}}, out=tmp_path, workers=0).report
    assert [str(entry.protocol.backbone) for entry in report.entries] == ["GCN", "GCN"]
