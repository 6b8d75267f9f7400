"""The guard against a dense, literal version of its equations."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch_geometric import nn as pyg

from lit_guard import guard
from lit_guard.gnnguard import accelerate
from lit_guard.sparse.chunks import Chunking
from tests.gnnguard import dense

WIDTH = 6
LAYERS = {
    "GCN": (lambda: pyg.GCNConv(WIDTH, WIDTH), dense.gcn),
    "cached GCN": (lambda: pyg.GCNConv(WIDTH, WIDTH, cached=True), dense.gcn),
    "GIN": (lambda: pyg.GINConv(pyg.MLP([WIDTH, 5, WIDTH], norm=None), eps=0.3, train_eps=True), dense.gin),
    "GIN, odd network": (lambda: pyg.GINConv(nn.Sequential(nn.Tanh(), nn.Linear(WIDTH, WIDTH))), dense.gin),
    "SAGE": (lambda: pyg.SAGEConv(WIDTH, WIDTH), dense.sage),
    "GraphConv": (lambda: pyg.GraphConv(WIDTH, WIDTH), dense.graph_conv),
    "GAT": (lambda: pyg.GATConv(WIDTH, 3, heads=2), dense.gat),
    "GAT, mean of heads": (lambda: pyg.GATConv(WIDTH, WIDTH, heads=3, concat=False), dense.gat),
    "GATv2": (lambda: pyg.GATv2Conv(WIDTH, 3, heads=2), dense.gat_v2),
    "SG": (lambda: pyg.SGConv(WIDTH, WIDTH, K=2, cached=True), dense.sg),
    "APPNP": (lambda: pyg.APPNP(K=3, alpha=0.2), dense.appnp),
    "Transformer": (lambda: pyg.TransformerConv(WIDTH, WIDTH), dense.transformer),
}
FAST = list(LAYERS)[:8]


class Stack(nn.Module):
    def __init__(self, make, depth=3):
        super().__init__()
        self.layers = nn.ModuleList(make() for _ in range(depth))
        for name, parameter in self.named_parameters():
            if name.endswith("bias"):
                nn.init.normal_(parameter, std=0.3)

    def forward(self, x, edge_index):
        for layer in self.layers:
            x = layer(x, edge_index).tanh()
        return x


def awkward_graph(seed, nodes=14, edges=60, weighted=False, loops=True):
    """Directed, with duplicates, self-loops, an isolated node, a featureless node and negative cosines."""
    torch.manual_seed(seed)
    x = torch.randn(nodes, WIDTH, dtype=torch.float64) + 0.4
    x[0] = 0
    edge_index = torch.randint(max(nodes - 1, 1), (2, edges))
    edge_index = torch.cat([edge_index, edge_index[:, : edges // 2].flip(0)], dim=1)
    if not loops:
        edge_index = edge_index[:, edge_index[0] != edge_index[1]]
    weight = torch.rand(edge_index.size(1), dtype=torch.float64) * 2 if weighted else None
    return x, edge_index, weight


def guarded(name, **settings):
    model = guard(Stack(LAYERS[name][0]), **settings).double()
    # Uneven values that prune a good share, so that a mix-up of α_uv and α_vu shows.
    for parameter, value in {"weight": [5.0, 2.0], "bias": [-0.9], "beta_logit": -0.6}.items():
        if getattr(model.estimator, parameter) is not None:
            getattr(model.estimator, parameter).data = torch.tensor(value, dtype=torch.float64)
    return model


def literal(model, name, x, edge_index, weight, vectors=None, **settings):
    estimator, weights = model.estimator, dense.adjacency(edge_index, len(x), weight)
    beta = 0 if estimator.beta_logit is None else estimator.beta_logit.sigmoid()
    learned = {"w": estimator.weight, "bias": 0 if estimator.bias is None else estimator.bias, "beta": beta}
    omegas = [None]
    for layer in model.backbone.layers:
        omegas.append(
            dense.coefficients(x if vectors is None else vectors, weights, omegas[-1], **learned, **settings)
        )
        copies = [dense.adjacency(edge_index, len(x))] if name == "Transformer" else []
        x = LAYERS[name][1](layer, x, omegas[-1], *copies).tanh()
    return x, omegas[1:]


def assert_matches(model, name, x, edge_index, weight, **settings):
    expected, omegas = literal(model, name, x, edge_index, weight, **settings)
    torch.testing.assert_close(model(x, edge_index, edge_weight=weight), expected)
    for layer, omega in zip(model.coefficients, omegas, strict=True):
        torch.testing.assert_close(layer.edges, omega[edge_index[1], edge_index[0]].detach())
        torch.testing.assert_close(layer.own, omega.diagonal().detach())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("name", LAYERS)
def test_coefficients_and_outputs(name, fast, weighted):
    graph = awkward_graph(0, weighted=weighted)
    model = guarded(name, fast=fast)
    assert_matches(model, name, *graph)
    assert 0.1 < (model.coefficients[0].edges == 0).float().mean() < 0.9
    assert_matches(model, name, *graph)  # now from what was remembered


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(
    ("settings", "literally"),
    [
        ({"bare": True}, {"floor": 0, "stay_dropped": False}),
        ({"floor": 0.4}, {"floor": 0.4}),
        ({"stay_dropped": False}, {"stay_dropped": False}),
        ({"pruning": False}, {"pruning": False}),
        ({"memory": False}, {"memory": False}),
        ({"similarity": "jaccard"}, {"kind": "jaccard"}),
        ({"similarity": lambda h, e: torch.cosine_similarity(h[e[0]], h[e[1]])}, {}),
    ],
)
def test_each_setting(settings, literally, fast):
    graph = awkward_graph(1)
    assert_matches(guarded("GCN", fast=fast, **settings), "GCN", *graph, **literally)


def test_given_node_vectors_replace_the_features():
    graph = awkward_graph(2)
    vectors = torch.rand(14, 3, dtype=torch.float64) - 0.3
    assert_matches(guarded("SAGE", similarity=vectors), "SAGE", *graph, vectors=vectors)


@pytest.mark.parametrize(("settings", "kept"), [({"similarity": None}, 3), ({"weighting": False}, 2)])
def test_without_similarity_or_weighting_edges_count_equally(settings, kept):
    x = torch.tensor([[1.0, 0], [1, 0], [1, 1], [0, 1]])
    model = guard(pyg.GCNConv(2, 2), **settings)
    model(x, torch.tensor([[1, 2, 3], [0, 0, 0]]))
    assert model.coefficients[0].edges.tolist() == pytest.approx([1 / (kept + 1)] * kept + [0] * (3 - kept))


@given(
    st.integers(0, 10**6),
    st.integers(1, 12),
    st.integers(0, 40),
    st.sampled_from(list(LAYERS)),
    st.booleans(),
)
def test_any_small_graph(seed, nodes, edges, name, weighted):
    graph = awkward_graph(seed, nodes, edges, weighted)
    model = guarded(name)
    assert_matches(model, name, *graph)
    for layer in model.coefficients:
        assert ((layer.own > 0) & (layer.own <= 1)).all()


@pytest.mark.parametrize("name", LAYERS)
def test_a_graph_with_no_edge_trains(name):
    x, edge_index, _ = awkward_graph(0, edges=0)
    (gradient,) = torch.autograd.grad(guarded(name)(x.requires_grad_(), edge_index).sum(), x)
    assert gradient.isfinite().all()


@pytest.mark.parametrize("name", FAST)
def test_gradients_of_the_weights_w_beta_and_the_edges(name):
    x, edge_index, weight = awkward_graph(3, weighted=True)
    model = guarded(name)
    inputs = [weight.requires_grad_(), *model.parameters()]
    ours = torch.autograd.grad(model(x, edge_index, edge_weight=weight).square().sum(), inputs)
    expected = torch.autograd.grad(literal(model, name, x, edge_index, weight)[0].square().sum(), inputs)
    torch.testing.assert_close(ours, expected)
    assert all(gradient.abs().sum() > 0 for gradient in ours[-3:])


@pytest.mark.parametrize("name", FAST)
def test_sparse_input_features_give_the_same_output_and_gradients(name):
    x, edge_index, _ = awkward_graph(4, nodes=40, edges=400)
    x = x.abs() * (torch.rand_like(x) < 0.07)
    model = guarded(name)
    outputs = model(x, edge_index), literal(model, name, x, edge_index, None)[0]
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(
        *(torch.autograd.grad(out.sum(), list(model.backbone.parameters())) for out in outputs)
    )


@pytest.mark.parametrize("kind", [pyg.GCN, pyg.GIN, pyg.GraphSAGE, pyg.GAT])
def test_layers_that_widen_agree_on_both_paths(kind):
    x, edge_index, _ = awkward_graph(7)
    model = kind(WIDTH, 9, 2, 12).double()
    torch.testing.assert_close(guard(model)(x, edge_index), guard(model, fast=False)(x, edge_index))


@pytest.mark.parametrize("kind", [pyg.GCN, pyg.GIN, pyg.GraphSAGE, pyg.GAT])
def test_the_short_cut_for_stock_models_changes_nothing(kind):
    x, edge_index, weight = awkward_graph(8, weighted=True)
    model = guard(kind(WIDTH, 8, 3, 4)).double()
    short = model(x, edge_index, edge_weight=weight), [its[1:] for its in model.coefficients]
    followed = (
        model(x.requires_grad_(), edge_index, edge_weight=weight),
        [its[1:] for its in model.coefficients],
    )
    torch.testing.assert_close(short, followed)


@pytest.mark.parametrize("loops", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_with_no_defense_the_output_is_pygs(name, loops):
    x, edge_index, _ = awkward_graph(5, loops=loops)
    model = Stack(LAYERS[name][0]).double()
    torch.testing.assert_close(accelerate(model)(x, edge_index), model(x, edge_index), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("edges", [1, 17, 10**6])
@pytest.mark.parametrize("name", [*FAST, "APPNP"])
def test_chunks_give_the_output_of_a_full_pass(name, edges):
    x, edge_index, weight = awkward_graph(6, weighted=True, loops=False)
    model = guarded(name).eval()
    chunking = Chunking(edges, torch.device("cpu"))
    for wrapped in (model, accelerate(model.backbone)):
        whole = wrapped(x, edge_index, edge_weight=weight)
        torch.testing.assert_close(wrapped(x, edge_index, edge_weight=weight, chunking=chunking), whole)


def test_chunks_come_back_in_the_hosts_type():
    """On a GPU, mixed precision is on for the chunks alone, and the rest of the model runs on the host."""
    x, edge_index, _ = awkward_graph(6, loops=False)
    model = guard(pyg.GIN(WIDTH, 8, 2)).eval()
    with torch.autocast("cpu", torch.bfloat16):
        assert model(x.float(), edge_index, chunking=Chunking(17, torch.device("cpu"))).dtype is torch.float32
