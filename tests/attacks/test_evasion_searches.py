"""The space of flips against a plain loop, the searches on a task of another kind, and Evolutionary in `train`."""

from collections import Counter
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lit_guard
from datamodules import Synthetic
from lit_guard.attacks import Evolutionary, WhiteBoxPRBCD
from lit_guard.attacks.common.flip_space import FlipSpace, orient
from lit_guard.attacks.evasion.ascent import Relaxation, ascend
from lit_guard.attacks.evasion.objectives import Objective
from lit_guard.attacks.evasion.problem import Problem
from lit_guard.attacks.evasion.proposals import Neighbourhoods
from lit_guard.attacks.evasion.search import evolve
from tests.evaluation.small import BRIEF, flipped_pairs, small_data

GRAPH = Synthetic(nodes=40, features=10, classes=2).clean()
GROUPS = torch.arange(40) // 10


def keeps_the_rules(space, pairs):
    pairs = pairs.T.tolist()
    return (
        len(set(map(frozenset, pairs))) == len(pairs)
        and all(
            u != v and GROUPS[u] == GROUPS[v] and (space.controlled[u] or space.controlled[v])
            for u, v in pairs
        )
        and not set(map(frozenset, pairs)) & set(map(frozenset, space.forbidden.T.tolist()))
        and all(n <= space.budgets[g] for g, n in Counter(int(GROUPS[u]) for u, _ in pairs).items())
        and all(
            n <= space.node_limits[node]
            for node, n in Counter(node for pair in pairs for node in pair).items()
        )
    )


def random_space(seed):
    torch.manual_seed(seed)
    limits, forbidden = torch.randint(3, (40,)), torch.randint(40, (2, 200))
    return FlipSpace(GRAPH, torch.randint(6, (4,)), GROUPS, torch.rand(40) < 0.7, limits, forbidden)


@given(st.integers(0, 10**6))
def test_a_selection_keeps_the_rules_and_leaves_out_nothing_that_fits(seed):
    space, pairs = random_space(seed), orient(GRAPH, torch.randint(40, (2, 120)))
    chosen = pairs[:, space.select(pairs)]
    assert keeps_the_rules(space, chosen)
    assert space.find_violation(chosen) is None
    for more in (torch.cat([chosen, pair[:, None]], dim=1) for pair in pairs.T[::4]):
        assert not keeps_the_rules(space, more)


@given(st.integers(0, 10**6))
def test_a_projection_keeps_each_budget_and_limit(seed):
    space, nodes = random_space(seed), torch.randint(40, (100,))
    pairs = torch.stack([space.draw_partners(nodes), nodes])
    amount = space.project(pairs, 2 * torch.randn(100), pairs[:, :0])
    assert 0 <= amount.min() <= amount.max() <= 1
    assert torch.equal(*GROUPS[pairs])
    assert (GROUPS[nodes].bincount(amount, 4) <= space.budgets + 1e-4).all()
    assert (pairs.flatten().bincount(amount.repeat(2), 40) <= space.node_limits + 1e-4).all()


class GroupsStayPositive(Objective):
    weights, incidence = torch.full((4,), 0.25), torch.stack([GROUPS, torch.arange(40)])

    def margins(self, scores):
        return scores


@pytest.mark.parametrize("way", ["gradient", "search"])
def test_the_searches_serve_predictions_for_whole_graphs(way):
    """Each graph's score falls by 1 with an edge between its two marked nodes, of 45 pairs."""
    graph = replace(GRAPH, edge_index=torch.empty(2, 0, dtype=torch.long))
    marked = (torch.arange(40) % 10 < 2).float()

    def scores(edges, weight, _=None):
        return 0.5 - torch.zeros(4).index_add(0, GROUPS[edges[0]], weight * marked[edges].prod(0) / 2)

    def predict(pairs):
        return scores(graph.flipped(pairs).edge_index, 1)

    torch.manual_seed(0)
    problem = Problem(FlipSpace(graph, torch.tensor([2, 2, 2, 0]), GROUPS), GroupsStayPositive(), predict)
    near = Neighbourhoods(graph)
    found = (
        evolve(problem, near, 800) if way == "search" else ascend(problem, Relaxation(scores, near), near, 12)
    )
    assert found.metric == 0.25
    assert problem.space.find_violation(found.pairs) is None


@pytest.mark.parametrize("time", ["evasion", "poisoning"])
def test_evolutionary_beats_random_flips_before_training_and_after(time):
    searched, blind = (
        lit_guard.train(data=small_data(), attack=attack, attack_time=time, defense=None, **BRIEF)
        for attack in (Evolutionary(queries=60), "Random")
    )
    assert searched["attack"]["flips"] == 120
    assert searched.metrics["test/accuracy"].mean < blind.metrics["test/accuracy"].mean - 0.08


@pytest.mark.parametrize(
    ("kind", "effort"), [(WhiteBoxPRBCD, {"epochs": 8}), (Evolutionary, {"queries": 20})]
)
def test_an_attack_keeps_to_one_class_and_to_each_degree(kind, effort):
    data, attack = small_data(), kind(rate=0.05, target_class=2, max_degree_share=0.5, **effort)
    pairs = flipped_pairs(data, lit_guard.poison(data, attack, attack_time="evasion", defense=None, **BRIEF))
    assert len(pairs) > 20
    assert all(2 in data.y[list(pair)] for pair in pairs)
    degrees = data.edge_index[0].bincount(minlength=300)
    assert all(
        count <= degrees[node] / 2 for node, count in Counter(n for pair in pairs for n in pair).items()
    )


def test_a_model_with_no_edges_keeps_its_clean_figure_under_edge_features():
    data = small_data().clone()
    data.edge_attr = data.edge_index.sum(0, keepdim=True).T.float()
    clean, attacked = (
        lit_guard.train(data=data, defense="EdgeFree", attack=attack, attack_time="evasion", **BRIEF)
        for attack in (None, "WhiteBoxPRBCD")
    )
    assert attacked.metrics["test/accuracy"] == clean.metrics["test/accuracy"]
    assert attacked.warnings == clean.warnings
