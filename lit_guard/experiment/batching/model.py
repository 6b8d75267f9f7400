"""Several runs' models as one, on their graphs laid side by side. Each parameter gains a first dimension, the run."""

from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch_geometric.nn import MLP, GATConv, JumpingKnowledge, LayerNorm, Linear, aggr

from lit_guard.backbones.models import GAT, GCN, GIN, FastDropout, GraphSAGE, JKNet
from lit_guard.data.graph import Graph
from lit_guard.gnnguard import GuardedModel
from lit_guard.gnnguard.estimator import Judgement
from lit_guard.gnnguard.settings import Comparison
from lit_guard.sparse import kernels
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.interception import AcceleratedModel
from lit_guard.sparse.products import SparseFeatures
from lit_guard.sparse.similarity import is_identity, measure

_BACKBONES = (GCN, GAT, GIN, JKNet, GraphSAGE)
_LINEARS = (Linear, nn.Linear)
#: Modules that treat each node by itself, and have no parameter but in a linear layer.
_NODEWISE = (
    *(nn.ModuleList, nn.Identity, nn.ReLU, nn.ELU, nn.LeakyReLU, nn.Tanh, MLP, JumpingKnowledge, FastDropout),
    *(aggr.SumAggregation, aggr.MeanAggregation, *_LINEARS),
)


def can_stack(model: Any, graph: Graph) -> bool:
    """Whether it is a shipped backbone, guarded or not, of which every part is known to keep the runs apart."""
    if type(model) not in (AcceleratedModel, GuardedModel) or type(model.backbone) not in _BACKBONES:
        return False
    backbone, guarded = model.backbone, isinstance(model, GuardedModel)
    if guarded and not (isinstance(model.estimator.comparisons.measure, str) and model._is_uniform):
        return False
    known = {backbone, *backbone.convs, getattr(backbone, "_trim", None)}
    return (
        graph.edge_attr is None
        and not is_identity(graph.x)
        and all(kernels.fitting_kernel(layer, guarded) for layer in backbone.convs)
        and all(
            its in known or isinstance(its, _NODEWISE) or _is_graph_norm(its) for its in backbone.modules()
        )
        and not any(getattr(layer, "eps", torch.zeros(())).requires_grad for layer in backbone.convs)
    )


def _is_graph_norm(module: nn.Module) -> bool:
    return type(module) is LayerNorm and module.mode == "graph" and bool(module.affine)


def _norm(norm: Any, x: Tensor, *_: Any) -> Tensor:
    """Over each run's whole graph."""
    by_run = x.view(len(norm.weight), -1, x.size(1))
    centred = by_run - by_run.mean((1, 2), keepdim=True)
    spread = centred.std((1, 2), correction=0, keepdim=True) + norm.eps
    return torch.addcmul(norm.bias[:, None], centred, norm.weight[:, None] / spread).view_as(x)


def _through(x: Tensor, weight: Tensor) -> Tensor:
    return torch.bmm(x.view(len(weight), -1, x.size(1)), weight.transpose(1, 2)).flatten(0, 1)


def _linear(linear: Any, x: Tensor) -> Tensor:
    return kernels.plus(_through(x, linear.weight), linear.bias)


class _Noise:
    """Gives each run the random numbers that it would draw alone. They draw the same, unless they draw by edge."""

    def __init__(self, runs: int, by_edge: bool) -> None:
        self._runs = runs
        state = torch.get_rng_state()
        self._generators = [torch.Generator().set_state(state) for _ in range(runs if by_edge else 1)]

    def dropout(self, x: Tensor, probability: float, sizes: list[int] | None = None) -> Tensor:
        """`sizes` are the runs' numbers of rows, if those differ."""
        if not probability:
            return x
        sizes = sizes or [len(x) // self._runs] * len(self._generators)
        noise = [
            torch.rand(size, *x.shape[1:], generator=its)
            for size, its in zip(sizes, self._generators, strict=True)
        ]
        kept = torch.cat(noise).ge_(probability).div_(1 - probability)
        return (x.view(-1, *kept.shape) * kept).view(x.shape)


class _Input(kernels.Input):
    """[runs · N, D], or [N, D] if the runs share it."""

    def __init__(self, x: Tensor, model: "Stacked", sparse: SparseFeatures | None = None) -> None:
        super().__init__(x, sparse)
        self._model = model

    def through(self, linear: Any) -> Tensor:
        if self.sparse is None:
            return _through(self.x, linear.weight)
        wide = self.sparse.times(linear.weight.flatten(0, 1))
        return wide.view(len(wide), len(linear.weight), -1).transpose(0, 1).flatten(0, 1)

    def dropout(self, values: Tensor, probability: float, edges: Edges | None = None) -> Tensor:
        sizes = None if edges is None else edges.pointer[:: self._model.num_nodes].diff().tolist()
        return self._model.noise.dropout(values, probability, sizes)


class Stacked:
    """Takes `model` over, and makes it one for each of the `graphs`, all with its weights and random numbers.

    The graphs are defended already, and have the same nodes.
    """

    def __init__(self, model: Any, graphs: list[Graph]) -> None:
        first, runs, self._backbone = graphs[0], len(graphs), model.backbone
        self.num_nodes, self._model = first.num_nodes, model
        self.noise = _Noise(
            runs, any(isinstance(its, GATConv) and its.dropout for its in self._backbone.convs)
        )
        for parameter in model.parameters():
            parameter.data = torch.stack([parameter.data] * runs)
        for module in self._backbone.modules():
            if isinstance(module, (*_LINEARS, LayerNorm)):
                module.forward = partial(_norm if isinstance(module, LayerNorm) else _linear, module)  # type: ignore[method-assign]
        for number, layer in enumerate(self._backbone.convs):
            layer.forward = partial(self._layer, number, layer)
        self._backbone.dropout.forward = self._dropout

        lists = [graph.edge_index + run * self.num_nodes for run, graph in enumerate(graphs)]
        weights = [
            torch.ones(its.edge_index.size(1)) if its.edge_weight is None else its.edge_weight
            for its in graphs
        ]
        weighted = any(graph.edge_weight is not None for graph in graphs)
        self._edges = Edges.merged(
            torch.cat(lists, dim=1), torch.cat(weights) if weighted else None, runs * self.num_nodes
        )
        shared = all(graph.x is first.x for graph in graphs)
        sparse = SparseFeatures.if_worthwhile(first.x) if shared else None
        self._features = _Input(first.x if sparse else torch.cat([graph.x for graph in graphs]), self, sparse)
        self._kernel = cast(kernels.Kernel, kernels.fitting_kernel(self._backbone.convs[0]))
        self._judged: Judgement | None = None
        if not isinstance(model, GuardedModel):
            self._unguarded = self._kernel.unguarded(self._backbone.convs[0], self._edges)
            return
        model.estimator.runs = torch.arange(runs).repeat_interleave(self.num_nodes)
        self._vectors = [graph.node_vectors for graph in graphs if graph.node_vectors is not None]
        compared = torch.cat(self._vectors) if self._vectors else self._features.x
        self._first = Comparison(partial(_similarity, str(model.estimator.comparisons.measure)), (compared,))

    def logits(self) -> Tensor:
        """[runs · N, classes]"""
        self._judged = None
        return self._backbone(None, None)

    def _layer(self, number: int, layer: nn.Module, h: Tensor, *_: Any, **__: Any) -> Tensor:
        if isinstance(self._model, GuardedModel):
            estimator = self._model.estimator
            compared = self._first
            if number:
                compared = Comparison(estimator.comparisons.measure, compared.ends if self._vectors else (h,))
            self._judged = estimator(compared, self._edges, self._judged)
        omega = self._unguarded if self._judged is None else self._judged.omega
        return self._kernel(layer, _Input(h, self) if number else self._features, omega)

    def _dropout(self, h: Tensor) -> Tensor:
        return self.noise.dropout(h, self._backbone.dropout.p) if self._backbone.training else h


def _similarity(name: str, x: Tensor, edge_index: Tensor) -> Tensor:
    """Where the runs share `x`, a pair that several of them have is compared once."""
    source, target = edge_index % len(x)
    pairs = Edges.merged(torch.stack([source, target]), None, len(x))
    return measure(name, [x], pairs)[pairs.locate(source, target)]
