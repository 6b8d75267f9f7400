"""A set of graphs to classify, held as one graph in which no edge joins two of them."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lit_guard.data.graph import UNLABELLED, Graph, Part
from lit_guard.data.kinds import GRAPHS
from lit_guard.data.structure import refresh_features
from lit_guard.errors import LitGuardError

_BISECTIONS = 80


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphSet(Graph):
    """The disjoint union of some graphs. Each graph's label and split stand at its first node.

    Attributes:
        graph_index: Each node's graph [N], rising from 0.
        graph_ids: The user's id for each graph.
    """

    kind: ClassVar[str] = GRAPHS

    graph_index: Tensor
    graph_ids: tuple[str, ...]

    @property
    def num_graphs(self) -> int:
        return len(self.graph_ids)

    @cached_property
    def node_pointer(self) -> Tensor:
        """Where each graph's nodes begin, and where the last one's end, [G + 1]."""
        graphs = torch.arange(self.num_graphs + 1, device=self.graph_index.device)
        return torch.searchsorted(self.graph_index, graphs)

    @cached_property
    def edge_pointer(self) -> Tensor:
        """Likewise for the columns of `edge_index`."""
        return torch.searchsorted(self.edge_index[0].contiguous(), self.node_pointer)

    @property
    def first_nodes(self) -> Tensor:
        return self.node_pointer[:-1]

    @property
    def edge_counts(self) -> Tensor:
        """The edges of each graph, [G]. An undirected edge counts once."""
        return self.edge_pointer.diff() // (1 if self.directed else 2)

    def node_id(self, node: int) -> str:
        if self.node_ids is not None:
            return self.node_ids[node]
        graph = int(self.graph_index[node])
        return f"{self.graph_ids[graph]}/{node - int(self.node_pointer[graph])}"

    def may_flip(self, pairs: Tensor) -> Tensor:
        return self.graph_index[pairs[0]] == self.graph_index[pairs[1]]

    def draw_partners(self, nodes: Tensor) -> Tensor:
        graphs = self.graph_index[nodes]
        offsets = torch.randint(2**62, nodes.shape, device=nodes.device) % self.node_pointer.diff()[graphs]
        return self.node_pointer[graphs] + offsets

    def budgets_at(self, rate: float) -> Tensor:
        """Return each graph's flips [G] at a rate, rounded down."""
        return (self.edge_counts.double() * rate + 1e-6).long()

    def share_out(self, total: int) -> Tensor:
        """Return the budgets [G] of the highest rate at which they add up to at most `total`."""
        low, high = 0.0, float(total + 1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if int(self.budgets_at(middle).sum()) <= total else (low, middle)
        return self.budgets_at(low)

    def take_first(self, pairs: Tensor, total: int) -> Tensor:
        """Return each graph's first pairs, as many as its share of `total` flips by its edges, rounded."""
        graphs, order = self.graph_index[pairs[0]].sort(stable=True)
        ranks = torch.arange(len(graphs), device=graphs.device) - torch.searchsorted(graphs, graphs)
        return pairs[:, order[ranks + 0.5 <= self.edge_counts[graphs] * (total / max(self.num_edges, 1))]]

    def examples(self, part: Part) -> tuple[Tensor, Tensor]:
        return (self.first_nodes, self.y[self.first_nodes]) if part == "predict" else super().examples(part)

    def describe_labels(self) -> str:
        return f"{self.num_graphs:,} graphs in {self.num_classes} classes"

    def nodes_of(self, graphs: Tensor) -> Tensor:
        """Return the nodes of some graphs, in their order."""
        return _concatenate_ranges(self.node_pointer, graphs)

    def with_graphs(self, graphs: Tensor) -> "GraphSet":
        """Return some of the graphs, numbered anew, in time that grows with their size alone."""
        nodes, edges = self.nodes_of(graphs), _concatenate_ranges(self.edge_pointer, graphs)
        sizes, counts = self.node_pointer.diff()[graphs], self.edge_pointer.diff()[graphs]
        shifts = sizes.cumsum(0) - sizes - self.node_pointer[graphs]
        rows: dict[str, Any] = {
            name: value[edges if name.startswith("edge_") else nodes]
            for name, value in self.tensors().items()
            if name != "edge_index"
        }
        rows["edge_index"] = self.edge_index[:, edges] + shifts.repeat_interleave(counts)
        rows["graph_index"] = torch.repeat_interleave(sizes)
        ids = tuple(self.graph_ids[graph] for graph in graphs.tolist())
        names = self.node_ids and tuple(self.node_ids[node] for node in nodes.tolist())
        return replace(self, **rows, graph_ids=ids, node_ids=names)

    def digests(self, graphs: Tensor) -> list[int]:
        """Return a hash of the features and edges of each of some graphs, by which it is known in any other set."""
        x, edges = self.x.to_dense().numpy(force=True), self.edge_index.numpy(force=True)
        nodes, columns, found = self.node_pointer.tolist(), self.edge_pointer.tolist(), []
        for graph in graphs.tolist():
            own = (
                x[nodes[graph] : nodes[graph + 1]],
                edges[:, columns[graph] : columns[graph + 1]] - nodes[graph],
            )
            digest = hashlib.blake2b(b"".join(its.tobytes() for its in own), digest_size=7).digest()
            found.append(int.from_bytes(digest, "big"))
        return found

    def with_fold(self, fold: int, folds: int, seed: int) -> "GraphSet":
        """Return the set with one stratified fold to test, the next to validate, and the others to train."""
        labels = self.y.numpy()
        shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(labels != UNLABELLED))
        by_class = torch.from_numpy(shuffled[labels[shuffled].argsort(kind="stable")])
        part = torch.full_like(self.y, -1).index_copy(
            0, by_class, (torch.arange(len(by_class)) - fold) % folds
        )
        return replace(self, test_mask=part == 0, val_mask=part == 1, train_mask=part > 1)


@dataclass(frozen=True)
class AsGraphSet:
    """Has the readers take a source for a set of graphs, so that they say why it is none."""

    kind: ClassVar[str] = GRAPHS
    needs_labels: ClassVar[bool] = True

    def __call__(self, graph: Graph, source: Any) -> Graph:
        raise LitGuardError(
            f"model: it is for {GRAPHS}, but this graph is for {graph.kind}. Give a list of Data, a TU folder or "
            "tables with a graph_id."
        )


def _concatenate_ranges(pointer: Tensor, chosen: Tensor) -> Tensor:
    starts, sizes = pointer[chosen], pointer[chosen + 1] - pointer[chosen]
    return torch.arange(int(sizes.sum())) + (starts - sizes.cumsum(0) + sizes).repeat_interleave(sizes)


@refresh_features.register
def with_degree_features(graphs: GraphSet) -> GraphSet:
    """Derive the features of a set that has none: 1, and the logs of a node's degree and its neighbours' mean."""
    if not graphs.derived_features:
        return graphs
    source, target = graphs.edge_index
    degree = target.bincount(minlength=graphs.num_nodes).float()
    around = torch.zeros_like(degree).index_add(0, target, degree[source]) / degree.clamp_min(1)
    return replace(graphs, x=torch.stack([torch.ones_like(degree), degree.log1p(), around.log1p()], dim=1))
