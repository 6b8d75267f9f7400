"""The sparse attacks beside dense, literal versions, on weighted and directed graphs too."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array
from torch.nn.functional import cross_entropy
from torch_geometric.nn import GCNConv

from lit_guard.attacks.common.adjacency import entry_rows
from lit_guard.attacks.common.constraints import DegreeTest, RememberedRestriction
from lit_guard.attacks.common.surrogate import Surrogate
from lit_guard.attacks.structure import meta_gradient
from lit_guard.attacks.structure.flip_search import FlipSearch
from lit_guard.attacks.structure.meta_gradient import MetaGradient, Objective
from lit_guard.attacks.targeted.target_margins import TargetMargins

seeds = st.integers(0, 10**6)


def random_adjacency(random, size, directed, density=0.15):
    """A weighted A + I, in which node 0 has no edge."""
    edges = (random.random((size, size)) < density) * random.uniform(0.2, 3, (size, size))
    edges = edges if directed else np.triu(edges) + np.triu(edges).T
    edges[0] = edges[:, 0] = 0
    np.fill_diagonal(edges, 1)
    return edges


def two_hop_matrix(adjacency):
    scale = adjacency.sum(1) ** -0.5
    norm = scale[:, None] * adjacency * scale
    return norm @ norm


def random_problem(seed, directed, num_features, size=40):
    random = np.random.default_rng(seed)
    adjacency = random_adjacency(random, size, directed, density=4 / size)
    x = random.normal(size=(size, num_features))
    order = random.permutation(size)
    train, scored = np.sort(order[:18]), np.sort(order[18:-3])
    x /= np.linalg.norm((two_hop_matrix(adjacency) @ x)[train], 2) / math.sqrt(len(train))
    features = csr_array(x) if seed % 2 else x
    weights = random.uniform(-0.25, 0.25, (num_features, 16)), random.uniform(-0.5, 0.5, (16, 3))
    return adjacency, x, Objective(features, random.integers(3, size=size), train, scored, directed), weights


@settings(max_examples=12)
@given(seeds, st.booleans(), st.sampled_from([4, 30]))
def test_meta_gradient_is_autograds_through_training(seed, directed, num_features):
    adjacency, x, objective, initial = random_problem(seed, directed, num_features)
    dense, labels = torch.tensor(adjacency, requires_grad=True), torch.tensor(objective.labels)
    inputs = two_hop_matrix(dense) @ torch.tensor(x)

    def loss(weights, nodes):
        return cross_entropy(inputs[nodes] @ weights[0] @ weights[1], labels[nodes])

    weights, velocities = [torch.tensor(weight, requires_grad=True) for weight in initial], [0, 0]
    for _ in range(100):
        gradients = torch.autograd.grad(loss(weights, objective.train), weights, create_graph=True)
        velocities = [
            0.9 * velocity + gradient for velocity, gradient in zip(velocities, gradients, strict=True)
        ]
        weights = [weight - 0.1 * velocity for weight, velocity in zip(weights, velocities, strict=True)]
    expected = torch.autograd.grad(loss(weights, objective.scored), dense)[0].numpy()
    expected = expected if directed else expected + expected.T

    sparse = csr_array(adjacency)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(meta_gradient, "BLOCK_ENTRIES", 1)  # Several blocks of training nodes.
        ours = MetaGradient(objective, sparse, *initial)
    tolerance = 1e-8 * np.abs(expected).max()
    assert np.abs(np.vstack([ours.rows(np.array([node])) for node in range(40)]) - expected).max() < tolerance
    assert np.abs(ours.at_entries - expected[entry_rows(sparse), sparse.indices]).max() < tolerance
    bounds = ours.upper_bound[:, None] if directed else np.maximum.outer(ours.upper_bound, ours.upper_bound)
    assert (expected <= bounds + tolerance).all()


def likelihood_ratio(clean, poisoned):
    def log_likelihood(degrees):
        degrees = degrees[degrees >= 2]
        alpha = 1 + len(degrees) / np.log(degrees / 1.5).sum()
        return (np.log(alpha) + alpha * np.log(2) - (alpha + 1) * np.log(degrees)).sum()

    return 2 * (
        log_likelihood(clean) + log_likelihood(poisoned) - log_likelihood(np.hstack([clean, poisoned]))
    )


def after_flip(adjacency, row, column, directed):
    flipped = adjacency.copy()
    flipped[row, column] = adjacency[row, column] == 0
    if not directed:
        flipped[column, row] = flipped[row, column]
    return flipped


def degrees_of(adjacency):
    return (adjacency > 0).sum(1) - 1


@settings(max_examples=12)
@given(seeds, st.booleans(), st.booleans(), st.booleans())
def test_the_search_finds_the_best_legal_flip(seed, directed, constrained, restricted):
    clean, _, objective, initial = random_problem(seed, directed, 8, size=120)
    mask = torch.arange(120)[:, None] % 7 == torch.arange(120) % 7
    allowed = RememberedRestriction(lambda rows: mask[rows], 120) if restricted else None
    search = FlipSearch(csr_array(clean), directed, constrained, allowed)
    for _ in range(6):
        gradient, now = MetaGradient(objective, search.adjacency, *initial), search.adjacency.toarray()
        scores = gradient.rows(np.arange(120)) * np.where(now > 0, -now, 1)
        touching = degrees_of(now) + directed * degrees_of(now.T)
        legal = (now == clean) & ~np.eye(120, dtype=bool)
        legal &= np.where(now > 0, np.minimum.outer(touching, touching) > 1, mask | (not restricted))
        ranked = np.argwhere(legal)[np.argsort(-scores[legal])]
        graphs = (after_flip(now, row, column, directed) for row, column in ranked)
        best = next(
            graph
            for graph in graphs
            if not constrained or likelihood_ratio(degrees_of(clean), degrees_of(graph)) < 0.004
        )
        assert search.step(gradient, 1) == 1
        assert np.array_equal(search.adjacency.toarray(), best)


@given(seeds, st.booleans(), st.booleans())
def test_nettacks_margins_are_those_of_the_flipped_graphs(seed, directed, direct):
    random = np.random.default_rng(seed)
    adjacency, values = random_adjacency(random, 15, directed, density=0.3), random.normal(size=(15, 3))
    target = int(random.integers(15))
    attacker = target if direct else int(adjacency[target].argmax())
    ours = TargetMargins(csr_array(adjacency), values, target, 1, directed).after_flips(attacker)
    for other in set(range(15)) - {target, attacker}:
        logits = two_hop_matrix(after_flip(adjacency, attacker, other, directed))[target] @ values
        assert ours[other] == pytest.approx(logits[1] - max(logits[0], logits[2]))


def test_the_degree_test_passes_some_flips_and_not_others():
    degrees = np.random.default_rng(0).zipf(2, 60)
    ours = DegreeTest(degrees, directed=False).passes_adding_to(np.arange(10))[:, 10:]
    bump = np.eye(60, dtype=int)
    ratios = [
        [likelihood_ratio(degrees, degrees + bump[i] + bump[j]) for j in range(10, 60)] for i in range(10)
    ]
    assert np.array_equal(ours, np.array(ratios) < 0.004)
    assert 0 < ours.mean() < 1


def test_the_surrogate_is_pygs_gcn():
    adjacency = torch.tensor(random_adjacency(np.random.default_rng(0), 20, directed=True)).fill_diagonal_(0)
    target, source = adjacency.nonzero().T
    edges, weight, x = torch.stack([source, target]), adjacency[target, source].float(), torch.randn(20, 5)
    ours, first, second = Surrogate(5, 3, linear=False).eval(), GCNConv(5, 16), GCNConv(16, 3)
    first.lin.weight.data, second.lin.weight.data = ours.first.T, ours.second.T
    torch.testing.assert_close(ours(x, edges, weight), second(first(x, edges, weight).relu(), edges, weight))
