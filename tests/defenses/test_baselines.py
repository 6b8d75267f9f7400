"""Jaccard and RobustGCN against DeepRobust, and SVD against a dense decomposition."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from datamodules import Cora, PublishedMettack, Synthetic
from lit_guard import LitGuardError, NodeClassifier, backbones
from lit_guard.attacks.deeprobust.loader import deeprobust_class, quiet_deeprobust
from lit_guard.config.resolving import resolve
from lit_guard.data.graph import Batch
from lit_guard.defenses import SVD, Jaccard, RobustGCN, svd_factors
from lit_guard.defenses.svd_factors import Factors, truncated_svd


def small(**options):
    return Synthetic(**{"nodes": 120, "features": 300, "classes": 3} | options).known_graph


def dense(graph):
    """Row u holds the edges into u."""
    matrix = torch.zeros(graph.num_nodes, graph.num_nodes)
    matrix[graph.edge_index[1], graph.edge_index[0]] = 1.0 if graph.edge_weight is None else graph.edge_weight
    return matrix


def low_rank(matrix, rank):
    u, values, vt = torch.linalg.svd(matrix.double())
    return ((u[:, :rank] * values[:rank]) @ vt[:rank]).float()


def directed_and_weighted():
    graph, generator = small(), torch.Generator().manual_seed(0)
    graph = graph.with_edges(torch.rand(graph.edge_index.size(1), generator=generator) < 0.7)
    count = graph.edge_index.size(1)
    weight, attr = torch.rand(count, generator=generator) + 0.5, torch.rand(count, 2, generator=generator)
    return replace(graph, directed=True, edge_weight=weight, edge_attr=attr)


def deeprobust_jaccard(graph, threshold, binary):
    oracle = deeprobust_class("GCNJaccard")(graph.x.size(1), 4, 3, binary_feature=binary, device="cpu")
    oracle.threshold = threshold
    with quiet_deeprobust():
        kept = oracle.drop_dissimilar_edges(graph.x.numpy(), sp.csr_matrix(dense(graph).numpy()))
    return torch.from_numpy(kept.toarray())


@pytest.mark.parametrize(
    ("continuous", "threshold"), [(False, 0.01), (False, 0.093), (True, 0.01), (True, 0.2)]
)
def test_jaccard_drops_the_edges_that_deeprobust_drops(continuous, threshold):
    graph = small(dense=continuous)
    kept = Jaccard(threshold).prepare(graph)
    assert 0 < kept.num_edges < graph.num_edges
    assert torch.equal(dense(kept), deeprobust_jaccard(graph, threshold, binary=not continuous))


def test_jaccard_matches_deeprobust_on_poisoned_cora(real_data):
    graph = Cora(attack=PublishedMettack(0.2), root=str(real_data)).known_graph
    assert torch.equal(dense(Jaccard().prepare(graph)), deeprobust_jaccard(graph, 0.01, binary=True))


def test_jaccard_judges_any_pairs_in_any_order():
    x = torch.tensor([[1.0, 1, 0], [0, 1, 1], [0, 0, 1], [0, 0, 0]])
    pairs = torch.tensor([[2, 0, 3, 1, 0], [1, 2, 3, 0, 2]])
    assert Jaccard(0.4).trusts(x, pairs).tolist() == [True, False, False, False, False]


def test_a_baseline_keeps_its_own_defaults_in_a_config():
    assert resolve({"model.defense": "Jaccard"})["model"]["defense"]["init_args"] == {"threshold": 0.01}


@pytest.mark.parametrize("make", [small, directed_and_weighted])
@pytest.mark.parametrize("rank", [1, 9, 500])
def test_the_factors_are_those_of_a_dense_decomposition(make, rank):
    graph = make()
    left, right = truncated_svd(graph, rank)
    torch.testing.assert_close(left @ right.t(), low_rank(dense(graph), rank), atol=1e-5, rtol=0)


@given(st.integers(2, 60), st.integers(1, 70), st.integers(0, 1000))
def test_the_largest_entries_are_found_in_blocks(size, count, seed):
    generator = torch.Generator().manual_seed(seed)
    left, right = torch.randn(2, size, 3, generator=generator) * torch.rand(size, 1, generator=generator) ** 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(svd_factors, "_BLOCK_ROWS", 16)
        patch.setattr(svd_factors, "_BLOCK_COLUMNS", 4)
        pairs = Factors(left, right).largest_entries(count)
    values, sources = (left @ right.t()).fill_diagonal_(0).topk(min(count, size))
    wanted = {(int(sources[u, k]), u) for u, k in (values > 1e-6).nonzero().tolist()}
    assert sorted(map(tuple, pairs.t().tolist())) == sorted(wanted)


def test_the_prepared_graph_holds_each_rows_largest_entries_both_ways():
    graph = small()
    prepared, matrix = SVD(rank=9, neighbours=3).prepare(graph), low_rank(dense(graph), 9).fill_diagonal_(0)
    ours = dense(prepared)
    torch.testing.assert_close(ours, ours.t())
    torch.testing.assert_close(ours[ours > 0], matrix[ours > 0], atol=1e-5, rtol=0)
    torch.testing.assert_close(ours.topk(3).values, matrix.clamp_min(0).topk(3).values, atol=1e-5, rtol=0)
    assert prepared.num_edges <= 3 * graph.num_nodes


def test_an_edge_keeps_its_features_under_svd():
    graph = directed_and_weighted()
    prepared = SVD().prepare(graph)
    old = graph.has_edges(prepared.edge_index)
    assert torch.equal(prepared.edge_attr[old], graph.edge_attr[prepared.has_edges(graph.edge_index)])
    torch.testing.assert_close(prepared.edge_attr[~old][0], graph.edge_attr.mean(0))


def _gcn(layer, matrix, x):
    scale = (matrix.sum(1) + 1).clamp_min(1).rsqrt()
    return (scale[:, None] * (matrix + torch.eye(len(x))) * scale) @ layer.lin(x) + layer.bias


def _gin(layer, matrix, x):
    return layer.nn(x + matrix @ x)


def _sage(layer, matrix, x):
    return layer.lin_l(matrix @ x / matrix.sum(1, keepdim=True).clamp_min(1)) + layer.lin_r(x)


@pytest.mark.parametrize(("name", "literal"), [("GCN", _gcn), ("GIN", _gin), ("GraphSAGE", _sage)])
@pytest.mark.parametrize("make", [small, directed_and_weighted])
def test_a_linear_backbone_multiplies_by_the_whole_low_rank_matrix(name, literal, make):
    graph = make()
    module = NodeClassifier(name, SVD(rank=9))
    module.build(graph)
    module.eval()
    first, second = module.model.backbone.convs
    matrix = low_rank(dense(graph), 9)
    wanted = literal(second, matrix, literal(first, matrix, graph.x).relu())
    torch.testing.assert_close(module.evaluate(graph), wanted, atol=1e-4, rtol=1e-4)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        if isinstance(out, torch.Tensor) and out.layout is torch.strided:
            self.size = max(self.size, out.numel())
        return out


def test_svd_forms_no_square_matrix():
    graph = Synthetic(nodes=6000, features=20).known_graph
    module = NodeClassifier("GCN", SVD(rank=4))
    with LargestTensor() as largest:
        module.build(graph)
        module.evaluate(graph)
    assert graph.x.numel() <= largest.size < graph.num_nodes**2 / 10


def test_robust_gcn_computes_what_deeprobust_does():
    graph, nodes = small(), torch.arange(30)
    labels = nodes % 3
    ours = RobustGCN(gamma=0.7).wrap(backbones.GCN(300, 16, 2, 3, dropout=0.0), graph)
    oracle = deeprobust_class("RGCN")(graph.num_nodes, 300, 16, 3, gamma=0.7, beta2=0.0, dropout=0.0)
    for layer, mean, variance in zip((oracle.gc1, oracle.gc2), ours.to_mean, ours.to_variance, strict=True):
        layer.weight_miu.data, layer.weight_sigma.data = mean.detach().clone(), variance.detach().clone()
    oracle.features = graph.x
    oracle.adj_norm1, oracle.adj_norm2 = (oracle._normalize_adj(dense(graph), power) for power in (-0.5, -1))

    torch.manual_seed(0)
    theirs = oracle()
    torch.manual_seed(0)
    logits = ours(graph.x, graph.edge_index)
    torch.testing.assert_close(logits.log_softmax(1), theirs)
    loss, their_loss = (
        F.cross_entropy(logits[nodes], labels) + ours.penalty(),
        oracle._loss(theirs[nodes], labels),
    )
    torch.testing.assert_close(loss, their_loss)
    (loss + their_loss).backward()
    torch.testing.assert_close(ours.to_variance[0].grad, oracle.gc1.weight_sigma.grad, atol=1e-5, rtol=1e-3)
    torch.testing.assert_close(ours.to_mean[1].grad, oracle.gc2.weight_miu.grad)
    # Evaluation draws nothing.
    assert torch.equal(ours.eval()(graph.x, graph.edge_index), copy.deepcopy(ours)(graph.x, graph.edge_index))


@pytest.mark.parametrize("backbone", ["GAT", "GIN", "JKNet", "GraphSAINT", "MLP"])
def test_robust_gcn_refuses_another_backbone(backbone):
    with pytest.raises(LitGuardError, match=f"cannot defend {backbone}"):
        NodeClassifier(backbone, RobustGCN()).build(small())


PAIRS = [(name, kind) for name in backbones.__all__ for kind in (Jaccard, SVD)] + [("GCN", RobustGCN)]


@pytest.mark.parametrize(("backbone", "kind"), PAIRS)
def test_every_backbone_trains_under_every_baseline_on_awkward_graphs(backbone, kind):
    plain = small(dense=True)
    edgeless = plain.with_edges(torch.zeros(plain.edge_index.size(1), dtype=torch.bool))
    for graph in (plain, edgeless, directed_and_weighted()):
        module = NodeClassifier(backbone, kind(), num_layers=3, chunk_edges=100)
        module.build(graph)
        module.training_step(
            Batch(graph, graph.train_mask.nonzero()[:, 0], graph.y[graph.train_mask])
        ).backward()
        gradients = [parameter.grad for parameter in module.parameters() if parameter.grad is not None]
        assert all(gradient.isfinite().all() for gradient in gradients)
        assert any(gradient.any() for gradient in gradients)
        chunked = module.eval().evaluate(graph)
        module.chunk_edges = None
        np.testing.assert_allclose(chunked, module.evaluate(graph), atol=1e-4, equal_nan=False)


def test_auto_takes_the_threshold_that_drops_forged_edges(real_data, capsys):
    poisoned = Cora(attack=PublishedMettack(0.2)).known_graph
    chosen = Jaccard("auto").prepare(poisoned)
    threshold = float(capsys.readouterr().err.split()[-1].rstrip("."))
    assert threshold >= 0.03
    assert torch.equal(chosen.edge_index, Jaccard(threshold).prepare(poisoned).edge_index)


def test_auto_gives_the_factors_of_the_rank_that_it_names(capsys):
    graph = small()
    chosen = SVD("auto").prepare(graph)
    fixed = SVD(int(capsys.readouterr().err.split()[-1].rstrip("."))).prepare(graph)
    (left, right), (fixed_left, fixed_right) = (its.node_vectors.chunk(2, dim=1) for its in (chosen, fixed))
    torch.testing.assert_close(left @ right.T, fixed_left @ fixed_right.T, atol=1e-4, rtol=0)


@pytest.mark.parametrize("defense", [Jaccard("auto"), SVD("auto")], ids=["Jaccard", "SVD"])
def test_auto_is_refused_where_no_validation_label_can_choose(defense):
    graph = small()
    with pytest.raises(LitGuardError, match="needs training and validation labels"):
        defense.prepare(graph.with_labels_of(graph.train_mask))
    with pytest.raises(LitGuardError, match="needs its value"):
        defense.trust(graph)
