"""How alike the two ends of each edge are. None of these gathers features edge by edge."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.errors import LitGuardError, nearest
from lit_guard.sparse.edges import Edges

#: A name, fixed node vectors [N, D], or a function of (h, edge_index) that returns one value an edge.
Similarity = str | Tensor | Callable[[Any, Tensor], Tensor]


def cosine(h: Tensor, edges: Edges) -> Tensor:
    """s_uv = ⟨h_u, h_v⟩ / (‖h_u‖ ‖h_v‖), and 0 where either is all zero."""
    unit = F.normalize(h, dim=1)
    return edges.dot(unit, unit)


def jaccard(h: Tensor, edges: Edges) -> Tensor:
    """s_uv = |P_u ∩ P_v| / |P_u ∪ P_v|, where P holds a node's positive features."""
    present = (h > 0).to(h.dtype)
    shared, counts = edges.dot(present, present), present.sum(1)
    return shared / (counts[edges.row] + counts[edges.col] - shared).clamp_min(1)


MEASURES: dict[str, Callable[[Tensor, Edges], Tensor]] = {"cosine": cosine, "jaccard": jaccard}


def require_known(similarity: object) -> None:
    if isinstance(similarity, str) and similarity not in MEASURES:
        raise LitGuardError(f"similarity: there is no {similarity!r}. {nearest(similarity, MEASURES)}")


def measure(similarity: str | Callable[[Any, Tensor], Tensor], ends: list[Tensor], edges: Edges) -> Tensor:
    """`ends` is [h], or the sources' and the targets' vectors, which a function then gets as a pair."""
    if isinstance(similarity, str):
        return MEASURES[similarity](ends[0] if len(ends) == 1 else torch.cat(ends[::-1]), edges)
    edge_index = torch.stack([edges.col - edges.offset, edges.row])
    values = similarity(ends[0] if len(ends) == 1 else tuple(ends), edge_index)
    if not isinstance(values, Tensor) or values.shape != edges.col.shape:
        raise LitGuardError("similarity: the function must return a tensor with one value for each edge.")
    return values.detach().to(ends[0].dtype)


def is_identity(x: Tensor) -> bool:
    """Whether each of more than two nodes has one feature, and has it alone."""
    if not 2 < x.size(0) <= x.size(1):
        return False
    dense = x.to_dense()
    if dense.device.type == "cpu" and dense[0].count_nonzero() != 1:
        return False
    present = dense != 0
    return bool((present.sum(1) == 1).all() & (present.sum(0) <= 1).all())
