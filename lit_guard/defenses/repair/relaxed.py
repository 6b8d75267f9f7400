"""RepairGuard as a smooth function of the edge weights, for the attacks that aim at it.

A trained model alone would hide the weakest point: flips change the pseudo-labels, and so what is learned.
Here a pseudo-label is soft and the student is a ridge regression, so the gradient passes through its training.
"""

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.defenses.propagation import Adjacency
from lit_guard.defenses.repair import teacher
from lit_guard.defenses.repair.rewiring import NEIGHBOUR_WEIGHT, add_neighbours, typical_weight

_LABEL_SHARPNESS = 8.0


class RelaxedRepair:
    """A `Relaxed` model of the teacher, and of a linear GCN on `vectors` that learns from it."""

    def __init__(self, graph: Graph, vectors: Tensor, neighbours: Tensor) -> None:
        self._graph, self._vectors, self._unit_weight = graph, vectors, typical_weight(graph)
        self._neighbours, self._free = neighbours, ~graph.train_mask & ~graph.val_mask
        self._initial = teacher.initial_probabilities(graph, vectors)

    def __call__(self, edge_index: Tensor, edge_weight: Tensor, trust: Tensor) -> Tensor:
        weight, size = edge_weight * trust / self._unit_weight, self._graph.num_nodes
        for_teacher, for_student = (
            Adjacency(*add_neighbours(edge_index, weight, self._neighbours, its), size)
            for its in (teacher.TEACHER_NEIGHBOUR_WEIGHT, NEIGHBOUR_WEIGHT)
        )
        spread = teacher.pagerank(self._initial, for_teacher)
        smoothed, scale = self._vectors, (1 + for_student.degree).rsqrt()
        for _ in range(2):
            smoothed = scale * (scale * smoothed + for_student.aggregate(scale * smoothed))
        # The real student can also learn a pseudo-label by heart, so the teacher gets an equal say.
        scores = _ridge_scores(smoothed, self._soft_labels(spread))
        return scores / typical_margin(scores) + spread / typical_margin(spread)

    def _soft_labels(self, probabilities: Tensor) -> Tensor:
        """Return [N, classes]: over a half where a class leads by more than its least sure pseudo-label does."""
        chosen, top = teacher.select_surest(probabilities.detach(), self._free), probabilities.topk(2).values
        lead = probabilities - torch.where(probabilities == top[:, :1], top[:, 1:], top[:, :1])
        margin = lead.detach().amax(1)
        least = torch.ones(probabilities.size(1)).scatter_reduce(
            0, chosen[chosen >= 0], margin[chosen >= 0], "amin"
        )
        soft = (_LABEL_SHARPNESS * (lead - least) / typical_margin(probabilities)).sigmoid()
        return self._initial.where(self._graph.train_mask[:, None], soft * self._free[:, None])


def typical_margin(scores: Tensor) -> float:
    """Return the median lead of a node's best class over its next, or 1 if that is 0."""
    first, second = scores.detach().topk(2).values.T
    return float((first - second).median()) or 1.0


def _ridge_scores(vectors: Tensor, labels: Tensor) -> Tensor:
    """Return the scores of a ridge regression in which a node weighs the sum of its soft labels."""
    mass = labels.sum(1, keepdim=True)
    moments = vectors.T @ (mass * vectors) + torch.eye(vectors.size(1))
    return vectors @ torch.linalg.solve(moments, vectors.T @ (labels - mass * labels.sum(0) / mass.sum()))
