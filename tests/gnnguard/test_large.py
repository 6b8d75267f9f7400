"""Layer-wise passes, named nodes and neighbour samples, each against the ordinary pass over the whole graph."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from datamodules import Synthetic
from lit_guard import backbones, guard
from lit_guard.data.graph import Batch
from lit_guard.data.neighbourhoods import Neighbourhoods, draw_neighbourhoods, whole_of
from lit_guard.gnnguard import accelerate
from lit_guard.gnnguard.layerwise import evaluate_layerwise, evaluate_nodes
from lit_guard.sparse import adjacency
from lit_guard.sparse.chunks import Chunking

CPU = torch.device("cpu")
GRAPH = Synthetic(nodes=300, edges=900, features=12, dense=True).load("")
CROWDED = Synthetic(nodes=120, edges=1500, features=12, dense=True).load("")
OPTIONS = [None, {}, {"bare": True}, {"memory": False}, {"pruning": False}, {"weighting": False}]
OPTIONS += [{"similarity": "jaccard", "floor": 0.3}, {"similarity": None}]
CASES = {
    "seed": st.integers(0, 10**6),
    "name": st.sampled_from(["GCN", "GAT", "GIN", "JKNet", "GraphSAGE"]),
    "options": st.sampled_from(OPTIONS),
    "layers": st.integers(1, 3),
    "directed": st.booleans(),
    "weighted": st.booleans(),
}


def make_case(seed, name, options, layers, directed, weighted):
    torch.manual_seed(seed)
    graph = replace(GRAPH.with_edges(torch.rand(1800) < 0.7), directed=True) if directed else GRAPH
    if weighted:
        ends = torch.rand(300)[graph.edge_index]
        graph = replace(graph, edge_weight=0.3 + ends[0] + ends[1] * (2 if directed else 1))
    backbone = getattr(backbones, name)(12, 8, layers, 4)
    model = accelerate(backbone) if options is None else guard(backbone, **options)
    if options is not None and model.estimator.weight is not None:
        # Pruning that bites, and that treats the two directions differently.
        model.estimator.weight.data = torch.tensor(
            [5.0, 2.0] if model.estimator.bias is not None else [5.0, -3.0]
        )
        if model.estimator.bias is not None:
            model.estimator.bias.data.fill_(-1.13)
    with torch.no_grad():
        return graph, model.eval(), model(graph.x, graph.edge_index, edge_weight=graph.edge_weight)


@settings(max_examples=60, derandomize=True)
@given(**CASES)
def test_layerwise_and_named_nodes_give_the_full_pass(**case):
    graph, model, expected = make_case(**case)
    coefficients = getattr(model, "coefficients", [])
    graph, nodes = replace(graph), torch.tensor([7, 250, 7])
    torch.testing.assert_close(evaluate_nodes(model, whole_of(graph), nodes, CPU), expected[nodes])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(adjacency, "BLOCK_ENTRIES", 500)
        found = evaluate_layerwise(model, whole_of(graph), Chunking(700, CPU))
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=1e-4)
    for ours, theirs in zip(getattr(model, "coefficients", []), coefficients, strict=True):
        order = graph.pair_keys(ours.edge_index).argsort()
        torch.testing.assert_close((ours.edges[order], ours.own), (theirs.edges, theirs.own))


def draw(graph, seeds, fanouts, seed=0):
    drawn = draw_neighbourhoods(whole_of(graph), seeds.numpy(), fanouts, np.random.default_rng(seed))
    return Neighbourhoods(Batch(graph, seeds, graph.y[seeds]), drawn, graph.y[seeds]).to_batch(
        CPU
    ), drawn.nodes


@settings(max_examples=25, derandomize=True)
@given(**CASES)
def test_a_sample_of_every_neighbour_gives_the_full_pass(**case):
    graph, model, expected = make_case(**case)
    seeds = torch.tensor([200, 3, 41])
    batch, _ = draw(graph, seeds, [-1] * (2 * case["layers"] - 1))
    found = model(batch.graph.x, batch.graph.edge_index, edge_weight=batch.graph.edge_weight)
    torch.testing.assert_close(found[batch.nodes], expected[seeds], atol=2e-5, rtol=1e-4)


def test_a_sample_has_the_graphs_edges_and_at_most_the_fanout():
    graph = replace(CROWDED, edge_attr=CROWDED.edge_index.T.float())
    batch, nodes = draw(graph, torch.tensor([5, 2]), [4, 3])
    pairs, counts = nodes[batch.graph.edge_index], batch.graph.edge_index[1].bincount()
    assert graph.has_edges(pairs).all()
    assert len(graph.pair_keys(pairs).unique()) == pairs.size(1)
    assert counts[batch.nodes].tolist() == [4, 4]
    assert set(counts.tolist()) == {0, 3, 4}
    assert batch.graph.edge_attr.equal(pairs.T.float())
    assert batch.graph.x.equal(graph.x[nodes])


@torch.no_grad()
def test_coefficients_on_samples_estimate_those_of_the_whole_graph():
    torch.manual_seed(0)
    model, seeds, draws = guard(backbones.GraphSAGE(12, 16, 2, 4)).eval(), torch.arange(10), 200
    model.estimator.bias.fill_(-0.5)

    def matrices(nodes):
        found = torch.zeros(2, 120, 120)
        for matrix, layer in zip(found, model.coefficients, strict=True):
            source, target = nodes[layer.edge_index]
            matrix[target, source], matrix[nodes, nodes] = layer.edges, layer.own
        return found[:, seeds]

    model(CROWDED.x, CROWDED.edge_index)
    whole, means = matrices(torch.arange(120)), torch.zeros(2, 2, 10, 120)
    for seed in range(draws):
        batch, nodes = draw(CROWDED, seeds, [10, 10], seed)
        # As any other sampler would hand them over: the same edges, with nothing known of the rest.
        for mean, edges in zip(means, (batch.graph.edge_index, batch.graph.edge_index.clone()), strict=True):
            model(batch.graph.x, edges, edge_weight=batch.graph.edge_weight)
            mean += matrices(nodes) / draws
    ours, naive = (means - whole).abs().sum((2, 3)) / whole.sum((1, 2))
    assert ours[0] < 0.07
    assert ours[1] < 0.15
    assert (ours < naive / 2).all()
