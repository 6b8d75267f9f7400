"""What the module keeps on its device or on the host, so that a step copies nothing twice."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from lit_guard.backbones.weights import with_weights_of
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.sampling import RandomWalkSampler
from lit_guard.defenses.preparing import subgraphs_of
from lit_guard.tasks.metrics import loss_weights

T = TypeVar("T")
_LABELS = ("y", "train_mask", "val_mask", "test_mask")


class Placement:
    """It is no Module, so nothing in it is part of the state. A copy of it starts empty."""

    def __init__(self) -> None:
        #: The datamodule that was set up last.
        self.data: object = None
        self.host: Any = None
        self.host_is_latest = False
        #: The model for an unseen graph, if that made the latest evaluation.
        self.carried: nn.Module | None = None
        self._kept: dict[str, tuple[Any, Any]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def whole(self, graph: Graph, device: torch.device) -> tuple[Graph, Tensor, Tensor]:
        """The graph with its training nodes and their labels. Moved once, so the guard's caches hold."""
        return self._once("whole", (graph, device), lambda: _with_training_nodes(graph, device))

    def sampled(
        self, sampler: RandomWalkSampler, graph: Graph, step: int, device: torch.device
    ) -> tuple[Graph, Tensor, Tensor, Tensor]:
        """The same for one step's subgraph, and each training node's share of the loss."""
        part = subgraphs_of(sampler, graph).draw(torch.Generator().manual_seed(step % 2**32))
        return *_with_training_nodes(part.graph, device), part.loss_weight[part.graph.train_mask].to(device)

    def scored(self, batch: Batch, device: torch.device) -> tuple[Tensor, Tensor]:
        return self._once(
            "scored", (batch, device), lambda: (batch.nodes.to(device), batch.labels.to(device))
        )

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


def _with_training_nodes(graph: Graph, device: torch.device) -> tuple[Graph, Tensor, Tensor]:
    """Only what the model reads is moved. The nodes are found first, since a device would have to be waited for."""
    nodes = graph.train_mask.nonzero().view(-1)
    inputs: dict[str, Any] = {
        name: its.to(device) for name, its in graph.tensors().items() if name not in _LABELS
    }
    return replace(graph, **inputs), nodes.to(device), graph.y[nodes].to(device)
