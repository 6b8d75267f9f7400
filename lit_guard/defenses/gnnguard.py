"""GNNGuard as a config entry."""

from dataclasses import replace
from typing import Any

from torch import nn

from lit_guard.backbones.typed import Typed
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import EVERY_KIND
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.defenses.base import Defense, Relaxed, Trust
from lit_guard.defenses.similarity_rows import cosine_rows, jaccard_rows, trust_incomparable
from lit_guard.errors import LitGuardError, nearest, require_range
from lit_guard.gnnguard import GuardedModel, guard
from lit_guard.gnnguard.equations import apply_floor
from lit_guard.sparse.similarity import MEASURES

_GRAPHLETS = "graphlets"


class GNNGuard(Defense):
    """Weights and prunes each layer's edges by how alike their ends are (Zhang and Zitnik, 2020).

    Args:
        similarity: cosine or jaccard of each layer's input, graphlets (for heterophily), or null for none.
        floor: Similarities under this count as 0.
        stay_dropped: An edge dropped in one layer is left out of the later ones.
        weighting: Weight the edges by similarity. If off, those that pass the floor count equally.
        pruning: Learn which edges to prune.
        threshold: The paper's P₀.
        memory: Mix each layer's coefficients with those of the layer before.
        bare: Use the paper's equations alone: no floor, no staying dropped and no bias in the pruning.
        orbits: For graphlets: 73, or the 15 of graphlets with up to four nodes, which are quicker to count.
        orbit_file: For graphlets: a table of orbit counts to use instead of counting.

    Features that are the identity, or derived from the edges, say nothing of an edge. On such a graph cosine
    and jaccard have nothing to compare, and the backbone runs undefended, with a warning.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.backbones import GCN
        >>> graph = Synthetic().known_graph
        >>> model = GNNGuard(floor=0.05).wrap(GCN(graph.x.size(1), 16, 2, graph.num_classes), graph)
        >>> logits = model(graph.x, graph.edge_index)
    """

    serves = EVERY_KIND
    path_arguments = ("orbit_file",)

    def __init__(
        self,
        similarity: str | None = "cosine",
        floor: float = 0.1,
        stay_dropped: bool = True,
        weighting: bool = True,
        pruning: bool = True,
        threshold: float = 0.5,
        memory: bool = True,
        bare: bool = False,
        orbits: int = 73,
        orbit_file: str | None = None,
    ) -> None:
        names = [*MEASURES, _GRAPHLETS]
        if similarity is not None and similarity not in names:
            raise LitGuardError(
                f"model.defense.similarity: there is no {similarity!r}. {nearest(similarity, names)}"
            )
        if orbits not in (15, 73):
            raise LitGuardError(f"model.defense.orbits is {orbits}, but must be 15 or 73.")
        require_range("model.defense.floor", floor, 0, 1)
        require_range("model.defense.threshold", threshold, 0.001, 0.999)
        self.similarity, self.floor, self.stay_dropped, self.weighting = (
            similarity,
            floor,
            stay_dropped,
            weighting,
        )
        self.pruning, self.threshold, self.memory, self.bare = pruning, threshold, memory, bare
        self.orbits, self.orbit_file = orbits, orbit_file

    def prepare(self, graph: Graph) -> Graph:
        if self.similarity != _GRAPHLETS:
            return graph
        from lit_guard.data.graphlets import graphlet_vectors

        return replace(graph, node_vectors=graphlet_vectors(graph, self.orbits, self.orbit_file))

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        if not getattr(backbone, "uses_edges", True) or self._is_blind(graph):
            return super().wrap(backbone, graph)
        options: dict[str, Any] = {
            "similarity": "cosine" if self.similarity == _GRAPHLETS else self.similarity
        }
        if isinstance(backbone, Typed):
            options |= backbone.guard_options(options["similarity"])
        return guard(
            backbone,
            **options,
            floor=self.floor,
            stay_dropped=self.stay_dropped,
            weighting=self.weighting,
            pruning=self.pruning,
            threshold=self.threshold,
            memory=self.memory,
            bare=self.bare,
        )

    def warnings(self, model: nn.Module, prepared: Graph) -> list[str]:
        if not self._is_blind(prepared) or not any(
            getattr(its, "uses_edges", True) for its in model.children()
        ):
            return []
        if prepared.has_node_types:
            return [
                "No relation links two nodes of one type that has features, so GNNGuard has nothing to compare, and "
                "the model is undefended. Try --model.defense=AdversarialTraining, or audit the graph."
            ]
        return [
            "The graph has no features to compare, so GNNGuard kept every edge and the model is undefended. "
            "Give the nodes features, or try --model.defense.similarity=graphlets."
        ]

    def _is_blind(self, graph: Graph) -> bool:
        if isinstance(graph, TypedGraph):
            return not any(map(graph.schema.is_comparable, graph.schema.forward_relations))
        return graph.derived_features and self.similarity in MEASURES

    def trust(self, graph: Graph) -> Trust | None:
        """The pairs that pass the first layer's floor."""
        if self.similarity is None or self._is_blind(graph):
            return None
        vectors = self.prepare(graph).node_vectors
        measure = jaccard_rows if self.similarity == "jaccard" else cosine_rows
        similarity = measure(graph.x if vectors is None else vectors)
        return trust_incomparable(
            graph, lambda rows: apply_floor(similarity(rows), 0.0 if self.bare else self.floor).sign()
        )

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        """Without the pruning, which cuts every edge of weight near 0, and so the gradient of every new edge."""
        if isinstance(model, GuardedModel):
            model.estimator.weight = None
        relaxed = super().relaxed(model, graph, prepared)
        # The guard applies its floor itself, and a later layer may revive what the first one dropped.
        return lambda edge_index, edge_weight, trust: relaxed(edge_index, edge_weight, trust.new_ones(()))
