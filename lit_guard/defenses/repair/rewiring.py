"""The repaired graph: its own edges by their trust, light ones between nearest neighbours, and no blank nodes."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import Graph
from lit_guard.defenses.repair.links import Links

NEIGHBOUR_WEIGHT = 0.05
_FILLING_STEPS = 4


def trust_of(log_odds: Tensor) -> Tensor:
    """Return P(the link is real) − P(it is a random pair), or 0 if that is negative."""
    return (-log_odds / 2).tanh().clamp_min(0)


def typical_weight(graph: Graph) -> float:
    return 1.0 if graph.edge_weight is None or not graph.num_edges else float(graph.edge_weight.median())


def add_neighbours(edge_index: Tensor, weight: Tensor, pairs: Tensor, value: float) -> tuple[Tensor, Tensor]:
    """Return the edges and their weights, with `pairs` [2, P] added both ways at the weight `value`."""
    edge_index = torch.cat([edge_index, pairs, pairs.flip(0)], dim=1)
    return edge_index, F.pad(weight, (0, 2 * pairs.size(1)), value=value)


def rewire(graph: Graph, trust: Tensor, neighbours: Tensor, new_weight: float) -> Graph:
    """Scale each edge by its `trust` [E], drop those at 0, and link the pairs `neighbours` [2, P] both ways.

    `new_weight` is relative to the graph's typical one. A new edge has the mean edge features.
    """
    weight = trust if graph.edge_weight is None else trust * graph.edge_weight
    kept = replace(graph, edge_weight=weight).with_edges(weight > 0)
    new_weight *= typical_weight(graph)
    pairs, weight = add_neighbours(kept.edge_index, weight[weight > 0], neighbours, new_weight)
    keys, slot = graph.pair_keys(pairs).unique(return_inverse=True)
    attr = None
    if graph.edge_attr is not None and kept.edge_attr is not None:
        attr = graph.edge_attr.mean(0).nan_to_num().repeat(len(keys), 1)
        attr[slot[: len(kept.edge_attr)]] = kept.edge_attr
    return replace(
        graph,
        edge_index=torch.stack([keys // graph.num_nodes, keys % graph.num_nodes]),
        edge_weight=torch.zeros(len(keys)).index_add_(0, slot, weight),
        edge_attr=attr,
    )


def fill_blank_features(graph: Graph) -> Graph:
    """Give nodes whose features are all zero the weighted mean of their neighbours' (Rossi et al. 2022)."""
    blank = ~graph.x.any(1, keepdim=True)
    if blank.all() or not blank.any():
        return graph
    links, x = Links(graph.edge_index, graph.num_nodes), graph.x
    weight = links.weights(graph.edge_weight)
    degree = links.total(weight).clamp_min(torch.finfo(x.dtype).tiny)[:, None]
    for _ in range(_FILLING_STEPS):
        x = links.gather(weight, x).div_(degree).where(blank, x)
    return replace(graph, x=x)
