"""Users' own typed models: they are called as they expect, and their edges get a true gradient."""

import copy

import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.nn import GAT, GraphConv, GraphSAGE, HeteroConv, HGTConv, RGCNConv, to_hetero
from torch_geometric.transforms import ToUndirected

import lit_guard
from benchmarks.shop import as_hetero, make_shop
from datamodules import GraphObject
from lit_guard import NodeClassifier
from lit_guard.attacks.common.edge_weights import add_edge_weights
from lit_guard.evaluation.subjects import Subject

SHOP = as_hetero(make_shop(60))
SHOP["user", "friends", "user"].edge_index = torch.stack([torch.arange(59), torch.arange(1, 60)])
SHOP = ToUndirected()(SHOP)


class Weighted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = HeteroConv({key: GraphConv((-1, -1), 2) for key in SHOP.edge_types})

    def forward(self, x_dict, edge_index_dict, edge_weight_dict=None):
        weights = {"edge_weight_dict": edge_weight_dict} if edge_weight_dict else {}
        return self.conv(x_dict, edge_index_dict, **weights)["user"]


class TakesData(Weighted):
    def forward(self, data):
        return self.conv(data.x_dict, data.edge_index_dict)


class HGT(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = HGTConv(-1, 2, SHOP.metadata())

    def forward(self, x_dict, edge_index_dict):
        return self.conv(x_dict, edge_index_dict)


class RGCN(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = RGCNConv(3, 2, 3)

    def forward(self, x, edge_index, edge_type):
        return self.conv(x, edge_index, edge_type)


MODELS = {
    "SAGE": lambda: to_hetero(GraphSAGE(-1, 4, 2, 2), SHOP.metadata()),
    "GAT": lambda: to_hetero(GAT((-1, -1), 4, 2, 2, add_self_loops=False), SHOP.metadata()),
    "weights": Weighted,
    "HeteroData": TakesData,
    "HGT": HGT,
}


def build(name):
    torch.manual_seed(0)
    model = MODELS[name]().eval()
    model(SHOP) if name == "HeteroData" else model(SHOP.x_dict, SHOP.edge_index_dict)
    return model


def victim_of(model, data):
    source = GraphObject(data)
    return Subject(model, source.clean(), source, data).prepare().victim


def assert_relaxation_is_true(victim, exact=True):
    """Whole weights must give the real model's scores, whatever else is listed with weight 0."""
    graph = victim.graph
    new = torch.tensor([[0, 1, 2, 3, 4, 5], [30, 31, 60, 61, 62, 63]])
    new = new[:, ~graph.has_edges(new)]
    removed = graph.edge_index[:, graph.edge_index[0] == 9]
    flips = torch.cat([new[:, ::2], removed[:, :1], removed[:, -1:]], 1)
    edges, real = graph.flipped(new), graph.flipped(flips)
    weight = real.has_edges(edges.edge_index) * (1 if edges.edge_weight is None else edges.edge_weight) + 1e-7
    model = add_edge_weights(victim.model, victim.prepared)
    scores = model(victim.prepared.x, edges.edge_index, edge_weight=weight.requires_grad_())[:60]
    if exact:
        torch.testing.assert_close(
            scores.softmax(1), victim.predict(flips)[:60].softmax(1), atol=2e-3, rtol=0
        )
    (gradient,) = torch.autograd.grad(scores.softmax(1)[:, 0].sum(), weight)
    assert gradient[~real.has_edges(edges.edge_index)].count_nonzero() >= 3


@pytest.mark.parametrize("name", MODELS)
def test_evaluate_relaxes_a_hetero_model(name):
    assert_relaxation_is_true(victim_of(build(name), SHOP), exact=name != "HGT")


@pytest.mark.parametrize(("name", "defense"), [("SAGE", None), ("HeteroData", None), ("SAGE", "GNNGuard")])
def test_a_hetero_backbone_is_relaxed_too(name, defense, capfd):
    graph = GraphObject(SHOP).known_graph
    module = NodeClassifier(build(name), defense)
    module.build(graph)
    assert "Traceback" not in capfd.readouterr().err
    assert_relaxation_is_true(module.eval().victim(graph))


def test_new_edges_of_a_flat_data_get_their_own_type():
    data = SHOP.to_homogeneous()
    data.x = data.x.nan_to_num()
    assert_relaxation_is_true(victim_of(RGCN(), data))


def test_a_hetero_model_gets_its_edge_weights():
    model, data = build("weights"), copy.copy(SHOP)
    for store in data.edge_stores:
        store.edge_weight = torch.full((store.num_edges,), 3.0)
    victim = victim_of(model, data)
    expected = model(data.x_dict, data.edge_index_dict, data.edge_weight_dict)
    torch.testing.assert_close(victim.logits[:60].softmax(1), expected.softmax(1))
    assert_relaxation_is_true(victim)


def test_edge_types_given_as_text_survive_poisoning():
    ring = torch.stack([torch.arange(30), torch.arange(30).roll(1)])
    data = Data(torch.rand(30, 2), ring, y=torch.arange(30) % 2, edge_type=["calls", "calls", "pays"] * 10)
    poisoned = lit_guard.poison(data, lit_guard.attacks.Random(num_flips=4))
    assert poisoned.edge_type == [*data.edge_type, *["calls"] * 4]
