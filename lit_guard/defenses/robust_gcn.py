"""RobustGCN: hidden states are Gaussians, and uncertain neighbours count less (Zhu et al., KDD 2019)."""

from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense
from lit_guard.defenses.own_model import SparseModel, read_gcn, xavier_weights
from lit_guard.errors import require_range

_TINY = 1e-8


class RobustGCN(Defense):
    """A model of its own, which takes the place, sizes and dropout of a GCN backbone (Zhu et al., 2019).

    Unlike DeepRobust's, it predicts from the mean of its last Gaussian, so predictions repeat, and the weight
    decay stands in for the L2 penalty on its first layer.

    Args:
        gamma: How sharply a node's variance lowers the attention paid to it.
        kl_weight: The weight in the loss of the first layer's distance from a standard Gaussian.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.backbones import GCN
        >>> defense = RobustGCN(gamma=0.5)
        >>> graph = defense.prepare(Synthetic(nodes=90, features=40, classes=3).known_graph)
        >>> model = defense.wrap(GCN(40, 16, 2, 3), graph)
        >>> logits = model(graph.x, graph.edge_index)
    """

    model_defaults = MappingProxyType({"dropout": 0.6})

    def __init__(self, gamma: float = 1.0, kl_weight: float = 5e-4) -> None:
        require_range("model.defense.gamma", gamma, 0)
        require_range("model.defense.kl_weight", kl_weight, 0)
        self.gamma, self.kl_weight = gamma, kl_weight

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        return GaussianGCN(*read_gcn(self, backbone, graph), self.gamma, self.kl_weight)


class GaussianGCN(SparseModel):
    """With μ = ELU(μ W_μ), σ = ReLU(σ W_σ) and a = exp(−γ σ), a layer gives

    μ' = D^-½ (A + I) D^-½ (a μ) and σ' = D⁻¹ (A + I) D⁻¹ (a² σ).

    Training draws the logits from the last Gaussian. Evaluation takes its mean, so predictions are repeatable.
    """

    def __init__(self, widths: list[int], dropout: float, gamma: float, kl_weight: float) -> None:
        super().__init__(dropout)
        self.to_mean, self.to_variance = xavier_weights(widths), xavier_weights(widths)
        self.gamma, self.kl_weight = gamma, kl_weight
        self._divergence: list[Tensor] = []

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **_: Any) -> Tensor:
        adjacency = self.adjacency(x, edge_index, edge_weight)
        for_mean, for_variance = adjacency.normalise(), adjacency.normalise(1)
        first = torch.cat([self.to_mean[0], self.to_variance[0]], dim=1)
        mean, variance = self.project_features(x, first).chunk(2, dim=1)
        for number, (to_mean, to_variance) in enumerate(zip(self.to_mean, self.to_variance, strict=True)):
            if number:
                mean, variance = (
                    self.project_hidden(mean, to_mean),
                    self.project_hidden(variance, to_variance),
                )
            mean, variance = F.elu(mean), F.relu(variance)
            if self.training and not number:
                self._divergence = [0.5 * (mean.square() + variance - (variance + _TINY).log()).mean(1).sum()]
            attention = (-self.gamma * variance).exp()
            mean = adjacency.pattern.matmul(for_mean, mean * attention)
            variance = adjacency.pattern.matmul(for_variance, variance * attention.square())
        return mean + torch.randn_like(mean) * (variance + _TINY).sqrt() if self.training else mean

    def penalty(self) -> Tensor:
        """Return the KL term of the latest training pass, and forget it so that the model can be copied."""
        return self.kl_weight * self._divergence.pop()
