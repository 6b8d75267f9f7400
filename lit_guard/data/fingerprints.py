"""Feeds tensors to a digest as their dense bytes, without making a large one dense or reading it twice."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lit_guard.sparse.compressed import CompressedEdgeIndex
from lit_guard.sparse.memo import TensorMemo

_LARGE_CELLS = 2**24
# A graph's variants differ in their labels, which come after the features and the edges.
_MEMO = TensorMemo()


def feed(digest: Any, name: str, value: Tensor) -> Any:
    """Return the digest after it has taken in a named tensor."""

    def update() -> Any:
        result = digest.copy()
        result.update(f"{name}{tuple(value.shape)}{value.dtype}".encode())
        for piece in _pieces(value):
            result.update(piece.detach().cpu().contiguous().numpy().reshape(-1).data)
        return result

    if value.numel() < _LARGE_CELLS:
        return update()
    return _MEMO.get((name, digest.digest()), (value,), update)


def _pieces(value: Tensor) -> Iterable[Tensor]:
    if isinstance(value, CompressedEdgeIndex):
        return value.pieces()
    if value.layout is torch.sparse_csr:
        return value.crow_indices(), value.col_indices(), value.values()
    return (value,)
