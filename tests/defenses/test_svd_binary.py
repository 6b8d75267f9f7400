"""The binary form of SVD against a dense decomposition."""

import pytest
import torch

from lit_guard.backbones import GCN
from lit_guard.defenses import SVD, svd_factors
from lit_guard.errors import LitGuardError
from tests.defenses.test_baselines import dense, directed_and_weighted, low_rank, small


@pytest.mark.parametrize("make", [small, directed_and_weighted])
def test_the_edges_are_the_entries_over_the_threshold(make, monkeypatch):
    monkeypatch.setattr(svd_factors, "_BLOCK_ROWS", 16)
    monkeypatch.setattr(svd_factors, "_BLOCK_COLUMNS", 8)
    graph = make()
    wanted = low_rank(dense(graph), 10).fill_diagonal_(0) >= 0.2
    assert torch.equal(dense(SVD(10, binary_at=0.2).prepare(graph)), wanted.float())
    with pytest.raises(LitGuardError, match="Lower it"):
        SVD(10, binary_at=50).prepare(graph)


def test_an_attack_gets_the_real_logits_and_a_gradient():
    graph, defense = small(), SVD(10, binary_at=0.2)
    prepared = defense.prepare(graph)
    model = defense.wrap(GCN(300, 8, 2, 3), prepared).eval()
    weight = torch.ones(graph.edge_index.size(1), requires_grad=True)
    logits = defense.relaxed(model, graph, prepared)(graph.edge_index, weight, torch.ones_like(weight))
    torch.testing.assert_close(logits, model(prepared.x, prepared.edge_index), atol=1e-4, rtol=0)
    assert torch.autograd.grad(logits[:, 0].sum(), weight)[0].abs().sum() > 0
