"""Lets a task train on PyG's own loaders and datamodules, whose batches are `Data` objects."""

from typing import Any

import torch
from lightning import Trainer
from torch_geometric.data import Data
from torch_geometric.utils import coalesce, is_undirected, remove_self_loops

from lit_guard._utils.isolation import isolate_state
from lit_guard.data.graph import UNLABELLED, Batch, Graph
from lit_guard.data.label_sets import MultiLabelGraph
from lit_guard.errors import LitGuardError
from lit_guard.tasks.restoring import fingerprint_of

_MASKS = ("train_mask", "val_mask", "test_mask")


class LoaderData:
    """Stands in for a datamodule of ours. The features are taken as they are, and the classes are their numbers."""

    is_users_graph, steps_per_epoch = True, 1

    def __init__(self, data: Any, class_names: tuple[str, ...] | None = None) -> None:
        self._require_supported(data)
        labels = getattr(data, "y", None)
        count = _count_classes(labels)
        self.class_names = class_names or tuple(map(str, range(count)))
        self._first = self._latest = _Converted(data, self.class_names)
        self.known_graph = self.tested_graph = self._first.graph

    @classmethod
    def of(cls, trainer: Trainer, stage: str, class_names: tuple[str, ...] | None) -> "LoaderData":
        """The model is built before any batch comes, so look at the first one."""
        if (data := getattr(trainer.datamodule, "data", None)) is not None:  # type: ignore[attr-defined]
            return cls(data, class_names)
        with isolate_state():
            loader = getattr(trainer, f"{getattr(stage, 'value', stage)}_loop")._data_source.dataloader()
            if isinstance(dataset := getattr(loader, "dataset", None), list) and not class_names:
                count = max((_count_classes(getattr(its, "y", None)) for its in dataset), default=0)
                class_names = tuple(map(str, range(count)))
            return cls(getattr(loader, "data", None) or next(iter(loader)), class_names)

    def batch_of(self, data: Any, split: str, trained_on: Graph | None) -> Batch:
        """A loader copies its graph for each epoch. The copy is recognised, so that it is defended only once."""
        self._require_supported(data)
        known = next((its for its in (self._first, self._latest) if its.came_from(data)), None)
        self._latest = known or _Converted(data, self.class_names)
        graph = self._latest.graph
        return self._latest.batch(
            split, unseen=trained_on is None or fingerprint_of(graph) != fingerprint_of(trained_on)
        )

    def fitted_encoding(self) -> None:
        return None

    def use_encoding(self, stored: dict[str, Any] | None) -> None:
        """The user's loader makes the features."""

    def _require_supported(self, data: Any) -> None:
        if not isinstance(data, Data) or data.x is None or data.edge_index is None:
            raise LitGuardError(
                f"The loader serves a {type(data).__name__}, but a batch must be a PyG Data with x and edge_index. "
                "Use DataLoader([data]), or datamodules.GraphObject(data)."
            )


class _Converted:
    def __init__(self, data: Any, class_names: tuple[str, ...]) -> None:
        self._tensors = tensors = _tensors_of(data)
        size = len(tensors["x"])
        self._y = y = (
            tensors.get("y", torch.full((size,), UNLABELLED))
            .squeeze(-1)
            .nan_to_num(UNLABELLED)
            .long()
            .clamp_min(UNLABELLED)
        )
        are_flags = y.shape == (size, len(class_names)) and int(y.max()) <= 1
        if not are_flags and (y.shape != (size,) or int(y.max()) >= len(class_names)):
            raise LitGuardError(
                f"The loader's y must give each node one of {len(class_names)} classes, from 0, or a row of 0 and 1."
            )
        labelled = (y != UNLABELLED).view(size, -1).any(1)
        # A neighbour loader puts the nodes that it asks about first.
        self._asked = torch.arange(size) < getattr(data, "batch_size", size) if "input_id" in data else None
        masks = {name: tensors.get(name, torch.zeros(size, dtype=torch.bool)) for name in _MASKS}
        for name, mask in masks.items():
            if mask.shape != (size,) or mask.dtype != torch.bool:
                raise LitGuardError(
                    f"The loader's {name} must hold one True or False for each node. Pick one split."
                )
        edge_index, order = remove_self_loops(tensors["edge_index"], torch.arange(data.num_edges))
        values = {
            name: tensors[name][order].float() for name in ("edge_weight", "edge_attr") if name in tensors
        }
        edge_index, merged = coalesce(edge_index, list(values.values()), size, reduce="mean")
        parts: dict[str, Any] = {name: mask & labelled for name, mask in masks.items()}
        self.graph = (MultiLabelGraph if are_flags else Graph)(
            tensors["x"].float(),
            edge_index,
            y,
            class_names=class_names,
            directed=not is_undirected(edge_index, num_nodes=size),
            **parts | dict(zip(values, merged, strict=True)),
        ).as_known()
        self._batches: dict[tuple[str, bool], Batch] = {}

    def came_from(self, data: Any) -> bool:
        now = _tensors_of(data)
        return now.keys() == self._tensors.keys() and all(
            its.equal(self._tensors[name]) for name, its in now.items()
        )

    def batch(self, split: str, unseen: bool) -> Batch:
        if (split, unseen) not in self._batches:
            asked = self._asked
            if asked is None and split != "predict":
                if f"{split}_mask" not in self._tensors:
                    raise LitGuardError(
                        f"The loader's Data has no {split}_mask. Add one, as RandomNodeSplit does."
                    )
                asked = getattr(self.graph, f"{split}_mask")
            nodes = torch.arange(len(self._y)) if asked is None else asked.nonzero().view(-1)
            self._batches[split, unseen] = Batch(self.graph, nodes, self._y[nodes], unseen)
        return self._batches[split, unseen]


def _count_classes(labels: torch.Tensor | None) -> int:
    if labels is None or not labels.numel():
        return 0
    return labels.size(1) if labels.squeeze(-1).dim() == 2 else int(labels.max()) + 1


def _tensors_of(data: Any) -> dict[str, torch.Tensor]:
    names = ("x", "edge_index", "edge_weight", "edge_attr", "y", "input_id", *_MASKS)
    return {name: data[name].detach().cpu().to_dense() for name in names if name in data}
