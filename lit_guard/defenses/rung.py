"""RUNG: smoothing that lets go of an edge whose ends disagree (Hou et al., NeurIPS 2024)."""

from types import MappingProxyType
from typing import Any

from torch import Tensor, nn

from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense
from lit_guard.defenses.own_model import Perceptron
from lit_guard.errors import require_range
from lit_guard.sparse.distances import distances

#: The weights go as 1 / distance, and smoothing makes neighbours equal.
LEAST_DISTANCE = 0.01


class RUNG(Defense):
    """A perceptron whose class scores are smoothed robustly, in the place of a GCN backbone (Hou et al., 2024).

    From F = F⁰ = MLP(X), a step is F ← ((W ⊙ Ã) F + λ F⁰) / (q + λ), where W_uv = max(0, 1/(2y) − 1/(2γ)),
    y = ‖F_u / √d_u − F_v / √d_v‖ (at least 0.01) and q_u = Σ_v W_uv A_uv / d_u. Training passes no gradient
    through W, but an attack gets it.

    Args:
        gamma: The distance between two nodes' scores from which their edge counts for nothing.
        smoothing: How much the edges count against a node's own scores, between 0 and 1: 1 / (1 + λ).
        steps: Rounds of reweighting and smoothing.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.backbones import GCN
        >>> graph = Synthetic(nodes=90, features=40, classes=3).known_graph
        >>> model = RUNG(gamma=3).wrap(GCN(40, 16, 2, 3), graph)
        >>> logits = model(graph.x, graph.edge_index)
    """

    model_defaults = MappingProxyType({"hidden_channels": 64, "lr": 0.05})

    def __init__(self, gamma: float = 6.0, smoothing: float = 0.9, steps: int = 10) -> None:
        require_range("model.defense.gamma", gamma, 2 * LEAST_DISTANCE)
        require_range("model.defense.smoothing", smoothing, 0.001, 0.999)
        require_range("model.defense.steps", steps, 1, 1000)
        self.gamma, self.smoothing, self.steps = gamma, smoothing, steps

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        return UnbiasedSmoother(self, backbone, graph)


class UnbiasedSmoother(Perceptron):
    """From F = F⁰ = MLP(X), with y_uv = ‖F_u / √d_u − F_v / √d_v‖ and W_uv = max(0, 1 / 2y_uv − 1 / 2γ), a step gives

    F' = ((W ⊙ Ã) F + λ F⁰) / (q + λ), where q_u = Σ_v W_uv A_uv / d_u and W_uu = 0.

    Training holds W constant in the backward pass. Evaluation does not, so an attack gets the whole gradient.
    """

    def __init__(self, defense: RUNG, backbone: nn.Module, graph: Graph) -> None:
        super().__init__(defense, backbone, graph)
        self.gamma, self.anchoring, self.steps = defense.gamma, 1 / defense.smoothing - 1, defense.steps

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **_: Any) -> Tensor:
        pattern, weight, degree = self.adjacency(x, edge_index, edge_weight)
        halved, degree = weight * (pattern.row != pattern.col) / 2, degree.unsqueeze(1)
        # In terms of F / √d, a step is a weighted mean of a node's neighbours and its own start.
        scores = self.finish(self.project_features(x, self.weights[0])) * degree.rsqrt()
        hold = self.anchoring * degree
        start = hold * scores
        for _step in range(self.steps):
            compared = scores.detach() if self.training else scores
            apart = distances(pattern, compared, compared, LEAST_DISTANCE)
            pull = halved * (apart.reciprocal() - 1 / self.gamma).relu()
            scores = (pattern.matmul(pull, scores) + start) / (pattern.row_sum(pull).unsqueeze(1) + hold)
        return scores * degree.sqrt()
