"""RobustGCN: hidden states are Gaussians, and uncertain neighbours count less (Zhu et al., KDD 2019)."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric.nn import models

from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense
from lit_guard.errors import LitGuardError, require_range
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.kernels import dropout
from lit_guard.sparse.memo import TensorMemo
from lit_guard.sparse.products import SparseFeatures

_TINY = 1e-8


class RobustGCN(Defense):
    """A model of its own, which takes the place, sizes and dropout of a GCN backbone (Zhu et al., 2019).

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

    def __init__(self, gamma: float = 1.0, kl_weight: float = 5e-4) -> None:
        require_range("model.defense.gamma", gamma, 0)
        require_range("model.defense.kl_weight", kl_weight, 0)
        self.gamma, self.kl_weight = gamma, kl_weight

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        gcn: Any = backbone
        if not isinstance(backbone, models.GCN) or hasattr(gcn, "jk"):
            raise LitGuardError(
                f"model.defense: RobustGCN is a kind of GCN, and cannot defend {type(backbone).__name__}. "
                "Use --model.backbone=GCN, or another defense."
            )
        widths = [graph.x.size(1), *[gcn.hidden_channels] * (gcn.num_layers - 1), graph.num_classes]
        return GaussianGCN(widths, gcn.dropout.p, self.gamma, self.kl_weight)


class GaussianGCN(nn.Module):
    """With μ = ELU(μ W_μ), σ = ReLU(σ W_σ) and a = exp(−γ σ), a layer gives

    μ' = D^-½ (A + I) D^-½ (a μ) and σ' = D⁻¹ (A + I) D⁻¹ (a² σ).

    Training draws the logits from the last Gaussian. Evaluation takes its mean, so predictions are repeatable.
    """

    def __init__(self, widths: list[int], dropout: float, gamma: float, kl_weight: float) -> None:
        super().__init__()
        self.to_mean, self.to_variance = (
            nn.ParameterList(nn.init.xavier_uniform_(torch.empty(shape)) for shape in pairwise(widths))
            for _ in range(2)
        )
        self.probability, self.gamma, self.kl_weight = dropout, gamma, kl_weight
        self._memo = TensorMemo()
        self._divergence: list[Tensor] = []

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **_: Any) -> Tensor:
        edges, for_mean, for_variance = self._memo.get(
            x.size(0), (edge_index, edge_weight), lambda: _normalised(edge_index, edge_weight, x.size(0))
        )
        mean, variance = self._from_features(x).chunk(2, dim=1)
        for number, (to_mean, to_variance) in enumerate(zip(self.to_mean, self.to_variance, strict=True)):
            if number:
                mean, variance = self._dropped(mean) @ to_mean, self._dropped(variance) @ to_variance
            mean, variance = F.elu(mean), F.relu(variance)
            if self.training and not number:
                self._divergence = [0.5 * (mean.square() + variance - (variance + _TINY).log()).mean(1).sum()]
            attention = (-self.gamma * variance).exp()
            mean = _spread(edges, *for_mean, mean * attention).to(x.dtype)
            variance = _spread(edges, *for_variance, variance * attention.square()).to(x.dtype)
        return mean + torch.randn_like(mean) * (variance + _TINY).sqrt() if self.training else mean

    def penalty(self) -> Tensor:
        """The KL term of the latest training pass. It is handed over, so that a copy of the model holds no graph."""
        return self.kl_weight * self._divergence.pop()

    def _from_features(self, x: Tensor) -> Tensor:
        weight = torch.cat([self.to_mean[0], self.to_variance[0]], dim=1)
        sparse = None
        if not x.requires_grad:
            sparse = self._memo.get("sparse", (x,), lambda: SparseFeatures.if_worthwhile(x))
        if sparse is None:
            return self._dropped(x) @ weight
        return sparse.pattern.matmul(self._dropped(sparse.values), weight)

    def _dropped(self, values: Tensor) -> Tensor:
        return dropout(values, self.probability) if self.training else values


_Weights = tuple[Tensor, Tensor]


def _normalised(
    edge_index: Tensor, weight: Tensor | None, num_nodes: int
) -> tuple[Edges, _Weights, _Weights]:
    """The edges, then the weights of the neighbours and of the node itself: for the means, and for the variances."""
    # What is remembered during a test must be fit for training later.
    with torch.inference_mode(False):
        edges = Edges.merged(edge_index, weight, num_nodes)
        weight = torch.ones_like(edges.col, dtype=torch.float) if edges.weight is None else edges.weight
        inverse = (edges.row_sum(weight) + 1).reciprocal()
        both = inverse[edges.row] * inverse[edges.col]
        return edges, (weight * both.sqrt(), inverse), (weight * both, inverse.square())


def _spread(edges: Edges, neighbour: Tensor, own: Tensor, h: Tensor) -> Tensor:
    return edges.matmul(neighbour, h) + own.unsqueeze(1) * h
