"""Which of a model's modules the guard takes over, and which it must refuse."""

import inspect
import sys
import warnings
from collections.abc import Iterable
from functools import lru_cache
from types import FrameType
from typing import Any

from torch import jit, nn
from torch_geometric.nn import MessagePassing, models

from lit_guard.errors import nearest
from lit_guard.gnnguard.relations import Name, normalise_key, relation_in
from lit_guard.sparse.calls import UnguardableLayer, parameters_of
from lit_guard.sparse.interception import AcceleratedModel

Modules = list[tuple[str, nn.Module]]
_BY_HAND = "it sums features along edges itself, where the guard cannot weigh them."


class Unguarded:
    """The relations and the submodules, by name, that the user leaves as they are."""

    def __init__(self, names: Iterable[str | Name]) -> None:
        names = [names] if isinstance(names, str) else list(names)
        self.keys = {normalise_key(its if isinstance(its, str) else tuple(its)) for its in names}

    def has_module(self, name: str) -> bool:
        if not self.keys:
            return False
        parts = name.split(".")
        return any(normalise_key(".".join(parts[:size])) in self.keys for size in range(1, len(parts) + 1))

    def has_relation(self, name: Name | None) -> bool:
        return name is not None and any(key in map(normalise_key, (name, name[1])) for key in self.keys)


def rewires(module: nn.Module) -> bool:
    """Whether it builds a new graph from its edges, as pooling does. Pruned ones must not go in."""
    return _classify_module(module.__class__)[0]  # type: ignore[arg-type]


@lru_cache(maxsize=1024)
def _classify_module(kind: Any) -> tuple[bool, str | None]:
    """Whether such a module rewires, and why it cannot be guarded unless it has layers in it."""
    forward = inspect.getattr_static(kind, "forward")
    takes = parameters_of(forward).named if inspect.isfunction(forward) else set()
    pools = any(its.__module__.startswith("torch_geometric.nn.pool") for its in kind.__mro__)
    cause = None
    if not takes.isdisjoint(("adj", "adj_t")):
        cause = "it multiplies by an adjacency matrix, and is no MessagePassing layer."
    elif kind.__module__.startswith("torch_geometric.nn.conv") and "edge_index" in takes:
        cause = "it reads its edges itself, and is no MessagePassing layer."
    return (pools or issubclass(kind, models.GraphUNet)) and {"x", "edge_index"} <= takes, cause


def has_layers(module: nn.Module) -> bool:
    return any(isinstance(inner, MessagePassing) for inner in module.modules())


def require_guardable(modules: Modules, unguarded: Unguarded) -> None:
    for name, module in modules:
        if isinstance(module, AcceleratedModel):
            raise UnguardableLayer(name, module, "it is wrapped already. Guard its .backbone instead.")
        _, cause = _classify_module(module.__class__)  # type: ignore[arg-type]
        if isinstance(module, models.LPFormer):
            cause = "it counts common neighbours and reads PageRank scores outside its layers."
        elif isinstance(module, jit.ScriptModule) and hasattr(module, "propagate"):
            cause = (
                "it is compiled by TorchScript, where its messages are out of reach. Use the Python layer."
            )
        elif cause is not None and has_layers(module):
            continue
        if cause is not None and not unguarded.has_module(name):
            raise UnguardableLayer(name, module, f"{cause}{_way_out(name)}")


def on_aggregation(backbone: nn.Module, unguarded: Unguarded) -> None:
    """Refuse or warn of the module that is summing features along edges outside the guarded layers."""
    names = {id(module): name for name, module in backbone.named_modules()}
    running: list[nn.Module] = []
    frame: FrameType | None = sys._getframe()
    while frame is not None and not isinstance(owner := frame.f_locals.get("self"), AcceleratedModel):
        if isinstance(owner, nn.Module):
            running.append(owner)
        frame = frame.f_back
    if any(rewires(its) or unguarded.has_module(names.get(id(its), "")) for its in running):
        return
    for module in running:
        if isinstance(module, MessagePassing):
            if id(module) in names:  # a layer with layers in it, passing its own messages
                return
            raise UnguardableLayer(
                "a layer",
                module,
                "it is no submodule of the model. Keep it as an attribute or in a ModuleList.",
            )
    name, module = next(((names[id(its)], its) for its in running if id(its) in names), ("", backbone))
    if name:
        raise UnguardableLayer(name, module, f"{_BY_HAND} Make it a MessagePassing layer.{_way_out(name)}")
    warnings.warn(
        f"{type(module).__name__} is guarded only in part: {_BY_HAND} Move that into a MessagePassing layer.",
        stacklevel=1,
    )


def warn_of_unused(keys: set[object], modules: Modules, given: set[object]) -> None:
    """Warn of `keys` of `similarity` and `unguarded` that name no submodule and none of the `given` keys."""
    known = given | {name for name, _ in modules} | {relation_in(name) for name, _ in modules}
    known |= {its for _, module in modules for its in getattr(module, "edge_types", None) or ()}
    known |= {word for its in known if isinstance(its, tuple) for word in its}
    choices = [repr(its) for its in known if its]
    for key in keys - set(map(normalise_key, known)):
        warnings.warn(
            f"guard() was told of {key!r}, which is no relation, node type or submodule here. "
            + nearest(repr(key), choices),
            stacklevel=1,
        )


def _way_out(name: str) -> str:
    return f" To run it as it is, give guard() unguarded=[{name!r}]." if name else ""
