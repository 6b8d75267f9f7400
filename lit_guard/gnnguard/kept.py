"""A call without its pruned edges, which must count in no degree, mean, maximum or softmax."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lit_guard.gnnguard.relations import Relation
from lit_guard.sparse.calls import LayerCall, Overridden

_NODE_ARGUMENTS = ("x", "x_0", "pos", "normal", "batch", "node_type", "mask", "attn", "lambda_max")
_EDGE_WORDS = ("edge", "weight", "attr", "pseudo")
_HELD_FOR_EDGES = ("edge_weight", "edge_attr", "edge_type")


@dataclass
class KeptEdges:
    """The `positions` [K] of the edges that stay, in the caller's list `given` [2, E]."""

    given: Tensor
    positions: Tensor

    def restore(self, values: Tensor) -> Tensor:
        """Expand a row for each kept edge to a row for each of the caller's, with 0 for the pruned."""
        return values.new_zeros(self.given.size(1), *values.shape[1:]).index_copy(0, self.positions, values)

    def settings(self, layer: Any) -> dict[str, Any]:
        """Return overrides that filter the layer's own edge attributes, and keep explainers' edge order."""
        held = vars(layer) | layer._buffers | {"edge_weight": layer._parameters.get("edge_weight")}
        settings: dict[str, Any] = {
            name: value[self.positions]
            for name, value in held.items()
            if isinstance(value, Tensor)
            and name.lstrip("_") in _HELD_FOR_EDGES
            and value.shape[:1] == self.given.shape[1:]
        }
        if layer.explain:
            settings["explain_message"] = partial(
                self._explain_message, layer.explain_message, layer.node_dim
            )
        if layer._message_forward_hooks:
            settings["_message_forward_hooks"] = OrderedDict(
                (key, partial(self._read_attention, hook) if _is_explainers(hook) else hook)
                for key, hook in layer._message_forward_hooks.items()
            )
        return settings

    def _unguarded_places(self, messages: int) -> tuple[Tensor, int]:
        """Return each message's index if no edge were pruned, and how many there would be."""
        if messages == len(self.positions):
            return self.positions, self.given.size(1)
        # The layer has replaced the self-loops by its own, at the end.
        proper = self.given[0] != self.given[1]
        places, size = (proper.cumsum(0) - 1)[self.positions[proper[self.positions]]], int(proper.sum())
        loops = torch.arange(messages - len(places), device=places.device)
        return torch.cat([places, size + loops]), size + len(loops)

    def _spread(self, value: Any, messages: int, dim: int = 0) -> Any:
        has_dim = isinstance(value, Tensor) and -value.dim() <= dim < value.dim()
        if not has_dim or value.size(dim) != messages:
            return value
        places, size = self._unguarded_places(messages)
        shape = list(value.shape)
        shape[dim] = size
        return value.new_zeros(shape).index_copy(dim, places, value)

    def _explain_message(
        self, explain: Callable[..., Tensor], dim: int, message: Tensor, **others: Any
    ) -> Tensor:
        count = message.size(dim)
        others = {name: self._spread(value, count, dim) for name, value in others.items()}
        return explain(self._spread(message, count, dim), **others).index_select(
            dim, self._unguarded_places(count)[0]
        )

    def _read_attention(
        self, hook: Callable[..., Any], layer: Any, inputs: tuple[dict[str, Any]], message: Tensor
    ) -> None:
        count = message.size(layer.node_dim)
        with Overridden(layer, _alpha=self._spread(getattr(layer, "_alpha", None), count)):
            hook(layer, ({name: self._spread(value, count) for name, value in inputs[0].items()},), message)


def _is_explainers(hook: Callable[..., Any]) -> bool:
    return getattr(hook, "__module__", "").startswith("torch_geometric.explain")


def edge_attributes(
    call: LayerCall, relation: Relation, num_edges: int, num_nodes: tuple[int, ...]
) -> list[str]:
    """The names of the other arguments that hold a row for each edge."""
    names = [
        name
        for name, value in call.arguments.items()
        if name not in (call.feature_name, *relation.lists, *_NODE_ARGUMENTS)
        and isinstance(value, Tensor)
        and value.layout is torch.strided
        and value.shape[:1] == (num_edges,)
        and "edge_index" not in name
    ]
    for name in names:
        if len(relation.lists) > 1 or (
            num_edges in num_nodes and not any(word in name for word in _EDGE_WORDS)
        ):
            raise call.refusal(
                f"it is unclear what the rows of its argument {name} belong to. "
                "Give the layer one list of edges, and put 'edge' in the name of what holds a row an edge."
            )
    return names
