"""A graph's edges without their direction, and sums over them."""

from functools import cached_property

import torch
from torch import Tensor

from lit_guard.gnnguard.sparse import Pattern


class Links:
    """Each linked pair once, the smaller node first, in sorted order.

    Attributes:
        pairs: [2, L].
        of_edge: For each column of the `edge_index` given, its position in `pairs`.
    """

    def __init__(self, edge_index: Tensor, num_nodes: int) -> None:
        keys, self.of_edge = (edge_index.amin(0) * num_nodes + edge_index.amax(0)).unique(return_inverse=True)
        self.pairs, self.num_nodes = torch.stack([keys // num_nodes, keys % num_nodes]), num_nodes

    def __len__(self) -> int:
        return self.pairs.size(1)

    @cached_property
    def _both_ways(self) -> tuple[Pattern, Tensor]:
        row, order = self.pairs.flatten().sort(stable=True)
        pattern = Pattern(row, self.pairs.flip(0).flatten()[order], (self.num_nodes, self.num_nodes))
        return pattern, order % max(len(self), 1)

    def total(self, values: Tensor) -> Tensor:
        """Each node's sum of its links' values."""
        return values.new_zeros(self.num_nodes).index_add_(0, self.pairs.flatten(), values.repeat(2))

    def gather(self, weight: Tensor, vectors: Tensor) -> Tensor:
        """Each node's weighted sum of its neighbours' vectors."""
        pattern, link = self._both_ways
        return pattern.matmul(weight[link], vectors)

    def at(self, nodes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each link of one of `nodes`: that node's place in `nodes`, the other end, and the link."""
        pattern, link = self._both_ways
        start, count = pattern.pointer[nodes], pattern.pointer[nodes + 1] - pattern.pointer[nodes]
        place = torch.repeat_interleave(count)
        entry = torch.arange(len(place)) + (start + count - count.cumsum(0))[place]
        return place, pattern.col[entry], link[entry]

    def contains(self, pairs: Tensor) -> Tensor:
        keys = pairs.amin(0) * self.num_nodes + pairs.amax(0)
        return torch.isin(keys, self.pairs[0] * self.num_nodes + self.pairs[1])


def dots(vectors: Tensor, pairs: Tensor) -> Tensor:
    """⟨vectors[u], vectors[v]⟩ for each pair, without gathering either side."""
    row, order = pairs[0].sort()
    products = Pattern(row, pairs[1, order], (len(vectors), len(vectors))).dot(vectors, vectors)
    return torch.empty_like(products).index_copy_(0, order, products)
