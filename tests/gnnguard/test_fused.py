"""The compiled loops against the plain equations, which `test_equations.py` holds to the dense ones."""

import copy
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch_geometric.nn import GATv2Conv, GCNConv

from lit_guard import guard
from lit_guard.gnnguard import fused
from lit_guard.gnnguard.fused import FusedEdges
from tests.gnnguard.graphs import assert_close, output_and_gradients

WIDTH = 6
SETTINGS = [
    {},
    {"bare": True},
    {"stay_dropped": False},
    {"weighting": False},
    {"pruning": False},
    {"memory": False},
    {"similarity": "jaccard"},
    {"threshold": 0.7, "floor": 0.3},
]


class Stack(nn.Module):
    def __init__(self, layer=GCNConv, reentrant=False):
        super().__init__()
        self.layers, self.reentrant = nn.ModuleList(layer(WIDTH, WIDTH) for _ in range(3)), reentrant

    def forward(self, x, edge_index):
        for number, layer in enumerate(self.layers):
            again = self.reentrant and number
            x = (
                checkpoint(layer, x, edge_index, use_reentrant=True) if again else layer(x, edge_index)
            ).tanh()
        return x


def graph(seed, nodes=20):
    """Partly directed, with duplicates, self-loops, an isolated node, a featureless one and negative cosines."""
    torch.manual_seed(seed)
    x = torch.randn(nodes, WIDTH) + 0.6
    x[0] = 0
    edge_index = torch.randint(nodes - 1, (2, 3 * nodes))
    return x, torch.cat([edge_index, edge_index[:, : 2 * nodes].flip(0)], dim=1)


def fused_and_plain(backbone, **settings):
    model = guard(backbone, **settings)
    with torch.no_grad():
        for parameter in model.estimator.parameters():
            parameter += torch.randn_like(parameter) / 2
    plain = copy.deepcopy(model)
    plain.estimator.fused = False
    return model, plain


def is_fused(model):
    return isinstance(model._latest[-1].omega.edges, FusedEdges)


@given(st.integers(0, 10_000), st.sampled_from(SETTINGS), st.booleans())
def test_outputs_gradients_and_coefficients_are_the_plain_ones(seed, settings, weighted):
    x, edge_index = graph(seed)
    weight = torch.rand(edge_index.size(1)) * 2 if weighted else None
    models = fused_and_plain(Stack(), **settings)
    assert_close(
        *(output_and_gradients(its, lambda its=its: its(x, edge_index, edge_weight=weight)) for its in models)
    )
    assert [is_fused(its) for its in models] == [True, False]
    assert_close(*([(layer.edges, layer.own) for layer in its.coefficients] for its in models))
    with torch.inference_mode():
        assert_close(*(its(x, edge_index, edge_weight=weight) for its in models))


def test_blocks_and_threads_change_nothing(monkeypatch):
    x, edge_index = graph(0, nodes=200)
    model, plain = fused_and_plain(Stack())
    monkeypatch.setattr(fused, "_BLOCK", 37)
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(output_and_gradients(model, lambda: model(x, edge_index)))
    torch.testing.assert_close(*found, atol=0, rtol=0)
    assert_close(found[0], output_and_gradients(plain, lambda: plain(x, edge_index)))


def test_a_gradient_penalty_gets_the_plain_gradient():
    x, edge_index = graph(1)

    def squared_gradients(model):
        first = torch.autograd.grad(
            model(x, edge_index).square().sum(), [*model.parameters()], create_graph=True
        )
        return sum(its.square().sum() for its in first)

    models = fused_and_plain(Stack(GATv2Conv))
    found = [output_and_gradients(its, lambda its=its: squared_gradients(its)) for its in models]
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)
    assert is_fused(models[0])


def test_a_reentrant_checkpoint_gets_the_plain_gradient():
    x, edge_index = graph(2)
    models = fused_and_plain(Stack(reentrant=True))
    assert_close(*(output_and_gradients(its, lambda its=its: its(x, edge_index)) for its in models))


def test_frozen_parameters_of_the_guard_get_no_gradient():
    x, edge_index = graph(3)
    models = fused_and_plain(Stack())
    for model in models:
        model.estimator.weight.requires_grad_(False)
        model.estimator.beta_logit.requires_grad_(False)
    assert_close(*(output_and_gradients(its, lambda its=its: its(x, edge_index)) for its in models))


@pytest.mark.parametrize("case", ["double", "learned weights", "not fast"])
def test_what_the_loops_cannot_serve_takes_the_plain_path(case):
    x, edge_index = graph(4)
    model = guard(Stack(), fast=case != "not fast")
    if case == "double":
        model, x = model.double(), x.double()
    weight = torch.ones(edge_index.size(1), requires_grad=True) if case == "learned weights" else None
    model(x, edge_index, edge_weight=weight).sum().backward()
    assert not is_fused(model)
    assert weight is None or weight.grad.abs().sum() > 0


def test_a_nan_in_the_hidden_features_is_not_hidden():
    x, edge_index = graph(5)
    model = guard(Stack())
    with torch.no_grad():
        model.layers[0].bias[0] = torch.nan
    assert model(x, edge_index).isnan().all()


def test_without_a_working_numba_the_plain_path_serves(monkeypatch):
    monkeypatch.setitem(sys.modules, "lit_guard.gnnguard.loops", None)  # makes its import fail
    monkeypatch.setattr(fused, "import_loops", fused.import_loops.__wrapped__)
    x, edge_index = graph(6)
    models = fused_and_plain(Stack())
    assert_close(*(its(x, edge_index) for its in models))
    assert not is_fused(models[0])
