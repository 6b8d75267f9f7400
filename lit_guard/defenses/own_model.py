"""Shared parts of the defenses that replace a GCN backbone by a model of their own."""

from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.nn import models

from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.kernels import dropout
from lit_guard.sparse.memo import TensorMemo
from lit_guard.sparse.products import Pattern, SparseFeatures, full_precision


def read_gcn(defense: object, backbone: nn.Module, graph: Graph) -> tuple[list[int], float]:
    """Return the layer widths and the dropout probability of the GCN that a defense replaces."""
    gcn: Any = backbone
    if not isinstance(backbone, models.GCN) or hasattr(gcn, "jk"):
        raise LitGuardError(
            f"model.defense: {type(defense).__name__} takes the place of a GCN, and cannot defend "
            f"{type(backbone).__name__}. Use --model.backbone=GCN, or another defense."
        )
    return [graph.x.size(1), *[gcn.hidden_channels] * (gcn.num_layers - 1), graph.num_classes], gcn.dropout.p


def xavier_weights(widths: list[int]) -> nn.ParameterList:
    return nn.ParameterList(nn.init.xavier_uniform_(torch.empty(shape)) for shape in pairwise(widths))


class SparseModel(nn.Module):
    """Base of the models that replace a GCN. It caches the sparse forms of the features and the edges."""

    def __init__(self, probability: float) -> None:
        super().__init__()
        self.probability = probability
        self._memo = TensorMemo()

    def project_features(self, x: Tensor, weight: Tensor, drops: bool = True) -> Tensor:
        """Return x @ weight. `drops` applies dropout to x."""
        sparse, drop = None, self.drop if drops else lambda values: values
        if not x.requires_grad:
            sparse = self._memo.get("sparse", (x,), lambda: SparseFeatures.if_worthwhile(x))
        if sparse is None:
            return full_precision(drop(x) @ weight)
        return sparse.pattern.matmul(drop(sparse.values), weight)

    def project_hidden(self, h: Tensor, weight: Tensor) -> Tensor:
        return full_precision(self.drop(h).to(weight.dtype) @ weight)

    def adjacency(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None) -> "Adjacency":
        return self._memo.get(
            len(x), (edge_index, edge_weight), lambda: Adjacency.of(edge_index, edge_weight, len(x))
        )

    def drop(self, values: Tensor) -> Tensor:
        return dropout(values, self.probability) if self.training else values


class Perceptron(SparseModel):
    """The weights of a perceptron with a GCN's sizes and dropout. A subclass propagates between them."""

    def __init__(self, defense: object, backbone: Any, graph: Graph) -> None:
        widths, probability = read_gcn(defense, backbone, graph)
        super().__init__(probability)
        if backbone.norm is not None or not isinstance(backbone.act, nn.ReLU):
            raise LitGuardError(
                f"model.backbone_args: {type(defense).__name__} takes only the GCN's sizes and dropout. "
                "Leave out norm and act."
            )
        self.weights = xavier_weights(widths)
        self.biases = nn.ParameterList(torch.zeros(width) for width in widths[1:])

    def finish(self, product: Tensor) -> Tensor:
        """Run the rest of the perceptron on its first layer's product."""
        h = product + self.biases[0]
        for layer in range(1, len(self.weights)):
            h = self.project_hidden(h.relu(), self.weights[layer]) + self.biases[layer]
        return h


class Adjacency(NamedTuple):
    """A + I. Row u holds the edges into u, and `degree` [N] is its sum."""

    pattern: Pattern
    weight: Tensor
    degree: Tensor

    @classmethod
    def of(cls, edge_index: Tensor, edge_weight: Tensor | None, size: int) -> "Adjacency":
        edges = Edges.merged(edge_index, edge_weight, size)
        nodes = torch.arange(size, device=edge_index.device)
        keys, order = torch.cat([edges.row * size + edges.col, nodes * (size + 1)]).sort()
        weight = torch.ones_like(edges.col, dtype=torch.float) if edges.weight is None else edges.weight
        weight = torch.cat([weight, weight.new_ones(size)]).index_select(0, order)
        pattern = Pattern(keys // size, keys % size, (size, size))
        return cls(pattern, weight, pattern.row_sum(weight))

    def normalise(self, power: float = 0.5) -> Tensor:
        """Return the entries of D^-p (A + I) D^-p."""
        scale = self.degree.pow(-power)
        return self.weight * scale.index_select(0, self.pattern.row) * scale.index_select(0, self.pattern.col)
