"""Pseudo-labels from a teacher that learns without the edges.

Poisoning works by changing what a model learns. The teacher learns from features alone, and only its
predictions travel along the edges. It is not trained again on them: an attacker could steer that.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.defenses.propagation import Adjacency
from lit_guard.defenses.repair.classifier import held_out_probabilities
from lit_guard.defenses.repair.links import Links

LABELLED_SHARE = 0.75
#: Heavy, since no edge attack reaches these links: they keep it from moving a whole community to another class.
TEACHER_NEIGHBOUR_WEIGHT = 0.4
_RESTART, _STEPS = 0.1, 10


def pseudo_labels(graph: Graph, vectors: Tensor, unit_weight: float) -> Tensor:
    """Return the teacher's surest classes [N], and -1 for the other nodes and for all that train or validate.

    An edge of weight `unit_weight` counts as much as a node's own prediction.
    """
    if not (graph.train_mask & (graph.y >= 0)).any():
        return torch.full_like(graph.y, UNLABELLED)
    links = Links(graph.edge_index, graph.num_nodes)
    adjacency = Adjacency(links.pairs, links.weights(graph.edge_weight) / unit_weight, graph.num_nodes, True)
    spread = pagerank(initial_probabilities(graph, vectors), adjacency)
    return select_surest(spread, ~graph.train_mask & ~graph.val_mask)


def initial_probabilities(graph: Graph, vectors: Tensor) -> Tensor:
    """Return [N, classes]: a training node's label, and for another a prediction from its vector."""
    labels = graph.y.where(graph.train_mask, UNLABELLED)
    given = labels >= 0
    # The root softens a prediction, so that it counts for less than a label.
    probabilities = F.normalize(held_out_probabilities(vectors, labels, graph.num_classes) ** 0.25, p=1)
    probabilities[given] = F.one_hot(labels[given], graph.num_classes).float()
    return probabilities


def pagerank(probabilities: Tensor, adjacency: Adjacency) -> Tensor:
    """Spread `probabilities` by personalised PageRank, with a self-loop at each node."""
    spread, degree = probabilities, 1 + adjacency.degree
    for _ in range(_STEPS):
        spread = ((spread + adjacency.aggregate(spread)) / degree).lerp(probabilities, _RESTART)
    return spread


def select_surest(probabilities: Tensor, free: Tensor) -> Tensor:
    """Return the class of the `free` nodes with the widest margins in each class, and -1 for the others."""
    (first, second), predicted = F.pad(probabilities, (0, 1)).topk(2).values.T, probabilities.argmax(1)
    margin, labels = first - second, torch.full_like(predicted, UNLABELLED)
    for label in predicted.unique():
        nodes = (free & (predicted == label) & (margin > 1e-6)).nonzero().view(-1)
        labels[nodes[margin[nodes].topk(int(LABELLED_SHARE * len(nodes))).indices]] = label
    return labels
