"""RepairGuard as a smooth function of the edge weights, for the attacks that aim at it.

A trained model alone would hide the weakest point: flips change the pseudo-labels, and so what is learned.
Here a pseudo-label is soft and the student is a ridge regression, so the gradient passes through its training.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Relaxed
from lit_guard.defenses.repair import teacher
from lit_guard.defenses.repair.rewiring import NEIGHBOUR_WEIGHT, typical_weight
from lit_guard.sparse.edges import Edges

_LABEL_SHARPNESS = 8.0


def with_neighbours(model: nn.Module, graph: Graph, x: Tensor, neighbours: Tensor) -> Relaxed:
    """The repair with no pseudo-labels: the trained `model` on the trusted edges and the pairs `neighbours`."""
    added, weight = (
        torch.cat([neighbours, neighbours.flip(0)], dim=1),
        NEIGHBOUR_WEIGHT * typical_weight(graph),
    )
    return lambda edge_index, edge_weight, trust: model(
        x,
        torch.cat([edge_index, added], dim=1),
        edge_weight=F.pad(edge_weight * trust, (0, added.size(1)), value=weight),
    )


class RelaxedRepair:
    """A `Relaxed` model of the teacher, and of a linear GCN on `vectors` that learns from it.

    Args:
        neighbours: The pairs [2, P] that the repair links.
    """

    def __init__(self, graph: Graph, vectors: Tensor, neighbours: Tensor) -> None:
        self._graph, self._vectors, self._unit_weight = graph, vectors, typical_weight(graph)
        self._added = torch.cat([neighbours, neighbours.flip(0)], dim=1)
        self._free = ~graph.train_mask & ~graph.val_mask
        self._first_guesses = teacher.first_guesses(graph, vectors)

    def __call__(self, edge_index: Tensor, edge_weight: Tensor, trust: Tensor) -> Tensor:
        weight = edge_weight * trust / self._unit_weight
        edges, weights, degree = self._rewired(edge_index, weight, teacher.TEACHER_NEIGHBOUR_WEIGHT)
        spread = own = self._first_guesses
        for _ in range(teacher._STEPS):
            spread = ((spread + edges.matmul(weights, spread)) / degree).lerp(own, teacher._RESTART)

        edges, weights, degree = self._rewired(edge_index, weight, NEIGHBOUR_WEIGHT)
        smoothed, scale = self._vectors, degree.rsqrt()
        for _ in range(2):
            smoothed = scale * smoothed
            smoothed = scale * (smoothed + edges.matmul(weights, smoothed))
        # The real student can also learn a pseudo-label by heart, so the teacher gets an equal say.
        scores = _fitted(smoothed, self._soft_labels(spread))
        return scores / typical_margin(scores) + spread / typical_margin(spread)

    def _rewired(self, edge_index: Tensor, weight: Tensor, added: float) -> tuple[Edges, Tensor, Tensor]:
        """With the links between neighbours: the edges, their weights, and degrees [N, 1] that count a self-loop."""
        weight = F.pad(weight, (0, self._added.size(1)), value=added)
        edges = Edges.merged(torch.cat([edge_index, self._added], dim=1), weight, self._graph.num_nodes)
        assert edges.weight is not None
        return edges, edges.weight, 1 + edges.row_sum(edges.weight)[:, None]

    def _soft_labels(self, probabilities: Tensor) -> Tensor:
        """[N, classes]: over a half where a class leads by more than its least sure pseudo-label does."""
        chosen, top = teacher._surest(probabilities.detach(), self._free), probabilities.topk(2).values
        lead = probabilities - torch.where(probabilities == top[:, :1], top[:, 1:], top[:, :1])
        margin = lead.detach().amax(1)
        least = torch.ones(probabilities.size(1)).scatter_reduce(
            0, chosen[chosen >= 0], margin[chosen >= 0], "amin"
        )
        soft = (_LABEL_SHARPNESS * (lead - least) / typical_margin(probabilities)).sigmoid()
        return self._first_guesses.where(self._graph.train_mask[:, None], soft * self._free[:, None])


def typical_margin(scores: Tensor) -> float:
    """The median lead of a node's best class over its next, or 1 if that is 0."""
    first, second = scores.detach().topk(2).values.T
    return float((first - second).median()) or 1.0


def _fitted(vectors: Tensor, labels: Tensor) -> Tensor:
    """Every node's scores under a ridge regression in which a node counts by the sum of its soft labels."""
    mass = labels.sum(1, keepdim=True)
    moments = vectors.T @ (mass * vectors) + torch.eye(vectors.size(1))
    return vectors @ torch.linalg.solve(moments, vectors.T @ (labels - mass * labels.sum(0) / mass.sum()))
