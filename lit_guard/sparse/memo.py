"""Remembers what was derived from a tensor, for as long as that tensor lives unchanged."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


class TensorMemo:
    """A cache keyed by the identity of tensors. A remembered value must not refer to its keys."""

    def __init__(self) -> None:
        self._entries: dict[tuple[Any, ...], tuple[list[int], Any, list[weakref.ref[Tensor]]]] = {}

    def get(self, tag: object, sources: tuple[Tensor | None, ...], derive: Callable[[], T]) -> T:
        tensors = [source for source in sources if source is not None]
        # Gradients need a fresh graph, and an inference tensor does not count its changes.
        if any(tensor.requires_grad or tensor.is_inference() for tensor in tensors):
            return derive()
        key = (tag, *map(id, sources))
        versions = [tensor._version for tensor in tensors]
        entry = self._entries.get(key)
        if entry is None or entry[0] != versions:
            memo = weakref.ref(self)

            def forget(_: object) -> None:
                if (alive := memo()) is not None:
                    alive._entries.pop(key, None)

            entry = self._entries[key] = (versions, derive(), [weakref.ref(t, forget) for t in tensors])
        return entry[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A copy or a pickle starts empty.
        return TensorMemo, ()
