"""What the module keeps on its device or on the host, so that a step copies nothing twice."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from lit_guard.backbones.weights import with_weights_of
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.neighbourhoods import Neighbourhoods
from lit_guard.data.sampling import NeighborSampler, RandomWalkSampler, Sampler
from lit_guard.defenses.preparing import subgraphs_of
from lit_guard.errors import LitGuardError
from lit_guard.tasks.large import LayerwiseOutputs
from lit_guard.tasks.metrics import loss_weights

T = TypeVar("T")
_LABELS = ("y", "train_mask", "val_mask", "test_mask")


class Placement:
    """It is no Module, so nothing in it is part of the state. A copy of it starts empty."""

    def __init__(self) -> None:
        #: The datamodule that was set up last, or what stands for the user's loaders.
        self.data: Any = None
        #: The latest training batch with its defended graph, on the host.
        self.defended: Any = None
        #: The graph that the model was made for.
        self.built_for: Graph | None = None
        self.host: Any = None
        self.host_is_latest = False
        #: The model for an unseen graph, if that made the latest evaluation.
        self.carried: nn.Module | None = None
        self.layerwise = LayerwiseOutputs()
        self._kept: dict[str, tuple[Any, Any]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def whole(self, graph: Graph, device: torch.device) -> Graph:
        """Return the graph on the device. It is moved once, so the guard's caches hold."""
        return self._once("whole", (graph, device), lambda: _move_inputs(graph, device))

    def for_training(
        self, batch: Batch | Neighbourhoods, task: Any, sampler: Sampler | None, seed: int
    ) -> Batch:
        """Return the batch, defended and on the task's device; with a sampler, the subgraph for this seed."""
        if isinstance(batch, Neighbourhoods):
            self.defended = batch.source
            return batch.to_batch(task.device)
        if isinstance(sampler, NeighborSampler):
            raise LitGuardError(
                "model.sampler: NeighborSampler draws from a lit-guard datamodule, and these batches come from "
                "another loader. Give the Trainer datamodule=GraphObject(data), or leave the sampler out."
            )
        device, key = task.device, (batch, task.prepare(batch.graph))
        self.defended = defended = self._once("defended", key, lambda: task.defend_batch(batch))
        if not isinstance(sampler, RandomWalkSampler):
            whole = self.whole(defended.graph, device)
            return self._once("training", (defended, whole), lambda: _move_labels(defended, whole, device))
        part = subgraphs_of(sampler, defended.graph).draw(torch.Generator().manual_seed(seed % 2**32))
        # The nodes are found on the host, since a device would have to be waited for.
        nodes = part.graph.train_mask.nonzero().view(-1)
        drawn = Batch(part.graph, nodes, part.graph.y[nodes], shares=part.loss_weight[nodes])
        return _move_labels(drawn, _move_inputs(part.graph, device), device)

    def for_scoring(self, batch: Batch, device: torch.device) -> Batch:
        return self._once("scored", (batch, device), lambda: _move_labels(batch, batch.graph, device))

    def class_weights(self, wanted: str | dict[str, float], graph: Graph, device: torch.device) -> Tensor:
        return self._once("weights", (wanted, graph, device), lambda: loss_weights(wanted, graph).to(device))

    def carried_over(self, model: nn.Module, graph: Graph, wrap: Callable[[], nn.Module]) -> nn.Module:
        """What `wrap` makes for an unseen graph, with the current weights of `model`."""
        return with_weights_of(model, self._once("carried", (model, graph), wrap))

    def for_evaluating(self, model: nn.Module, on_host: bool) -> nn.Module:
        """The model itself, or a copy in main memory with its current weights."""
        self.host_is_latest = on_host
        if not on_host:
            return model
        self.host = self._once("host", (model,), lambda: copy.deepcopy(model).cpu())
        self.host.eval().load_state_dict(model.state_dict())
        return self.host

    def _once(self, name: str, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        if name not in self._kept or self._kept[name][0] != key:
            with torch.inference_mode(False):
                self._kept[name] = key, make()
        return self._kept[name][1]


def _move_inputs(graph: Graph, device: torch.device) -> Graph:
    """Only what the model reads is moved."""
    inputs: dict[str, Any] = {
        name: its.to(device) for name, its in graph.tensors().items() if name not in _LABELS
    }
    return replace(graph, **inputs)


def _move_labels(batch: Batch, graph: Graph, device: torch.device) -> Batch:
    shares = None if batch.shares is None else batch.shares.to(device)
    return Batch(graph, batch.nodes.to(device), batch.labels.to(device), batch.unseen, shares)
