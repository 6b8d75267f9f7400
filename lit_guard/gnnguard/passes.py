"""One pass of a guarded model: each layer's edges are scored, and the layer runs with the result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lit_guard.gnnguard.coverage import Unguarded
from lit_guard.gnnguard.estimator import CoefficientEstimator, Estimate
from lit_guard.gnnguard.general import RelationOmegas, run_on_trusted
from lit_guard.gnnguard.lineage import Lineage
from lit_guard.gnnguard.relations import Relation, relations_of
from lit_guard.gnnguard.scorer import EdgeScorer, End
from lit_guard.sparse.calls import LayerCall, Overridden, own
from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.interception import Pass
from lit_guard.sparse.replay import Plan, builds_no_graph, tensors_in


class LayerRecord(NamedTuple):
    """One layer's coefficients after a pass, detached. `edge_index` has the sources first."""

    layer: str
    edge_index: Tensor
    omega: Coefficients
    edges: Edges
    similarity: Tensor | None

    @classmethod
    def of(cls, layer: str, edge_index: Tensor, estimate: Estimate) -> "LayerRecord":
        omega = estimate.omega
        if omega.neighbour.requires_grad:
            omega = Coefficients(omega.edges, omega.neighbour.detach(), omega.own.detach())
        return cls(layer, edge_index, omega, estimate.edges, estimate.similarity)

    def on_given_edges(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return ω_uv for each edge of `edge_index`, ω_uu, and the similarities if there are any."""
        similarity, own = self.similarity, self.omega.own
        if similarity is not None:
            similarity = Coefficients(self.edges, similarity, torch.ones_like(own)).of_list(self.edge_index)
        return self.omega.of_list(self.edge_index), own[: self.edges.offset or None], similarity


class GuardPass:
    """The guard's part of a pass."""

    def __init__(
        self, estimator: CoefficientEstimator, unguarded: Unguarded, state: Pass, lineage: Lineage
    ) -> None:
        self.state, self.lineage, self._unguarded = state, lineage, unguarded
        self._scorer = EdgeScorer(estimator, state, lineage)
        self.records: dict[object, LayerRecord] = {}
        #: For each layer that is running, its targets by node type.
        self._targets: dict[int, dict[object, End]] = {}

    def plan(self, call: LayerCall, run: Callable[[LayerCall, RelationOmegas], Any]) -> Plan:
        """Score the call's edges. The plan holds none of its features, which a checkpoint wants freed."""
        targets = self._targets[call.number] = {}
        if self._unguarded.has_module(call.name):
            first = next(tensors_in(call.arguments.get(call.feature_name)), None)
            targets[None] = self._scorer.end(call, first if isinstance(first, Tensor) else None, None)
            return LayerCall.run
        scored: list[tuple[Relation, Estimate | None]] = []
        for relation, ends in relations_of(call, self.state, self.lineage.relations):
            kind = relation.name and relation.name[-1]
            if self._unguarded.has_relation(relation.name):
                estimate, targets[kind] = None, self._scorer.end(call, ends.target, kind)
            else:
                estimate, targets[kind] = self._scorer(call, relation, ends)
                self._keep(call, relation, estimate, targets[kind])
            scored.append((relation, estimate))
        if all(estimate is None for _, estimate in scored):
            return _run_unguarded
        if self.state.with_grad and builds_no_graph():
            return _plan_recomputation(call, run, scored)
        return partial(
            _run_with_omega, run, [(relation, its.omega if its else None) for relation, its in scored]
        )

    def plan_rewiring(self, call: LayerCall) -> Plan:
        if self._unguarded.has_module(call.name):
            return LayerCall.run
        ((relation, ends),) = relations_of(call, self.state, self.lineage.relations)
        if self._unguarded.has_relation(relation.name):
            return LayerCall.run
        estimate, _ = self._scorer(call, relation, ends, keep=False)
        omega = estimate.omega
        if not self.lineage.trace(ends.source).depth:  # type: ignore[arg-type]
            # Its layers are yet to score these edges, and must find all that pass the floor.
            omega = replace(omega, neighbour=torch.ones_like(omega.neighbour))
        trusted = omega.of_list(next(iter(relation.lists.values()))) > 0
        return lambda again: run_on_trusted(
            _use_edge_lists(again, relation), relation, trusted, omega.edges.num_nodes
        )

    def note_output(self, call: LayerCall, out: Any) -> None:
        targets = self._targets.pop(call.number)
        depth = max((self.lineage.trace(its).depth for its in tensors_in(call.arguments)), default=0) + 1
        nodes = out[0] if isinstance(out, tuple) and out else out
        for tensor in tensors_in(out):
            self.lineage.note_output(tensor, None, depth)
        for kind, tensor in (
            nodes.items() if isinstance(nodes, Mapping) else [(next(iter(targets), None), nodes)]
        ):
            if isinstance(tensor, Tensor) and kind in targets:
                self.lineage.note_output(tensor, targets[kind].rows, depth)

    def _keep(self, call: LayerCall, relation: Relation, estimate: Estimate, target: End) -> None:
        lists, name = list(relation.lists.values()), call.name
        given = call.source_first(lists[0] if len(lists) == 1 else torch.cat(lists, dim=1))
        if relation.in_dict is not None:
            name = f"{name}.{'__'.join(relation.name or ())}".lstrip(".")
        # Of a layer's calls on subgraphs only the latest stays, as there may be thousands.
        graph = None if target.rows is None or target.rows.picks else (id(target.rows), estimate.edges)
        self.records[name, relation.name, target.trace.depth, graph] = LayerRecord.of(name, given, estimate)


def _run_unguarded(call: LayerCall) -> Any:
    with Overridden(call.layer, propagate=own(call.layer.propagate)):
        return call.run()


def _use_edge_lists(call: LayerCall, relation: Relation) -> LayerCall:
    """Replace the call's sparse matrices by lists of edges."""
    if relation.in_dict is None:
        call.arguments = call.arguments | relation.lists | relation.values
    return call


def _run_with_omega(
    run: Callable[[LayerCall, RelationOmegas], Any], scored: RelationOmegas, call: LayerCall
) -> Any:
    return run(_use_edge_lists(call, scored[0][0]), scored)


def _plan_recomputation(
    call: LayerCall,
    run: Callable[[LayerCall, RelationOmegas], Any],
    scored: list[tuple[Relation, Estimate | None]],
) -> Plan:
    """Plan a layer whose autograd graph is built and differentiated only inside the backward pass.

    That inner pass would free the graph of ω, which other layers share, and a reversible block asks for no
    gradients but its own weights'. So the layer gets a detached ω, whose gradient is sent on to W and β from here.
    """
    estimates = [its for _, its in scored if its is not None]
    weights = [its.edges.weight for one in estimates for its in one.chain()]
    if any(weight is not None and weight.requires_grad for weight in weights):
        raise call.refusal(
            "it runs in a reentrant checkpoint or a reversible block, with edge weights that need a gradient. "
            "Use checkpoint(..., use_reentrant=False)."
        )

    def plan(again: LayerCall) -> Any:
        leaves = {
            its: replace(its.omega, neighbour=_leaf(its.omega.neighbour), own=_leaf(its.omega.own))
            for its in estimates
        }
        out = _run_with_omega(
            run, [(relation, leaves[its] if its else None) for relation, its in scored], again
        )
        if not torch.is_grad_enabled():
            return out

        def send_on(inner: Tensor, gradient: Tensor) -> None:
            inputs = [tensor for its in leaves.values() for tensor in (its.neighbour, its.own)]
            gradients = torch.autograd.grad(inner, inputs, gradient, retain_graph=True, allow_unused=True)
            with torch.enable_grad():
                fresh = [
                    tensor for its in map(Estimate.recompute, leaves) for tensor in (its.neighbour, its.own)
                ]
            used = [i for i, its in enumerate(fresh) if its.requires_grad and gradients[i] is not None]
            if used:
                torch.autograd.backward([fresh[i] for i in used], [gradients[i] for i in used])

        def attach_hook(inner: Tensor) -> Tensor:
            if not inner.requires_grad:
                return inner
            outer = inner.clone()
            outer.register_hook(partial(send_on, inner))
            return outer

        return map_tensors(attach_hook, out)

    return plan


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_(torch.is_grad_enabled())


def map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (tuple, list):
        return type(value)(map_tensors(change, inner) for inner in value)
    return {key: map_tensors(change, inner) for key, inner in value.items()} if type(value) is dict else value
