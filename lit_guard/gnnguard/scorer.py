"""Decides what each estimate compares, and which earlier estimate it remembers."""

import warnings
from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lit_guard.errors import LitGuardError
from lit_guard.gnnguard.estimator import CoefficientEstimator, Estimate
from lit_guard.gnnguard.inputs import LABELS, MAX_HISTORY, Rows
from lit_guard.gnnguard.lineage import LEARNED, Lineage, Trace
from lit_guard.gnnguard.relations import Ends, Name, Relation, by_node, in_one_set, node_count
from lit_guard.gnnguard.settings import Comparison, Measure
from lit_guard.sparse.calls import LayerCall
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.interception import Pass

# How many of the latest sets of edges are searched for one that holds a new set.
_SEARCHED = 8
_LABELS = (
    "{layer} spreads labels, which the guard must not read, so it keeps every edge. "
    "Pass the node features, as guard(model, similarity=x)."
)
_LEARNED = (
    "The guard is judging edges by learned embeddings, which start at random, so it will prune real edges. "
    "Pass fixed vectors that describe the nodes, as guard(model, similarity=vectors)."
)


@dataclass
class End:
    """The sources or targets of a relation: the layer's input `h`, the nodes' `rows`, and any fixed `vectors`."""

    h: Tensor | None
    trace: Trace
    rows: Rows | None
    vectors: Tensor | None
    count: int | None


class _HistoryEntry(NamedTuple):
    name: Name | None
    depth: int
    estimate: Estimate


class EdgeScorer:
    """The guard's memory in one pass. A set of edges is first scored by the model's own input.

    After that each layer scores it by its own input, and remembers the estimate before it. "Before" is by
    the number of layers that its input has passed, so branches side by side don't remember one another.
    """

    def __init__(self, estimator: CoefficientEstimator, state: Pass, lineage: Lineage) -> None:
        self._estimator, self._state, self._lineage = estimator, state, lineage
        self._unplaced: deque[_HistoryEntry] = deque(maxlen=MAX_HISTORY)

    def end(self, call: LayerCall, h: Tensor | None, kind: object, vectors: Tensor | None = None) -> End:
        lineage = self._lineage
        if h is None:
            count = None if vectors is None else len(vectors)
            rows = lineage.input_with(count, kind)
            return End(None, Trace(), rows, vectors, rows.count if rows else count)
        trace, count = lineage.trace(h), node_count(call, h)
        rows = trace.rows if trace.rows and trace.rows.count == count else None
        masks_labels = call.feature_name in LABELS and call.arguments.get("mask") is not None
        if masks_labels and not trace.flags & LEARNED:
            rows = lineage.input_with(count, kind, but=rows)
        elif rows is None:
            rows = lineage.input_with(count, kind)
        return End(h, trace, rows, vectors, count)

    def __call__(
        self, call: LayerCall, relation: Relation, ends: Ends, keep: bool = True
    ) -> tuple[Estimate, End]:
        """Return the estimate and the targets. Without `keep`, reuse the latest estimate of these edges."""
        estimator, name = self._estimator, relation.name
        measure, vectors = estimator.comparisons.of(estimator, call.name, name, self._state.node_vectors)
        target = self.end(call, ends.target, name and name[-1], vectors[1])
        same = ends.source is ends.target and not (name and name[0] != name[-1])
        source = target if same else self.end(call, ends.source, name and name[0], vectors[0])
        sides = [source] if in_one_set(relation, ends) else [source, target]
        counts = [_count(call, relation, end, place) for place, end in enumerate(sides)]
        edges = self._state.merge_edges(call, tuple(relation.lists.values()), relation.weight, *counts)

        fewer_targets = len(sides) < 2 and target.count not in (None, counts[0])
        if fewer_targets and bool((edges.row >= (target.count or 0)).any()):
            raise call.refusal(
                f"its edges lead to more than the {target.count} targets that it has features for."
            )

        nodes, rows = sides[-1], sides[-1].rows
        if rows and rows.picks and any(its.estimate.edges is edges for its in rows.root.estimates):
            # The same graph with its features shuffled, as contrastive learning has it.
            nodes.rows = rows.root if rows.count == rows.root.count else rows
        memory = nodes.rows.estimates if nodes.rows else self._unplaced
        depth = max(source.trace.depth, target.trace.depth)
        previous = _find_previous(memory, name, depth, edges)
        if previous is not None and not keep:
            return previous, target
        comparison = _choose_comparison(call, relation, measure, sides, previous is None)
        if comparison is None:
            warnings.warn(_LABELS.format(layer=type(call.layer).__name__), stacklevel=1)
        estimate = estimator(comparison, edges, previous)
        if keep:
            memory.append(_HistoryEntry(name, depth, estimate))
        return estimate, target


def _find_previous(memory: Any, name: Name | None, depth: int, edges: Edges) -> Estimate | None:
    """Find the latest earlier estimate of these edges, or else of their smallest superset."""
    others: dict[Edges, Estimate] = {}
    for its in sorted(memory, key=lambda its: its.depth)[::-1]:
        if its.depth < depth and its.name == name:
            if its.estimate.edges is edges:
                return its.estimate
            others.setdefault(its.estimate.edges, its.estimate)
    for known in sorted(list(others)[:_SEARCHED], key=lambda its: its.col.numel()):
        if known.contains(edges):
            return others[known]
    return None


def _count(call: LayerCall, relation: Relation, end: End, place: int) -> int:
    size = call.arguments.get("size")
    if end.h is None and size is not None and size[place] is not None:
        if end.rows is not None and end.rows.count != size[place]:
            end.rows = None
        return size[place]
    if end.count is None:
        raise _incomparable_error(call, relation, "an end of its edges has no features")
    return end.count


def _choose_comparison(
    call: LayerCall, relation: Relation, measure: Measure, sides: list[End], first: bool
) -> Comparison | None:
    """Choose what to compare. Return None if there are only labels."""
    holds_labels = call.feature_name in LABELS
    # Two node types' hidden features come from different weights, and have no reason to be alike.
    by_input = first or holds_labels or len(sides) > 1
    tables = []
    for end in sides:
        own = end.h if end.h is not None and end.h.is_floating_point() and not holds_labels else None
        if end.vectors is not None:
            tables.append(_vectors_of(end, end.vectors))
        elif end.rows is not None and (by_input or own is None):
            source = end.rows.source
            if source.layout is torch.strided and source.numel() and not source.untyped_storage().size():
                raise call.refusal("a reversible block has freed the model's input. Give that block a clone.")
            tables.append(end.rows.of(source if source.dim() == 2 else source.flatten(1)))
        elif own is not None:
            tables.append(by_node(call, own))
        elif measure is not None:
            if holds_labels:
                return None
            raise _incomparable_error(call, relation, "an end of its edges has no features")
    if isinstance(measure, str):
        if tables[0].size(1) != tables[-1].size(1):
            widths = f"{tables[0].size(1)} and {tables[-1].size(1)}"
            raise _incomparable_error(call, relation, f"the two ends of its edges have {widths} features")
        if first and any(map(_is_learned, sides)):
            warnings.warn(_LEARNED, stacklevel=1)
    return Comparison(measure, tuple(tables))


def _vectors_of(end: End, vectors: Tensor) -> Tensor:
    if vectors.dim() == 2:
        if end.rows is not None and len(vectors) == end.rows.root.count:
            return end.rows.of(vectors)
        if end.count in (None, len(vectors)):
            return vectors
    raise LitGuardError(
        f"similarity: the node vectors have shape {list(vectors.shape)}, but the graph has {end.count} nodes. "
        "Give one row a node; for a sampled subgraph, call the model with node_vectors=vectors[n_id]."
    )


def _is_learned(end: End) -> bool:
    if end.vectors is not None:
        return False
    if end.rows is None:
        return not end.trace.depth and bool(end.trace.flags & LEARNED)
    source = end.rows.source
    if not source.requires_grad:
        return False
    return isinstance(source, nn.Parameter) or type(source.grad_fn).__name__.startswith("Embedding")


def _incomparable_error(call: LayerCall, relation: Relation, cause: str) -> LitGuardError:
    key = repr(relation.name or call.name)
    similarity = (
        f"{{{key}: (source_vectors, target_vectors)}}" if relation.name else "vectors, or a pair of them"
    )
    return call.refusal(
        f"{f'in the relation {key}, ' if relation.name else ''}{cause}, so they cannot be compared. "
        f"Give guard() similarity={similarity}, or unguarded=[{key}] to leave these edges as they are."
    )
