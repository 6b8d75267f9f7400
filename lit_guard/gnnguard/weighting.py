"""Hooks that scale by ω the messages of a layer that runs its own code."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch_geometric.utils import scatter

from lit_guard.gnnguard.operations import multiplies, scatters
from lit_guard.sparse.calls import LayerCall
from lit_guard.sparse.edges import Coefficients, pick
from lit_guard.sparse.formats import is_edge_list, plain_list
from lit_guard.sparse.replay import tensors_in


def share_of_each(omega: Coefficients, edge_index: Tensor, weighs_itself: bool) -> Tensor:
    """Return each message's factor, such that the copies of an edge add up to its ω. Sources come first.

    If the layer `weighs_itself`, each message comes with its edge's weight already.
    """
    edges, (source, target) = omega.edges, edge_index.long()
    size, own = edges.col.numel(), omega.own.numel()
    position = edges.locate(source + edges.offset, target)
    loop = (source == target) & (position == size)
    slot = position.where(~loop, size + 1 + target.clamp_max(own - 1))
    values = torch.cat([F.pad(omega.neighbour, (0, 1)), omega.own])[slot]
    copies = values.new_zeros(size + 1 + own).scatter_add_(0, slot, torch.ones_like(values))[slot]
    if weighs_itself and edges.weight is not None:
        copies = pick(edges.weight, position).where(position < size, copies)
    return values / copies


class Weighting(TorchFunctionMode):
    """Hooks that scale a layer's messages, along whatever edges it finally uses: it may add loops or reorder.

    ω sums to 1 at most, so it would shrink the output of a layer that normalises its messages. Such a layer
    gets ω divided by its mean over each node's messages. While it is entered, this watches for the sign of
    normalising: any statistic over neighbours beyond the one sum, such as a degree or a softmax.

    Args:
        shares: For each relation, its kept edges as the layer gets them, and a function for `share_of_each`.
        num_nodes: A bound on the nodes' numbers, if one is known. It saves asking the device.
        relative: Whether the layer is known to normalise.
        unit: Whether to replace the edge weights that the layer propagates with by 1.
    """

    def __init__(
        self,
        call: LayerCall,
        shares: list[tuple[Tensor, Any]],
        num_nodes: int | None,
        relative: bool,
        unit: bool,
    ) -> None:
        super().__init__()
        self._call, self._shares, self._unit_weights = call, shares, unit
        self._num_nodes = num_nodes
        self._attention_dropout = getattr(call.layer, "dropout", 0.0)
        self._edge_index: Tensor | None = None
        self._watching = True
        self.relative = relative
        #: Whether messages were scaled; were then normalised after all; were passed without propagate().
        self.scaled = self.normalised_late = self.by_hand = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if self._watching:
            name, operands = getattr(func, "__name__", ""), list(tensors_in((args, kwargs)))
            if scatters(name):
                self._saw_statistic(operands)
            self.by_hand |= multiplies(name) and any(its.layout is not torch.strided for its in operands)
        return func(*args, **(kwargs or {}))

    def _saw_statistic(self, operands: list[Tensor]) -> None:
        self.by_hand |= any(its.is_floating_point() and its.dim() > 1 for its in operands)
        if not self.scaled:
            self.relative = True
        elif not self.relative:
            self.normalised_late |= any(its.shape[:1] == self._scale.shape for its in operands)

    def _look_up(self, edge_index: Any) -> None:
        if edge_index is self._edge_index:
            return
        if not is_edge_list(edge_index):
            raise self._call.refusal(
                "it propagates over a sparse matrix of its own. Propagate over the edge_index."
            )
        self._watching = False
        given = self._call.source_first(plain_list(edge_index))
        shares = [share for its, share in self._shares if its is edge_index or len(self._shares) == 1]
        if shares:
            scale = shares[0](given)
        else:  # the layer has joined its relations, in their order
            scale = torch.cat([share(self._call.source_first(its)) for its, share in self._shares])
        if scale.numel() != given.size(1) or not bool((scale > 0).all()):
            raise self._call.refusal(
                "it sends messages along edges that it was not given. Build its edges before the layer."
            )
        self._edge_index, self._target, self._scale = edge_index, given[1].long(), scale
        self._relative_scale: Tensor | None = None
        self._watching = True

    def before_propagate(self, _: Any, inputs: tuple[Any, Any, dict[str, Any]]) -> Any:
        edge_index, size, arguments = inputs
        self._look_up(edge_index)
        if self._unit_weights and arguments.get("edge_weight") is not None:
            arguments = arguments | {"edge_weight": torch.ones_like(arguments["edge_weight"])}
        return edge_index, size, arguments

    def after_message(self, layer: Any, _: Any, message: Any) -> Tensor:
        if not isinstance(message, Tensor) or message.size(layer.node_dim) != self._scale.numel():
            raise self._call.refusal("its message() does not return one tensor with a row for each edge.")
        self.scaled, self._watching = True, False  # until the sum is taken
        if self.relative and self._relative_scale is None:
            self._relative_scale = (
                self._scale / scatter(self._scale, self._target, 0, self._num_nodes, "mean")[self._target]
            )
        scale = self._scale if self._relative_scale is None else self._relative_scale
        shape = [1] * message.dim()
        shape[layer.node_dim] = scale.numel()
        return message * scale.view(shape).to(message.dtype)

    def after_aggregate(self, *_: Any) -> None:
        self._watching = True

    def after_attention(self, layer: Any, inputs: tuple[Any, ...], attention: Tensor) -> Tensor:
        self._look_up(inputs[0])
        self.scaled = True
        weighted = attention * self._scale.unsqueeze(1)
        weighted = (weighted / scatter(weighted, self._target, 0, self._num_nodes)[self._target]).to(
            attention.dtype
        )
        return F.dropout(weighted, self._attention_dropout, layer.training)
