"""SoftMedian, GRAND and RUNG against their equations on dense matrices, and under the adaptive attack."""

import copy
import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from datamodules import Synthetic
from lit_guard import NodeClassifier
from lit_guard.attacks import AdaptivePRBCD, Random
from lit_guard.attacks.adaptive import attacker, knowledge
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.backbones import GCN
from lit_guard.data.graph import Batch
from lit_guard.data.sampling import RandomWalkSampler
from lit_guard.defenses import GRAND, RUNG, SoftMedian, diffusion, grand, medians, rung, soft_median
from lit_guard.defenses.own_model import Adjacency
from lit_guard.defenses.recipe import Recipe
from lit_guard.errors import LitGuardError
from lit_guard.sparse import distances

SIZE = 60
DEFENSES = [SoftMedian(neighbours=11), GRAND(order=4, samples=2), RUNG(gamma=1, steps=4)]
each_defense = pytest.mark.parametrize("defense", DEFENSES, ids=lambda defense: type(defense).__name__)


@pytest.fixture(scope="module")
def graph():
    """Directed and weighted, with edge features and a node that has no edge."""
    plain, generator = Synthetic(nodes=SIZE, edges=150, features=200, classes=3).clean(), torch.Generator()
    drawn = torch.rand(2, plain.edge_index.size(1), generator=generator.manual_seed(0))
    kept = (drawn[0] < 0.8) & (plain.edge_index != 0).all(0)
    weight = drawn[1, kept] + 0.5
    return replace(plain.with_edges(kept), edge_weight=weight, edge_attr=weight[:, None], directed=True)


def model_of(defense, graph, layers=2):
    with fork_seed(0):
        model = defense.wrap(GCN(graph.x.size(1), 8, layers, 3, dropout=0.0), graph)
        for parameter in model.parameters():
            torch.nn.init.normal_(parameter, std=0.4)
    return model.double().eval()


def adjacency(graph):
    matrix = torch.eye(graph.num_nodes, dtype=torch.double)
    return matrix.index_put(tuple(graph.edge_index.flip(0)), graph.edge_weight.double())


def normalised(matrix):
    return matrix / (matrix.sum(1)[:, None] * matrix.sum(1)).sqrt()


def perceptron(model, h):
    for layer, (weight, bias) in enumerate(zip(model.weights, model.biases, strict=True)):
        h = (h.relu() if layer else h) @ weight + bias
    return h


def dense_rung(model, x, a):
    start, degree, anchoring = perceptron(model, x), a.sum(1, keepdim=True), 1 / 0.9 - 1
    f, let_go = start, []
    for _ in range(4):
        y = ((f / degree.sqrt())[:, None] - f / degree.sqrt()).square().sum(2)
        y = (y + rung.LEAST_DISTANCE**2).sqrt()
        w = (1 / (2 * y) - 1 / 2).clamp_min(0) * (1 - torch.eye(SIZE))
        let_go.append(((w == 0) & (a > 0)).sum() > SIZE)
        f = ((w * normalised(a)) @ f + anchoring * start) / (
            (w * a).sum(1, keepdim=True) / degree + anchoring
        )
    assert any(let_go), "the threshold was never reached"
    return f


def dense_grand(model, x, a):
    return perceptron(model, sum(normalised(a).matrix_power(k) for k in range(5)) / 5 @ x)


def dense_median(a, h):
    values, order = h.sort(0)
    reached = a[:, order].cumsum(1) >= a.sum(1)[:, None, None] / 2
    return values.gather(0, reached.byte().argmax(1))


def dense_soft_median(model, x, a):
    h = x
    for layer, (weight, bias) in enumerate(zip(model.weights, model.biases, strict=True)):
        h = (h.relu() if layer else h) @ weight
        c = ((dense_median(a, h)[:, None] - h).square().sum(2) + soft_median.LEAST_DISTANCE**2).sqrt()
        s = (-c / (0.5 * math.sqrt(h.size(1)))).softmax(1) * a
        h = s / s.sum(1, keepdim=True) @ h + bias
    return h


DENSE = {RUNG: dense_rung, GRAND: dense_grand, SoftMedian: dense_soft_median}


@each_defense
@pytest.mark.parametrize(("layers", "moves_features"), [(1, False), (2, True), (3, False)])
def test_logits_and_gradients_are_those_of_the_dense_equations(
    defense, layers, moves_features, graph, monkeypatch
):
    monkeypatch.setattr(medians, "_BLOCK_ENTRIES", 1000)
    monkeypatch.setattr(distances, "_BLOCK_ENTRIES", 500)
    graph = defense.prepare(graph)
    model, x = model_of(defense, graph, layers), graph.x.double().requires_grad_(moves_features)
    graph = replace(graph, edge_weight=graph.edge_weight.double().requires_grad_())
    ours, dense = (
        model(x, graph.edge_index, graph.edge_weight),
        DENSE[type(defense)](model, x, adjacency(graph)),
    )
    torch.testing.assert_close(ours, dense)
    inputs = [graph.edge_weight, *model.parameters(), *[x] * moves_features]
    torch.testing.assert_close(*(torch.autograd.grad(its.sin().sum(), inputs) for its in (ours, dense)))


def test_grand_drops_whole_nodes_and_pulls_the_draws_to_their_sharpened_mean(graph, monkeypatch):
    masks, real = [], grand.dropout
    monkeypatch.setattr(grand, "dropout", lambda *given: masks.append(real(*given)) or masks[-1])
    model, x = model_of(GRAND(4, 0.75, 3, consistency=0.7, temperature=0.25), graph).train(), graph.x.double()
    with fork_seed(0):
        logits, penalty = model(x, graph.edge_index, graph.edge_weight.double()), model.penalty()
    assert set(masks[0].unique().tolist()) == {0, 4}
    draws = torch.stack([dense_grand(model, x * mask, adjacency(graph)) for mask in masks[0].unbind(1)])
    power = draws.softmax(2).mean(0).detach() ** 4
    expected = 0.7 * (draws.softmax(2) - power / power.sum(1, keepdim=True)).square().sum() / (3 * SIZE)
    torch.testing.assert_close((logits, penalty), (draws[0], expected))
    torch.testing.assert_close(*(torch.autograd.grad(its, model.weights[0]) for its in (penalty, expected)))


@pytest.mark.parametrize(("way", "error"), [("iterated", 0.01), ("pushed", 0.02)])
@pytest.mark.parametrize("neighbours", [5, 100])
def test_the_diffusion_keeps_the_largest_entries_of_the_inverse(way, error, neighbours, graph, monkeypatch):
    monkeypatch.setattr(diffusion, "_ITERATED_BLOCK", 25)
    monkeypatch.setattr(diffusion, "_PUSHED_ENTRIES", 25 * SIZE)
    monkeypatch.setattr(diffusion, "MAX_ITERATED", math.inf if way == "iterated" else 0)
    exact = torch.linalg.inv(torch.eye(SIZE) - 0.85 * normalised(adjacency(graph)))
    exact = (exact / exact.diagonal()[:, None]).fill_diagonal_(0)
    ours = adjacency(SoftMedian(neighbours=neighbours).prepare(graph)).fill_diagonal_(0)
    kept, error = ours > 0, error * (4 if way == "pushed" and neighbours == 5 else 1)
    assert kept.sum(1).max() <= neighbours
    assert (ours - exact)[kept].abs().max() < error
    assert (ours.sort().values - exact.sort().values)[:, -neighbours:].abs().max() < error


@settings(max_examples=25, deadline=None, derandomize=True)
@given(size=st.integers(1, 20), edges=st.integers(0, 120), seed=st.integers(0, 99))
def test_medians_with_ties_duplicates_loops_and_either_sign(size, edges, seed):
    with fork_seed(seed):
        pairs, weight = torch.randint(size, (2, edges)), torch.rand(edges)
        first, second = torch.randint(-3, 4, (size, 3)) / 7, torch.randn(size, 3)
    a = torch.zeros(size, size).index_put(tuple(pairs.flip(0)), weight, accumulate=True).fill_diagonal_(1)
    table = medians.Medians(Adjacency.of(pairs, weight, size))
    for h in (first, first, second):
        torch.testing.assert_close(table.of(h), dense_median(a, h))


def new_pairs(graph, count):
    with fork_seed(0):
        pairs = torch.randint(graph.num_nodes, (2, count)).unique(dim=1)
    return pairs[:, (pairs[0] != pairs[1]) & ~graph.has_edges(pairs)]


def relaxed_with(defense, model, graph, pairs):
    """The logits as a function of the weights of new edges."""
    prepared = defense.prepare(graph)
    relaxed = defense.relaxed(model, graph, replace(prepared, x=prepared.x.double()))
    edges = torch.cat([graph.edge_index, pairs], dim=1)
    return lambda added: relaxed(edges, torch.cat([graph.edge_weight, added]), torch.ones(edges.size(1)))


@each_defense
def test_a_new_edge_of_tiny_weight_gets_the_gradient_of_finite_differences(defense, graph):
    pairs = new_pairs(graph, 8)
    logits = relaxed_with(defense, model_of(defense, graph), graph, pairs)
    tiny = torch.full((pairs.size(1),), 1e-6, dtype=torch.double, requires_grad=True)
    (gradient,) = torch.autograd.grad(logits(tiny).sin().sum(), tiny)
    steps = 1e-7 * torch.eye(len(tiny))
    with torch.no_grad():
        slopes = [(logits(tiny + step).sin() - logits(tiny - step).sin()).sum() / 2e-7 for step in steps]
    torch.testing.assert_close(gradient, torch.stack(slopes), rtol=1e-3, atol=1e-5)
    assert gradient.abs().min() > 1e-4


@each_defense
def test_the_gradient_foretells_what_whole_edges_do_to_the_real_model(defense, graph):
    model, pairs = model_of(defense, graph), new_pairs(graph, 30)
    logits = relaxed_with(defense, model, graph, pairs)

    def real(its):
        its = defense.prepare(its)
        return model(its.x.double(), its.edge_index, its.edge_weight).detach()

    none = torch.zeros(pairs.size(1), dtype=torch.double, requires_grad=True)
    (gradient,) = torch.autograd.grad(logits(none)[:, 0].sum(), none)
    effects = torch.stack([real(graph.flipped(pair[:, None]))[:, 0].sum() for pair in pairs.t()])
    assert torch.corrcoef(torch.stack([gradient, effects]))[0, 1] > 0.6
    torch.testing.assert_close(logits(none + 1), real(graph.flipped(pairs)), atol=1e-4, rtol=1e-4)


@each_defense
def test_the_adaptive_attack_hurts_more_than_random_edges(defense, monkeypatch):
    monkeypatch.setattr(attacker, "Recipe", short := partial(Recipe, max_epochs=25))
    monkeypatch.setattr(type(defense), "model_defaults", {})  # they are for larger graphs
    clean = Synthetic(nodes=200, edges=500, features=120, classes=3).clean()
    known = clean.with_labels_of(clean.train_mask)

    def accuracy(attack):
        with fork_seed(1):
            probabilities = knowledge.TrainedVictim(
                short(defense), known.flipped(attack.flips(known, 0).pairs)
            ).probabilities
        return float((probabilities.argmax(1) == clean.y)[clean.test_mask].float().mean())

    adaptive = AdaptivePRBCD(defense, rate=0.25, attempts=1, epochs=10, block_size=2000, step=0.3)
    assert accuracy(adaptive) < accuracy(Random(rate=0.25)) - 0.05


@each_defense
def test_sampled_training_in_half_precision_gives_weights_for_another_graph(defense, graph):
    module = NodeClassifier(defense=defense, sampler=RandomWalkSampler(roots=30, coverage=2), chunk_edges=50)
    module.build(graph)
    with torch.inference_mode():
        module.eval().evaluate(graph)
    with torch.autocast("cpu", torch.bfloat16):
        module.train().training_step(
            Batch(graph, graph.train_mask.nonzero()[:, 0], graph.y[graph.train_mask])
        ).backward()
    assert all(its.grad.isfinite().all() and its.grad.any() for its in module.parameters())
    other = Synthetic(nodes=40, features=200, classes=3).known_graph
    twin = NodeClassifier(defense=defense)
    twin.build(other)
    twin.load_state_dict(copy.deepcopy(module).state_dict())
    for its in (other, other.with_edges(other.edge_index[0] < 0)):
        torch.testing.assert_close(twin.eval().evaluate(its), module.eval().evaluate(its))


@each_defense
@pytest.mark.parametrize(
    "options", [{"backbone": "GAT"}, {"backbone": "JKNet"}, {"backbone_args": {"norm": "batch_norm"}}]
)
def test_a_backbone_that_would_be_ignored_is_refused(defense, options, graph):
    with pytest.raises(LitGuardError, match=f"{type(defense).__name__} takes"):
        NodeClassifier(defense=defense, **options).build(graph)
