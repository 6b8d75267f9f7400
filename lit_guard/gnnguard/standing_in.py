"""A guarded model stands in for the user's: it has its attributes, and its methods and submodules run guarded."""

import inspect
from collections.abc import Callable, ItemsView, Iterator, ValuesView
from functools import wraps
from typing import Any

import torch
from torch import nn

from lit_guard.gnnguard.coverage import has_layers
from lit_guard.sparse.calls import own
from lit_guard.sparse.interception import AcceleratedModel


class StandIn(AcceleratedModel):
    """A wrapper that forwards the attributes that it lacks to the backbone."""

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if "backbone" not in vars(self).get("_modules", ()) or _is_protocol(self.backbone, name):
                raise
        return _read(self, self.backbone, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_backbones(name):
            setattr(self.backbone, name, _unwrap(value))
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if self._is_backbones(name):
            delattr(self.backbone, name)
        else:
            super().__delattr__(name)

    def __getitem__(self, key: Any) -> Any:
        return _wrap(self, self.backbone[key])  # type: ignore[index]

    def __len__(self) -> int:
        return len(self.backbone)  # type: ignore[arg-type]

    def __bool__(self) -> bool:
        return True

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self.backbone)})

    def _is_backbones(self, name: str) -> bool:
        if not vars(self).get("_stands_in") or name in vars(self) or name in self._modules:
            return False
        return not hasattr(type(self), name) and (not name.startswith("_") or hasattr(self.backbone, name))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """The keys of an unguarded model load into the backbone, and leave the guard's own weights as they are."""
        mine = self.state_dict(prefix=prefix, keep_vars=True)
        if mine.keys().isdisjoint(state_dict):
            for key in [key for key in state_dict if key.startswith(prefix)]:
                state_dict[f"{prefix}backbone.{key[len(prefix) :]}"] = state_dict.pop(key)
            state_dict |= {key: its for key, its in mine.items() if not key.startswith(f"{prefix}backbone.")}
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Part:
    """A submodule with layers in it, reached through the guarded model. It is that module, but runs guarded."""

    __slots__ = ("_module", "_owner")
    _module: Any
    _owner: StandIn

    def __init__(self, owner: StandIn, module: nn.Module) -> None:
        object.__setattr__(self, "_owner", owner)
        object.__setattr__(self, "_module", module)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._module)

    @torch.compiler.disable
    def __call__(self, *args: Any, node_vectors: Any = None, **kwargs: Any) -> Any:
        return self._owner._call_method(self._module, args, kwargs, node_vectors)

    def __getattr__(self, name: str) -> Any:
        if _is_protocol(self._module, name):
            raise AttributeError(name)
        return _read(self._owner, self._module, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._module, name, _unwrap(value))

    def __delattr__(self, name: str) -> None:
        delattr(self._module, name)

    def __getitem__(self, key: Any) -> Any:
        return _wrap(self._owner, self._module[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self._module[key] = _unwrap(value)

    def __iter__(self) -> Iterator[Any]:
        return (_wrap(self._owner, inner) for inner in self._module)

    def __contains__(self, item: Any) -> bool:
        return _unwrap(item) in self._module

    def __len__(self) -> int:
        return len(self._module)

    def __bool__(self) -> bool:
        return bool(self._module)

    def __eq__(self, other: object) -> bool:
        return self._module is _unwrap(other)

    def __hash__(self) -> int:
        return hash(self._module)

    def __repr__(self) -> str:
        return repr(self._module)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Part, (self._owner, self._module)


def _unwrap(value: Any) -> Any:
    return value._module if type(value) is Part else value


def _is_protocol(module: nn.Module, name: str) -> bool:
    """Whether `copy` or `torch.compile` looks for this name, and would go on with the unguarded module."""
    return name.startswith("_torchdynamo") or (
        name.endswith("__") and callable(getattr(type(module), name, None))
    )


def _read(owner: StandIn, module: nn.Module, name: str) -> Any:
    if isinstance(getattr(type(module), name, None), property) and not name.startswith("_"):
        return _wrap(owner, owner._call_method(lambda: getattr(module, name), (), {}))
    value = getattr(module, name)
    if name == "forward":
        return _guard_method(owner, module, name)
    if not inspect.ismethod(value) or not isinstance(value.__self__, nn.Module):
        return _wrap(owner, value)
    if hasattr(nn.Module, name):  # to(), parameters() and the like run no layer
        return wraps(value)(lambda *args, **kwargs: _wrap(owner, value(*args, **kwargs)))
    return _guard_method(owner, module, name)


def _guard_method(owner: StandIn, module: nn.Module, name: str) -> Callable[..., Any]:
    method = own(getattr(module, name))

    # A layer's forward is replaced for the length of the pass, so it is looked up only then.
    @wraps(method)
    def current(*args: Any, **kwargs: Any) -> Any:
        return getattr(module, name)(*args, **kwargs)

    @wraps(method)
    def guarded(*args: Any, node_vectors: Any = None, **kwargs: Any) -> Any:
        out = owner._call_method(current, args, kwargs, node_vectors)
        if inspect.isgenerator(out):
            return _in_steps(owner, out, current, args, kwargs, node_vectors)
        return _wrap(owner, out)

    return guarded


def _in_steps(owner: StandIn, steps: Iterator[Any], method: Any, *call: Any) -> Iterator[Any]:
    """Run each step of a generator as a pass, since it works after the call has returned."""
    done = object()
    step = wraps(method)(lambda *_, **__: next(steps, done))
    while (item := owner._call_method(step, *call)) is not done:
        yield item


def _wrap(owner: StandIn, value: Any) -> Any:
    if value is owner.backbone:
        return owner
    if isinstance(value, ItemsView):
        return [(key, _wrap(owner, inner)) for key, inner in value]
    if isinstance(value, ValuesView):
        return [_wrap(owner, inner) for inner in value]
    return Part(owner, value) if isinstance(value, nn.Module) and has_layers(value) else value
