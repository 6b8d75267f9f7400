"""How alike the two ends of each edge are. None of these gathers features edge by edge."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lit_guard.errors import LitGuardError, nearest
from lit_guard.sparse.adjacency import Block
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.features import SparseRows, as_sparse_rows
from lit_guard.sparse.products import full_precision, sampled_dots, widen

_PAIRS_AT_A_TIME = 2**13

#: A name, fixed node vectors [N, D], or a function of (h, edge_index) that returns one value an edge.
Similarity = str | Tensor | Callable[[Any, Tensor], Tensor]


def cosine(h: Tensor, edges: Edges) -> Tensor:
    """s_uv = ⟨h_u, h_v⟩ / (‖h_u‖ ‖h_v‖), and 0 where either is all zero."""
    return RowSimilarity("cosine", h).of_edges(edges)


def jaccard(h: Tensor, edges: Edges) -> Tensor:
    """s_uv = |P_u ∩ P_v| / |P_u ∪ P_v|, where P holds a node's positive features."""
    return RowSimilarity("jaccard", h).of_edges(edges)


class RowSimilarity:
    """A named measure between the rows of `h`, dense or sparse. With no name, all pairs are alike."""

    def __init__(self, name: Any, h: Tensor) -> None:
        self.name = name
        if name is None:
            return
        if h.layout is torch.strided:
            h = (h > 0).to(full_precision(h[:0]).dtype) if name == "jaccard" else full_precision(h.detach())
            self._table = widen(h)
            self._size = h.sum(1) if name == "jaccard" else torch.linalg.vector_norm(h, dim=1)
        else:
            rows = as_sparse_rows(h)
            values = (rows.values() > 0).float() if name == "jaccard" else full_precision(rows.values())
            self._table, squares = rows.with_values(values), rows.row_sum(values.square())
            self._size = squares if name == "jaccard" else squares.sqrt()
        if name == "cosine":
            self._size = self._size.clamp_min_(1e-12).reciprocal_()

    def of_edges(self, edges: Edges) -> Tensor:
        if isinstance(self._table, SparseRows):
            return self._of_sparse(edges.row, edges.col)
        dots = sampled_dots(edges.pointer, edges.col, self._table, self._table)
        return self._from_dots(dots, self._size.index_select(0, edges.row), edges.col)

    def of_block(self, block: Block) -> Tensor:
        if self.name is None:
            return torch.ones(len(block.col))
        if isinstance(self._table, SparseRows):
            return self._of_sparse(block.row + block.rows.start, block.col).float()
        dots = sampled_dots(block.pointer, block.col, self._table[block.rows], self._table)
        return self._from_dots(dots, block.spread(self._size), block.col).float()

    def _of_sparse(self, row: Tensor, col: Tensor) -> Tensor:
        dots = as_sparse_rows(self._table).pair_dots(row, col)
        return self._from_dots(dots, self._size.index_select(0, row), col)

    def _from_dots(self, dots: Tensor, of_row: Tensor, col: Tensor) -> Tensor:
        of_col = self._size.index_select(0, col)
        return (
            dots.mul_(of_row).mul_(of_col)
            if self.name == "cosine"
            else dots / (of_row + of_col - dots).clamp_min(1)
        )


def similarity_of_pairs(name: Any, h: Tensor, row: Tensor, col: Tensor) -> Tensor:
    """Compare a few pairs of rows, and read no others. `row` is sorted."""
    parts = [torch.ones(len(row) if name is None else 0)]
    for start in range(0, len(row) if name else 0, _PAIRS_AT_A_TIME):
        targets, place = row[start : start + _PAIRS_AT_A_TIME].unique_consecutive(return_inverse=True)
        table = h.index_select(0, torch.cat([targets, col[start : start + _PAIRS_AT_A_TIME]]))
        edges = Edges(place, torch.arange(len(targets), len(table)), None, len(table))
        parts.append(RowSimilarity(name, table).of_edges(edges).float())
    return torch.cat(parts)


MEASURES: dict[str, Callable[[Tensor, Edges], Tensor]] = {"cosine": cosine, "jaccard": jaccard}


def require_known(similarity: object) -> None:
    if isinstance(similarity, str) and similarity not in MEASURES:
        raise LitGuardError(f"similarity: there is no {similarity!r}. {nearest(similarity, MEASURES)}")


def measure(similarity: str | Callable[[Any, Tensor], Tensor], ends: list[Tensor], edges: Edges) -> Tensor:
    """`ends` is [h], or the sources' and the targets' vectors, which a function then gets as a pair."""
    if isinstance(similarity, str):
        table = ends[0] if len(ends) == 1 else torch.cat([its.to_dense() for its in ends[::-1]])
        return MEASURES[similarity](table, edges)
    ends = [its.to_dense() for its in ends]
    edge_index = torch.stack([edges.col - edges.offset, edges.row])
    values = similarity(ends[0] if len(ends) == 1 else tuple(ends), edge_index)
    if not isinstance(values, Tensor) or values.shape != edges.col.shape:
        raise LitGuardError("similarity: the function must return a tensor with one value for each edge.")
    return values.detach().to(ends[0].dtype)


def is_identity(x: Tensor) -> bool:
    """Whether each of more than two nodes has one feature, and has it alone."""
    if not 2 < x.size(0) <= x.size(1):
        return False
    if x.layout is not torch.strided:
        rows = as_sparse_rows(x)
        present = rows.values() != 0
        return bool((rows.row_sum(present.long()) == 1).all()) and len(
            rows.col_indices()[present].unique()
        ) == len(x)
    if x.device.type == "cpu" and x[0].count_nonzero() != 1:
        return False
    present = x != 0
    return bool((present.sum(1) == 1).all() & (present.sum(0) <= 1).all())
