"""Features for a graph that has none, from its edges alone and in time linear in their number."""

import numpy as np
import torch
from torch import Tensor

from lit_guard.graphlets import standardised_logs, undirected_adjacency

POSITION_SIZE = 64
POSITION_STEPS = 4
POSITION_LENGTH = 0.8


def structural_features(edge_index: Tensor, num_nodes: int) -> Tensor:
    """What each node's surroundings are like (5 columns), and where it lies (64 columns).

    The first are its degree and its neighbours' degrees (Cai and Wang 2018), which tell roles apart. The
    others are a fixed random vector averaged over short walks, so nodes of one community get similar ones.
    """
    adjacency = undirected_adjacency(edge_index, num_nodes).astype(np.float32)
    degree = np.diff(adjacency.indptr).astype(np.float32)
    linked = degree > 0
    profile = np.zeros((num_nodes, 5))
    profile[:, 0] = degree
    for column, reduce in enumerate((np.minimum, np.maximum, np.add), 1):
        profile[linked, column] = reduce.reduceat(degree[adjacency.indices], adjacency.indptr[:-1][linked])
    profile[:, 4] = profile[:, 3] / np.maximum(degree, 1)

    position = np.random.default_rng(0).standard_normal((num_nodes, POSITION_SIZE), dtype=np.float32)
    for _ in range(POSITION_STEPS):
        position += adjacency @ position
        position /= degree[:, None] + 1
    position -= position.mean(0)
    position *= POSITION_LENGTH / np.linalg.norm(position, axis=1, keepdims=True).clip(1e-12)
    return torch.cat([standardised_logs(profile), torch.from_numpy(position)], dim=1)
