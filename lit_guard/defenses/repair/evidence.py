"""The kinds of evidence for a link between two nodes. A link is never evidence for itself.

Each kind scores the links, each as if it were absent; pairs that are not linked; and a block of rows against
all nodes, which is right for the pairs that are not linked.
"""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.defenses.repair.embedding import unit
from lit_guard.defenses.repair.links import Links, count_triangles, dots

_PAIRS_AT_A_TIME = 2**13


class Evidence(Protocol):
    def of_links(self) -> Tensor: ...
    def of_non_edges(self, pairs: Tensor) -> Tensor: ...
    def of_rows(self, rows: Tensor) -> Tensor: ...


class Similarity:
    """The cosine of the two nodes' vectors."""

    def __init__(self, links: Links, vectors: Tensor) -> None:
        self._links, self._vectors = links, vectors

    def of_links(self) -> Tensor:
        return dots(self._vectors, self._links.pairs)

    def of_non_edges(self, pairs: Tensor) -> Tensor:
        return dots(self._vectors, pairs)

    def of_rows(self, rows: Tensor) -> Tensor:
        return self._vectors[rows] @ self._vectors.T


class Surroundings(Similarity):
    """The cosine of the two nodes' vectors, each summed with those of its other neighbours by `weight`."""

    def __init__(self, links: Links, vectors: Tensor, weight: Tensor) -> None:
        self._own, self._weight = vectors, weight
        self._sums = vectors + links.gather(weight, vectors)
        super().__init__(links, unit(self._sums))

    def of_links(self) -> Tensor:
        parts = []
        for chunk in torch.arange(len(self._links)).split(_PAIRS_AT_A_TIME):
            (u, v), weight = self._links.pairs[:, chunk], self._weight[chunk, None]
            ends = [unit(self._sums[a] - weight * self._own[b]) for a, b in ((u, v), (v, u))]
            parts.append((ends[0] * ends[1]).sum(1))
        return torch.cat(parts)


class Triangles:
    """The neighbours that the two nodes share, each by the `weight` of its two links, for the nodes' degrees."""

    def __init__(self, links: Links, weight: Tensor) -> None:
        self._links, self._weight = links, weight
        self._degree = links.total(torch.ones(len(links)))

    def of_links(self) -> Tensor:
        pairs = self._links.pairs
        shared = count_triangles(pairs.numpy(), self._links.num_nodes, self._weight.numpy())
        return _normalise(torch.from_numpy(shared).float(), *(self._degree[pairs] - 1))

    def of_non_edges(self, pairs: Tensor) -> Tensor:
        return _normalise(self._shared_weight(pairs), *self._degree[pairs])

    def of_rows(self, rows: Tensor) -> Tensor:
        row, node, link = self._links.at(rows)
        columns = torch.zeros(self._links.num_nodes, len(rows)).index_put_((node, row), self._weight[link])
        return _normalise(self._links.gather(self._weight, columns).T, self._degree[rows, None], self._degree)

    def _shared_weight(self, pairs: Tensor) -> Tensor:
        """Sum over shared neighbours, from the end with fewer, so that a hub costs no more than those around it."""
        parts, weight = [], F.pad(self._weight, (0, 1))
        for small, large in pairs.gather(0, self._degree[pairs].argsort(0)).split(_PAIRS_AT_A_TIME, 1):
            row, node, link = self._links.at(small)
            closing = self._links.locate(torch.stack([node, large[row]]))
            parts.append(torch.zeros(len(small)).index_add_(0, row, weight[link] * weight[closing]))
        return torch.cat(parts)


def _normalise(shared: Tensor, degree: Tensor, other_degree: Tensor) -> Tensor:
    return (shared / (degree * other_degree).clamp_min(1).sqrt()).sqrt()
