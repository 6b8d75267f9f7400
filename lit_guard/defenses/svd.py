"""GNN-SVD: train on a low-rank approximation of the graph (Entezari et al., WSDM 2020)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric.nn import GCNConv, GINConv, GraphConv, SAGEConv

from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Relaxed, Trust
from lit_guard.defenses.svd_factors import Factors, truncated_svd
from lit_guard.defenses.validating import best_setting, require_fixed
from lit_guard.errors import LitGuardError, require_range
from lit_guard.sparse.calls import LayerCall
from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.interception import AcceleratedModel, Pass
from lit_guard.sparse.kernels import kernel_for
from lit_guard.sparse.products import full_precision

_LINEAR_LAYERS = (GCNConv, GINConv, SAGEConv, GraphConv)
_SUBSPACE_STEPS = 5
#: What `auto` tries.
_RANKS = (5, 15, 50, 100)


class SVD(Defense):
    """Replaces the adjacency matrix by its best low-rank approximation (Entezari et al., 2020).

    It forms no N×N matrix. The defaults were chosen by validation accuracy on poisoned Cora.

    Args:
        rank: The singular values to keep. auto takes the best of 5, 15, 50 and 100 on validation.
        neighbours: A backbone that needs real edges (GAT, GraphSAINT, GIN with a mean) gets this many of each
            row's largest positive entries.
        binary_at: Make each entry of at least this size an edge of weight 1, and drop the rest, for any
            backbone. GNNGuard's authors use 0.2, with rank 10. By default, GCN, GIN, SAGE and GraphConv layers
            multiply by the two thin factors, with no degree counted as under 1.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.backbones import GCN
        >>> defense = SVD(rank=5)
        >>> graph = defense.prepare(Synthetic(nodes=90, features=40, classes=3).known_graph)
        >>> model = defense.wrap(GCN(40, 16, 2, 3), graph)
        >>> logits = model(graph.x, graph.edge_index, edge_weight=graph.edge_weight, node_vectors=graph.node_vectors)
    """

    def __init__(
        self, rank: int | Literal["auto"] = 15, neighbours: int = 5, binary_at: float | None = None
    ) -> None:
        if rank != "auto":
            require_range("model.defense.rank", rank, 1, 10_000)
        require_range("model.defense.neighbours", neighbours, 1, 10_000)
        if binary_at is not None:
            require_range("model.defense.binary_at", binary_at, 0.01, 1e6)
        self.rank, self.neighbours, self.binary_at = rank, neighbours, binary_at

    def prepare(self, graph: Graph) -> Graph:
        """Return the largest entries as edges; unless binary, also the factors side by side as node vectors."""
        factors = self._best_factors(graph) if isinstance(self.rank, str) else truncated_svd(graph, self.rank)
        if self.binary_at is not None:
            return _binarise(graph, factors, self.binary_at)
        pairs = factors.largest_entries(self.neighbours)
        keys = graph.pair_keys(pairs if graph.directed else torch.cat([pairs, pairs.flip(0)], dim=1)).unique()
        pairs = torch.stack([keys // graph.num_nodes, keys % graph.num_nodes])
        weight = factors.entries(pairs)
        if not graph.directed:
            # Where the rank splits a pair of eigenvalues ±λ, the approximation is not symmetric.
            weight = torch.maximum(weight, factors.entries(pairs.flip(0)))
        return replace(
            graph,
            edge_index=pairs,
            edge_weight=weight,
            edge_attr=_edge_features(graph, pairs),
            node_vectors=torch.cat(factors, dim=1),
        )

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        # A sampler's corrections are edge weights, which the factors know nothing of.
        if self.binary_at is not None or hasattr(backbone, "default_sampler"):
            return super().wrap(backbone, graph)
        return _LowRankModel(backbone)

    def trust(self, graph: Graph) -> Trust:
        """The part of a new edge that lies in the span of the kept singular vectors, on either side."""
        left, right = (
            1 - F.normalize(side, dim=0).square().sum(1).clamp_max(1)
            for side in truncated_svd(graph, int(require_fixed("rank", self.rank)))
        )
        return lambda rows: 1 - left[rows, None] * right

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        """Follows the singular vectors by subspace iteration, each call starting where the last one ended.

        The gradient of a full SVD would be dense, and unstable where singular values are close.
        """
        if prepared.node_vectors is None:
            start = truncated_svd(graph, int(require_fixed("rank", self.rank))).right.to(prepared.x.device)
        else:
            start = prepared.node_vectors.chunk(2, dim=1)[1]
        start = torch.linalg.qr(start).Q

        def logits(edge_index: Tensor, edge_weight: Tensor, trust: Tensor) -> Tensor:
            nonlocal start
            forward = _product_with(edge_index, edge_weight, graph.num_nodes)
            backward = (
                _product_with(edge_index.flip(0), edge_weight, graph.num_nodes) if graph.directed else forward
            )
            right = start
            for _ in range(_SUBSPACE_STEPS):
                # The shift keeps the columns independent where the graph's own rank is lower.
                right = torch.linalg.qr(backward(forward(right)) + 0.01 * right).Q
            start = right.detach()
            if self.binary_at is not None:
                pairs, weight = _relax_threshold(Factors(forward(right), right), self.binary_at)
                return model(prepared.x, pairs, edge_weight=weight)
            factors = torch.cat([forward(right), right], dim=1)
            return model(
                prepared.x, prepared.edge_index, edge_weight=prepared.edge_weight, node_vectors=factors
            )

        return logits

    def _best_factors(self, graph: Graph) -> Factors:
        most = truncated_svd(graph, max(_RANKS))

        def graph_at(rank: int) -> Graph:
            if self.binary_at is not None:
                return _binarise(graph, most.leading(rank), self.binary_at)
            return replace(graph, node_vectors=torch.cat(most.leading(rank), dim=1))

        return most.leading(best_setting("rank", _RANKS, graph, graph_at, _LowRankModel))


def _binarise(graph: Graph, factors: Factors, threshold: float) -> Graph:
    pairs = factors.entries_over(threshold)
    keys = graph.pair_keys(pairs if graph.directed else torch.cat([pairs, pairs.flip(0)], dim=1)).unique()
    if not len(keys) and graph.num_edges:
        raise LitGuardError(
            f"model.defense.binary_at: no low-rank entry reaches {threshold:g}. Lower it, or raise the rank."
        )
    pairs = torch.stack([keys // graph.num_nodes, keys % graph.num_nodes])
    return replace(graph, edge_index=pairs, edge_weight=None, edge_attr=_edge_features(graph, pairs))


def _relax_threshold(factors: Factors, threshold: float) -> tuple[Tensor, Tensor]:
    """Return the binary graph's edges, with weights of 1 that pass their entries' gradient straight through."""
    pairs = (
        Factors(*(side.detach().cpu() for side in factors)).entries_over(threshold).to(factors.left.device)
    )
    entries = factors.entries(pairs)
    return pairs, 1 + entries - entries.detach()


def _product_with(edge_index: Tensor, weight: Tensor, num_nodes: int) -> Callable[[Tensor], Tensor]:
    edges = Edges.merged(edge_index, weight, num_nodes)
    return partial(edges.matmul, cast(Tensor, edges.weight))


def _edge_features(graph: Graph, pairs: Tensor) -> Tensor | None:
    """A pair that was an edge keeps its features, and a new one gets the mean."""
    if graph.edge_attr is None:
        return None
    position = torch.searchsorted(graph.pair_keys(graph.edge_index), graph.pair_keys(pairs))
    with_mean = torch.cat([graph.edge_attr, graph.edge_attr.mean(0, keepdim=True)])
    return with_mean[position.where(graph.has_edges(pairs), -1)]


class _LowRankEdges:
    """Stands in for `Edges` in a linear kernel. Its values are a scale for each row."""

    def __init__(self, left: Tensor, right: Tensor) -> None:
        self._left, self._right = left, right

    def matmul(self, values: Tensor, dense: Tensor, *_: Any) -> Tensor:
        with torch.autocast(dense.device.type, enabled=False):
            summary = F.linear(full_precision(dense).t().to(self._right.dtype), self._right.t())
            return values.unsqueeze(1) * F.linear(self._left, summary)


class _LowRankModel(AcceleratedModel):
    """Layers that aggregate linearly multiply by the factors. Any others use the edges."""

    def _run_layer(self, call: LayerCall, state: Pass) -> Any:
        layer, vectors, kernel = call.layer, state.node_vectors, kernel_for(call)
        if (
            kernel is None
            or vectors is None
            or not (isinstance(layer, _LINEAR_LAYERS) and kernel.fits_unguarded(layer))
            or vectors.size(0) != call.features().size(0)
        ):
            return super()._run_layer(call, state)
        omega = self._memo.get((type(layer), layer.aggr), (vectors,), lambda: _normalised(layer, vectors))
        # There are no edges to take in chunks.
        return self._run_kernel(kernel, call, replace(state, chunking=None), omega)


def _normalised(layer: Any, vectors: Tensor) -> Coefficients:
    """The layer's own normalisation. A low-rank row can sum to 0 or less, so no degree counts as under 1."""
    left, right = (side.clone() for side in vectors.chunk(2, dim=1))
    degree = (left * right.sum(0)).sum(1)
    scale = own = torch.ones_like(degree)
    if isinstance(layer, GCNConv):
        scale = (degree + 1).clamp_min(1).rsqrt()
        right, own = scale.unsqueeze(1) * right, scale.square()
    elif layer.aggr == "mean":
        scale = degree.clamp_min(1).reciprocal()
    return Coefficients(cast(Edges, _LowRankEdges(left, right)), scale, own)
