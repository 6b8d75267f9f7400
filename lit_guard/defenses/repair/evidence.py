"""What speaks for a link between two nodes. A link is never evidence for itself.

Each kind scores a list of pairs, given what each pair's own link added to it (0 where there is no link), and
a block of rows against all nodes, as if none of those pairs were linked yet.
"""

from typing import Protocol

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lit_guard.defenses.repair.embedding import unit
from lit_guard.defenses.repair.links import Links, dots

MAX_PATH_DEGREE = 32
_PAIRS_AT_A_TIME = 2**15


class Evidence(Protocol):
    def of_links(self) -> Tensor: ...
    def of_strangers(self, pairs: Tensor) -> Tensor: ...
    def of_rows(self, rows: Tensor) -> Tensor: ...


class Likeness:
    """The cosine of the two nodes' vectors."""

    def __init__(self, links: Links, vectors: Tensor) -> None:
        self._links, self._vectors = links, vectors

    def of_links(self) -> Tensor:
        return dots(self._vectors, self._links.pairs)

    def of_strangers(self, pairs: Tensor) -> Tensor:
        return dots(self._vectors, pairs)

    def of_rows(self, rows: Tensor) -> Tensor:
        return self._vectors[rows] @ self._vectors.T


class Surroundings(Likeness):
    """The cosine of the two nodes' vectors, each summed with those of its other neighbours by `weight`."""

    def __init__(self, links: Links, vectors: Tensor, weight: Tensor) -> None:
        self._own, self._weight = vectors, weight
        self._sums = vectors + links.gather(weight, vectors)
        super().__init__(links, unit(self._sums))

    def of_links(self) -> Tensor:
        parts = []
        for (u, v), weight in zip(
            self._links.pairs.split(_PAIRS_AT_A_TIME, 1),
            self._weight[:, None].split(_PAIRS_AT_A_TIME),
            strict=True,
        ):
            ends = [unit(self._sums[a] - weight * self._own[b]) for a, b in ((u, v), (v, u))]
            parts.append((ends[0] * ends[1]).sum(1))
        return torch.cat(parts)


class Detours:
    """The other paths of two or three links between the two nodes, for their degrees.

    Paths use at most `MAX_PATH_DEGREE` links of a node, so a hub costs no more than any other node.
    """

    def __init__(self, links: Links, generator: torch.Generator) -> None:
        self._links = links
        degree = links.total(torch.ones(len(links)))
        chance = MAX_PATH_DEGREE / degree[links.pairs].amax(0)
        self._used = torch.rand(len(links), generator=generator) < chance
        u, v = links.pairs[:, self._used].numpy()
        one_way = sparse.csr_array((np.ones(len(u), np.float32), (u, v)), shape=(links.num_nodes,) * 2)
        self._adjacency = (one_way + one_way.T).tocsr()
        self._degree = links.total(self._used.float())

    def of_links(self) -> Tensor:
        pairs, used = self._links.pairs, self._used.float()
        # The walks u-v-w-v and u-w-u-v run along the link itself, and u-v-u-v is of both kinds.
        paths = self._walks(pairs) - used * (self._degree[pairs].sum(0) - 1)
        return _scaled(paths, *(self._degree[pairs] - used))

    def of_strangers(self, pairs: Tensor) -> Tensor:
        return _scaled(self._walks(pairs), *self._degree[pairs])

    def of_rows(self, rows: Tensor) -> Tensor:
        walks = torch.from_numpy((self._near(rows.numpy()) @ self._adjacency).toarray())
        return _scaled(walks, self._degree[rows, None], self._degree)

    def _near(self, nodes: np.ndarray) -> sparse.csr_array:
        first = self._adjacency[nodes]
        return first + first @ self._adjacency

    def _walks(self, pairs: Tensor) -> Tensor:
        walks = torch.zeros(pairs.size(1))
        for chosen in pairs[0].argsort().split(_PAIRS_AT_A_TIME) if len(walks) else ():
            starts, start_of_pair = np.unique(pairs[0, chosen].numpy(), return_inverse=True)
            near, last = self._near(starts), self._adjacency[pairs[1, chosen].numpy()].tocoo()
            if last.nnz:
                near.sort_indices()
                counts = near[start_of_pair[last.row], last.col]
                walks[chosen] = torch.from_numpy(np.bincount(last.row, counts, len(chosen))).float()
        return walks


def _scaled(paths: Tensor, degree: Tensor, other_degree: Tensor) -> Tensor:
    return (paths / (degree * other_degree).clamp_min(1).sqrt()).sqrt()
