"""The benchmark's cases on a small graph in the place of Cora, each with a small budget of work."""

from lit_guard.benchmarking import suite


def shrink_suite(monkeypatch):
    small = {"data": "Synthetic", "data.nodes": 100, "data.features": 60, "trainer.max_epochs": 5}
    monkeypatch.setattr(suite, "BASE", suite.BASE | small)
    changes = {
        "mettack": {"attack": "DICE"},
        "adaptive": {"attack.attempts": 1, "attack.epochs": 5},
        "meta": {"attack.epochs": 3},
    }
    for name, change in changes.items():
        monkeypatch.setitem(suite.CASES, name, suite.Case(suite.CASES[name].data | change))
