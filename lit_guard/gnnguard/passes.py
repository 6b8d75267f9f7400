"""One pass of a guarded model: each layer's edges are judged, and the layer runs with the result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lit_guard.gnnguard.coverage import Unguarded
from lit_guard.gnnguard.estimator import CoefficientEstimator, Judgement
from lit_guard.gnnguard.general import Judged, run_on_trusted
from lit_guard.gnnguard.judge import End, Judge
from lit_guard.gnnguard.lineage import Lineage
from lit_guard.gnnguard.relations import Relation, relations_of
from lit_guard.sparse.calls import LayerCall, Overridden, own
from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.interception import Pass
from lit_guard.sparse.replay import Plan, builds_no_graph, tensors_in


class Weighed(NamedTuple):
    """What a pass leaves of one judgement, without its autograd graph. `edge_index` has the sources first."""

    layer: str
    edge_index: Tensor
    omega: Coefficients
    edges: Edges
    similarity: Tensor | None

    @classmethod
    def of(cls, layer: str, edge_index: Tensor, judgement: Judgement) -> "Weighed":
        omega = judgement.omega
        if omega.neighbour.requires_grad:
            omega = Coefficients(omega.edges, omega.neighbour.detach(), omega.own.detach())
        return cls(layer, edge_index, omega, judgement.edges, judgement.similarity)

    def similarities(self) -> Tensor | None:
        if self.similarity is None:
            return None
        return Coefficients(self.edges, self.similarity, torch.ones_like(self.omega.own)).of_list(
            self.edge_index
        )


class Guarding:
    """The guard's part of a pass."""

    def __init__(
        self, estimator: CoefficientEstimator, unguarded: Unguarded, state: Pass, lineage: Lineage
    ) -> None:
        self.state, self.lineage, self._unguarded = state, lineage, unguarded
        self._judge = Judge(estimator, state, lineage)
        self.weighed: dict[object, Weighed] = {}
        #: For each layer that is running, its targets by node type.
        self._targets: dict[int, dict[object, End]] = {}

    def plan(self, call: LayerCall, run: Callable[[LayerCall, Judged], Any]) -> Plan:
        """Judge the call's edges. The plan holds none of its features, which a checkpoint wants freed."""
        targets = self._targets[call.number] = {}
        if self._unguarded.has_module(call.name):
            first = next(tensors_in(call.arguments.get(call.feature_name)), None)
            targets[None] = self._judge.end(call, first if isinstance(first, Tensor) else None, None)
            return LayerCall.run
        judged: list[tuple[Relation, Judgement | None]] = []
        for relation, ends in relations_of(call, self.state, self.lineage.relations):
            kind = relation.name and relation.name[-1]
            if self._unguarded.has_relation(relation.name):
                judgement, targets[kind] = None, self._judge.end(call, ends.target, kind)
            else:
                judgement, targets[kind] = self._judge(call, relation, ends)
                self._keep(call, relation, judgement, targets[kind])
            judged.append((relation, judgement))
        if all(judgement is None for _, judgement in judged):
            return _as_it_is
        if self.state.with_grad and builds_no_graph():
            return _recomputing(call, run, judged)
        return partial(
            _with_omega, run, [(relation, None if its is None else its.omega) for relation, its in judged]
        )

    def plan_rewiring(self, call: LayerCall) -> Plan:
        if self._unguarded.has_module(call.name):
            return LayerCall.run
        ((relation, ends),) = relations_of(call, self.state, self.lineage.relations)
        if self._unguarded.has_relation(relation.name):
            return LayerCall.run
        judgement, _ = self._judge(call, relation, ends, keep=False)
        omega = judgement.omega
        if not self.lineage.trace(ends.source).depth:  # type: ignore[arg-type]
            # Its layers are yet to judge these edges, and must find all that pass the floor.
            omega = replace(omega, neighbour=torch.ones_like(omega.neighbour))
        trusted = omega.of_list(next(iter(relation.lists.values()))) > 0
        return lambda again: run_on_trusted(_plain(again, relation), relation, trusted, omega.edges.num_nodes)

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

    def _keep(self, call: LayerCall, relation: Relation, judgement: Judgement, target: End) -> None:
        lists, name = list(relation.lists.values()), call.name
        given = call.source_first(lists[0] if len(lists) == 1 else torch.cat(lists, dim=1))
        if relation.in_dict is not None:
            name = f"{name}.{'__'.join(relation.name or ())}".lstrip(".")
        # Of a layer's calls on subgraphs only the latest stays, as there may be thousands.
        graph = None if target.rows is None or target.rows.picks else (id(target.rows), judgement.edges)
        self.weighed[name, relation.name, target.trace.depth, graph] = Weighed.of(name, given, judgement)


def _as_it_is(call: LayerCall) -> Any:
    with Overridden(call.layer, propagate=own(call.layer.propagate)):
        return call.run()


def _plain(call: LayerCall, relation: Relation) -> LayerCall:
    """The call with lists of edges in place of sparse matrices."""
    if relation.in_dict is None:
        call.arguments = call.arguments | relation.lists | relation.values
    return call


def _with_omega(run: Callable[[LayerCall, Judged], Any], judged: Judged, call: LayerCall) -> Any:
    return run(_plain(call, judged[0][0]), judged)


def _recomputing(
    call: LayerCall, run: Callable[[LayerCall, Judged], Any], judged: list[tuple[Relation, Judgement | None]]
) -> Plan:
    """For a layer whose graph is built only in the backward pass, and differentiated there by itself.

    That inner pass would free the graph of ω, which other layers share, and a reversible block asks for no
    gradients but its own weights'. So the layer gets a detached ω, whose gradient is sent on to W and β from here.
    """
    judgements = [its for _, its in judged if its is not None]
    if any(
        its.edges.weight is not None and its.edges.weight.requires_grad
        for one in judgements
        for its in one.chain()
    ):
        raise call.refusal(
            "it runs in a reentrant checkpoint or a reversible block, with edge weights that need a gradient. "
            "Use checkpoint(..., use_reentrant=False)."
        )

    def plan(again: LayerCall) -> Any:
        leaves = {
            its: replace(its.omega, neighbour=_leaf(its.omega.neighbour), own=_leaf(its.omega.own))
            for its in judgements
        }
        out = _with_omega(
            run, [(relation, None if its is None else leaves[its]) for relation, its in judged], again
        )
        if not torch.is_grad_enabled():
            return out

        def send_on(inner: Tensor, gradient: Tensor) -> None:
            inputs = [tensor for its in leaves.values() for tensor in (its.neighbour, its.own)]
            gradients = torch.autograd.grad(inner, inputs, gradient, retain_graph=True, allow_unused=True)
            with torch.enable_grad():
                fresh = [
                    tensor for its in map(Judgement.afresh, leaves) for tensor in (its.neighbour, its.own)
                ]
            pairs = [
                its
                for its in zip(fresh, gradients, strict=True)
                if its[0].requires_grad and its[1] is not None
            ]
            if pairs:
                torch.autograd.backward(*map(list, zip(*pairs, strict=True)))  # type: ignore[arg-type]

        def hooked(inner: Tensor) -> Tensor:
            if not inner.requires_grad:
                return inner
            outer = inner.clone()
            outer.register_hook(partial(send_on, inner))
            return outer

        return map_tensors(hooked, out)

    return plan


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_(torch.is_grad_enabled())


def map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (tuple, list):
        return type(value)(map_tensors(change, inner) for inner in value)
    return {key: map_tensors(change, inner) for key, inner in value.items()} if type(value) is dict else value
