"""The best low-rank approximation of an adjacency matrix, held as two thin factors."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.linalg import svds
from torch import Tensor

from lit_guard._utils.console import progress
from lit_guard.data.graph import Graph

_BLOCK_ROWS, _BLOCK_COLUMNS = 4096, 512
# Entries that are 0 in exact arithmetic come out as noise well under this.
_NEGLIGIBLE = 1e-6


class Factors(NamedTuple):
    """A ≈ left @ right.T, each [N, rank]. Row u of A holds the edges into u."""

    left: Tensor
    right: Tensor

    def leading(self, rank: int) -> "Factors":
        """Those of the `rank` largest singular values."""
        columns = self.left.norm(dim=0).argsort(descending=True, stable=True)[:rank]
        return Factors(self.left[:, columns], self.right[:, columns])

    def entries(self, pairs: Tensor) -> Tensor:
        """The weight that the approximation gives to each (source, target) column of `pairs`."""
        return (self.left[pairs[1]] * self.right[pairs[0]]).sum(1)

    def largest_entries(self, count: int) -> Tensor:
        """The pairs [2, P] of each row's `count` largest entries that are positive and off the diagonal."""
        nodes = torch.arange(self.left.size(0))
        found = []
        for rows in progress(nodes.split(_BLOCK_ROWS), what="Low-rank neighbours", unit="block"):
            best, sources = self._largest_of(rows, min(count, nodes.numel()))
            found.append(torch.stack([sources, rows.unsqueeze(1).expand_as(sources)])[:, best > _NEGLIGIBLE])
        return torch.cat(found, dim=1)

    def entries_over(self, threshold: float) -> Tensor:
        """Return the pairs [2, P] off the diagonal whose entry is at least `threshold`."""
        row_lengths, lengths = self.left.norm(dim=1), self.right.norm(dim=1)
        found = [torch.zeros(2, 0, dtype=torch.long)]
        for columns in lengths.argsort(descending=True, stable=True).split(_BLOCK_COLUMNS):
            # An entry is at most ‖left_u‖ ‖right_v‖, which rules out most rows.
            reaching = (row_lengths * lengths[columns[0]] >= threshold - _NEGLIGIBLE).nonzero().view(-1)
            for rows in reaching.split(_BLOCK_ROWS):
                row, column = (self.left[rows] @ self.right[columns].t() >= threshold).nonzero().t()
                found.append(torch.stack([columns[column], rows[row]]))
        pairs = torch.cat(found, dim=1)
        return pairs[:, pairs[0] != pairs[1]]

    def _largest_of(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """An entry is at most ‖left_u‖ ‖right_v‖, so with the long columns first most rows are settled early."""
        lengths, order = self.right.norm(dim=1).sort(descending=True, stable=True)
        left = self.left[rows]
        best = left.new_full((rows.numel(), count), _NEGLIGIBLE)
        sources = torch.zeros_like(best, dtype=torch.long)
        for longest, columns in zip(lengths[::_BLOCK_COLUMNS], order.split(_BLOCK_COLUMNS), strict=True):
            unsettled = (left.norm(dim=1) * longest > best[:, -1]).nonzero().view(-1)
            if not unsettled.numel():
                break
            block = (left[unsettled] @ self.right[columns].t()).masked_fill_(
                rows[unsettled, None] == columns, 0
            )
            best[unsettled], chosen = torch.cat([best[unsettled], block], dim=1).topk(count)
            candidates = torch.cat([sources[unsettled], columns.expand_as(block)], dim=1)
            sources[unsettled] = candidates.gather(1, chosen)
        return best, sources


def truncated_svd(graph: Graph, rank: int) -> Factors:
    """U √Σ and V √Σ for the `rank` largest singular values."""
    size, (source, target) = graph.num_nodes, graph.edge_index.numpy()
    if not source.size:
        return Factors(torch.zeros(size, 1), torch.zeros(size, 1))
    weight = np.ones(source.size) if graph.edge_weight is None else graph.edge_weight.double().numpy()
    adjacency = csr_array((weight, (target, source)), shape=(size, size))
    if rank >= size:  # nothing is cut off, and the factors are no smaller than the matrix
        u, values, vt = np.linalg.svd(adjacency.toarray())
    else:
        u, values, vt = svds(adjacency, rank, v0=np.random.default_rng(0).standard_normal(size))
    left, right = (torch.from_numpy(side * np.sqrt(values)).float().contiguous() for side in (u, vt.T))
    return Factors(left, right)
