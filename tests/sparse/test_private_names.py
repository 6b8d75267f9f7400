"""The private names of torch and PyG that we rely on. Each test fails if one goes or changes its meaning."""

import inspect
import warnings

import pytest
import torch
from torch import nn
from torch.overrides import BaseTorchFunctionMode, _get_current_function_mode, _pop_mode_temporarily
from torch.utils.checkpoint import checkpoint
from torch_geometric import nn as pyg
from torch_geometric.nn.to_hetero_with_bases_transformer import HeteroBasisConv

from lit_guard.sparse import kernels, replay

X, EDGES = torch.rand(3, 2), torch.tensor([[0, 1], [1, 2]])


def test_the_hooks_that_send_a_layer_down_the_general_path():
    for name in kernels._HOOKS:
        layer = pyg.GATConv(2, 2)
        getattr(layer, f"register{name.removesuffix('s')}")(print)
        assert list(getattr(layer, name).values()) == [print]
    for register in (nn.Module.register_forward_hook, nn.Module.register_forward_pre_hook):
        linear = nn.Linear(2, 2)
        assert kernels._is_plain_linear(linear)
        register(linear, print)
        assert not kernels._is_plain_linear(linear)


def test_a_lazy_linear_layer_has_one_hook_of_its_own():
    lazy = pyg.Linear(-1, 2)
    assert hasattr(lazy, "_hook")
    assert len(lazy._forward_pre_hooks) == 1


def test_a_stock_model_marks_its_last_layer():
    assert pyg.GIN(2, 2, 2, 2)._is_conv_to_out
    assert not hasattr(pyg.GIN(2, 2, 2), "_is_conv_to_out")


@pytest.mark.parametrize("kind", [pyg.GCNConv, pyg.SGConv, pyg.FAConv])
def test_a_layers_cache_is_named_so(kind):
    layer = kind(2, 2, cached=True)
    arguments = (X, X) if kind is pyg.FAConv else (X,)
    out = layer(*arguments, EDGES)
    vars(layer).update({name: None for name in vars(layer) if name.startswith("_cached")})
    assert not torch.equal(layer(*arguments, EDGES[:, :1]), out)


def test_where_explainers_find_attention():
    layer, seen = pyg.TransformerConv(2, 2), []
    layer.register_message_forward_hook(lambda *_: seen.append(len(layer._alpha)))
    layer(X, EDGES)
    assert seen == [2]


def test_shared_bases_hand_a_layer_its_relations():
    assert "conv._edge_type = edge_type" in inspect.getsource(HeteroBasisConv.forward)


def test_a_tensor_counts_its_changes():
    x = X.clone()
    before = x._version
    x[0] += 1
    assert x._version > before


def test_a_checkpoint_shows_from_inside():
    def note(x):
        seen.append((replay.may_run_again(), replay.builds_no_graph()))
        return x + 1

    seen, x = [], X.clone().requires_grad_()
    note(x)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            note(x)
    for reentrant in (False, True):
        checkpoint(note, x, use_reentrant=reentrant)
    assert seen == [(False, False)] * 3 + [(True, False), (True, True)]


def test_a_backward_pass_has_a_number_and_an_end():
    def hook(_):
        torch.autograd.Variable._execution_engine.queue_callback(lambda: seen.append("end"))
        seen.append(replay.backward_pass() >= 0)

    seen, x = [], X.clone().requires_grad_()
    x.register_hook(hook)
    x.sum().backward()
    assert (seen, replay.backward_pass()) == ([True, "end"], -1)


def test_a_function_mode_can_step_aside():
    with BaseTorchFunctionMode() as mode:
        assert _get_current_function_mode() is mode
        with _pop_mode_temporarily():
            assert _get_current_function_mode() is not mode


def test_a_compiled_or_transformed_call_shows():
    linear = nn.Linear(2, 2)
    assert torch.compile(linear, backend="eager")._modules["_orig_mod"] is linear
    assert linear._compiled_call_impl is None
    linear.compile(backend="eager")
    assert linear._compiled_call_impl is not None
    assert torch.func.grad(lambda x: x * torch._C._are_functorch_transforms_active())(torch.ones(())) == 1


def test_a_state_dict_passes_a_module_before_its_children():
    class Renaming(nn.Sequential):
        def _load_from_state_dict(self, state_dict, prefix, *args):
            state_dict["0.weight"] = state_dict.pop("old")

    assert Renaming(nn.Linear(2, 3, bias=False)).load_state_dict({"old": X}) == ([], [])


def test_prbcd_takes_its_steps_from_the_method_that_we_override():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from torch_geometric.contrib.nn import PRBCDAttack

    assert list(inspect.signature(PRBCDAttack._prepare).parameters) == ["self", "budget"]
    assert "self._prepare(budget)" in inspect.getsource(PRBCDAttack.attack)
