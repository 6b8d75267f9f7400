"""A short cut for PyG's stock models, and so for the shipped backbones: on a small graph it saves a tenth.

Their first layer gets the model's input and all get the same edges, so there is nothing to follow or look up.
"""

from typing import Any

from torch import Tensor
from torch_geometric.nn.models.basic_gnn import BasicGNN

from lit_guard.gnnguard.estimator import CoefficientEstimator, Estimate
from lit_guard.gnnguard.general import RelationOmegas
from lit_guard.gnnguard.passes import LayerRecord
from lit_guard.gnnguard.relations import Relation
from lit_guard.gnnguard.settings import Comparison
from lit_guard.sparse.calls import LayerCall
from lit_guard.sparse.features import SparseRows
from lit_guard.sparse.formats import is_edge_list
from lit_guard.sparse.interception import Pass
from lit_guard.sparse.kernels import has_kernel


def is_plain_stack(model: Any, state: Pass) -> bool:
    if not isinstance(model, BasicGNN) or getattr(model.forward, "__func__", None) is not BasicGNN.forward:
        return False
    x, edge_index = state.arguments.get("x"), state.arguments.get("edge_index")
    return (
        isinstance(x, Tensor)
        and type(x) in (Tensor, SparseRows)
        and type(edge_index) is Tensor
        and x.dim() == 2
        and x.is_floating_point()
        and not x.requires_grad
        and is_edge_list(edge_index)
        and state.node_vectors is None
        and state.arguments.get("num_sampled_nodes_per_hop") is None
        and all(map(has_kernel, model.convs))
    )


class StackPass:
    """One pass of such a model, with one measure and no fixed vectors."""

    def __init__(self, estimator: CoefficientEstimator, state: Pass) -> None:
        self._estimator, self._state = estimator, state
        self._previous: Estimate | None = None
        self.records: dict[object, LayerRecord] = {}

    def score(self, call: LayerCall) -> RelationOmegas:
        estimator, x, edge_index = self._estimator, call.features(), call.arguments["edge_index"]
        weight = self._state.weight_of(call, edge_index)
        edges = self._state.merge_edges(call, (edge_index,), weight, x.size(0))
        comparison = Comparison(estimator.comparisons.measure, (x,))
        self._previous = estimate = estimator(comparison, edges, self._previous)
        self.records[call.number] = LayerRecord.of(call.name, call.source_first(edge_index), estimate)
        return [(Relation(None, {"edge_index": edge_index}, weight, None, {}), estimate.omega)]
