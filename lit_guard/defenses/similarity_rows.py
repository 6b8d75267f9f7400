"""The guard's similarities for all pairs, a block of rows [R, N] at a time."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import Graph
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.sparse.products import SparseFeatures


def _dot_rows(x: Tensor) -> Callable[[Tensor], Tensor]:
    sparse = SparseFeatures.if_worthwhile(x)
    return lambda rows: x[rows] @ x.T if sparse is None else sparse.times(x[rows]).T


def cosine_rows(x: Tensor) -> Callable[[Tensor], Tensor]:
    return _dot_rows(F.normalize(x, dim=1))


def jaccard_rows(x: Tensor) -> Callable[[Tensor], Tensor]:
    present = (x > 0).to(x.dtype)
    counts, shared_by = present.sum(1), _dot_rows(present)

    def of_rows(rows: Tensor) -> Tensor:
        shared = shared_by(rows)
        return shared / (counts[rows, None] + counts - shared).clamp_min(1)

    return of_rows


def trust_incomparable(graph: Graph, trust: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Return `trust`, but on a typed graph with full trust in the pairs whose ends cannot be compared."""
    if not isinstance(graph, TypedGraph):
        return trust

    def of_rows(rows: Tensor) -> Tensor:
        pairs = torch.stack(torch.meshgrid(rows, torch.arange(graph.num_nodes), indexing="ij"))
        return trust(rows).masked_fill(~graph.are_comparable(pairs), 1)

    return of_rows
