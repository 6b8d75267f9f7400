"""Nearest neighbours by cosine, in memory linear in the number of nodes."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lit_guard._utils.console import progress

EXACT_UP_TO = 20_000
LEAF_SIZE = 2048
TREES = 6
#: Beyond this many nodes there are half as many trees, with leaves a quarter the size.
COARSE_FROM = 1_000_000
_BLOCK_CELLS = 2**22


def nearest_neighbours(vectors: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return the pairs [2, P] of each node and its `count` most similar, where their cosine is positive.

    Beyond `EXACT_UP_TO` nodes the search is approximate: it keeps to the leaves of random projection trees
    (Dasgupta and Freund 2008).
    """
    size = len(vectors)
    similarity, found = torch.zeros(size, count), torch.full((size, count), -1)
    groups = [torch.arange(size)]
    if size > EXACT_UP_TO:
        trees, most = (TREES // 2, LEAF_SIZE // 4) if size > COARSE_FROM else (TREES, LEAF_SIZE)
        groups = [
            leaf for _ in range(trees) for leaf in _split_into_leaves(vectors, groups[0], most, generator)
        ]
    for group in progress(groups, what="Nearest neighbours", unit="group"):
        members = vectors[group]
        for positions in torch.arange(len(group)).split(max(1, _BLOCK_CELLS // len(group))):
            block, rows = members[positions] @ members.T, group[positions]
            block[torch.arange(len(positions)), positions] = 0
            best, where = block.topk(min(count, len(group)), sorted=False)
            candidates = group[where]
            best[(candidates[:, :, None] == found[rows][:, None]).any(2)] = 0
            similarity[rows], kept = torch.cat([similarity[rows], best], 1).topk(count)
            found[rows] = torch.cat([found[rows], candidates], 1).gather(1, kept)
    node, rank = (similarity > 0).nonzero().T
    return torch.stack([node, found[node, rank]])


def _split_into_leaves(
    vectors: Tensor, nodes: Tensor, most: int, generator: torch.Generator
) -> Iterator[Tensor]:
    if len(nodes) <= most:
        yield nodes
        return
    members = vectors.index_select(0, nodes)
    members -= members.mean(0)
    # One step of power iteration turns a random direction towards those that part the clusters.
    direction = members.T @ (members @ torch.randn(vectors.size(1), generator=generator))
    order = (members @ direction).argsort()
    del members
    for half in nodes[order].chunk(2):
        yield from _split_into_leaves(vectors, half, most, generator)
