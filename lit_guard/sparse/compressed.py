"""An `edge_index` that is held as CSR arrays until something needs the list itself."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from lit_guard.sparse.adjacency import Adjacency

_METHODS_OF_SHAPE = {"size", "dim", "numel", "__len__", "__hash__", "is_inference", "is_floating_point"}
_VIEWS = {"T", "mT", "H", "mH", "data", "real"}


class CompressedEdgeIndex(Tensor):
    """Sources and targets [2, E], sorted. Any use but of its shape expands it, once, to 16 bytes an edge.

    Attributes:
        adjacency: Row u lists the targets of u.
        symmetric: Whether every edge has its reverse, with the same weight.
    """

    adjacency: Adjacency
    symmetric: bool
    _expanded: Tensor | None

    def __new__(cls, adjacency: Adjacency, symmetric: bool) -> "CompressedEdgeIndex":
        self = Tensor._make_wrapper_subclass(cls, (2, len(adjacency.col)), dtype=torch.long)
        self.adjacency, self.symmetric, self._expanded = adjacency, symmetric, None
        return self

    def pieces(self) -> Iterator[Tensor]:
        """Yield the list's values in their order in memory, a block at a time."""
        yield from (block.row + block.rows.start for block in self.adjacency.blocks())
        yield from (block.col.long() for block in self.adjacency.blocks())

    def count_linked(self) -> int:
        """Return how many nodes have an edge."""
        linked = self.adjacency.pointer.diff() > 0
        for block in () if self.symmetric else self.adjacency.blocks():
            linked[block.col] = True
        return int(linked.sum())

    @torch.inference_mode(False)
    def to_list(self) -> Tensor:
        if self._expanded is None:
            expanded, start = torch.empty(2, len(self.adjacency.col), dtype=torch.long), 0
            for piece in self.pieces():
                expanded.view(-1)[start : (start := start + len(piece))] = piece
            self._expanded = expanded
        return self._expanded

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.to_list().__reduce_ex__(protocol)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _METHODS_OF_SHAPE or (name == "__get__" and _property_name(func) not in _VIEWS):
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **(kwargs or {}))
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = tree_map_only(cls, cls.to_list, (args, kwargs or {}))
        return func(*args, **kwargs)


def _property_name(getter: Any) -> str:
    return getattr(getter.__self__, "__name__", "")
