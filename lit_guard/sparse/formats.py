"""The forms in which PyG takes edges: a list [2, E], an `EdgeIndex`, or a sparse `adj_t`."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.utils import is_sparse, to_edge_index


def is_edge_list(value: object) -> bool:
    return (
        isinstance(value, Tensor)
        and value.layout is torch.strided
        and value.dtype in (torch.int64, torch.int32)
        and value.dim() == 2
        and value.size(0) == 2
    )


def is_about_edges(name: str) -> bool:
    return "edge" in name or name.startswith("adj")


def holds_edges(value: object) -> bool:
    return is_edge_list(value) or is_sparse(value)


def plain_list(edge_index: Tensor) -> Tensor:
    """Strip an `EdgeIndex` of its sizes and order, which no longer hold once edges are left out."""
    return edge_index.as_tensor() if isinstance(edge_index, EdgeIndex) else edge_index


def from_matrix(adj_t: Any) -> tuple[Tensor, Tensor | None]:
    """Sources and targets [2, E] of a matrix whose rows are the targets, and its values unless all are 1."""
    if isinstance(adj_t, Tensor) and adj_t.layout is torch.sparse_coo:
        adj_t = adj_t.coalesce()
    index, values = to_edge_index(adj_t)
    unweighted = values.dim() == 1 and not values.requires_grad and bool((values == 1).all())
    # A view of the values would keep the matrix alive.
    return index.flip(0), None if unweighted else values.clone()
