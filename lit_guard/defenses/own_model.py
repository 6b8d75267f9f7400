"""What the defenses share that put a model of their own in the place of a GCN backbone."""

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


class Layers(nn.Module):
    """The weights of a perceptron with a GCN's sizes and dropout. A subclass propagates between them."""

    def __init__(self, defense: object, backbone: nn.Module, graph: Graph) -> None:
        super().__init__()
        gcn: Any = backbone
        name = type(defense).__name__
        if not isinstance(backbone, models.GCN) or hasattr(gcn, "jk"):
            raise LitGuardError(
                f"model.defense: {name} takes the place of a GCN, and cannot defend {type(backbone).__name__}. "
                "Use --model.backbone=GCN, or another defense."
            )
        if gcn.norm is not None or not isinstance(gcn.act, nn.ReLU):
            raise LitGuardError(
                f"model.backbone_args: {name} takes only the GCN's sizes and dropout. Leave out norm and act."
            )
        widths = [graph.x.size(1), *[gcn.hidden_channels] * (gcn.num_layers - 1), graph.num_classes]
        self.weights = nn.ParameterList(nn.init.xavier_uniform_(torch.empty(its)) for its in pairwise(widths))
        self.biases = nn.ParameterList(torch.zeros(width) for width in widths[1:])
        self.probability = gcn.dropout.p
        self._memo = TensorMemo()

    def from_features(self, x: Tensor, drops: bool = True) -> Tensor:
        """The first layer's product, without its bias. `drops` applies dropout to the features too."""
        sparse, dropped = None, self._dropped if drops else lambda values: values
        if not x.requires_grad:
            sparse = self._memo.get("sparse", (x,), lambda: SparseFeatures.if_worthwhile(x))
        if sparse is None:
            return full_precision(dropped(x) @ self.weights[0])
        return sparse.pattern.matmul(dropped(sparse.values), self.weights[0])

    def from_hidden(self, h: Tensor, layer: int) -> Tensor:
        """A later layer's product, without its bias."""
        weight = self.weights[layer]
        return full_precision(self._dropped(h.relu()).to(weight.dtype) @ weight)

    def finished(self, product: Tensor) -> Tensor:
        """The plain perceptron, from its first product on."""
        h = product + self.biases[0]
        for layer in range(1, len(self.weights)):
            h = self.from_hidden(h, layer) + self.biases[layer]
        return h

    def looped(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None) -> "Looped":
        size = x.size(0)
        return self._memo.get(
            size, (edge_index, edge_weight), lambda: Looped.of(edge_index, edge_weight, size)
        )

    def _dropped(self, values: Tensor) -> Tensor:
        return dropout(values, self.probability) if self.training else values


class Looped(NamedTuple):
    """A + I. Row u holds the edges into u, and `degree` [N] is its sum."""

    pattern: Pattern
    weight: Tensor
    degree: Tensor

    @classmethod
    def of(cls, edge_index: Tensor, edge_weight: Tensor | None, size: int) -> "Looped":
        edges = Edges.merged(edge_index, edge_weight, size)
        nodes = torch.arange(size, device=edge_index.device)
        keys, order = torch.cat([edges.row * size + edges.col, nodes * (size + 1)]).sort()
        weight = torch.ones_like(edges.col, dtype=torch.float) if edges.weight is None else edges.weight
        weight = torch.cat([weight, weight.new_ones(size)]).index_select(0, order)
        pattern = Pattern(keys // size, keys % size, (size, size))
        return cls(pattern, weight, pattern.row_sum(weight))

    def normalised(self) -> Tensor:
        """The entries of D^-½ (A + I) D^-½."""
        scale = self.degree.rsqrt()
        return self.weight * scale.index_select(0, self.pattern.row) * scale.index_select(0, self.pattern.col)
