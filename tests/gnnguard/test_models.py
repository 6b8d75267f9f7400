"""`guard` around the models that people really have."""

import copy
import io
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric import nn as pyg
from torch_geometric.data import Data
from torch_geometric.utils import add_self_loops

from lit_guard import LitGuardError, backbones, guard
from tests.gnnguard import dense
from tests.gnnguard.graphs import HALF, WIDTH, two_communities


class UsersLayer(pyg.MessagePassing):
    """It adds its own self-loops, reorders the edges and transforms its input before propagating."""

    def __init__(self, aggr="add", **options):
        super().__init__(aggr=aggr, **options)
        self.lin = nn.Linear(WIDTH, WIDTH)

    def forward(self, h, links):
        links, _ = add_self_loops(links, num_nodes=len(h))
        return self.propagate(links.flip(1), h=self.lin(h))

    def message(self, h_i, h_j):
        return h_j - 0.5 * h_i


def pna():
    options = {
        "aggregators": ["mean", "max"],
        "scalers": ["identity", "amplification"],
        "deg": torch.tensor([0, 3, 5]),
    }
    return pyg.models.PNA(WIDTH, 8, 2, 3, **options)


MODELS = {
    **{
        f"{kind.__module__}.{kind.__name__}": lambda kind=kind: kind(WIDTH, 8, 4, 3, act="elu")
        for kind in (
            *(pyg.GCN, pyg.GAT, pyg.GIN, pyg.GraphSAGE, pyg.EdgeCNN),
            *(backbones.GCN, backbones.GAT, backbones.GIN, backbones.JKNet, backbones.GraphSAINT),
        )
    },
    "PNA": pna,
    "GATv2": lambda: pyg.GAT(WIDTH, 8, 2, 3, v2=True, heads=2, jk="lstm", norm="batch_norm"),
    "lazy": lambda: pyg.GraphSAGE(-1, 8, 2, 3),
    "lazy GIN": lambda: pyg.GIN(-1, 8, 2, 3),
    "max SAGE": lambda: pyg.SAGEConv(WIDTH, 3, aggr="max"),
    "Transformer": lambda: pyg.TransformerConv(WIDTH, 3, heads=2, beta=True),
    "Cheb": lambda: pyg.ChebConv(WIDTH, 3, K=3),
    "TAG": lambda: pyg.TAGConv(WIDTH, 3),
    "user's mean": lambda: UsersLayer("mean"),
    "user's max": lambda: UsersLayer("max"),
    "Sequential": lambda: pyg.Sequential(
        "x, edge_index",
        [(pyg.GCNConv(WIDTH, 4), "x, edge_index -> x"), nn.ReLU(), (pyg.APPNP(3, 0.1), "x, edge_index -> x")],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_pruned_edge_is_gone_and_the_model_is_untouched(name):
    x, real, poisoned = two_communities()
    model = MODELS[name]().eval()
    defended = guard(model)
    torch.testing.assert_close(defended(x, poisoned), defended(x, real))
    unguarded = model(x, poisoned)
    assert not torch.allclose(unguarded, model(x, real))
    defended(x, poisoned).square().sum().backward()
    assert torch.equal(model(x, poisoned), unguarded)
    assert all(layer.edges[real.size(1) :].eq(0).all() for layer in defended.coefficients)
    assert defended.estimator.weight.grad.isfinite().all()


def first_omega(defended, x, edge_index):
    weights = dense.adjacency(edge_index, len(x))
    learned = {"w": defended.estimator.weight, "bias": defended.estimator.bias, "beta": 0}
    return dense.coefficients(x.double(), weights, None, **learned).float()


@pytest.mark.parametrize("flow", ["source_to_target", "target_to_source"])
def test_a_users_layer_has_each_message_scaled(flow):
    x, _, edges = two_communities()
    edges = edges[:, ::3]
    layer = UsersLayer(flow=flow)
    defended = guard(layer)
    omega, h = first_omega(defended, x, edges if flow == "source_to_target" else edges.flip(0)), layer.lin(x)
    torch.testing.assert_close(defended(x, edges), omega @ h - 0.5 * omega.sum(1, keepdim=True) * h)


def test_edge_features_follow_their_edges():
    x, _, edges = two_communities()
    features = torch.randn(edges.size(1), WIDTH)
    layer = pyg.GINEConv(nn.Linear(WIDTH, 3), eps=0.5)
    defended = guard(layer)
    own, neighbours = dense.parts(first_omega(defended, x, edges))
    table = torch.zeros(len(x), len(x), WIDTH)
    table[edges[1], edges[0]] = features
    expected = layer.nn(1.5 * own * x + (neighbours[..., None] * (x[None] + table).relu()).sum(1))
    torch.testing.assert_close(defended(x, edges, features), expected)


@pytest.mark.parametrize("kind", [pyg.GATConv, pyg.GATv2Conv, pyg.TransformerConv])
def test_attention_with_edge_features_ignores_pruned_edges(kind):
    x, real, poisoned = two_communities()
    features, defended = torch.randn(poisoned.size(1), 2), guard(kind(WIDTH, 3, edge_dim=2))
    torch.testing.assert_close(
        defended(x, poisoned, features), defended(x, real, edge_attr=features[: real.size(1)])
    )


def test_signed_conv_is_guarded_on_both_kinds_of_edge():
    x, _, edges = two_communities()
    positive, negative = edges[:, ::2], edges[:, 1::2]
    layer = pyg.SignedConv(WIDTH, 3, first_aggr=True)
    defended = guard(layer)
    omega = first_omega(defended, x, edges)

    def mean(chosen):
        kept = omega * dense.adjacency(chosen, len(x)).float()
        return kept @ x / kept.sum(1, keepdim=True).clamp_min(1e-30)

    expected = [
        layer.lin_pos_l(mean(positive)) + layer.lin_pos_r(x),
        layer.lin_neg_l(mean(negative)) + layer.lin_neg_r(x),
    ]
    torch.testing.assert_close(defended(x, positive, negative), torch.cat(expected, dim=1))


def test_a_model_that_takes_a_data_object_and_changes_its_edges():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.pool = pyg.GCNConv(WIDTH, WIDTH), pyg.TopKPooling(WIDTH, 0.5)

        def forward(self, data):
            x = self.conv(self.conv(data.x, data.edge_index), data.edge_index[:, 1:])
            return self.conv(*self.pool(x, data.edge_index)[:2])

    x, _, edges = two_communities()
    defended = guard(Net())
    assert defended(Data(x=x, edge_index=edges)).shape == (HALF, WIDTH)
    first, second, pooled = defended.coefficients
    assert torch.equal(first.edges[1:] == 0, second.edges == 0)
    assert len(pooled.own) == HALF


class Silent(UsersLayer):
    def forward(self, h, links):
        return h.index_add(0, links[1], h[links[0]])


class Inventive(UsersLayer):
    def forward(self, h, links):
        return self.propagate(torch.tensor([[0], [2 * HALF - 1]]), h=h)


class ByHand(nn.Module):
    def forward(self, x, edge_index):
        return x.index_add(0, edge_index[1], x[edge_index[0]])


class Holder(nn.Module):
    def __init__(self, odd, call=lambda layer, x, edges: layer(x, edges)):
        super().__init__()
        self.fine, self.odd, self.call = pyg.GCNConv(WIDTH, WIDTH), odd, call

    def forward(self, x, edge_index):
        return self.call(self.odd, self.fine(x, edge_index), edge_index)


@pytest.mark.parametrize(
    "model",
    [
        Holder(Silent()),
        Holder(Inventive()),
        Holder(ByHand()),
        Holder(pyg.DenseGCNConv(WIDTH, 2)),
        Holder(pyg.HypergraphConv(WIDTH, 2)),
        Holder(pyg.SAGEConv(WIDTH, 2), lambda layer, x, edges: layer((x, x[:5]), edges)),
        Holder(UsersLayer(), lambda layer, x, edges: layer.propagate(edges, h=x)),
    ],
)
def test_a_layer_that_cannot_be_guarded_is_refused_by_name(model):
    x, _, edges = two_communities()
    with pytest.raises(LitGuardError, match=rf"odd \({type(model.odd).__name__}\)"):
        guard(model)(x, edges)
    assert "forward" not in vars(model.fine)


def test_a_model_with_nothing_to_guard_is_refused():
    with pytest.raises(LitGuardError, match="no PyG MessagePassing layer"):
        guard(pyg.MLP([3, 2]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edge_weight": -torch.ones(2)}, "negative"),
        ({"edge_weight": torch.ones(3)}, "2 edges but 3 edge weights"),
        ({"edge_index": torch.tensor([[0], [7]])}, "outside 0..2"),
        ({"node_vectors": torch.ones(2, 2)}, "one row a node"),
    ],
)
def test_bad_tensors_are_named(change, message):
    with pytest.raises(LitGuardError, match=message):
        guard(pyg.GCNConv(2, 2))(
            **{"x": torch.ones(3, 2), "edge_index": torch.tensor([[0, 1], [1, 2]])} | change
        )


@pytest.mark.parametrize("fast", [True, False])
def test_w_and_beta_learn_also_after_a_pass_in_inference_mode(fast):
    x, _, edges = two_communities()
    defended = guard(pyg.GCN(WIDTH, 8, 2, 2), fast=fast)
    before = copy.deepcopy(defended.estimator.state_dict())
    with torch.inference_mode():
        defended(x, edges)
    optimiser = torch.optim.Adam(defended.parameters(), lr=0.01)
    for _ in range(5):
        optimiser.zero_grad()
        nn.functional.cross_entropy(defended(x, edges), torch.arange(2 * HALF) // HALF).backward()
        optimiser.step()
    assert all((value != before[name]).all() for name, value in defended.estimator.state_dict().items())
    defended.reset_parameters()
    torch.testing.assert_close(defended.estimator.state_dict(), before)


def test_inputs_changed_in_place_are_noticed():
    x, real, _ = two_communities()
    defended = guard(pyg.GCN(WIDTH, 8, 2, 2))
    defended(x, real)
    x[:3] = x[-3:]
    real[0, 0] = 5
    torch.testing.assert_close(defended(x, real), defended(x.clone(), real.clone()))


def test_a_used_model_can_be_copied_and_saved():
    x, _, edges = two_communities()
    defended = guard(pyg.GCN(WIDTH, 8, 2, 2))
    out = defended(x, edges)
    torch.save(defended, io.BytesIO())
    twin = copy.deepcopy(defended)
    defended.reset_parameters()
    assert torch.equal(twin(x, edges), out)


def test_what_is_remembered_dies_with_the_graph():
    defended = guard(pyg.GCN(WIDTH, 8, 2, 2))
    for _ in range(20):
        defended(*two_communities()[:2])
    assert len(defended._memo._entries) + len(defended.estimator._memo._entries) <= 3


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("kind", [pyg.GCN, pyg.GIN, pyg.GAT, pyg.GraphSAGE])
def test_coefficients_stay_float32_under_mixed_precision(kind, fast):
    x, _, edges = two_communities()
    defended = guard(kind(WIDTH, 8, 2, 2), fast=fast)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = defended(x, edges)
    mixed.sum().backward()
    assert {layer.edges.dtype for layer in defended.coefficients} == {torch.float32}
    torch.testing.assert_close(mixed.float(), defended(x, edges), atol=0.05, rtol=0.05)


@pytest.mark.parametrize("kind", [pyg.GCN, pyg.GIN, pyg.GAT, pyg.GraphSAGE])
def test_no_tensor_is_as_large_as_nodes_squared_or_edges_times_features(kind):
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            out = function(*args, **(kwargs or {}))
            if isinstance(out, torch.Tensor) and out.layout is torch.strided:
                sizes.append(out.numel())
            return out

    x, edges = torch.rand(1000, 200), torch.randint(1000, (2, 8000))
    with Watch():
        guard(kind(200, 16, 2, 3))(x, edges).sum().backward()
    assert max(sizes) <= x.numel()


def test_the_guard_loads_neither_lightning_nor_wandb():
    code = "import sys; from lit_guard import guard; print({'lightning', 'wandb'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
    )
