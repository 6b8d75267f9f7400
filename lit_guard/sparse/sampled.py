"""A whole graph that is read in parts, and the edges of one such part."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lit_guard.sparse.adjacency import Adjacency
from lit_guard.sparse.compressed import CompressedEdgeIndex
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.products import SparseFeatures
from lit_guard.sparse.similarity import is_identity


class WholeGraph:
    """A graph's edges by target, and what has been derived from them and the features, all in main memory.

    Attributes:
        incoming: Row u lists the sources of u.
        outgoing: Row u lists its targets. In an undirected graph this is `incoming` itself.
        order: Each entry of `incoming` as a column of the `edge_index`, if that came as a list.
        vectors: What the guard's first layer compares.
    """

    def __init__(self, x: Tensor, edge_index: Tensor, weight: Tensor | None, vectors: Tensor | None) -> None:
        self.x, self.vectors = x, x if vectors is None else vectors
        self.has_loops = False
        self.order: Tensor | None = None
        self.derived: dict[object, Any] = {}
        if isinstance(edge_index, CompressedEdgeIndex):
            stored = edge_index.adjacency
            self.outgoing = replace(stored, weight=weight)
            symmetric = edge_index.symmetric and (weight is None or weight is stored.weight)
            self.incoming = self.outgoing if symmetric else self.outgoing.transpose()
            return
        source, target = edge_index.long()
        self.has_loops = bool((source == target).any())
        self.incoming, self.order = Adjacency.from_pairs(target, source, weight, len(x))
        self.outgoing = self.incoming.transpose()
        pairs = zip(vars(self.incoming).values(), vars(self.outgoing).values(), strict=True)
        if all(ours is None or ours.equal(theirs) for ours, theirs in pairs):
            self.outgoing = self.incoming

    @cached_property
    def has_identity(self) -> bool:
        return is_identity(self.vectors)

    @cached_property
    def sparse_features(self) -> SparseFeatures | None:
        return SparseFeatures.if_worthwhile(self.x)

    def positions_of(self, entries: Tensor) -> Tensor:
        """Return the column of the `edge_index` that holds each of these entries of `incoming`."""
        if self.order is None:
            edges = self.incoming
            self.order = (
                torch.repeat_interleave(edges.pointer.diff())
                .add_(edges.col.long() * edges.num_nodes)
                .argsort()
                .argsort()
            )
        return self.order[entries]

    def reverse_weights(
        self, rows: Tensor, place: Tensor, source: Tensor, weight: Tensor | None
    ) -> Tensor | None:
        """Return the weight of the reverse of each edge source → rows[place]: 0 if there is none, None if all are 1."""
        return weight if self.outgoing is self.incoming else self.outgoing.weights_at(rows, place, source)


@dataclass(frozen=True, eq=False)
class Context:
    """What the guard knows of the graph around a sample.

    Attributes:
        whole: The graph.
        nodes: The sample's nodes in it.
        vectors: The sample's rows of the graph's `vectors`. The reference is weak, as they key a cache.
        find_sums: Gives N_u and Σ_v s_uv [2, n] over all of each node's edges, for the estimator's first layer.
    """

    whole: WholeGraph
    nodes: Tensor
    vectors: weakref.ref[Tensor]
    find_sums: Callable[[Any], Tensor] | None = None


class SampledEdges(Edges):
    """Some of a graph's edges. `weight` is each edge's own times its `boost`, so that sums are unbiased.

    Attributes:
        boost: One over the probability that each edge was drawn, [E].
        back: The weight of each edge's reverse in the whole graph, [E]; 0 if it has none.
    """

    weight: Tensor

    def __init__(
        self, context: Context, row: Tensor, col: Tensor, weight: Tensor, boost: Tensor, back: Tensor
    ) -> None:
        super().__init__(row, col, weight, len(context.nodes))
        self.boost, self.back, self.context = boost, back, context

    def subset(self, chosen: Tensor) -> "SampledEdges":
        parts = (self.row, self.col, self.weight, self.boost, self.back)
        return SampledEdges(self.context, *(its[chosen] for its in parts))

    def degree(self) -> Tensor:
        return self.context.whole.incoming.degree_of(self.context.nodes).to(self.col.device)

    def as_edge_index(self) -> Tensor:
        """Return the list for a model to be called with, beside `weight`. Its layers find these edges on it."""
        edge_index = torch.stack([self.col, self.row])
        edge_index.sampled = self  # type: ignore[attr-defined]
        return edge_index
