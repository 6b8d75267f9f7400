"""One call of a message-passing layer, taken apart into node features, edges and the rest."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from lit_guard.errors import LitGuardError


class UnguardableLayer(LitGuardError):
    def __init__(self, name: str, layer: object, cause: str) -> None:
        super().__init__(f"Cannot guard {name or 'the model'} ({type(layer).__name__}): {cause}")


class Overridden(AbstractContextManager[None]):
    """Shadows attributes of one object for the length of a `with` block."""

    def __init__(self, owner: object, **attributes: Any) -> None:
        self._state, self._attributes = vars(owner), attributes

    def __enter__(self) -> None:
        self._before = {name: self._state[name] for name in self._attributes if name in self._state}
        self._state.update(self._attributes)

    def __exit__(self, *_: object) -> None:
        for name in self._attributes:
            del self._state[name]
        self._state.update(self._before)


class Parameters:
    """A `forward` method's parameter names, for binding arguments faster than `inspect` does."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        parameters = inspect.signature(forward).parameters.values()
        self.positional = [
            p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        self.named = {p.name for p in parameters}
        self.takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        names = self.positional + [f"*{index}" for index in range(len(args) - len(self.positional))]
        return dict(zip(names, args, strict=False)) | kwargs


@dataclass
class LayerCall:
    """`arguments` holds the call by parameter name; the first `positional` of them came by position."""

    name: str
    layer: MessagePassing
    forward: Callable[..., Any]
    parameters: Parameters
    arguments: dict[str, Any]
    positional: int

    def refusal(self, cause: str) -> UnguardableLayer:
        return UnguardableLayer(self.name, self.layer, cause)

    def run(self, **replaced: Any) -> Any:
        """Call the layer's own code, with some arguments replaced."""
        items = list((self.arguments | replaced).items())
        return self.forward(
            *(value for _, value in items[: self.positional]), **dict(items[self.positional :])
        )

    @property
    def feature_name(self) -> str:
        first = self.parameters.positional[:1]
        return first[0] if first and first[0] in self.arguments else next(iter(self.arguments), "x")

    def features(self) -> Tensor:
        x = self.arguments.get(self.feature_name)
        if isinstance(x, tuple | list) and len(x) == 2 and x[0] is x[1]:
            x = x[0]
        if not isinstance(x, Tensor) or x.dim() != 2 or not x.is_floating_point():
            raise self.refusal(
                "its first argument is not one matrix of node features. "
                "Bipartite, heterogeneous and batched inputs are not supported."
            )
        return x if x.layout is torch.strided else x.to_dense()

    def edge_sets(self) -> dict[str, Tensor]:
        """The arguments that are lists of edges. SignedConv has two."""
        found = {name: value for name, value in self.arguments.items() if _is_edge_list(value)}
        if not found or "hyperedge_index" in found:
            raise self.refusal(
                "it was given no edge_index. Pass the edges as an integer tensor of shape [2, E]."
            )
        return found

    def source_first(self, edge_index: Tensor) -> Tensor:
        return edge_index if self.layer.flow == "source_to_target" else edge_index.flip(0)

    def is_plain(self) -> bool:
        """Whether the call is `layer(x, edge_index)`, perhaps with weights, and nothing else."""
        x, edge_index = self.arguments.get("x"), self.arguments.get("edge_index")
        others = (value for name, value in self.arguments.items() if name not in _PLAIN_ARGUMENTS)
        return (
            isinstance(x, Tensor)
            and x.dim() == 2
            and x.layout is torch.strided
            and _is_edge_list(edge_index)
            and all(value is None for value in others)
        )


_PLAIN_ARGUMENTS = ("x", "edge_index", "edge_weight")


def _is_edge_list(value: object) -> bool:
    return (
        isinstance(value, Tensor)
        and value.layout is torch.strided
        and value.dtype in (torch.int64, torch.int32)
        and value.dim() == 2
        and value.size(0) == 2
    )
