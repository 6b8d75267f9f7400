"""The GAT kernel's compiled loops against its plain form and against PyG's own layer."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.nn import GAT

from lit_guard import guard
from lit_guard.gnnguard import accelerate
from lit_guard.sparse import attention
from lit_guard.sparse.edges import Coefficients, Edges
from tests.gnnguard.graphs import assert_close, output_and_gradients


def fused(run):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(attention, "_FUSED_EDGES", 0)
        patch.delattr(attention, "_weigh")
        return run()


@given(st.integers(0, 10_000), st.sampled_from([1.0, 100.0]), st.sampled_from([0.0, 0.2, 1.5]))
def test_weights_and_gradients_are_the_plain_ones(seed, scale, slope):
    torch.manual_seed(seed)
    edges = Edges.merged(torch.randint(11, (2, 40)), None, 12)
    pruned = torch.rand(len(edges.col)) * (torch.rand(len(edges.col)) < 0.7)
    inputs = [its.requires_grad_() for its in (pruned, torch.rand(12), *torch.randn(2, 12) * scale)]
    directions = torch.rand(len(pruned)), torch.rand(12), torch.rand(12)

    def run():
        outputs = attention.attention(Coefficients(edges, *inputs[:2]), *inputs[2:], slope)
        return outputs, torch.autograd.grad(outputs, inputs, directions)

    torch.testing.assert_close(fused(run), run(), atol=1e-4, rtol=1e-3)


def test_a_fused_gat_is_pygs_and_a_guarded_one_is_the_general_paths():
    torch.manual_seed(0)
    x, edge_index = torch.rand(30, 6) - 0.2, torch.triu_indices(30, 30, 1)[:, ::4]
    stock = GAT(6, 8, 2, 3, heads=2)
    for ours, theirs in (accelerate(stock), stock), (guard(stock), guard(stock, fast=False)):
        expected = output_and_gradients(stock, lambda model=theirs: model(x, edge_index))
        found = fused(lambda model=ours: output_and_gradients(stock, lambda: model(x, edge_index)))
        assert_close(found, expected)


@given(st.integers(0, 10_000), st.booleans())
def test_each_edges_reverse_is_found(seed, undirected):
    edge_index = torch.randint(6, (2, 9), generator=torch.Generator().manual_seed(seed))
    edges = Edges.merged(
        torch.cat([edge_index, edge_index.flip(0)], 1) if undirected else edge_index, None, 6
    )
    pairs = list(zip(edges.row.tolist(), edges.col.tolist(), strict=True))
    assert edges.reverse.tolist() == [
        pairs.index((v, u)) if (v, u) in pairs else len(pairs) for u, v in pairs
    ]
