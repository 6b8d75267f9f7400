"""Nearest neighbours by cosine, in memory linear in the number of nodes."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lit_guard._utils.console import progress

EXACT_UP_TO = 20_000
LEAF_SIZE = 2048
TREES = 6
_BLOCK_CELLS = 2**22


def nearest_neighbours(vectors: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Pairs [2, P] of a node and one of its `count` most similar. A pair of cosine 0 or less is left out.

    Beyond `EXACT_UP_TO` nodes the search is approximate: it keeps to the leaves of random projection trees
    (Dasgupta and Freund 2008).
    """
    size = len(vectors)
    similarity, found = torch.zeros(size, count), torch.full((size, count), -1)
    groups = [torch.arange(size)]
    if size > EXACT_UP_TO:
        groups = [leaf for _ in range(TREES) for leaf in _leaves(vectors, groups[0], generator)]
    for group in progress(groups, what="Nearest neighbours", unit="group"):
        members = vectors[group]
        for places in torch.arange(len(group)).split(max(1, _BLOCK_CELLS // len(group))):
            block, rows = members[places] @ members.T, group[places]
            block[torch.arange(len(places)), places] = 0
            best, where = block.topk(min(count, len(group)), sorted=False)
            candidates = group[where]
            best[(candidates[:, :, None] == found[rows][:, None]).any(2)] = 0
            similarity[rows], kept = torch.cat([similarity[rows], best], 1).topk(count)
            found[rows] = torch.cat([found[rows], candidates], 1).gather(1, kept)
    node, rank = (similarity > 0).nonzero().T
    return torch.stack([node, found[node, rank]])


def _leaves(vectors: Tensor, nodes: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
    if len(nodes) <= LEAF_SIZE:
        yield nodes
        return
    members = vectors[nodes]
    members -= members.mean(0)
    # One step of power iteration turns a random direction towards those that part the clusters.
    direction = members.T @ (members @ torch.randn(vectors.size(1), generator=generator))
    for half in nodes[(members @ direction).argsort()].chunk(2):
        yield from _leaves(vectors, half, generator)
