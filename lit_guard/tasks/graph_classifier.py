"""The task of giving each graph of a set one class."""

import math
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from lit_guard.backbones.pooled import POOLINGS, build_pooled
from lit_guard.data.frames import as_given
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.graph_set import AsGraphSet, GraphSet
from lit_guard.data.kinds import GRAPHS
from lit_guard.errors import LitGuardError, require_range
from lit_guard.tasks.graph_loaders import GraphLoaderData
from lit_guard.tasks.node_classifier import NodeClassifier
from lit_guard.tasks.tables import Query


class GraphClassifier(NodeClassifier):
    """Classifies whole graphs in mini-batches: a backbone, a pooling of its nodes, and a two-layer classifier.

    A backbone of your own whose `forward` takes `batch`, or a `Data`, may pool by itself and return the logits.

    Args:
        pooling: How a graph's nodes are combined: sum, mean or max. Only the sum keeps the graph's size.
        batch_size: The graphs in a training step, on each device.

    Example:
        >>> import lit_guard
        >>> from torch_geometric.datasets import FakeDataset
        >>> graphs = FakeDataset(num_graphs=30, avg_num_nodes=10, num_classes=2, task="graph")
        >>> lit_guard.train(data=graphs, model=GraphClassifier, folds=3, max_epochs=2)
    """

    kind: ClassVar[str] = GRAPHS
    #: Each run trains once for each fold.
    default_runs: ClassVar[int] = 1
    loader_data = GraphLoaderData

    def __init__(
        self,
        backbone: str | type[nn.Module] | nn.Module = "GIN",
        pooling: Literal["sum", "mean", "max"] = "sum",
        batch_size: int = 64,
        hidden_channels: int = 32,
        num_layers: int = 3,
        dropout: float = 0.0,
        **kwargs: Any,
    ) -> None:
        if pooling not in POOLINGS:
            raise LitGuardError(f"model.pooling is {pooling!r:.40}, but must be {', '.join(POOLINGS)}.")
        require_range("model.batch_size", batch_size, 1)
        self.pooling, self.batch_size, self._width = pooling, batch_size, hidden_channels
        super().__init__(
            backbone, hidden_channels=hidden_channels, num_layers=num_layers, dropout=dropout, **kwargs
        )

    @property
    def framing(self) -> AsGraphSet:
        return AsGraphSet()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"pooling": self.pooling, "batch_size": self.batch_size}

    def make_backbone(self, defended: Graph) -> nn.Module:
        assert isinstance(defended, GraphSet)
        return build_pooled(self._recipe, defended, self.pooling, self._width)

    def tabulate(self, graph: Graph, rows: Tensor, query: Query) -> dict[str, Any]:
        assert isinstance(graph, GraphSet)
        return super().tabulate(graph, graph.first_nodes, query) | {"id": as_given(graph.graph_ids)}

    @property
    def default_monitor(self) -> str:
        """A fold's few validation graphs give few distinct accuracies, and the first of them to tie would win."""
        return "macro_f1" if self.minds_rare_classes else "loss"

    @property
    def steps_per_epoch(self) -> int:
        graphs = int(self._placed.data.known_graph.train_mask.sum())
        return max(1, math.ceil(graphs / (self.batch_size * self.trainer.world_size)))

    def draw_batch(self, batch: Batch, batch_idx: int) -> Batch:
        """Return the step's share of the training graphs, which are shuffled anew for each epoch."""
        if isinstance(self._placed.data, GraphLoaderData):
            return batch
        whole, ranks = self._placed.defended, self.trainer.world_size
        generator = torch.Generator().manual_seed((self._seed * 1_000_003 + self.current_epoch) % 2**63)
        order = torch.randperm(len(whole.nodes), generator=generator)
        shares = order.tensor_split(min(self.steps_per_epoch * ranks, len(order)))
        chosen = shares[(batch_idx * ranks + self.global_rank) % len(shares)]
        graphs = whole.graph.with_graphs(whole.graph.graph_index[whole.nodes[chosen]])
        return Batch(
            graphs.to(self.device), graphs.first_nodes.to(self.device), whole.labels[chosen].to(self.device)
        )
