"""Pseudo-labels from a teacher that learns without the edges.

Poisoning works by changing what a model learns. The teacher learns from features alone, and only its
predictions travel along the edges. It is not trained again on them: an attacker could steer that.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.defenses.repair.classifier import held_out_probabilities
from lit_guard.defenses.repair.links import Links

LABELLED_SHARE = 0.75
#: Heavy, since no edge attack reaches these links: they keep it from moving a whole community to another class.
TEACHER_NEIGHBOUR_WEIGHT = 0.4
_RESTART, _STEPS = 0.1, 10


def pseudo_labels(graph: Graph, vectors: Tensor, unit_weight: float) -> Tensor:
    """The teacher's surest predictions [N], and -1 for the other nodes and for all that train or validate.

    An edge of weight `unit_weight` counts as much as a node's own prediction.
    """
    if not (graph.train_mask & (graph.y >= 0)).any():
        return torch.full_like(graph.y, UNLABELLED)
    links = Links(graph.edge_index, graph.num_nodes)
    spread = _spread(first_guesses(graph, vectors), links, links.weights(graph.edge_weight) / unit_weight)
    return _surest(spread, ~graph.train_mask & ~graph.val_mask)


def first_guesses(graph: Graph, vectors: Tensor) -> Tensor:
    """[N, classes] before any edge is used: a training node's label, or a prediction from the node's vector."""
    labels = graph.y.where(graph.train_mask, UNLABELLED)
    given = labels >= 0
    # The root softens a prediction, so that it counts for less than a label.
    probabilities = F.normalize(held_out_probabilities(vectors, labels, graph.num_classes) ** 0.25, p=1)
    probabilities[given] = F.one_hot(labels[given], graph.num_classes).float()
    return probabilities


def _spread(probabilities: Tensor, links: Links, weight: Tensor) -> Tensor:
    """Personalised PageRank, with a self-loop at each node."""
    degree, spread = 1 + links.total(weight)[:, None], probabilities
    for _ in range(_STEPS):
        spread = ((spread + links.gather(weight, spread)) / degree).lerp_(probabilities, _RESTART)
    return spread


def _surest(probabilities: Tensor, free: Tensor) -> Tensor:
    """The class of the free nodes with the widest margins in each predicted class, and -1 for the others."""
    (first, second), predicted = F.pad(probabilities, (0, 1)).topk(2).values.T, probabilities.argmax(1)
    margin, guesses = first - second, torch.full_like(predicted, UNLABELLED)
    for label in predicted.unique():
        nodes = (free & (predicted == label) & (margin > 1e-6)).nonzero().view(-1)
        guesses[nodes[margin[nodes].topk(int(LABELLED_SHARE * len(nodes))).indices]] = label
    return guesses
