"""Pseudo-labels from a teacher that poisoning hardly reaches.

Poisoning works by changing what a model learns. The teacher learns from features alone, and only its
predictions travel along the edges, so a forged edge misleads a few nodes and not the whole model.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.defenses.repair.classifier import held_out_chances
from lit_guard.defenses.repair.links import Links
from lit_guard.graph import UNLABELLED, Graph

LABELLED_SHARE = 0.75
_ROUNDS = 2
_RESTART, _STEPS = 0.1, 10


def pseudo_labelled(graph: Graph, vectors: Tensor, unit_weight: float) -> Graph:
    """`graph` with the teacher's surest predictions as more training labels. Validation nodes get none.

    An edge of weight `unit_weight` counts as much as a node's own prediction.
    """
    labels = graph.y.where(graph.train_mask, UNLABELLED)
    given = labels >= 0
    if not given.any():
        return graph
    links = Links(graph.edge_index, graph.num_nodes)
    weight = torch.ones(len(links))
    if graph.edge_weight is not None:
        weight.scatter_reduce_(0, links.of_edge, graph.edge_weight, "amax", include_self=False)
        weight /= unit_weight
    for _ in range(_ROUNDS):
        # The root softens a guess, so that it counts for less than a label.
        chances = F.normalize(held_out_chances(vectors, labels, given, graph.num_classes).sqrt(), p=1)
        chances[given] = F.one_hot(graph.y[given], graph.num_classes).float()
        guesses = _surest(_spread(chances, links, weight), ~graph.train_mask & ~graph.val_mask)
        labels = graph.y.where(given, guesses)
    return replace(graph, y=graph.y.where(guesses < 0, guesses), train_mask=labels >= 0)


def _spread(chances: Tensor, links: Links, weight: Tensor) -> Tensor:
    """Personalised PageRank, with a self-loop at each node."""
    degree, spread = 1 + links.total(weight)[:, None], chances
    for _ in range(_STEPS):
        spread = ((spread + links.gather(weight, spread)) / degree).lerp_(chances, _RESTART)
    return spread


def _surest(chances: Tensor, free: Tensor) -> Tensor:
    """The class of the free nodes with the widest margins in each predicted class, and -1 for the others."""
    (first, second), predicted = F.pad(chances, (0, 1)).topk(2).values.T, chances.argmax(1)
    margin, guesses = first - second, torch.full_like(predicted, UNLABELLED)
    for label in predicted.unique():
        nodes = (free & (predicted == label) & (margin > 1e-6)).nonzero().view(-1)
        guesses[nodes[margin[nodes].topk(int(LABELLED_SHARE * len(nodes))).indices]] = label
    return guesses
