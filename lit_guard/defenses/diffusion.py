"""Each node's largest personalised PageRank entries, a block of nodes at a time (Gasteiger et al., 2019)."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from lit_guard._utils.console import progress
from lit_guard.defenses.own_model import Adjacency

#: Iterating takes time in proportion to nodes × edges. Past this, pushes take over, whose time is linear.
MAX_ITERATED = 2**31
#: Iterating ends when only this share of the walks is still going. Those count where they stand.
UNFINISHED = 0.02
#: A push leaves at most 1 / (this × neighbours) behind for each edge of a node.
PUSH_FINENESS = 100
_ITERATED_BLOCK = 64
_PUSHED_ENTRIES = 2**25

#: Nodes [B], the probabilities [B, M] that their walks end at other nodes, and which those are [B, M].
_Blocks = Iterator[tuple[Tensor, Tensor, Tensor]]


def diffusion(adjacency: Adjacency, teleport: float, neighbours: int) -> tuple[Tensor, Tensor]:
    """Edges [2, E] and weights [E] from S = α (I − (1 − α) D^-½ (A + I) D^-½)⁻¹, on the CPU.

    Row u keeps S_uu and its `neighbours` largest other entries, as edges v → u of weight S_uv / S_uu.
    """
    pattern, size = adjacency.pattern, len(adjacency.degree)
    # S is the PageRank of the plain random walk, with entry uv scaled by √(d_u / d_v).
    transition = ((1 - teleport) * adjacency.weight / adjacency.degree[pattern.row]).float()
    scale = adjacency.degree.rsqrt().float()
    if size * len(transition) <= MAX_ITERATED:
        blocks = _iterate(adjacency, transition, teleport)
    else:
        blocks = _push(adjacency, transition, teleport, 1 / (PUSH_FINENESS * neighbours))
    pairs, weights = [], []
    with progress(what="Diffusing", unit="node", total=size) as bar:
        for rows, probabilities, ends in blocks:
            # One more, as a node is nearly always among its own.
            best, place = (probabilities * scale[ends]).topk(min(neighbours + 1, probabilities.size(1)))
            ends = ends.expand_as(probabilities)
            is_own = ends == rows.unsqueeze(1)
            own = probabilities.gather(1, is_own.byte().argmax(1, keepdim=True)) * scale[rows].unsqueeze(1)
            other = ~is_own.gather(1, place) & (best > 0)
            row, rank = (other & (other.cumsum(1) <= neighbours)).nonzero().t()
            pairs.append(torch.stack([ends[row, place[row, rank]], rows[row]]))
            weights.append((best / own)[row, rank])
            bar.update(len(rows))
    return torch.cat(pairs, dim=1), torch.cat(weights)


def _iterate(adjacency: Adjacency, transition: Tensor, teleport: float) -> _Blocks:
    transposed, order = adjacency.pattern.transposed
    transition, nodes = transition[order], torch.arange(len(adjacency.degree))
    for rows in nodes.split(_ITERATED_BLOCK):
        probabilities, first = torch.zeros(len(nodes), len(rows)), int(rows[0])
        probabilities.diagonal(-first).fill_(1)
        for _ in range(math.ceil(math.log(UNFINISHED, 1 - teleport))):
            probabilities = transposed.matmul(transition, probabilities)
            probabilities.diagonal(-first).add_(teleport)
        yield rows, probabilities.t().contiguous(), nodes.unsqueeze(0)


def _push(adjacency: Adjacency, transition: Tensor, teleport: float, tolerance: float) -> _Blocks:
    """Andersen et al., 2006, for a block's nodes at once. What is never pushed counts as having arrived."""
    pattern, size = adjacency.pattern, len(adjacency.degree)
    step = csr_array((transition.numpy(), pattern.col.numpy(), pattern.pointer.numpy()), shape=(size, size))
    enough = tolerance * np.diff(step.indptr)
    for rows in torch.arange(size).split(min(1024, max(1, _PUSHED_ENTRIES // size))):
        ones = np.ones(len(rows), dtype=np.float32)
        moving = csr_array((ones, rows.numpy(), np.arange(len(rows) + 1)), shape=(len(rows), size))
        reached, waiting = moving, csr_array(moving.shape, dtype=np.float32)
        while moving.nnz:
            waiting = waiting + moving @ step
            moving, goes = waiting.copy(), waiting.data >= enough[waiting.indices]
            moving.data *= goes
            waiting.data *= ~goes
            moving.eliminate_zeros()
            reached = reached + moving
        yield rows, *_pad(teleport * (reached + waiting))


def _pad(matrix: csr_array) -> tuple[Tensor, Tensor]:
    """Each row's values and columns, filled up with zeros."""
    counts = np.diff(matrix.indptr)
    filled = np.arange(counts.max()) < counts[:, None]
    values, columns = np.zeros(filled.shape, np.float32), np.zeros(filled.shape, np.int64)
    values[filled], columns[filled] = matrix.data, matrix.indices
    return torch.from_numpy(values), torch.from_numpy(columns)
