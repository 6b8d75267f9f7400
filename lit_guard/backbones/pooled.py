"""Makes a graph classifier of a backbone."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Batch
from torch_geometric.nn.models.basic_gnn import BasicGNN
from torch_geometric.utils import scatter

from lit_guard.backbones.adapters import Adapter
from lit_guard.backbones.building import BackboneRecipe
from lit_guard.backbones.calling import make_callable, takes_data
from lit_guard.data.graph_set import GraphSet
from lit_guard.errors import LitGuardError

POOLINGS = ("sum", "mean", "max")


class Pooled(Adapter):
    """Gives every node the logits of its graph, [N, classes].

    Args:
        inner: A backbone that returns a row for each node, or one that pools by itself and returns one for each graph.
        graphs: The set to bind to.
        pooling: How the nodes' rows are combined.
        width: The width of those rows, if a classifier is to follow. With None they are logits already.
    """

    scale: Tensor

    def __init__(self, inner: nn.Module, graphs: GraphSet, pooling: str, width: int | None) -> None:
        super().__init__(inner)
        self.pooling, self.head = pooling, nn.Sequential()
        if width is not None:
            layers = nn.Linear(width, width), nn.ReLU(), nn.Linear(width, graphs.num_classes)
            self.head = nn.Sequential(*layers)
        # A sum keeps the graph's size, which often tells its class. This keeps it near 1 for a typical graph.
        typical = graphs.num_nodes / graphs.num_graphs if pooling == "sum" and width is not None else 1.0
        self.register_buffer("scale", torch.tensor(1 / typical))
        self.bind(graphs)

    def bind(self, graph: GraphSet) -> None:
        self._index, self._count = graph.graph_index, graph.num_graphs

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
    ) -> Tensor:
        index = self._index = self._index.to(x.device)
        rows = self.call_inner(x, edge_index, edge_weight=edge_weight, edge_attr=edge_attr, batch=index)
        if not isinstance(rows, Tensor) or rows.dim() != 2 or len(rows) not in (len(x), self._count):
            raise LitGuardError(
                f"model.backbone: {type(self.inner).__name__} must return one tensor, with a row for each node or "
                "for each graph. Change its forward()."
            )
        if len(rows) == len(x):
            rows = (
                scatter(rows.relu() if self.head else rows, index, 0, self._count, self.pooling) * self.scale
            )
        return self.head(rows).index_select(0, index)


class TakesBatch(nn.Module):
    """Lets a model with `forward(self, data)` be called like any other. The `Batch` holds no labels."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner, self.uses_edges = inner, getattr(inner, "uses_edges", True)

    def forward(
        self, x: Tensor, edge_index: Tensor, batch: Tensor, edge_weight: Any = None, edge_attr: Any = None
    ) -> Any:
        return self.inner(
            Batch(x=x, edge_index=edge_index, edge_weight=edge_weight, edge_attr=edge_attr, batch=batch)
        )


def build_pooled(recipe: BackboneRecipe, graphs: GraphSet, pooling: str, width: int) -> Pooled:
    """Return a graph classifier. `width` is that of the rows to pool, unless the backbone came built."""
    forward = recipe.kind.forward.__get__(recipe.kind)
    wants_data = takes_data(forward)
    knows_graphs = not issubclass(recipe.kind, BasicGNN) and "batch" in inspect.signature(forward).parameters
    if recipe.built is not None:
        width = getattr(recipe.built, "out_channels", graphs.num_classes)
    gives_logits = wants_data or knows_graphs or (recipe.built is not None and width == graphs.num_classes)
    inner = recipe.construct(graphs.x.size(1), graphs.num_classes if gives_logits else width)
    inner = TakesBatch(inner) if wants_data else inner if knows_graphs else make_callable(inner)
    return Pooled(inner, graphs, pooling, None if gives_logits else width)
