"""Lets `GraphClassifier` train on PyG's own `DataLoader`."""

from typing import Any

import torch
from lightning import Trainer
from torch_geometric import data as pyg
from torch_geometric.utils import coalesce, is_undirected, remove_self_loops

from lit_guard.data.graph import UNLABELLED, Batch, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.errors import LitGuardError
from lit_guard.tasks.pyg_loaders import LoaderData


class GraphLoaderData(LoaderData):
    """Stands in for a datamodule of ours. The features are taken as they are, and the classes are their numbers."""

    def __init__(self, data: Any, class_names: tuple[str, ...] | None = None, fits: bool = False) -> None:
        self._require_supported(data)
        self.class_names = class_names or tuple(map(str, range(int(data.y.max()) + 1 if "y" in data else 0)))
        self.known_graph = self.tested_graph = self.batch_of(data, "train" if fits else "predict", None).graph

    @classmethod
    def of(cls, trainer: Trainer, stage: str, class_names: tuple[str, ...] | None) -> "GraphLoaderData":
        """The model is built before any batch comes, and one batch may lack a class, so look at all graphs."""
        loader = getattr(trainer, f"{getattr(stage, 'value', stage)}_loop")._data_source.dataloader()
        graphs = list(getattr(loader, "dataset", ()))
        is_set = graphs and all(isinstance(graph, pyg.Data) for graph in graphs)
        return cls(pyg.Batch.from_data_list(graphs) if is_set else loader, class_names, stage == "fit")

    def batch_of(self, data: Any, split: str, trained_on: Graph | None) -> Batch:
        self._require_supported(data)
        data, size = data.detach().clone().cpu(), data.num_nodes
        index = torch.zeros(size, dtype=torch.long) if data.batch is None else data.batch
        first = torch.searchsorted(index, torch.arange(int(index.max()) + 1))
        given = (
            torch.full_like(first, UNLABELLED) if data.y is None or split == "predict" else data.y.view(-1)
        )
        labels = given.long()
        is_class = (labels >= 0) & (labels < len(self.class_names))
        if split != "predict" and not (
            labels.shape == first.shape and is_class.all() and (labels == given).all()
        ):
            raise LitGuardError(
                f"The loader's y must give each graph one of {len(self.class_names)} classes, from 0."
            )
        edge_index, order = remove_self_loops(data.edge_index, torch.arange(data.num_edges))
        values = {name: data[name][order].float() for name in ("edge_weight", "edge_attr") if name in data}
        edge_index, merged = coalesce(edge_index, list(values.values()), size, reduce="mean")
        y, none = torch.full((size,), UNLABELLED), torch.zeros(size, dtype=torch.bool)
        y[first] = labels if split == "train" else UNLABELLED
        own: dict[str, Any] = dict(zip(values, merged, strict=True))
        graphs = GraphSet(
            *(data.x.float(), edge_index, y, y != UNLABELLED, none, none, self.class_names),
            directed=not is_undirected(edge_index, num_nodes=size),
            graph_index=index,
            graph_ids=tuple(map(str, range(len(first)))),
            **own,
        )
        return Batch(graphs, first, labels)
