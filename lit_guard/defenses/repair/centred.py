"""The scaled and centred rows of features that stay sparse. The mean row is kept apart, as it would fill every cell."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lit_guard.sparse.features import SparseRows

_ENTRIES_AT_A_TIME = 2**22


def to_scipy(x: Tensor) -> sparse.csr_array:
    """Return a copy of a CSR tensor, without any zeros that it stores."""
    arrays = (its.numpy(force=True) for its in (x.values().float(), x.col_indices(), x.crow_indices()))
    (matrix := sparse.csr_array(tuple(arrays), shape=tuple(x.shape), copy=True)).eliminate_zeros()
    return matrix


def to_torch(matrix: sparse.csr_array) -> SparseRows:
    matrix.sort_indices()
    pointer, col, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    return SparseRows.from_arrays(pointer, col, values, matrix.shape[1])


def has_features(x: Tensor) -> Tensor:
    """Return which nodes [N, 1] have a feature that is not 0."""
    return (x.row_sum(x.values().abs())[:, None] > 0) if isinstance(x, SparseRows) else x.any(1, keepdim=True)


def count_filled(x: Tensor) -> Tensor:
    """Return how many nodes have each feature, [D]."""
    if isinstance(x, SparseRows):
        return x.col_indices()[x.values() != 0].bincount(minlength=x.size(1))
    return x.count_nonzero(0)


def column(values: Any) -> sparse.csr_array:
    return sparse.csr_array(np.asarray(values, np.float32).reshape(-1, 1))


def unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    return _scale_rows(matrix, _inverse_lengths(matrix.power(2).sum(1)))


def _inverse_lengths(squares: np.ndarray) -> np.ndarray:
    return ((squares > 1e-10) / np.sqrt(squares.clip(1e-10))).astype(np.float32)


def _scale_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    values = matrix.data * factors.repeat(np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


@dataclass(frozen=True, eq=False)
class CentredRows:
    """The matrix `entries` − `share` `centre`ᵀ, with those of a tensor's operations that its users need."""

    entries: sparse.csr_array
    share: np.ndarray
    centre: np.ndarray

    @classmethod
    def unit(cls, entries: sparse.csr_array, present: Tensor, centre: Tensor) -> "CentredRows":
        """Return the rows that are `present` less the centre, at length 1. The others are 0."""
        rows = cls(entries, present.view(-1).float().numpy(), centre.numpy())
        factors = _inverse_lengths(rows.row_dots(rows).numpy())
        return cls(_scale_rows(entries, factors), rows.share * factors, rows.centre)

    def __len__(self) -> int:
        return len(self.share)

    def size(self, dim: int) -> int:
        return self.entries.shape[dim]

    def __getitem__(self, rows: Tensor | slice) -> "CentredRows":
        index = np.arange(len(self))[rows if isinstance(rows, slice) else rows.numpy()]
        return CentredRows(self.entries[index], self.share[index], self.centre)

    def with_column(self, values: Tensor) -> "CentredRows":
        entries = sparse.hstack([self.entries, column(values)], "csr")
        return CentredRows(entries, self.share, np.append(self.centre, np.float32(0)))

    @property
    def T(self) -> "CentredRows":
        return CentredRows(self.entries.T, self.centre, self.share)

    def __matmul__(self, other: "Tensor | CentredRows") -> Tensor:
        if isinstance(other, Tensor):
            dense = other.numpy()
            product, pull = self.entries @ dense, self.centre @ dense
        else:
            product = (self.entries @ other.entries).toarray() - np.outer(
                self.entries @ other.share, other.centre
            )
            pull = self.centre @ other.entries - (self.centre @ other.share) * other.centre
        product -= np.outer(self.share, pull)
        return torch.from_numpy(product)

    def row_dots(self, other: "CentredRows") -> Tensor:
        """Return each row's dot product with the same row of another matrix with this centre."""
        shared = self.entries.power(2) if other is self else self.entries.multiply(other.entries)
        ours, theirs = self.entries @ self.centre, other.entries @ self.centre
        mean = self.share * other.share * (self.centre @ self.centre)
        return torch.from_numpy(shared.sum(1) - ours * other.share - theirs * self.share + mean)

    def pair_dots(self, pairs: Tensor) -> Tensor:
        dots = []
        for left, right in pairs.split(max(1, _ENTRIES_AT_A_TIME * len(self) // max(1, self.entries.nnz)), 1):
            dots.append(self[left].row_dots(self[right]))
        return torch.cat(dots)

    def neighbour_dots(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the dot products of the sum of each node's neighbours with itself, and with the node."""
        ends = tuple(torch.cat([pairs, pairs.flip(0)], 1).numpy())
        adjacency = sparse.csr_array((np.ones(len(ends[0]), np.float32), ends), shape=(len(self),) * 2)
        work = (adjacency @ np.diff(self.entries.indptr).astype(np.float64)).cumsum()
        parts = np.split(
            np.arange(len(self)), work.searchsorted(np.arange(0, work[-1], _ENTRIES_AT_A_TIME)[1:])
        )
        found = []
        for rows in parts:
            sums = CentredRows(adjacency[rows] @ self.entries, adjacency[rows] @ self.share, self.centre)
            found.append(torch.stack([sums.row_dots(sums), sums.row_dots(self[torch.from_numpy(rows)])]))
        with_itself, with_node = torch.cat(found, 1)
        return with_itself, with_node
