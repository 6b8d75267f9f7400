"""From what a reader found in a user's source to the graph, the same way for files and objects."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from lit_guard.data.assemble import (
    as_graph,
    clean_parts,
    keep_component,
    largest_component_of,
    require_feature_rows,
)
from lit_guard.data.checks import check_classes, check_edges, check_label_sets, check_numeric_labels
from lit_guard.data.encoding.drift import find_degree_drift
from lit_guard.data.encoding.features import FORMAT, featurise
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.io.locate import Source
from lit_guard.data.io.overlay import apply_overlay
from lit_guard.data.io.split_nodes import with_split_file
from lit_guard.data.kinds import LINKS
from lit_guard.data.options import Options
from lit_guard.data.parts import EdgeRows, GraphParts
from lit_guard.data.read_log import ReadLog
from lit_guard.data.scenario import Flips
from lit_guard.data.splits import USUAL_SHARES, choose_split, split_digest
from lit_guard.data.structure import DERIVED_WIDTH, is_identity, with_derived_features, with_features_by_row
from lit_guard.data.structured_options import count_folds, digest_of_set, require_fitting_options
from lit_guard.data.time_split import Past, split_by_time
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Loaded:
    """A user's graph, with what there is to say about it.

    Attributes:
        encoding: How its features were made, as plain JSON values.
        flips: The known flips and targets, if the source has any.
        poisoned: The graph with those flips.
        by_row: Whether the features are derived as for a checkpoint with no encoding.
        past: Under a split by time, what of the graph is trained on.
        folds: For a set of graphs, the number of folds; 0 if it has one split.
        has_own_split: Whether the source or a file gave the split, so that it was not drawn.
        held_out: The pairs that the source holds out for link prediction.
        unused_split: Whether `graph` has the source's split, and the checkpoint's folds go before it.
    """

    graph: Graph
    encoding: dict[str, Any]
    log: ReadLog
    flips: Flips
    poisoned: Graph | None
    rows: EdgeRows | None
    by_row: bool
    past: Past | None
    has_own_split: bool
    held_out: np.ndarray | None
    folds: int = 0
    unused_split: bool = False

    @property
    def tasks(self) -> list[str]:
        return [f"fold {number}" for number in range(1, self.folds + 1)] or [""]

    def graph_of(self, task: str, seed: int) -> Graph:
        if self.folds and isinstance(self.graph, GraphSet):
            return self.graph.with_fold(self.tasks.index(task), self.folds, seed)
        return self.graph

    def edge_rows(self) -> "tuple[DataFrame, np.ndarray] | None":
        return None if self.rows is None else (self.rows.frame(), self.rows.ends)


def load(source: Source, options: Options, seed: int) -> Loaded:
    parts, overlay = source.parts, source.overlay
    require_feature_rows(parts)
    parts.drop_classes(options.words("no_label"))
    for name in options.unused(parts.tables.options):
        parts.log.problems.append(
            f"data.{name} is given, but {parts.source} has no table for it. Leave it out."
        )
    require_fitting_options(source, options)
    if options.needs_labels and parts.held_out is not None and (parts.labels < 0).all():
        raise LitGuardError(f"{parts.source}: has held-out pairs and no labels. Give --model=LinkPredictor.")
    encoding = (parts.structure and parts.structure.encoding) or featurise(parts, options)
    parts.log.raise_problems()
    trained_directed = (options.stored or {}).get("directed") if parts.directed is None else None
    directed = trained_directed if options.directed is None else options.directed
    directed = False if "schema" in encoding else directed  # each relation has its own direction
    past = _split_by_time(parts, options, directed)
    given, parts = parts, clean_parts(parts, directed)
    check_edges(given, parts, options)
    if options.needs_labels and parts.label_sets is None:
        check_numeric_labels(parts)
    restricts = options.largest_component or (overlay is not None and overlay.of_component)
    split_file = source.split_file if options.split is None else Path(options.split).expanduser()
    parts = _with_split(parts, split_file, options, restricts) if past is None else parts
    is_given = past is None and bool(parts.splits)
    kept = largest_component_of(parts) if restricts else None
    parts = parts if kept is None else keep_component(parts, kept)
    graph = as_graph(parts, seed, options.needs_labels, options.shares or USUAL_SHARES, split_file)
    graph = parts.structure.finish(graph) if parts.structure else _with_features(graph, parts, options)
    folds = 0
    if isinstance(graph, GraphSet):
        # The folds of another set than the checkpoint's say nothing of what it was trained on.
        is_trained_on = (options.stored or {}).get("graphs") == (digest := digest_of_set(graph))
        folds = (options.stored or {}).get("folds", 0) * is_trained_on
        folds = folds or (0 if is_given or options.shares else count_folds(graph, options, parts.log))
        is_given |= is_trained_on
        encoding = {"graphs": digest, "folds": folds} | encoding if options.stored is None else encoding
    is_for_links = options.read_for == LINKS or (parts.held_out is not None and (graph.y < 0).all())
    if is_for_links:
        parts.log.remarks[:] = [its for its in parts.log.remarks if not its.endswith("without a label")]
    elif parts.label_sets is None:
        check_classes(graph, options, parts.log)
    else:
        check_label_sets(graph.class_names, parts.log)
    if parts.held_out is not None and not is_for_links:
        parts.log.warnings.append(
            f"The held-out pairs are not used. They are for {LINKS}, with --model=LinkPredictor."
        )
    targets = () if parts.targets is None else tuple(dict.fromkeys(parts.targets.tolist()))
    if options.needs_labels and (bare := [node for node in targets if (graph.y[node] < 0).all()]):
        raise LitGuardError(
            f"{split_file}: the attacked node {graph.node_id(bare[0])} has no label. Remove it."
        )
    flips, poisoned, rows = Flips(targets=targets), None, parts.tables.edge_rows
    if overlay is not None:
        poisoned, pairs = apply_overlay(graph, overlay, kept)
        removed = int(graph.has_edges(pairs).sum())
        parts.log.remarks.append(
            f"{overlay.name} laid over it, with {poisoned.num_edges:,} edges: "
            f"{pairs.size(1) - removed:,} added and {removed:,} removed"
        )
        flips, rows = Flips(pairs, targets), None
    if options.unencoded:
        encoding = {"format": FORMAT, "unencoded": True}
    elif options.stored is None:
        encoding = encoding | {"directed": graph.directed, "mean_degree": _mean_degree(graph)}
        encoding |= {"split": split_digest(graph)} if options.needs_labels else {}
    else:
        parts.log.warnings += find_degree_drift(options.stored.get("mean_degree"), _mean_degree(graph))
    by_row = options.unencoded and parts.features is None
    return Loaded(
        graph,
        encoding,
        parts.log,
        flips,
        poisoned,
        rows,
        by_row,
        past and past.among(kept),
        is_given,
        parts.held_out,
        folds,
        bool(folds and parts.splits),
    )


def _mean_degree(graph: Graph) -> float:
    return graph.edge_index.size(1) / max(1, graph.num_nodes)


def _split_by_time(parts: GraphParts, options: Options, directed: bool | None) -> Past | None:
    """A graph to classify needs no split, so it may lack the times or the labels for one."""
    if parts.origin.time is None:
        return None
    try:
        return split_by_time(parts, options, directed)
    except LitGuardError:
        if options.needs_labels:
            raise
        return None


def _with_split(parts: GraphParts, file: Path | None, options: Options, restricts: bool) -> GraphParts:
    own = parts.splits
    draws = bool(options.shares or (options.folds and not options.predicting))
    if own and (file is not None or draws):
        parts.log.remarks.append("its own split not used")
    try:
        if file is not None:
            parts = with_split_file(parts, file, options.split_index, restricts)
            targets = "" if parts.targets is None else f", and {len(parts.targets):,} attacked nodes"
            parts.log.notes.append(f"{file.name}: the split{targets}")
            return parts
        if draws or not (own or options.split_index is not None):
            return replace(parts, splits=[])
        return replace(
            parts, splits=[choose_split(parts.source, own, options.split_index, parts.log.remarks)]
        )
    except LitGuardError:
        if not options.predicting:
            raise
    parts.log.remarks.append("the split named does not fit this graph, and is not used")
    return parts


def _with_features(graph: Graph, parts: GraphParts, options: Options) -> Graph:
    if parts.features is None:
        parts.log.remarks.append("no features given, so these are derived from the edges")
        return with_features_by_row(graph) if options.unencoded else with_derived_features(graph)
    if options.unencoded:
        return graph
    if is_identity(parts.features):
        parts.log.remarks.append(
            "the features only tell the nodes apart, so they are no evidence about edges"
        )
        return replace(graph, derived_features=True)
    # A file that was written before derived features were marked.
    unmarked = parts.origin.is_ours and graph.x.size(1) == DERIVED_WIDTH and not parts.origin.derived
    return replace(
        graph,
        derived_features=parts.origin.derived
        or (unmarked and torch.allclose(graph.x, with_features_by_row(graph).x, atol=1e-4)),
    )
