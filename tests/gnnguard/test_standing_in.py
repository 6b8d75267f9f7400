"""A guarded model in the place of the user's, under torch's own tools."""

import copy
from functools import partial

import pytest
import torch
from torch import distributed, nn
from torch.utils.checkpoint import checkpoint
from torch_geometric import nn as pyg

from lit_guard import LitGuardError, guard
from lit_guard.gnnguard import accelerate
from tests.gnnguard.graphs import WIDTH, assert_close, assert_guarded, interleaved, output_and_gradients

X, REAL, POISONED = interleaved()


class Net(nn.Module):
    def __init__(self, kinds=(pyg.GCNConv, pyg.TransformerConv, pyg.GATConv)):
        super().__init__()
        self.lin, self.norm = nn.Linear(WIDTH, WIDTH), nn.BatchNorm1d(WIDTH)
        self.convs = nn.ModuleList(kind(WIDTH, WIDTH) for kind in kinds)
        self.scale, self.wrap = 1.0, lambda function, *args: function(*args)

    def forward(self, x, edge_index):
        x = self.lin(x)
        for conv in (*self.convs, self.convs[0]):
            x = self.wrap(lambda x, edges, conv=conv: conv(x, edges).tanh(), x, edge_index)
        return self.scale * x

    def each(self, x, edge_index):
        for conv in self.convs:
            yield conv(x, edge_index)

    def step(self, x, edge_index):
        self(x, edge_index).square().sum().backward()

    @property
    def output(self):
        return self(X, self.edges)


def test_attributes_are_the_models():
    model = Net()
    defended = guard(model)
    defended.scale, defended.note = 2.0, "new"
    assert (model.scale, model.note, defended.lin) == (2.0, "new", model.lin)
    assert defended.convs[0] == model.convs[0]
    assert isinstance(defended.convs[0], pyg.GCNConv)
    assert defended.convs[0].lin.weight is model.convs[0].lin.weight
    assert len(defended.convs) == 3
    assert "each" in dir(defended)
    assert not hasattr(defended, "nothing")


@pytest.mark.parametrize(
    "run",
    [
        lambda model, edges: list(model.each(X, edges)),
        lambda model, edges: setattr(model, "edges", edges) or model.output,
        lambda model, edges: [conv(X, edges) for conv in model.convs],
        lambda model, edges: model.convs[1].eval().forward(X, edges),
        lambda model, edges: copy.deepcopy(model.convs[1])(X, edges),
    ],
)
def test_every_way_in_is_guarded(run):
    model = guard(Net())
    assert_guarded(model, partial(run, model), REAL, POISONED)


def test_layers_added_or_replaced_later_are_guarded():
    model = Net()
    defended = guard(model)
    defended(X, REAL)
    model.convs[0] = pyg.SAGEConv(WIDTH, WIDTH)
    defended.convs.append(pyg.AGNNConv())
    assert_guarded(defended, partial(defended, X), REAL, POISONED)
    assert len(defended.coefficients) == 5


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("strict", [True, False])
def test_both_forms_of_key_load(strict, nested):
    hold = (lambda model: nn.ModuleDict({"net": model})) if nested else (lambda model: model)
    trained = guard(Net())
    trained.estimator.beta_logit.data += 1
    for source, beta in ((trained, trained.beta), (trained.backbone, 0.5)):
        fresh = guard(Net())
        assert hold(fresh).load_state_dict(hold(source).state_dict(), strict=strict) == ([], [])
        assert_close(fresh.backbone.state_dict(), trained.backbone.state_dict())
        assert fresh.beta == beta
    with pytest.raises(RuntimeError, match="Missing key"):
        fresh.load_state_dict(nn.Linear(1, 1).state_dict())


def twice(model):
    return model(X, POISONED), model(X.flip(0), POISONED)


@pytest.mark.parametrize("wrapper", [guard, partial(guard, fast=False), accelerate])
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpoints_give_the_same_gradients(reentrant, wrapper):
    torch.manual_seed(0)
    model = wrapper(Net())
    expected = output_and_gradients(model, partial(twice, model))
    model.backbone.wrap = partial(checkpoint, use_reentrant=reentrant)
    assert_close(output_and_gradients(model, partial(twice, model)), expected)
    assert not any("forward" in vars(layer) for layer in model.backbone.convs)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_method_that_runs_the_backward_pass_itself(reentrant):
    model = guard(Net())
    expected = output_and_gradients(model, lambda: (model.step(X, POISONED), torch.zeros(1)))
    model.wrap = partial(checkpoint, use_reentrant=reentrant)
    assert_close(output_and_gradients(model, lambda: (model.step(X, POISONED), torch.zeros(1))), expected)


@pytest.mark.parametrize("block", ["DeepGCNLayer", "GroupAddRev"])
def test_pygs_blocks_that_recompute_give_the_same_gradients(block):
    def build(recomputes):
        torch.manual_seed(0)
        make = {
            "DeepGCNLayer": lambda *_: pyg.DeepGCNLayer(
                pyg.GENConv(WIDTH, WIDTH, norm="layer"), ckpt_grad=recomputes
            ),
            "GroupAddRev": lambda *_: pyg.GroupAddRev(
                pyg.SAGEConv(4, 4), num_groups=2, disable=not recomputes
            ),
        }[block]
        model = guard(Net([make, make]))
        model.wrap = lambda function, x, edges: function(
            x.clone(), edges
        )  # a reversible block frees its input
        return model

    assert_close(*(output_and_gradients(its, partial(its, X, POISONED)) for its in map(build, (True, False))))


def test_a_backward_pass_that_fails_leaves_the_model_as_it_was():
    model = Net()
    model.wrap, expected = partial(checkpoint, use_reentrant=False), model(X, POISONED)
    x = X.clone().requires_grad_()
    x.register_hook(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        guard(model)(x, POISONED).sum().backward()
    assert torch.equal(model(X, POISONED), expected)
    assert not any("forward" in vars(layer) for layer in model.convs)


def test_work_in_place_under_inference_mode():
    model = guard(Net())
    model.wrap = lambda function, x, edges: function(x.mul_(2), edges)
    with torch.inference_mode():
        model.lin = nn.Identity()
        out = model(X.clone(), POISONED.clone())
        model(X.clone(), POISONED)
    model.wrap = lambda function, x, edges: function(x * 2, edges)
    assert_close(output_and_gradients(model, partial(model, X, POISONED))[0], [out])


def test_ddp_with_one_layer():
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        model = nn.parallel.DistributedDataParallel(guard(pyg.GCNConv(WIDTH, 2)))
        for _ in range(2):
            model(X, POISONED).sum().backward()
        assert all(parameter.grad is not None for parameter in model.parameters())
    finally:
        distributed.destroy_process_group()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("torch.jit.script", torch.jit.script),
        ("torch.jit.trace", lambda model: torch.jit.trace(model, (X, REAL))),
        ("torch.export", lambda model: torch.export.export(model, (X, REAL), strict=False)),
        ("torch.func", lambda model: torch.func.grad(lambda x: model(x, REAL).sum())(X)),
        ("to_hetero", lambda model: pyg.to_hetero(model, (["a"], [("a", "to", "a")]))),
    ],
)
def test_tools_that_trace_are_refused_by_name(name, use):
    with pytest.raises(LitGuardError, match=name):
        use(guard(pyg.GCN(WIDTH, 4, 2)))
