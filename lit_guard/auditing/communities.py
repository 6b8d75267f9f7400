"""Evidence that the ends of an edge between two types are in one community, from the relation's other edges.

Nodes are placed by regularised spectral clustering (Qin and Rohe, 2013), which sees further than shared neighbours do.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional as F

#: An edge would vouch for itself, so each of this many shares of the edges is judged by the others.
FOLDS = 10
#: The number of communities is unknown. Each of these gives one kind of evidence, and the mixture weighs them.
_RANKS = (2, 4, 8, 16, 32)
_ITERATIONS = 20


def draw_pairs_of_edges(count: int, pairs: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return a fold for each of `count` edges, and random pairs [2, pairs] of edges that share a fold."""
    order, folds = torch.randperm(count, generator=generator), max(1, min(FOLDS, count // FOLDS))
    first, second = torch.randint(count, (2, pairs), generator=generator)
    second = second - second % folds + first % folds
    return order.argsort() % folds, order[torch.stack([first, second.where(second < count, second - folds)])]


def community_evidence(edges: Tensor, fold: Tensor, rows: Tensor, generator: torch.Generator) -> Tensor:
    """Return cosines [P, ranks] between the source of one edge and the target of another, for the pairs `rows`."""
    shape = tuple((edges.amax(1) + 1).tolist())
    if shape[0] < shape[1]:  # the work is on the targets' side
        edges, rows, shape = edges.flip(0), rows.flip(0), shape[::-1]
    evidence = torch.zeros(rows.size(1), len(_RANKS))
    for held_out in fold.unique():
        sources, targets = _place(edges[:, fold != held_out].numpy(), shape, generator)
        asked = fold[rows[0]] == held_out
        first, second = sources[edges[0, rows[0, asked]]], targets[edges[1, rows[1, asked]]]
        evidence[asked] = torch.stack(
            [F.cosine_similarity(first[:, :rank], second[:, :rank], eps=1e-12) for rank in _RANKS], dim=1
        )
    return evidence


def _place(edges: np.ndarray, shape: tuple[int, ...], generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return the leading singular vectors of the normalised adjacency, by subspace iteration."""
    degrees = [np.bincount(ends, minlength=size) for ends, size in zip(edges, shape, strict=True)]
    source, target = (its[ends] + its.mean() for its, ends in zip(degrees, edges, strict=True))
    matrix = csr_array(((source * target) ** -0.5, tuple(edges)), shape, np.float32)
    basis = torch.randn(shape[1], min(_RANKS[-1] + 8, shape[1]), generator=generator)
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(torch.from_numpy(matrix.T @ (matrix @ basis.numpy()))).Q
    left = torch.from_numpy(matrix @ basis.numpy())
    rotation = torch.linalg.eigh((left.T @ left).double()).eigenvectors.flip(1)[:, : _RANKS[-1]].float()
    left = left @ rotation
    return left, torch.from_numpy(matrix.T @ F.normalize(left, dim=0, eps=1e-4).numpy())
