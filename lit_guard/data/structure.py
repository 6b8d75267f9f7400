"""Features for a graph that has none, from its edges alone and in time linear in their number."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch

import numpy as np
import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.data.graphlets import graphlet_vectors, standardised_logs, undirected_adjacency

POSITION_SIZE = 64
DERIVED_WIDTH = 5 + POSITION_SIZE
ORBITS = 73
POSITION_STEPS = 4
POSITION_LENGTH = 0.8


@singledispatch
def refresh_features(graph: Graph) -> Graph:
    """Return the graph with its derived features derived again, after its edges changed. Any other is unchanged."""
    if (
        not graph.derived_features
        or graph.x.layout is not torch.strided
        or is_identity(graph.x.numpy(force=True))
    ):
        return graph
    if graph.x.size(1) == ORBITS:  # As Houses has them.
        return replace(graph, x=graphlet_vectors(graph))
    return with_derived_features(graph)


def with_derived_features(graph: Graph) -> Graph:
    ids = graph.node_ids or [str(node) for node in range(graph.num_nodes)]
    x = structural_features(graph.edge_index.cpu(), _vectors_of_ids(ids))
    return replace(graph, x=x.to(graph.x.device), derived_features=True)


def with_features_by_row(graph: Graph) -> Graph:
    """Return the features that checkpoints with no stored encoding were trained on: they follow the row number."""
    start = np.random.default_rng(0).standard_normal((graph.num_nodes, POSITION_SIZE), dtype=np.float32)
    return replace(graph, x=structural_features(graph.edge_index, start))


def is_identity(x: np.ndarray) -> bool:
    """Return whether each node has at most one feature, which no other node has."""
    if not isinstance(x, np.ndarray):  # too large to be dense
        columns, per_row = x.indices[x.data != 0], np.diff((x != 0).indptr)
        return bool(2 * x.shape[1] >= x.shape[0] and per_row.max() == 1 and np.bincount(columns).max() == 1)
    if 2 * x.shape[1] < len(x) or not 0 < np.count_nonzero(x) <= len(x):
        return False
    return bool(np.count_nonzero(x, axis=0).max() == np.count_nonzero(x, axis=1).max() == 1)


def _vectors_of_ids(ids: Sequence[str]) -> np.ndarray:
    """Return random numbers of mean 0 that depend on the id alone: the bytes of its hash."""
    digests = (hashlib.blake2b(name.encode(errors="replace"), digest_size=POSITION_SIZE) for name in ids)
    codes = np.frombuffer(b"".join(digest.digest() for digest in digests), np.uint8)
    return codes.reshape(-1, POSITION_SIZE).astype(np.float32) - 127.5


def structural_features(edge_index: Tensor, position: np.ndarray) -> Tensor:
    """Return each node's degree profile (5 columns) and position (64 columns).

    The first are its degree and its neighbours' degrees (Cai and Wang 2018), which tell roles apart. The
    others are the random vectors `position` [N, 64], averaged in place over short walks, so nodes of one
    community get similar ones.
    """
    num_nodes = len(position)
    adjacency = undirected_adjacency(edge_index, num_nodes).astype(np.float32)
    degree = np.diff(adjacency.indptr).astype(np.float32)
    linked = degree > 0
    profile = np.zeros((num_nodes, 5))
    profile[:, 0] = degree
    for column, reduce in enumerate((np.minimum, np.maximum, np.add), 1):
        profile[linked, column] = reduce.reduceat(degree[adjacency.indices], adjacency.indptr[:-1][linked])
    profile[:, 4] = profile[:, 3] / np.maximum(degree, 1)

    for _ in range(POSITION_STEPS):
        position += adjacency @ position
        position /= degree[:, None] + 1
    position -= position.mean(0)
    position *= POSITION_LENGTH / np.linalg.norm(position, axis=1, keepdims=True).clip(1e-12)
    return torch.cat([standardised_logs(profile), torch.from_numpy(position)], dim=1)
