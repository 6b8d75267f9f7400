"""A graph is prepared once, however many runs follow."""

import lit_guard
from datamodules import Synthetic
from lit_guard.attacks import NettackDirect
from lit_guard.defenses import Jaccard, RepairGuard
from lit_guard.defenses.preparing import PreparationCache, prepare_once


def test_a_sweeps_backbones_share_what_a_defense_prepared(monkeypatch):
    monkeypatch.setattr(PreparationCache, "QUICK_SECONDS", 0)

    def graph(seed=0):
        return Synthetic(nodes=120, seed=seed).known_graph

    with PreparationCache().in_use():
        first = prepare_once(RepairGuard(), graph())
        again, other_graph = prepare_once(RepairGuard(), graph()), prepare_once(RepairGuard(), graph(1))
        strict, lax = (prepare_once(Jaccard(threshold), graph()) for threshold in (0.2, 0.01))
    assert again.edge_index is first.edge_index is not other_graph.edge_index
    assert again.fingerprint() == prepare_once(RepairGuard(), graph()).fingerprint()
    assert strict.num_edges < lax.num_edges


def test_a_datamodule_under_a_targeted_attack_trains_as_it_is_given():
    data = Synthetic(nodes=120, attack=NettackDirect(num_targets=2))
    assert len(lit_guard.train(data=data, runs=1, min_epochs=0, max_epochs=3)["targets"]) == 2
