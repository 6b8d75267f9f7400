"""Evaluation on a graph that is too large for one pass."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from lit_guard._utils.hashing import digest_of_tensors
from lit_guard.data.graph import Graph
from lit_guard.data.neighbourhoods import whole_of
from lit_guard.gnnguard.layerwise import evaluate_layerwise, evaluate_nodes, is_layerwise
from lit_guard.sparse.chunks import Chunking

_NODES_FOR_EACH_NAMED = 100


def reads_in_parts(model: nn.Module, graph: Graph) -> bool:
    """Whether the model's output on this graph can be had without a list of all its edges."""
    return (
        is_layerwise(model)
        and graph.node_vectors is None
        # A layer that is handed edge features runs its own code, which the layer-wise pass cannot follow.
        and (graph.edge_attr is None or not getattr(model.backbone, "supports_edge_attr", False))
        and not (whole_of(graph).has_identity or whole_of(graph).has_loops)
    )


def outputs_of_nodes(model: nn.Module, graph: Graph, nodes: Tensor, device: torch.device) -> Tensor | None:
    """Return a few nodes' outputs from their neighbourhood; None where a full pass is needed, or cheaper."""
    if not 0 < len(nodes) <= max(graph.num_nodes // _NODES_FOR_EACH_NAMED, 1) or not reads_in_parts(
        model, graph
    ):
        return None
    outputs = evaluate_nodes(model, whole_of(graph), nodes.cpu(), device)
    return None if outputs is None else outputs.float()


class LayerwiseOutputs:
    """The latest layer-wise pass. Validating, testing and predicting with the same weights share it."""

    def __init__(self) -> None:
        self._key: object = None
        self._outputs, self._records = torch.empty(0), None

    def of(self, model: Any, graph: Graph, chunking: Chunking) -> Tensor:
        modes = model.training, torch.is_autocast_enabled(chunking.device.type)
        key = weakref.ref(model), weakref.ref(graph), modes, digest_of_tensors(model.state_dict().values())
        if key != self._key:
            self._key, self._outputs = None, torch.empty(0)  # freed before the next are made
            self._outputs = evaluate_layerwise(model, whole_of(graph), chunking).float()
            self._key, self._records = key, vars(model).get("_latest")
        elif self._records is not None:
            vars(model)["_latest"] = self._records
        return self._outputs


def is_running_together(trainer: Any) -> bool:
    return trainer is not None and trainer.world_size > 1 and trainer.state.stage is not None


def from_rank_zero(trainer: Any, compute: Any) -> Tensor:
    """Return what rank 0 computes, on every rank. The others then need no memory for it but the result's."""
    result = compute() if trainer.is_global_zero else None
    shape = trainer.strategy.broadcast(None if result is None else tuple(result.shape))
    device = trainer.strategy.root_device
    shared = torch.empty(shape, device=device) if result is None else result.float().contiguous().to(device)
    torch.distributed.broadcast(shared, 0)
    return shared
