"""Remembers what was derived from a tensor, for as long as that tensor lives unchanged."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Leave inference mode, whose tensors no later backward pass could use."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            yield
    else:
        yield


def is_cacheable(sources: tuple[Tensor | None, ...]) -> bool:
    """Whether no source needs a gradient (a fresh graph each pass) or is an inference tensor (no version)."""
    return not any(its is not None and (its.requires_grad or its.is_inference()) for its in sources)


class TensorMemo:
    """A cache keyed by the identity of tensors. A remembered value must not refer to its keys.

    A memo for `one_pass` also keeps what would not last until the next.
    """

    def __init__(self, one_pass: bool = False) -> None:
        self._one_pass = one_pass
        self._entries: dict[tuple[Any, ...], tuple[list[int], Any, list[weakref.ref[Tensor]]]] = {}

    def get(self, tag: object, sources: tuple[Tensor | None, ...], derive: Callable[[], T]) -> T:
        if not self._one_pass and not is_cacheable(sources):
            return derive()
        tensors = [source for source in sources if source is not None]
        key = (tag, *map(id, sources))
        versions = [0 if tensor.is_inference() else tensor._version for tensor in tensors]
        entry = self._entries.get(key)
        if entry is None or entry[0] != versions:
            memo = weakref.ref(self)

            def forget(_: object) -> None:
                if (alive := memo()) is not None:
                    alive._entries.pop(key, None)

            with outside_inference_mode():
                value = derive()
            entry = self._entries[key] = (versions, value, [weakref.ref(t, forget) for t in tensors])
        return entry[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A copy or a pickle starts empty.
        return TensorMemo, ()
