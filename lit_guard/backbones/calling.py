"""Calls a user's backbone by either of PyG's conventions, and collects its penalty."""

import copy
import inspect
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing

from lit_guard._utils.isolation import isolate_state
from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError
from lit_guard.gnnguard import GuardedModel
from lit_guard.sparse.calls import Overridden

HOW_IT_IS_CALLED = "A backbone is called as model(x, edge_index), or as model(data) with a PyG Data."
_GRAPH_NAMES = ("data", "batch", "graph", "g")
_FEATURE_NAMES = ("x", "h", "input", "inputs", "features")


class TakesData(nn.Module):
    """Lets a model with `forward(self, data)` be called like any other. The `Data` holds no labels."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner, self.uses_edges = inner, getattr(inner, "uses_edges", True)

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
    ) -> Tensor:
        return self.inner(Data(x, edge_index, edge_attr, edge_weight=edge_weight))


def _accepts(signature: inspect.Signature, count: int, **optional: None) -> bool:
    try:
        signature.bind(*[None] * count, **optional)
    except TypeError:
        return False
    return True


def takes_data(forward: Any) -> bool:
    """Return whether a bound `forward` takes one PyG `Data`, and not features and edges."""
    signature = inspect.signature(forward)
    first = next(iter(signature.parameters), "")
    is_graph = first in _GRAPH_NAMES or not _accepts(signature, 2)
    return first not in _FEATURE_NAMES and _accepts(signature, 1) and is_graph


def is_made_by_to_hetero(model: object) -> bool:
    return isinstance(model, torch.fx.GraphModule) and "edge_index_dict" in model.code


def make_callable(backbone: nn.Module) -> nn.Module:
    """Return the backbone, adapted if need be so that it takes `x` and `edge_index`."""
    if takes_data(backbone.forward):
        return TakesData(backbone)
    signature = inspect.signature(backbone.forward)
    if _accepts(signature, 2, **dict.fromkeys(signature.parameters.keys() & {"edge_weight", "edge_attr"})):
        return backbone
    name = f"{type(backbone).__name__}.forward({', '.join(signature.parameters)})"
    raise LitGuardError(f"model.backbone: {name} cannot be called. {HOW_IT_IS_CALLED}")


def ignores_edges(built: nn.Module, graph: Graph) -> bool:
    """Whether a model with message passing answers alike with and without edges, as one with its own cache does."""
    if is_made_by_to_hetero(built):  # torch.fx would print the failure of a call with tensors
        return False
    if graph.edge_index.numel() and any(isinstance(its, MessagePassing) for its in built.modules()):
        # What is wrong with calling it is said when it is trained.
        with suppress(Exception), isolate_state(), torch.no_grad():
            ring = torch.stack([nodes := torch.arange(graph.num_nodes), nodes.roll(1)])
            first, second = (
                make_callable(copy.deepcopy(built).cpu().eval())(graph.x, edges)
                for edges in (ring, ring[:, :0])
            )
            return bool(first.equal(second) and first.std(0).any())
    return False


def total_penalty(model: Any, backbone_class: type) -> Tensor | float:
    """Return the sum of `penalty()` over the defended model and the backbones in it, each counted once."""
    if isinstance(model, GuardedModel) and hasattr(model, "penalty"):  # it hands on its backbone's
        return model.penalty()
    inner: list[Any] = (
        [its for its in model.modules() if its is not model] if hasattr(backbone_class, "penalty") else []
    )
    uncounted: dict[Any, Any] = {its: its.penalty for its in inner if issubclass(type(its), backbone_class)}
    total = 0.0
    if hasattr(model, "penalty"):
        with ExitStack() as watched:  # the defense's own may add the backbone's itself
            for backbone, penalty in list(uncounted.items()):
                call = lambda backbone=backbone, penalty=penalty: uncounted.pop(backbone, penalty)()  # noqa: E731
                watched.enter_context(Overridden(backbone, penalty=call))
            total = model.penalty()
    return sum((penalty() for penalty in uncounted.values()), total)
