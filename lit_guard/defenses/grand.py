"""GRAND: random propagation, and a loss that makes its draws agree (Feng et al., NeurIPS 2020)."""

from types import MappingProxyType
from typing import Any

from torch import Tensor, nn

from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense
from lit_guard.defenses.own_model import Perceptron
from lit_guard.errors import require_range
from lit_guard.sparse.kernels import dropout


class GRAND(Defense):
    """A perceptron on randomly propagated features, in the place of a GCN backbone (Feng et al., 2020).

    Unlike the paper's, the cross-entropy is that of one draw, and the features' dropout comes before the
    propagation, so that only hidden units are propagated. The defaults are not tuned.

    Args:
        order: The longest walk along which features are propagated.
        drop_node: The probability that a draw leaves out all of a node's features.
        samples: Draws in a training step.
        consistency: The weight in the loss of the draws' distance from their sharpened mean.
        temperature: The lower, the sharper that mean.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.backbones import GCN
        >>> graph = Synthetic(nodes=90, features=40, classes=3).known_graph
        >>> model = GRAND(order=4).wrap(GCN(40, 16, 2, 3), graph)
        >>> logits, disagreement = model(graph.x, graph.edge_index), model.penalty()
    """

    model_defaults = MappingProxyType({"hidden_channels": 32})

    def __init__(
        self,
        order: int = 8,
        drop_node: float = 0.5,
        samples: int = 4,
        consistency: float = 1.0,
        temperature: float = 0.5,
    ) -> None:
        require_range("model.defense.order", order, 1, 1000)
        require_range("model.defense.drop_node", drop_node, 0, 0.99)
        require_range("model.defense.samples", samples, 1, 100)
        require_range("model.defense.consistency", consistency, 0)
        require_range("model.defense.temperature", temperature, 0.001, 1)
        self.order, self.drop_node, self.samples = order, drop_node, samples
        self.consistency, self.temperature = consistency, temperature

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        return RandomPropagation(self, backbone, graph)


class RandomPropagation(Perceptron):
    """MLP(mean of Ã^k X over k = 0..order), where training drops random rows of X.

    The first product comes before the propagation, which is the same and far narrower. Training returns
    the logits of the first draw, whose loss is in expectation the mean over all draws.
    """

    def __init__(self, defense: GRAND, backbone: nn.Module, graph: Graph) -> None:
        super().__init__(defense, backbone, graph)
        self.order, self.drop_node, self.samples = defense.order, defense.drop_node, defense.samples
        self.consistency, self.temperature = defense.consistency, defense.temperature
        self._draws: list[Tensor] = []

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **_: Any) -> Tensor:
        adjacency = self.adjacency(x, edge_index, edge_weight)
        h = self.project_features(x, self.weights[0]).unsqueeze(1)
        if self.training:
            h = h * dropout(h.new_ones(h.size(0), self.samples, 1), self.drop_node)
        values = adjacency.normalise()
        total = walked = h.flatten(1)
        for _step in range(self.order):
            walked = adjacency.pattern.matmul(values, walked)
            total = total + walked
        logits = self.finish(total.view_as(h) / (self.order + 1))
        if self.training:
            self._draws = [logits]
        return logits[:, 0]

    def penalty(self) -> Tensor:
        """Return the consistency term of the latest training pass, and forget it so that the model can be copied."""
        # Classes first: a softmax over a short last dimension is slow.
        probabilities = self._draws.pop().permute(2, 1, 0).contiguous().softmax(0)
        sharpened = (probabilities.detach().mean(1, keepdim=True).log() / self.temperature).softmax(0)
        return self.consistency * (probabilities - sharpened).square().sum(0).mean()
