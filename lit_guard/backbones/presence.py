"""Gives a gradient to the edges of a model that takes a dict of them, and knows nothing of an attack's weights.

Each relation numbers its nodes anew, so a layer's edges cannot be looked up in the whole graph. Instead, each
`edge_index` carries the `presence` of its edges, from 0 to 1, and hooks scale the messages by it.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.module import register_module_forward_pre_hook
from torch_geometric import nn as pyg

from lit_guard.gnnguard.weighting import Weighting
from lit_guard.sparse.calls import LayerCall, own, parameters_of

# The hooks take a weight of 0 for an edge that the layer made up.
_TINY = 1e-12


def with_presence(edge_index: Tensor, presence: Tensor) -> Tensor:
    """Return the same edges as a new tensor that carries their presence [E]."""
    marked: Any = edge_index.view_as(edge_index)
    marked.presence = presence.to(edge_index.device) + _TINY
    return marked


def look_up_pairs(known: Tensor, values: Tensor, pairs: Tensor, default: float) -> Tensor:
    """Return the value of each of `pairs` [2, P], given those of the `known` ones."""
    keys, order = (known[0].long() << 32 | known[1]).sort()
    wanted = pairs[0].long() << 32 | pairs[1]
    rows = torch.searchsorted(keys, wanted)
    is_known = F.pad(keys, (0, 1), value=-1)[rows] == wanted
    return F.pad(values[order], (0, 1))[rows].where(is_known, default)


@contextmanager
def weigh_by_presence() -> Iterator[None]:
    """Scale the messages of the layers in any module that is called in the block."""
    seen: set[nn.Module] = set()

    def find_layers(root: nn.Module, _: Any) -> None:
        for module in [] if root in seen else [its for its in root.modules() if its not in seen]:
            seen.add(module)
            if isinstance(module, pyg.MessagePassing):
                one_call = stack.enter_context(ExitStack())
                before = partial(_weigh_call, one_call)
                stack.enter_context(module.register_forward_pre_hook(before, with_kwargs=True))
                after = partial(_end_call, one_call)
                stack.enter_context(module.register_forward_hook(after, always_call=True))

    with ExitStack() as stack, register_module_forward_pre_hook(find_layers):
        yield


def _weigh_call(stack: ExitStack, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    parameters = parameters_of(own(layer.forward))
    arguments = parameters.bind(args, kwargs)
    given = (
        its
        for value in arguments.values()
        for its in (value.values() if isinstance(value, Mapping) else [value])
    )
    if not (marked := [its for its in given if hasattr(its, "presence")]):
        return None
    if len(marked) == 1 and "edge_weight" in parameters.named:
        before, presence = arguments.get("edge_weight"), marked[0].presence
        arguments["edge_weight"] = presence if before is None else presence * before
        items = list(arguments.items())
        return tuple(value for _, value in items[: len(args)]), dict(items[len(args) :])
    call = LayerCall("", layer, own(layer.forward), parameters, arguments, len(args))
    shares = [(its, partial(_presence_of, call.source_first(its), its.presence)) for its in marked]
    scale_messages(call, shares, stack)
    return None


def scale_messages(call: LayerCall, shares: list[tuple[Tensor, Any]], stack: ExitStack) -> None:
    """Hook a layer that takes no edge weights, until `stack` closes. `shares` are as for `Weighting`."""
    layer = call.layer
    hooks = Weighting(call, shares, None, isinstance(layer.aggr_module, pyg.MeanAggregation), unit=False)
    stack.enter_context(layer.register_propagate_forward_pre_hook(hooks.before_propagate))
    if isinstance(layer, pyg.GATConv | pyg.GATv2Conv):
        stack.enter_context(layer.register_edge_update_forward_hook(hooks.after_attention))
    else:
        stack.enter_context(layer.register_message_forward_hook(hooks.after_message))
        stack.enter_context(layer.register_aggregate_forward_hook(hooks.after_aggregate))
        stack.enter_context(hooks)


def _end_call(stack: ExitStack, *_: Any) -> None:
    stack.close()


def _presence_of(given: Tensor, presence: Tensor, edge_index: Tensor) -> Tensor:
    """An edge that the layer has added, such as a self-loop, is wholly there."""
    return presence if edge_index is given else look_up_pairs(given, presence, edge_index, 1.0)
