"""Draws pairs of nodes that have no edge."""

import numpy as np
import torch
from torch import Tensor

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet


def draw_non_edges(graph: Graph, group: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """Return up to `count` distinct non-edges that may be flipped, drawn evenly from the pairs across groups.

    The pairs are numbered and the numbers drawn, so a dense graph or a tiny group costs no retries. Only pairs that
    the task rules out do.
    """
    group, nodes = group.sort(stable=True)
    group, nodes = group[group != UNLABELLED], nodes[group != UNLABELLED]
    first_partner = torch.searchsorted(group, group, right=True)
    partners = len(nodes) - first_partner
    ends = partners.cumsum(0)
    directions = 2 if graph.directed else 1
    total, size = int(partners.sum()) * directions, count + graph.num_edges
    while True:
        drawn = torch.from_numpy(random.choice(total, min(total, size), replace=False))
        number = drawn // directions
        row = torch.searchsorted(ends, number, right=True)
        pairs = torch.stack([nodes[row], nodes[first_partner[row] + number - (ends - partners)[row]]])
        pairs = torch.where(drawn % directions == 0, pairs, pairs.flip(0))
        pairs = pairs[:, ~graph.has_edges(pairs) & graph.may_flip(pairs)]
        if pairs.size(1) >= count or size >= total:
            return pairs[:, :count]
        size *= 4


def draw_non_edges_within(graphs: GraphSet, counts: Tensor, random: np.random.Generator) -> Tensor:
    """Return up to `counts` [G] non-edges in each graph of a set."""
    found = [graphs.edge_index[:, :0]]
    for number in counts.nonzero():
        one = graphs.with_graphs(number)
        pairs = draw_non_edges(one, torch.arange(one.num_nodes), int(counts[number]), random)
        found.append(pairs + graphs.node_pointer[number])
    return torch.cat(found, dim=1)
