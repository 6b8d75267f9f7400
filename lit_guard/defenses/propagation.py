"""Sums and PageRank over weighted edges, differentiable in the weights."""

from typing import cast

import torch
from torch import Tensor

from lit_guard.sparse.edges import Edges


class Adjacency:
    """A weighted adjacency matrix, from sources and targets [2, E]. `both_ways` adds each edge's reverse."""

    def __init__(self, edge_index: Tensor, weight: Tensor, num_nodes: int, both_ways: bool = False) -> None:
        if both_ways:
            edge_index, weight = torch.cat([edge_index, edge_index.flip(0)], dim=1), weight.repeat(2)
        self.edges = Edges.merged(edge_index, weight, num_nodes)
        self.weight = cast(Tensor, self.edges.weight)
        self.degree = self.edges.row_sum(self.weight)[:, None]

    def aggregate(self, values: Tensor) -> Tensor:
        """Return each node's weighted sum of its sources' values."""
        return self.edges.matmul(self.weight, values)
