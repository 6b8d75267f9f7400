"""Scores for pairs of nodes that need no training."""

import numpy as np
import torch
from torch import Tensor

from lit_guard.backbones.link_decoder import pair_cosines, unit_rows
from lit_guard.data.graph import Graph
from lit_guard.data.graphlets import undirected_adjacency
from lit_guard.defenses.repair.embedding import ColumnScaling

_CHUNK_PAIRS = 2**14


def feature_cosines(graph: Graph, pairs: Tensor) -> Tensor:
    """Return each pair's cosine of the features: words by TF-IDF, and dense columns z-scored."""
    scaling = ColumnScaling.fit(graph.x, graph.x.any(1, keepdim=True))
    cosines = []
    for chunk in pairs.split(_CHUNK_PAIRS, dim=1):
        nodes, inner = chunk.unique(return_inverse=True)
        rows = graph.x[nodes]
        cosines.append(pair_cosines(unit_rows(scaling.transform(rows, rows.any(1, keepdim=True))), inner))
    return torch.cat(cosines)


def adamic_adar(graph: Graph, pairs: Tensor) -> Tensor:
    """Return each pair's common neighbours, each counted by 1 / log of its degree (Adamic and Adar 2003)."""
    adjacency = undirected_adjacency(graph.edge_index, graph.num_nodes).astype(np.float32).tocsr()
    worth = 1 / np.log(np.diff(adjacency.indptr).clip(2))
    chunks = (chunk.numpy() for chunk in pairs.split(_CHUNK_PAIRS, dim=1))
    shared = [adjacency[first].multiply(adjacency[second]) @ worth for first, second in chunks]
    return torch.from_numpy(np.concatenate(shared)).float()
