"""A graph's edges in the form that the guard computes on."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.errors import LitGuardError
from lit_guard.sparse.memo import TensorMemo, outside_inference_mode
from lit_guard.sparse.products import Pattern, full_precision

# Logging looks a list up again and again, which shows beside a small graph's epochs.
_REMEMBERED_POSITIONS = 2**18


class Edges(Pattern):
    """Each pair v → u once, sorted by u (`row`) and then v (`col`), without self-loops.

    `weight` is None when every weight is 1. Edges from one set of nodes to another number both as one:
    first the targets, then from `offset` the sources. Within one set, `offset` is 0.
    """

    def __init__(self, row: Tensor, col: Tensor, weight: Tensor | None, num_nodes: int) -> None:
        super().__init__(row, col, (num_nodes, num_nodes))
        self.weight, self.num_nodes = weight, num_nodes
        self.had_loops, self.offset = False, 0

    @classmethod
    def merged(cls, edge_index: Tensor, weight: Tensor | None, num_nodes: int) -> "Edges":
        """Build from sources and targets [2, E]. Duplicates add their weights up."""
        inside = ((edge_index >= 0) & (edge_index < num_nodes)).all()
        # One question to the device, unless something is wrong.
        if not bool(inside if weight is None else inside & ((weight >= 0) & weight.isfinite()).all()):
            if not bool(inside):
                raise LitGuardError(
                    f"edge_index names a node outside 0..{num_nodes - 1}. Check it against x."
                )
            raise LitGuardError(
                "edge_weight has a negative, infinite or NaN value. Use weights of 0 or more."
            )
        source, target = edge_index.long()
        proper = (source != target).nonzero().view(-1)
        keys, slot = (target * num_nodes + source)[proper].unique(return_inverse=True)
        if weight is not None:
            weight = full_precision(weight.reshape(-1))[proper]
            weight = weight.new_zeros(keys.numel()).index_add(0, slot, weight)
        elif keys.numel() < slot.numel():
            weight = torch.zeros_like(keys).scatter_add_(0, slot, torch.ones_like(slot)).float()
        edges = cls(keys // num_nodes, keys % num_nodes, weight, num_nodes)
        edges.had_loops = slot.numel() < source.numel()
        return edges

    @classmethod
    def between(cls, edge_index: Tensor, weight: Tensor | None, sources: int, targets: int) -> "Edges":
        """Build edges from one set of nodes to another, each numbered from 0."""
        source, target = edge_index.long()
        if bool(((source < 0) | (source >= sources) | (target >= targets)).any()):
            raise LitGuardError(
                f"edge_index names a node outside its {sources} sources or {targets} targets. Check it against x."
            )
        edges = cls.merged(torch.stack([source + targets, target]), weight, sources + targets)
        edges.offset = targets
        return edges

    def subset(self, chosen: Tensor) -> "Edges":
        """The edges that a mask or a rising index picks."""
        weight = None if self.weight is None else self.weight[chosen]
        edges = Edges(self.row[chosen], self.col[chosen], weight, self.num_nodes)
        edges.offset = self.offset
        return edges

    def degree(self) -> Tensor:
        """Return each node's total incoming weight."""
        return self.pointer.diff().float() if self.weight is None else self.row_sum(self.weight)

    def locate(self, source: Tensor, target: Tensor) -> Tensor:
        """The position of each pair, or the number of edges for a pair that is no edge. See `pick`."""
        keys, wanted = self.row * self.num_nodes + self.col, target.long() * self.num_nodes + source
        # Searching in order keeps to the processor's cache, which more than pays for the sort.
        wanted, order = wanted.sort()
        position = torch.searchsorted(keys, wanted)
        position = position.where(F.pad(keys, (0, 1), value=-1)[position] == wanted, keys.numel())
        return torch.empty_like(position).scatter_(0, order, position)

    def contains(self, other: "Edges") -> bool:
        size = self.col.numel()
        if (self.num_nodes, self.offset) != (other.num_nodes, other.offset) or size < other.col.numel():
            return False
        return bool((self.locate(other.col, other.row) < size).all())

    @cached_property
    def memo(self) -> TensorMemo:
        return TensorMemo()

    @cached_property
    @outside_inference_mode()
    def reverse(self) -> Tensor:
        """The position of u → v, for each v → u."""
        if self.col.is_cpu:  # a device would have to be waited for
            mirror, order = self.transposed
            if mirror.col.equal(self.col) and mirror.row.equal(self.row):
                return order
        return self.locate(self.row, self.col)


def pick(values: Tensor, positions: Tensor) -> Tensor:
    """The values at positions from `Edges.locate`, with 0 for the pairs that are no edge."""
    return F.pad(values, (0, 1)).index_select(0, positions)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A layer's edge coefficients: ω_uv on `edges`, 0 on every other pair, and ω_uu for each node."""

    edges: Edges
    neighbour: Tensor
    own: Tensor

    def of(self, source: Tensor, target: Tensor) -> Tensor:
        """ω for any pairs, self-loops too."""
        return self._at(self.edges.locate(source, target), source, target)

    def of_list(self, edge_index: Tensor) -> Tensor:
        """ω for sources and targets [2, E] as the caller numbers them."""
        source, target = edge_index[0].long() + self.edges.offset, edge_index[1].long()
        locate = partial(self.edges.locate, source, target)
        is_small = target.numel() <= _REMEMBERED_POSITIONS
        return self._at(
            self.edges.memo.get("at", (edge_index,), locate) if is_small else locate(), source, target
        )

    def _at(self, positions: Tensor, source: Tensor, target: Tensor) -> Tensor:
        return torch.where(source == target, self.own[target], pick(self.neighbour, positions))

    def on(self, edges: Edges) -> Tensor:
        return self.neighbour if edges is self.edges else self.of(edges.col, edges.row)

    def aggregate(self, h: Tensor) -> Tensor:
        """Σ_v ω_uv h_v"""
        return self.edges.matmul(self.neighbour, h)

    def own_term(self, h: Tensor) -> Tensor:
        """ω_uu h_u"""
        return self.own.unsqueeze(1) * h
