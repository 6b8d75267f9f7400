"""One call of a message-passing layer, taken apart into node features, edges and the rest."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from lit_guard.errors import LitGuardError
from lit_guard.sparse.formats import is_about_edges, is_edge_list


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


def own(method: Any) -> Any:
    """The layer's own method, even while one of ours stands in for it."""
    return getattr(method, "stands_in_for", method)


def stand_in(function: Any, method: Any) -> Any:
    function.stands_in_for = own(method)
    return function


class Parameters:
    """A method's parameter names, for binding arguments faster than `inspect` does."""

    def __init__(self, function: Callable[..., Any], bound: bool) -> None:
        parameters = list(inspect.signature(function).parameters.values())
        if bound and parameters[0].kind is not parameters[0].VAR_POSITIONAL:
            del parameters[0]
        self.positional = [
            p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        self.named = {p.name for p in parameters}
        self.optional = {p.name for p in parameters if p.default is not p.empty}
        self.takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        names = self.positional + [f"*{index}" for index in range(len(args) - len(self.positional))]
        return dict(zip(names, args, strict=False)) | kwargs


_of_function = lru_cache(maxsize=1024)(Parameters)


def parameters_of(method: Any) -> Parameters:
    return _of_function(method.__func__, True) if inspect.ismethod(method) else Parameters(method, False)


@dataclass
class LayerCall:
    """One call of a layer. The first `positional` of its named `arguments` came by position.

    `number` counts the layers that ran before it in the pass.
    """

    name: str
    layer: Any
    forward: Callable[..., Any]
    parameters: Parameters
    arguments: dict[str, Any]
    positional: int
    number: int = 0

    def refusal(self, cause: str) -> UnguardableLayer:
        return UnguardableLayer(self.name, self.layer, cause)

    def run(self, **replaced: Any) -> Any:
        """Call the layer's own code, with some arguments replaced."""
        items = list((self.arguments | replaced).items())
        return self.forward(
            *(value for _, value in items[: self.positional]), **dict(items[self.positional :])
        )

    @cached_property
    def feature_name(self) -> str:
        """The first argument that is not about the edges, if there is one."""
        for name in (*self.parameters.positional, *self.arguments):
            if name in self.arguments and (
                name == "x" or not (is_about_edges(name) or is_edge_list(self.arguments[name]))
            ):
                return name
        return ""

    def features(self) -> Tensor:
        """The node features of a plain call."""
        return self.arguments["x"]

    @property
    def reverses(self) -> bool:
        """Whether the layer takes its edges' targets first."""
        return getattr(self.layer, "flow", None) == "target_to_source"

    def source_first(self, edge_index: Tensor) -> Tensor:
        return edge_index.flip(0) if self.reverses else edge_index

    def is_plain(self) -> bool:
        """Whether the call is `layer(x, edge_index)`, perhaps with weights, and nothing else."""
        x, edge_index = self.arguments.get("x"), self.arguments.get("edge_index")
        others = (value for name, value in self.arguments.items() if name not in _PLAIN_ARGUMENTS)
        return (
            isinstance(x, Tensor)
            and x.dim() == 2
            and (x.layout is torch.strided or not x.requires_grad)
            and is_edge_list(edge_index)
            and all(value is None for value in others)
        )


_PLAIN_ARGUMENTS = ("x", "edge_index", "edge_weight")
