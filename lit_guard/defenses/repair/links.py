"""A graph's edges without their direction, and sums over them."""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lit_guard.defenses.repair.centred import CentredRows
from lit_guard.sparse.products import Pattern

_LINKS_AT_A_TIME = 2**14


class Links:
    """Each linked pair once, the smaller node first, in sorted order.

    Attributes:
        pairs: [2, L].
        of_edge: For each column of the `edge_index` given, its position in `pairs`.
    """

    def __init__(self, edge_index: Tensor, num_nodes: int) -> None:
        self._keys, self.of_edge = _keys(edge_index, num_nodes).unique(return_inverse=True)
        self.pairs, self.num_nodes = torch.stack([self._keys // num_nodes, self._keys % num_nodes]), num_nodes

    def __len__(self) -> int:
        return self.pairs.size(1)

    @cached_property
    def _both_ways(self) -> tuple[Pattern, Tensor]:
        row, order = self.pairs.flatten().sort(stable=True)
        pattern = Pattern(row, self.pairs.flip(0).flatten()[order], (self.num_nodes, self.num_nodes))
        return pattern, order.remainder_(max(len(self), 1))

    def release(self) -> None:
        """Free the index by node, until it is needed again."""
        vars(self).pop("_both_ways", None)

    def weights(self, edge_weight: Tensor | None) -> Tensor:
        """For each link, the larger weight of its two directions."""
        if edge_weight is None:
            return torch.ones(len(self))
        return edge_weight.new_zeros(len(self)).scatter_reduce_(0, self.of_edge, edge_weight, "amax")

    def total(self, values: Tensor) -> Tensor:
        """Each node's sum of its links' values."""
        return values.new_zeros(self.num_nodes).index_add_(0, self.pairs.flatten(), values.repeat(2))

    def gather(self, weight: Tensor, vectors: Tensor) -> Tensor:
        """Each node's weighted sum of its neighbours' vectors."""
        pattern, link = self._both_ways
        return pattern.matmul(weight[link], vectors)

    def at(self, nodes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each link of one of `nodes`: that node's index in `nodes`, the other end, and the link."""
        pattern, link = self._both_ways
        start, count = pattern.pointer[nodes], pattern.pointer[nodes + 1] - pattern.pointer[nodes]
        index = torch.repeat_interleave(count)
        entry = torch.arange(len(index)) + (start + count - count.cumsum(0))[index]
        return index, pattern.col[entry], link[entry]

    def locate(self, pairs: Tensor) -> Tensor:
        """The position of each pair, or the number of links for a pair that is not linked."""
        wanted = _keys(pairs, self.num_nodes)
        position = torch.searchsorted(self._keys, wanted).clamp_max(len(self) - 1)
        return position.where(self._keys[position] == wanted, len(self))


def _keys(pairs: Tensor, num_nodes: int) -> Tensor:
    return torch.minimum(*pairs) * num_nodes + torch.maximum(*pairs)


def dots(vectors: Tensor | CentredRows, pairs: Tensor) -> Tensor:
    """⟨vectors[u], vectors[v]⟩ for each pair, without gathering either side."""
    if isinstance(vectors, CentredRows):
        return vectors.pair_dots(pairs)
    size = len(vectors)
    # The kernel wants a proper sparse matrix: with more entries than cells it writes out of bounds.
    keys, slot = _keys(pairs, size).unique(return_inverse=True)
    return Pattern(keys // size, keys % size, (size, size)).dot(vectors, vectors)[slot]


def count_triangles(pairs: np.ndarray, size: int, weight: np.ndarray | None = None) -> np.ndarray:
    """Count the triangles on each link of `pairs` [2, L], each by the product of its other two links' `weight`."""
    # With links pointing to the end of higher degree, each triangle is met once and no row is long.
    degree, count = np.bincount(pairs.ravel(), minlength=size), pairs.shape[1]
    low, high = np.where(degree[pairs[0]] <= degree[pairs[1]], pairs, pairs[::-1])
    numbered = sparse.csr_array((np.arange(1, count + 1), (low, high)), shape=(size, size))
    totals, weight = np.zeros(count), None if weight is None else weight.astype(np.float64)
    for start in range(0, count, _LINKS_AT_A_TIME):
        links = np.arange(start, min(start + _LINKS_AT_A_TIME, count))
        left, right = numbered[low[links]], numbered[high[links]]
        left, right = left.multiply(right.astype(bool)), right.multiply(left.astype(bool))
        sides = links.repeat(np.diff(left.indptr)), left.data - 1, right.data - 1
        for turn, side in enumerate(sides):
            product = 1.0 if weight is None else weight[sides[turn - 1]] * weight[sides[turn - 2]]
            np.add.at(totals, side, product)
    return totals
