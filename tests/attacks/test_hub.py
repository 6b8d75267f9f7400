"""Nettack with a budget that is spent several flips to a scoring."""

import torch

from benchmarks.hub import attack, graph_with_hub
from lit_guard.attacks import NettackInfluence
from lit_guard.attacks.targeted import nettack


def test_several_flips_to_a_scoring_keep_the_rules_and_nearly_the_harm(monkeypatch):
    graph, target = graph_with_hub(300)
    budget, _, exact = attack(graph, target)
    monkeypatch.setattr(nettack, "MAX_SCORINGS", 20)
    spent, _, margin = attack(graph, target)
    assert spent == budget > 60
    assert abs(margin - exact) < 0.1 * abs(exact)
    pairs = NettackInfluence().flips(graph, target, 0).pairs
    assert len(graph.pair_keys(pairs.sort(0).values).unique()) == budget
    assert (pairs != target).all()
    assert torch.isin(graph.edge_index[0], graph.flipped(pairs).edge_index[0]).all()
