"""GraphSAINT's sampler."""

from dataclasses import replace

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.utils import subgraph

from datamodules import Synthetic
from lit_guard.data.sampling import RandomWalkSampler, Subgraphs

GRAPH = Synthetic(nodes=60, edges=150, features=8).load("")


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 4), st.booleans())
def test_a_subgraph_is_the_one_that_its_nodes_induce(seed, roots, length, directed):
    graph = replace(GRAPH.with_edges(slice(0, None, 3)), directed=True) if directed else GRAPH
    graph = replace(graph, edge_attr=torch.rand(graph.edge_index.size(1), 2))
    part = Subgraphs(RandomWalkSampler(roots, length, coverage=1), graph).draw(
        torch.Generator().manual_seed(seed)
    )
    edge_index, edge_attr = subgraph(
        part.nodes, graph.edge_index, graph.edge_attr, relabel_nodes=True, num_nodes=60
    )
    assert len(part.nodes) <= roots * (length + 1)
    assert torch.equal(part.graph.edge_index, edge_index)
    assert torch.equal(part.graph.edge_attr, edge_attr)
    assert torch.equal(part.graph.x, graph.x[part.nodes])


def test_the_normalised_loss_and_aggregation_are_unbiased():
    subgraphs, generator = (
        Subgraphs(RandomWalkSampler(roots=10, coverage=600), GRAPH),
        torch.Generator().manual_seed(1),
    )
    values = torch.rand(60, generator=generator) + 0.5
    sums, visits, losses = torch.zeros(60), torch.zeros(60), []
    for _ in range(1500):
        part = subgraphs.draw(generator)
        source, target = part.nodes[part.graph.edge_index]
        sums.index_add_(0, target, part.graph.edge_weight * values[source])
        visits[part.nodes] += 1
        losses.append((part.loss_weight * values[part.nodes]).sum())
    full = torch.zeros(60).index_add(0, GRAPH.edge_index[1], values[GRAPH.edge_index[0]])
    torch.testing.assert_close(sums / visits, full, rtol=0.15, atol=0)
    torch.testing.assert_close(torch.stack(losses).mean(), values[GRAPH.train_mask].mean(), rtol=0.05, atol=0)
