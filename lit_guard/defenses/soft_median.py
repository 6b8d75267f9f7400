"""Soft Median: a GCN on a diffused graph, where outliers among the neighbours count less (Geisler et al., 2021)."""

import math
from collections.abc import Callable
from dataclasses import replace
from types import MappingProxyType
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard._utils.console import silence
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Relaxed
from lit_guard.defenses.diffusion import diffusion
from lit_guard.defenses.medians import Medians
from lit_guard.defenses.own_model import Adjacency, Perceptron
from lit_guard.errors import require_range
from lit_guard.sparse.distances import distances
from lit_guard.sparse.edges import Edges, pick

LEAST_DISTANCE = 1e-3
#: In `relaxed`, an edge lighter than this is left out of the diffusion, and acts to first order.
_LIGHT = 0.01
#: In `relaxed`, one diffusion serves this many gradient steps, unless the weights have typically moved this far.
_STEPS_A_DIFFUSION, _DRIFT = 5, 0.4


class SoftMedian(Defense):
    """Diffuses the graph, and puts Soft Median layers in the place of a GCN backbone (Geisler et al., 2021).

    A node keeps itself and its largest entries of the PageRank matrix S; the paper keeps twice as many. With m_u the
    S-weighted median of h = XW in each of D dimensions, a layer is the mean of h_v under the weights
    S_uv exp(−‖h_v − m_u‖ / (T √D)). Past 2³¹ nodes × edges, S comes from local pushes, which are coarser.
    The defaults are not tuned.

    Args:
        temperature: Near 0 a layer takes the neighbour nearest to the median, and when high the weighted mean.
        teleport: The probability that a walk of the diffusion ends at each step.
        neighbours: The other nodes that each node keeps from the diffusion.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.backbones import GCN
        >>> defense = SoftMedian(temperature=0.2)
        >>> graph = defense.prepare(Synthetic(nodes=90, features=40, classes=3).known_graph)
        >>> model = defense.wrap(GCN(40, 16, 2, 3), graph)
        >>> logits = model(graph.x, graph.edge_index, edge_weight=graph.edge_weight)
    """

    model_defaults = MappingProxyType({"hidden_channels": 64})

    def __init__(self, temperature: float = 0.5, teleport: float = 0.15, neighbours: int = 31) -> None:
        require_range("model.defense.temperature", temperature, 1e-4)
        require_range("model.defense.teleport", teleport, 0.01, 0.99)
        require_range("model.defense.neighbours", neighbours, 1, 1023)
        self.temperature, self.teleport, self.neighbours = temperature, teleport, neighbours

    def prepare(self, graph: Graph) -> Graph:
        """Return the diffusion as directed edges, whose weights are relative to the node's own."""
        adjacency = Adjacency.of(graph.edge_index, graph.edge_weight, graph.num_nodes)
        pairs, weight = diffusion(adjacency, self.teleport, self.neighbours)
        diffused = replace(graph, edge_index=pairs, edge_weight=weight, edge_attr=None, directed=True)
        return diffused.with_edges(graph.pair_keys(pairs).argsort())

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        return SoftMedianGCN(self, backbone, graph)

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        """The real model on the diffusion of the given edges, with a gradient that sees past its cuts."""
        return _RelaxedSoftMedian(self, cast(SoftMedianGCN, model), prepared.x)


class SoftMedianGCN(Perceptron):
    """With h = X W of width D, m_u the weighted median of u and its neighbours, and a their weights, a layer gives

    Σ_v s_uv h_v / Σ_v s_uv + b, where s_uv = a_uv exp(−‖h_v − m_u‖ / (T √D)) and a_uu = 1.
    """

    def __init__(self, defense: SoftMedian, backbone: nn.Module, graph: Graph) -> None:
        super().__init__(defense, backbone, graph)
        self.temperature = defense.temperature

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **_: Any) -> Tensor:
        adjacency = self.adjacency(x, edge_index, edge_weight)
        medians = self._memo.get(("medians", len(x)), (edge_index, edge_weight), lambda: Medians(adjacency))
        return self.logits(x, adjacency, medians, lambda h: h)

    def logits(
        self, x: Tensor, adjacency: Adjacency, medians: Medians, nudge: Callable[[Tensor], Tensor]
    ) -> Tensor:
        h = x
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            h = self.project_hidden(h.relu(), weight) if layer else self.project_features(x, weight, False)
            h = nudge(self._aggregate(h, adjacency, medians)) + bias
        return h

    def _aggregate(self, h: Tensor, adjacency: Adjacency, medians: Medians) -> Tensor:
        pattern = adjacency.pattern
        apart = distances(pattern, medians.of(h), h, LEAST_DISTANCE)
        scores = adjacency.weight.log() - apart / (self.temperature * math.sqrt(h.size(1)))
        highest = scores.new_zeros(len(h)).scatter_reduce_(
            0, pattern.row, scores.detach(), "amax", include_self=False
        )
        shares = (scores - highest.index_select(0, pattern.row)).exp()
        return pattern.matmul(shares, h) / pattern.row_sum(shares).unsqueeze(1)


class _RelaxedSoftMedian:
    """SoftMedian with a gradient for light edges, which enter no node's largest entries and move no median.

    What the edges weigh beyond those last diffused acts to first order. More weight δ on v → u draws u's
    output towards v's by δ / d_u, and the diffusion hands that on, as for a random walk's PageRank mean. The layer's
    damping of outliers is left out of this term: whole edges move the median and so escape it.
    A call with no gradient diffuses afresh.
    """

    def __init__(self, defense: SoftMedian, model: SoftMedianGCN, x: Tensor) -> None:
        self._defense, self._model, self._x = defense, model, x
        self._steps_left = 0

    def __call__(self, edge_index: Tensor, edge_weight: Tensor, trust: Tensor) -> Tensor:
        given = edge_weight * trust
        stale = self._steps_left == 0 or not given.requires_grad
        if not stale:
            edges, moved = self._weight_changes(edge_index, given)
            stale = bool(moved.square().sum() > _DRIFT * moved.abs().sum())
        if stale:
            self._diffuse(Edges.merged(edge_index, given.detach(), len(self._x)))
            edges, moved = self._weight_changes(edge_index, given)
        self._steps_left = self._steps_left - 1 if given.requires_grad else 0
        diffused, change = self._diffused, moved / self._degree[edges.row]
        growth = edges.row_sum(change)
        transition = (
            diffused.weight / diffused.degree[diffused.pattern.row] * (1 / self._defense.teleport - 1)
        )

        def nudge(h: Tensor) -> Tensor:
            drawn = edges.matmul(change, h) - growth.unsqueeze(1) * h
            return h + diffused.pattern.matmul(transition, drawn)

        # A node counts in inverse proportion to the root of its degree.
        thinned = (1 + growth).rsqrt().index_select(0, diffused.pattern.col)
        return self._model.logits(
            self._x, diffused._replace(weight=diffused.weight * thinned), self._medians, nudge
        )

    def _weight_changes(self, edge_index: Tensor, weight: Tensor) -> tuple[Edges, Tensor]:
        """Return the edges, with those that have gone since the diffusion, and the weight that each has gained."""
        walked = self._walked
        every = torch.cat([edge_index, torch.stack([walked.col, walked.row])], dim=1)
        edges = Edges.merged(every, F.pad(weight, (0, len(walked.row))), walked.num_nodes)
        before = pick(cast(Tensor, walked.weight), walked.locate(edges.col, edges.row))
        return edges, cast(Tensor, edges.weight) - before

    def _diffuse(self, edges: Edges) -> None:
        self._walked = walked = edges.subset(cast(Tensor, edges.weight) >= _LIGHT)
        adjacency = Adjacency.of(torch.stack([walked.col, walked.row]), walked.weight, edges.num_nodes)
        with silence():
            pairs, weight = diffusion(adjacency, self._defense.teleport, self._defense.neighbours)
        self._degree, self._diffused = adjacency.degree, Adjacency.of(pairs, weight, edges.num_nodes)
        self._medians, self._steps_left = Medians(self._diffused), _STEPS_A_DIFFUSION
