"""GNN-Jaccard: drop the edges whose ends have little in common (Wu et al., IJCAI 2019)."""

from typing import Literal

from torch import Tensor

from lit_guard._utils.console import say
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import EVERY_KIND, NODES
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.defenses.base import Defense, Trust
from lit_guard.defenses.similarity_rows import cosine_rows, jaccard_rows, trust_incomparable
from lit_guard.defenses.validating import best_setting, require_fixed
from lit_guard.errors import LitGuardError, require_range
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.similarity import cosine, jaccard

#: What `auto` tries, for the Jaccard index and for the cosine.
_THRESHOLDS = {True: (0.01, 0.02, 0.03, 0.05, 0.1), False: (0.01, 0.1, 0.3, 0.5)}


def _is_binary(x: Tensor) -> bool:
    return bool(((x == 0) | (x == 1)).all())


def feature_similarity(x: Tensor, pairs: Tensor) -> Tensor:
    """For any pairs [2, P]: the Jaccard index if every feature is 0 or 1, and otherwise the cosine."""
    measure = jaccard if _is_binary(x) else cosine
    keys, position = (pairs[0] * x.size(0) + pairs[1]).unique(return_inverse=True)
    return measure(x, Edges(keys // x.size(0), keys % x.size(0), None, x.size(0)))[position]


class Jaccard(Defense):
    """Drops the edges between unlike nodes before training (Wu et al., 2019).

    Args:
        threshold: An edge goes if its similarity is under this: the Jaccard index of 0/1 features,
            or the cosine of any others. auto takes the best of 0.01, 0.02, 0.03, 0.05 and 0.1 (cosine: 0.01, 0.1,
            0.3, 0.5) by a small GCN's validation accuracy. Adaptive attacks need a number.

    Example:
        >>> from datamodules import Synthetic
        >>> pruned = Jaccard(threshold=0.05).prepare(Synthetic(nodes=200).known_graph)
    """

    serves = EVERY_KIND

    def __init__(self, threshold: float | Literal["auto"] = 0.01) -> None:
        if threshold != "auto":
            require_range("model.defense.threshold", threshold, -1, 1)
        self.threshold = threshold

    def trusts(self, x: Tensor, pairs: Tensor) -> Tensor:
        """Which of the pairs [2, P] would be kept if they were edges."""
        return feature_similarity(x, pairs) >= require_fixed("threshold", self.threshold)

    def prepare(self, graph: Graph) -> Graph:
        if graph.derived_features:
            say("Jaccard keeps every edge, since the graph has no features of its own to compare.")
            return graph
        similarity, threshold = feature_similarity(graph.x, graph.edge_index), self.threshold

        if isinstance(graph, TypedGraph):
            similarity = similarity.where(graph.are_comparable(graph.edge_index), 1)

        def prune(at: float) -> Graph:
            return graph.with_edges(similarity >= at)

        if isinstance(threshold, str):
            if graph.kind != NODES or graph.has_node_types:
                raise LitGuardError(
                    "model.defense.threshold: auto does not serve this kind of graph. Give a number."
                )
            threshold = best_setting("threshold", _THRESHOLDS[_is_binary(graph.x)], graph, prune)
        return prune(threshold)

    def trust(self, graph: Graph) -> Trust | None:
        if graph.derived_features:
            return None
        threshold = require_fixed("threshold", self.threshold)
        similarity = (jaccard_rows if _is_binary(graph.x) else cosine_rows)(graph.x)
        return trust_incomparable(graph, lambda rows: similarity(rows) >= threshold)
