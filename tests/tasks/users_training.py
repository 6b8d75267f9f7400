"""Tasks, models, losses and defenses as a user would write them."""

from dataclasses import replace

import torch
from torch import nn
from torch.nn import functional as F
from torch_geometric.nn import GCNConv
from torchmetrics.classification import MulticlassCohenKappa

from lit_guard import NodeClassifier
from lit_guard.defenses import Defense
from lit_guard.tasks import Task


class Net(nn.Module):
    def __init__(self, in_channels, hidden_channels, num_layers, out_channels, cached=False):
        super().__init__()
        self.first = GCNConv(in_channels, hidden_channels, cached=cached)
        self.last = GCNConv(hidden_channels, out_channels, cached=cached)

    def forward(self, x, edge_index):
        return self.last(self.first(x, edge_index).relu(), edge_index)


class DataNet(Net):
    def forward(self, data):
        assert data.y is None
        return super().forward(data.x, data.edge_index)


class NeedsMore(Net):
    def forward(self, x, edge_index, positions):
        return super().forward(x + positions, edge_index)


class WantsAdjacency(Net):
    def forward(self, x, adj):
        return self.first.lin(adj @ x)


class OwnCache(Net):
    edges = None

    def forward(self, x, edge_index):
        self.edges = edge_index if self.edges is None else self.edges
        return super().forward(x, self.edges)


class Penalised(Net):
    def penalty(self):
        return 100 + 0 * self.first.bias.sum()


class PenalisedDataNet(Penalised, DataNet):
    pass


class Shell(nn.Module):
    def __init__(self, inner, adds_inner):
        super().__init__()
        self.inner, self.adds_inner = inner, adds_inner

    def forward(self, x, edge_index):
        return self.inner(x, edge_index)

    def penalty(self):
        return 10 + (self.inner.penalty() if self.adds_inner else 0)


class WithPenalty(Defense):
    def __init__(self, adds_inner=False):
        self.adds_inner = adds_inner

    def wrap(self, backbone, graph):
        return Shell(backbone, self.adds_inner)


class DropsHalf(Defense):
    def prepare(self, graph):
        return graph.with_edges(torch.rand(graph.edge_index.size(1)) < 0.5)


class TheUsualStep(Defense):
    def training_step(self, step):
        return step.update(step.loss())


class Centroids(nn.Module):
    def __init__(self, graph):
        super().__init__()
        self.register_buffer("centroids", torch.zeros(graph.num_classes, graph.x.size(1)))

    def forward(self, x, edge_index):
        return x @ self.centroids.T


class FitsWithoutGradients(Defense):
    def wrap(self, backbone, graph):
        return Centroids(graph)

    def training_step(self, step):
        step.model.centroids.index_add_(0, step.batch.labels, step.graph.x[step.batch.nodes])
        return step.loss(replace(step.graph))


class Tempered(NodeClassifier):
    def __init__(self, temperature: float = 1.0, **kwargs):
        super().__init__(**kwargs)
        self._scale = 1 / temperature

    def readout(self, outputs, batch):
        return super().readout(outputs, batch) * self._scale

    def configure_metrics(self, graph):
        return {"kappa": MulticlassCohenKappa(graph.num_classes)}


class Parity(Task):
    """A task of another kind: one output a node, for whether its class is odd."""

    def output_width(self, graph):
        return 1

    def default_loss(self, predictions, labels, **options):
        return F.binary_cross_entropy_with_logits(predictions[:, 0], (labels % 2).float(), **options)

    def probabilities(self, predictions):
        return predictions.sigmoid()


def smoothed(logits, labels):
    return F.cross_entropy(logits, labels, label_smoothing=0.3)
