"""How alike the two ends of each edge are. None of these gathers features edge by edge."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.errors import LitGuardError, nearest
from lit_guard.sparse.edges import Edges

#: A name, fixed node vectors [N, D], or a function of (h, edge_index) that returns one value an edge.
Similarity = str | Tensor | Callable[[Tensor, Tensor], Tensor]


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


def require_known(similarity: Similarity) -> None:
    if isinstance(similarity, str) and similarity not in MEASURES:
        raise LitGuardError(f"similarity: there is no {similarity!r}. {nearest(similarity, MEASURES)}")


def measure(similarity: str | Callable[[Tensor, Tensor], Tensor], h: Tensor, edges: Edges) -> Tensor:
    if isinstance(similarity, str):
        return MEASURES[similarity](h, edges)
    return similarity(h, torch.stack([edges.col, edges.row])).detach().to(h.dtype)
