"""The general path: a layer runs its own code on the kept edges, and PyG's hooks scale its messages by ω."""

from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch_geometric import nn as pyg
from torch_geometric.utils import coalesce, scatter

from lit_guard.sparse.calls import LayerCall, Overridden
from lit_guard.sparse.edges import Coefficients

# ω replaces these layers' degree normalisation.
_NORMALISED = (pyg.GCNConv, pyg.SGConv, pyg.SSGConv, pyg.APPNP, pyg.GCN2Conv)
# These take the node's own term from the second of a pair of inputs.
_ROOTED = (pyg.GINConv, pyg.GINEConv, pyg.SAGEConv, pyg.GraphConv)
_ATTENDING = (pyg.GATConv, pyg.GATv2Conv)
_NODE_ARGUMENTS = ("x_0", "pos", "normal", "batch")
_NO_CACHE = {"cached": False, "_cached_edge_index": None, "_cached_x": None, "_cached_h": None}


def run_general(call: LayerCall, omega: Coefficients) -> Any:
    layer, x = call.layer, call.features()
    rooted = any(type(layer).forward is kind.forward for kind in _ROOTED)
    normalised, attending = isinstance(layer, _NORMALISED), isinstance(layer, _ATTENDING)

    # An input self-loop is the own term of a layer that has no other.
    has_own = (
        rooted or normalised or isinstance(layer, pyg.SignedConv) or getattr(layer, "root_weight", False)
    )
    replaced = _kept_edges(call, omega, keep_loops=not has_own, add_loops=normalised)
    settings: dict[str, Any] = {name: off for name, off in _NO_CACHE.items() if name in vars(layer)}
    if rooted:
        replaced[call.feature_name] = (x, omega.own_term(x).to(x.dtype))
        if isinstance(layer.aggr_module, pyg.MeanAggregation):
            settings["aggr_module"] = pyg.SumAggregation()  # ω has divided by the degree already
    if normalised and hasattr(layer, "normalize"):
        settings["normalize"] = False
    if attending:
        settings |= {"add_self_loops": True, "dropout": 0.0}

    hooks = _Hooks(call, omega, unit_weights=normalised and "normalize" not in settings)
    with ExitStack() as stack:
        stack.enter_context(layer.register_propagate_forward_pre_hook(hooks.before_propagate))
        if attending:
            stack.enter_context(layer.register_edge_update_forward_hook(hooks.after_attention))
        else:
            stack.enter_context(layer.register_message_forward_hook(hooks.after_message))
        stack.enter_context(Overridden(layer, **settings))
        out = call.run(**replaced)
    delegates = any(isinstance(inner, pyg.MessagePassing) for inner in list(layer.modules())[1:])
    if not hooks.scaled and not delegates and getattr(layer, "K", None) != 0:
        raise call.refusal("it passed no message through propagate(). Send its messages that way.")
    return out


def _kept_edges(call: LayerCall, omega: Coefficients, keep_loops: bool, add_loops: bool) -> dict[str, Any]:
    """The call's edge arguments without the pruned edges, which must count in no degree, mean or softmax."""
    edge_sets, x = call.edge_sets(), call.features()
    replaced: dict[str, Any] = {}
    for name, edge_index in edge_sets.items():
        edge_index = edge_index.long()
        source, target = call.source_first(edge_index)
        kept = omega.of(source, target) > 0
        if not keep_loops:
            kept &= source != target
        attributes = _edge_attributes(call, edge_sets, edge_index.size(1))
        replaced |= {key: call.arguments[key][kept] for key in attributes}
        # Copies of an edge that carry attributes may differ, so they stay apart and share its ω.
        edge_index = edge_index[:, kept]
        if not attributes:
            edge_index = coalesce(edge_index, num_nodes=x.size(0), sort_by_row=False)
            if add_loops:
                edge_index = torch.cat(
                    [edge_index, torch.arange(x.size(0), device=x.device).expand(2, -1)], 1
                )
        replaced[name] = edge_index
        if len(edge_sets) == 1 and (
            "edge_weight" in call.parameters.named or "edge_weight" in call.arguments
        ):
            replaced["edge_weight"] = x.new_ones(edge_index.size(1))  # ω holds the weights
    return replaced


def _edge_attributes(call: LayerCall, edge_sets: dict[str, Tensor], num_edges: int) -> list[str]:
    """The names of the other arguments that hold a row for each edge."""
    skipped = (call.feature_name, "edge_weight", *edge_sets, *_NODE_ARGUMENTS)
    names = [
        name
        for name, value in call.arguments.items()
        if name not in skipped and isinstance(value, Tensor) and value.dim() and value.size(0) == num_edges
    ]
    for name in names:
        if len(edge_sets) > 1 or (num_edges == call.features().size(0) and "edge" not in name):
            raise call.refusal(
                f"it is unclear what the rows of its argument {name} belong to. "
                "Give the layer one list of edges, and put 'edge' in the name of what holds a row an edge."
            )
    return names


class _Hooks:
    """Looks ω up for whatever edges the layer finally uses: it may have reordered them or added self-loops."""

    def __init__(self, call: LayerCall, omega: Coefficients, unit_weights: bool) -> None:
        self._call, self._omega, self._unit_weights = call, omega, unit_weights
        self._attention_dropout = getattr(call.layer, "dropout", 0.0)
        self._edge_index: Tensor | None = None
        self.scaled = False

    def _look_up(self, edge_index: Any) -> None:
        if edge_index is self._edge_index:
            return
        if not isinstance(edge_index, Tensor) or edge_index.layout is not torch.strided:
            raise self._call.refusal("it propagates over a sparse matrix. Propagate over the edge_index.")
        source, self._target = self._call.source_first(edge_index)
        num_nodes = self._omega.edges.num_nodes
        inside = not edge_index.numel() or int(edge_index.max()) < num_nodes
        if not inside or not bool(((scale := self._omega.of(source, self._target)) > 0).all()):
            raise self._call.refusal(
                "it sends messages along edges that it was not given. Build its edges before the layer."
            )
        _, pair, copies = (self._target * num_nodes + source).unique(return_inverse=True, return_counts=True)
        self._edge_index, self._scale = edge_index, scale / copies[pair]

    def before_propagate(self, _: Any, inputs: tuple[Any, Any, dict[str, Any]]) -> Any:
        edge_index, size, arguments = inputs
        self._look_up(edge_index)
        if self._unit_weights:
            arguments = arguments | {"edge_weight": torch.ones_like(arguments["edge_weight"])}
        return edge_index, size, arguments

    def after_message(self, layer: Any, _: Any, message: Any) -> Tensor:
        if not isinstance(message, Tensor) or message.size(layer.node_dim) != self._scale.numel():
            raise self._call.refusal("its message() does not return one tensor with a row for each edge.")
        shape = [1] * message.dim()
        shape[layer.node_dim] = self._scale.numel()
        self.scaled = True
        return message * self._scale.view(shape).to(message.dtype)

    def after_attention(self, layer: Any, inputs: tuple[Any, ...], attention: Tensor) -> Tensor:
        self._look_up(inputs[0])
        weighted = attention * self._scale.unsqueeze(1)
        total = scatter(weighted, self._target, dim_size=self._omega.edges.num_nodes)
        self.scaled = True
        weighted = (weighted / total[self._target]).to(attention.dtype)
        return F.dropout(weighted, self._attention_dropout, layer.training)
