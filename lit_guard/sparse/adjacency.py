"""A large graph's edges as CSR arrays, which may be memory-mapped, and are read a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from lit_guard._utils.console import progress
from lit_guard.sparse.products import entries_of, full_precision, weighted_sum

#: The entries that are read at a time. Their temporary tensors then stay in the processor's cache.
BLOCK_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive `rows` of an adjacency, whose entries are its `span`. `pointer` starts at 0."""

    rows: slice
    span: slice
    pointer: Tensor
    col: Tensor

    @cached_property
    def row(self) -> Tensor:
        """Each entry's row, counted from the block's first."""
        return torch.repeat_interleave(self.pointer.diff().long(), output_size=len(self.col))

    def row_sum(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.pointer) - 1).scatter_add_(0, self.row, values)

    def spread(self, per_node: Tensor) -> Tensor:
        """Return the value of each entry's row, from a value for every node of the graph."""
        return per_node[self.rows].index_select(0, self.row)


@dataclass(frozen=True, eq=False)
class Adjacency:
    """Row u lists u's neighbours, in rising order, with no repeat and without u.

    Attributes:
        pointer: Where each row starts, [N + 1], in 64 bits.
        col: The neighbours, [E], in 32 bits.
        weight: Their weights [E], or None if all are 1.
    """

    pointer: Tensor
    col: Tensor
    weight: Tensor | None = None

    @classmethod
    def from_pairs(
        cls, row: Tensor, col: Tensor, weight: Tensor | None, num_nodes: int
    ) -> tuple["Adjacency", Tensor]:
        """Return the adjacency of distinct pairs in any order, and each entry's index among them."""
        order = (row * num_nodes + col).argsort()
        pointer = torch.cat([row.new_zeros(1), row.bincount(minlength=num_nodes).cumsum(0)])
        return cls(pointer, col[order].int(), None if weight is None else weight[order]), order

    @property
    def num_nodes(self) -> int:
        return len(self.pointer) - 1

    @cached_property
    def degree(self) -> Tensor:
        """Each row's total weight."""
        if self.weight is None:
            return self.pointer.diff().float()
        return torch.cat([block.row_sum(self.weight[block.span]) for block in self.blocks()])

    def degree_of(self, nodes: Tensor) -> Tensor:
        if self.weight is None:
            return (self.pointer[nodes + 1] - self.pointer[nodes]).float()
        return self.degree[nodes]

    def blocks(self, what: str = "Reading the edges") -> Iterator[Block]:
        # A node costs about as much as an edge, so a run of isolated nodes is split too.
        by_entries = torch.searchsorted(self.pointer, torch.arange(0, len(self.col), BLOCK_ENTRIES))
        bounds = sorted({*by_entries.tolist(), *range(0, self.num_nodes, BLOCK_ENTRIES), self.num_nodes})
        for start, stop in progress(pairwise(bounds), what=what, unit="block", total=len(bounds) - 1):
            span = slice(int(self.pointer[start]), int(self.pointer[stop]))
            pointer = (self.pointer[start : stop + 1] - span.start).to(self.col.dtype)
            yield Block(slice(start, stop), span, pointer, self.col[span])

    def entries_of(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return entries_of(self.pointer, rows)

    def weights_at(self, rows: Tensor, place: Tensor, col: Tensor) -> Tensor:
        """Return the weight of each pair (rows[place], col), or 0 where it is no entry. `rows` are distinct."""
        own_place, entries = self.entries_of(rows)
        if not len(entries):
            return torch.zeros(len(col))
        keys, wanted = own_place * self.num_nodes + self.col[entries], place * self.num_nodes + col
        position = torch.searchsorted(keys, wanted).clamp_max_(len(keys) - 1)
        found = (keys[position] == wanted).float()
        return found if self.weight is None else found * self.weight[entries[position]]

    def matmul(self, values: Tensor, dense: Tensor) -> Tensor:
        """Multiply the matrix with these values by `dense` [N, D]. It passes no gradient."""
        dense = full_precision(dense).detach().contiguous()
        out = torch.empty_like(dense)
        for block in self.blocks("Aggregating"):
            out[block.rows] = weighted_sum(
                block.pointer, block.col, values[block.span].to(dense.dtype), dense
            )
        return out

    def transpose(self) -> "Adjacency":
        """Return the adjacency of the reversed edges, by a counting sort that needs little memory beside it."""
        free = torch.zeros(self.num_nodes + 1, dtype=torch.long)
        for block in self.blocks():
            free[1:].index_add_(0, block.col, torch.ones(len(block.col), dtype=torch.long))
        pointer, col = free.cumsum_(0).clone(), torch.empty_like(self.col)
        weight = None if self.weight is None else torch.empty_like(self.weight)
        for block in self.blocks("Reversing the edges"):
            rows, order = block.col.long().sort(stable=True)
            distinct, run, counts = rows.unique_consecutive(return_inverse=True, return_counts=True)
            place = (free[distinct] - counts.cumsum(0) + counts)[run] + torch.arange(len(rows))
            free[distinct] += counts
            col[place] = (block.row[order] + block.rows.start).int()
            if weight is not None and self.weight is not None:
                weight[place] = self.weight[block.span][order]
        return Adjacency(pointer, col, weight)
