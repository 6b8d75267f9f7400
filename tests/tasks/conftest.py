import pytest


@pytest.fixture
def brief_attacks(monkeypatch):
    """Every attack of `evaluate` still runs, with fewer steps."""
    monkeypatch.setattr("lit_guard.evaluation.suite.STEPS", 8)
    monkeypatch.setattr("lit_guard.attacks.evasion.ascent.MIN_BLOCK", 1500)
    monkeypatch.setattr("lit_guard.attacks.evasion.distillation._STEPS", 20)
    monkeypatch.setattr("lit_guard.attacks.evasion.distillation._PROBES", 3)
