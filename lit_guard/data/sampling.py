"""The samplers' settings, and GraphSAINT's random walks and normalisation (Zeng et al., ICLR 2020) in plain torch."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from lit_guard._utils.console import progress
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import LABELS, LINKS, NODES, TYPES
from lit_guard.errors import LitGuardError, require_range
from lit_guard.sparse.products import Pattern, SparseFeatures

_MAX_DEFAULT_ROOTS = 20_000


class Sampler(ABC):
    """A way to train on parts of the graph."""

    revision: ClassVar[int] = 1

    @abstractmethod
    def __init__(self) -> None: ...


class NeighborSampler(Sampler):
    """Train on batches of nodes with some of their neighbours, and evaluate layer by layer.

    Args:
        neighbors: The most neighbours drawn for a node: one number for all layers, or a list that starts with
            the batch's own nodes. -1 takes all.
        batch_size: The most training nodes in a step, on each device.
        workers: The processes that draw the batches, for each device. They change no result.

    Example:
        >>> import lit_guard
        >>> from lit_guard.data.sampling import NeighborSampler
        >>> sampler = NeighborSampler(neighbors=[15, 10], batch_size=64)
        >>> result = lit_guard.train(data="Synthetic", sampler=sampler, runs=1, max_epochs=5)
    """

    serves = (NODES, LABELS)

    def __init__(self, neighbors: int | list[int] = 10, batch_size: int = 1024, workers: int = 0) -> None:
        for count in [neighbors] if isinstance(neighbors, int) else neighbors:
            if count != -1:
                require_range("model.sampler.neighbors", count, 1)
        require_range("model.sampler.batch_size", batch_size, 1)
        require_range("model.sampler.workers", workers, 0, 256)
        self.neighbors, self.batch_size, self.workers = neighbors, batch_size, workers

    def fanouts_for(self, layers: int) -> list[int]:
        if isinstance(self.neighbors, int):
            return [self.neighbors] * layers
        if len(self.neighbors) != layers:
            raise LitGuardError(
                f"model.sampler.neighbors lists {len(self.neighbors)} numbers, but the model has {layers} layers. "
                "Give one for each, or set model.num_layers to the hops that your model takes."
            )
        return list(self.neighbors)


class RandomWalkSampler(Sampler):
    """Train on the subgraphs that random walks visit.

    Args:
        roots: Walks a subgraph. By default a quarter of the nodes, and at most 20,000.
        walk_length: Steps a walk.
        steps: Subgraphs an epoch, on each device.
        coverage: To estimate how often each node and edge is drawn, draw each node about this many times first.
    """

    serves = (NODES, LABELS, LINKS, TYPES)

    def __init__(
        self, roots: int | None = None, walk_length: int = 2, steps: int = 2, coverage: int = 50
    ) -> None:
        for key, value in (
            ("roots", roots),
            ("walk_length", walk_length),
            ("steps", steps),
            ("coverage", coverage),
        ):
            if value is not None:
                require_range(f"model.sampler.{key}", value, 1)
        self.roots, self.walk_length, self.steps, self.coverage = roots, walk_length, steps, coverage


class Subgraph(NamedTuple):
    """`loss_weight` [n] makes the weighted sum of its nodes' losses an estimate of the mean training loss."""

    graph: Graph
    nodes: Tensor
    loss_weight: Tensor


class Subgraphs:
    """Draws subgraphs of one graph."""

    def __init__(self, sampler: RandomWalkSampler, graph: Graph) -> None:
        self._graph, self._walk_length = graph, sampler.walk_length
        self._roots = sampler.roots or min(math.ceil(graph.num_nodes / 4), _MAX_DEFAULT_ROOTS)
        order = graph.edge_index[0].argsort(stable=True)
        source, target = graph.edge_index[:, order]
        self._out = out = Pattern(source, target, (graph.num_nodes, graph.num_nodes))
        # Each edge's number. SciPy cuts a subgraph out several times faster than tensor indexing does.
        self._numbers = csr_array((order.numpy(), target.numpy(), out.pointer.numpy()), out.shape)
        self._sparse = SparseFeatures.if_worthwhile(graph.x)
        self._estimate_probabilities(sampler.coverage)

    def draw(self, generator: torch.Generator) -> Subgraph:
        graph = self._graph
        nodes, edges, edge_index = self._sample(generator)
        weight = self._edge_scale.index_select(0, edges)
        part = replace(
            graph,
            **{
                name: value.index_select(0, nodes)
                for name, value in graph.tensors().items()
                if not name.startswith("edge_")
            },  # type: ignore[arg-type]
            edge_index=edge_index,
            edge_weight=weight if graph.edge_weight is None else weight * graph.edge_weight[edges],
            edge_attr=None if graph.edge_attr is None else graph.edge_attr[edges],
            node_ids=None,
        )
        if self._sparse is not None:
            self._sparse.lend_to(part.x, nodes)
        return Subgraph(part, nodes, self._loss_weight[nodes])

    def _estimate_probabilities(self, coverage: int) -> None:
        """With C the number of draws that held a node or an edge, of S in all:
        a message v → u is scaled by C_u / C_uv, and a node's loss by S / (C_u · |train|)."""
        graph = self._graph
        generator = torch.Generator().manual_seed(0)  # so that all ranks and seeds share the estimate
        node_count, edge_count = torch.zeros(graph.num_nodes), torch.zeros(graph.edge_index.size(1))
        draws = seen = 0
        with progress(what="Sampling statistics", unit="node", total=coverage * graph.num_nodes) as bar:
            while seen < coverage * graph.num_nodes:
                nodes, edges, _ = self._sample(generator)
                node_count.scatter_add_(0, nodes, torch.ones(len(nodes)))
                edge_count.scatter_add_(0, edges, torch.ones(len(edges)))
                draws, seen = draws + 1, seen + nodes.numel()
                bar.update(nodes.numel())
        # What was never drawn counts as drawn once.
        node_count.clamp_(min=1)
        self._edge_scale = node_count[graph.edge_index[1]] / edge_count.clamp_(min=1)
        self._loss_weight = graph.train_mask * draws / (node_count * graph.train_mask.sum())

    def _sample(self, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The visited nodes, the graph's edges among them, and those edges under the new numbers."""
        pointer, neighbours = self._out.pointer, self._out.col
        walkers = torch.randint(self._graph.num_nodes, (self._roots,), generator=generator)
        visited = [walkers]
        for _ in range(self._walk_length):
            walkers = walkers[pointer[walkers + 1] > pointer[walkers]]
            degree = pointer[walkers + 1] - pointer[walkers]
            choice = torch.randint(2**62, walkers.shape, generator=generator) % degree
            walkers = neighbours[pointer[walkers] + choice]
            visited.append(walkers)
        nodes = torch.cat(visited).unique()

        inside = self._numbers[nodes.numpy()][:, nodes.numpy()].tocoo(copy=False)
        edge_index = torch.from_numpy(np.array([inside.row, inside.col], np.int64))
        return nodes, torch.from_numpy(inside.data), edge_index
