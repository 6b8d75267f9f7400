"""PyG's models with the paper's choices as defaults."""

from typing import Any

from torch import Tensor, nn
from torch_geometric.nn import GINConv, models

from lit_guard.data.sampling import RandomWalkSampler
from lit_guard.sparse.kernels import dropout as fast_dropout


class FastDropout(nn.Dropout):
    def forward(self, input: Tensor) -> Tensor:
        return fast_dropout(input, self.p) if self.training else input


class _ShallowStartMLP(models.MLP):
    def reset_parameters(self) -> None:
        for linear in self.lins:
            linear.weight_initializer, linear.bias_initializer = "glorot", "zeros"
        super().reset_parameters()
        for linear in self.lins[1:]:
            nn.init.eye_(linear.weight)


class _Shipped(nn.Module):
    """The base of the shipped backbones, which share these arguments.

    Args:
        in_channels: The width D of the features `x` [N, D], which come with `edge_index` [2, E].
        hidden_channels: Units in each hidden layer.
        num_layers: Layers.
        out_channels: The width C of the logits [N, C].
        dropout: The probability of dropping a hidden unit.
    """


class _Backbone(_Shipped, models.basic_gnn.BasicGNN):
    defaults: tuple[tuple[str, Any], ...] = ()

    def __init__(
        self,
        in_channels: int,
        hidden_channels: int,
        num_layers: int,
        out_channels: int,
        dropout: float = 0.5,
        **options: Any,
    ) -> None:
        options = dict(self.defaults) | options
        super().__init__(in_channels, hidden_channels, num_layers, out_channels, dropout, **options)
        self.dropout = FastDropout(dropout)


class GCN(_Backbone, models.GCN):
    """Kipf and Welling, 2017.

    Args:
        options: More arguments of PyG's `GCN`, such as `norm` and `jk`.

    Example:
        >>> import torch
        >>> model = GCN(in_channels=8, hidden_channels=16, num_layers=2, out_channels=3)
        >>> model(torch.rand(20, 8), torch.randint(20, (2, 60))).shape
        torch.Size([20, 3])
    """


class GAT(_Backbone, models.GAT):
    """Veličković et al., 2018. The heads share the hidden units.

    Args:
        options: More arguments of PyG's `GAT`, such as `heads` (2 by default) and `v2`.

    Example:
        >>> model = GAT(in_channels=8, hidden_channels=16, num_layers=2, out_channels=3, heads=4)
    """

    defaults = (("heads", 2),)


class GIN(_Backbone, models.GIN):
    """Xu et al., 2019: a two-layer MLP in each hidden layer, and a linear one for the output.

    Each MLP's second weight starts as the identity. PyG's GIN starts it at random and narrows the last MLP
    to the classes, and with a few hundred labels it then learns much less.

    Args:
        options: More arguments of PyG's `GIN`, such as `train_eps` and `norm`.

    Example:
        >>> model = GIN(in_channels=8, hidden_channels=16, num_layers=2, out_channels=3)
    """

    def init_conv(self, in_channels: int, out_channels: int, **options: Any) -> GINConv:
        depth = 1 if getattr(self, "_is_conv_to_out", False) else 2
        shared = {name: getattr(self, name) for name in ("act", "act_first", "norm", "norm_kwargs")}
        return GINConv(_ShallowStartMLP([in_channels, *[out_channels] * depth], **shared), **options)


class JKNet(_Backbone, models.GCN):
    """Xu et al., 2018: GCN layers, the maximum over their outputs, and a linear classifier.

    Args:
        options: More arguments of PyG's `GCN`, such as `jk`: max by default, cat or lstm.

    Example:
        >>> model = JKNet(in_channels=8, hidden_channels=16, num_layers=2, out_channels=3)
    """

    defaults = (("jk", "max"),)


class GraphSAGE(_Backbone, models.GraphSAGE):
    """Hamilton et al., 2017, with mean aggregation.

    Args:
        options: More arguments of PyG's `GraphSAGE`, such as `aggr`.

    Example:
        >>> model = GraphSAGE(in_channels=8, hidden_channels=16, num_layers=2, out_channels=3)
    """


class GraphSAINT(_Backbone, models.GraphSAGE):
    """Zeng et al., 2020: mean aggregation beside a root weight, trained on random-walk subgraphs.

    Args:
        options: More arguments of PyG's `GraphSAGE`. The sampler is `NodeClassifier`'s to set.

    Example:
        >>> model = GraphSAINT(in_channels=8, hidden_channels=16, num_layers=2, out_channels=3)
    """

    default_sampler = RandomWalkSampler


class MLP(_Shipped):
    """Ignores the edges, so no attack on them reaches it: the baseline that a defense should beat.

    Args:
        options: More arguments of PyG's `MLP`, such as `norm` (none by default).

    Example:
        >>> model = MLP(in_channels=8, hidden_channels=16, num_layers=2, out_channels=3)
    """

    uses_edges = False

    def __init__(
        self,
        in_channels: int,
        hidden_channels: int,
        num_layers: int,
        out_channels: int,
        dropout: float = 0.5,
        **options: Any,
    ) -> None:
        super().__init__()
        widths = [in_channels, *[hidden_channels] * (num_layers - 1), out_channels]
        self.layers = models.MLP(widths, dropout=float(dropout), **({"norm": None} | options))

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.layers(x)
