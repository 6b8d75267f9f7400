"""The paper's heterophily graph: houses hung from a cycle, with each node's role as its class."""

from dataclasses import replace
from typing import Any

import numpy as np

from lit_guard.data.assemble import assemble
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.graph import Graph
from lit_guard.data.graphlets import graphlet_vectors
from lit_guard.data.parts import GraphParts
from lit_guard.errors import require_range

ROLES = ("hook", "beside hook", "between hooks", "roof", "eave", "floor")
#: One stretch of the graph: five nodes of the cycle, then a house. Node 10 starts the next stretch.
STRETCH_ROLES = (0, 1, 2, 2, 1, 3, 4, 4, 5, 5)
_CYCLE_EDGES = ((0, 1), (1, 2), (2, 3), (3, 4), (4, 10))
_HOUSE_EDGES = ((5, 6), (5, 7), (6, 7), (6, 8), (7, 9), (8, 9))
STRETCH_EDGES = (*_CYCLE_EDGES, (0, 5), *_HOUSE_EDGES)


class Houses(GraphDataModule):
    """A cycle with a five-node house hung by its roof from every fifth node (after Donnat et al. 2018).

    The features are the z-scored log orbit counts of the graph as served, so an attack changes them too.

    The default has 1,600 edges, which are the paper's 3,200 if that counted both directions.

    Args:
        houses: The number of houses. Each brings 10 nodes and 12 edges.
        random_edges: The number of edges added between random nodes.
        recount: Count the orbits again after an attack. If off, the features describe the clean graph,
            which no real defender has.

    Example:
        >>> from datamodules import Houses
        >>> Houses(houses=5, random_edges=0).clean().class_names
    """

    def __init__(
        self, houses: int = 100, random_edges: int = 400, recount: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_range("data.houses", houses, 3, 100_000)
        require_range("data.random_edges", random_edges, 0, 100 * houses)
        self.houses = houses
        self.random_edges = random_edges
        self.recount = recount
        self._marks_derived, self.counts_clean_edges = True, not self.recount

    def load(self, task: str) -> Graph:
        size = len(STRETCH_ROLES) * self.houses
        built = (np.arange(0, size, len(STRETCH_ROLES))[:, None, None] + np.array(STRETCH_EDGES)) % size
        pairs = {(min(pair), max(pair)) for pair in built.reshape(-1, 2).tolist()}
        wanted = len(pairs) + self.random_edges
        rng = np.random.default_rng(self.seed)
        while len(pairs) < wanted:
            drawn = rng.integers(size, size=(wanted - len(pairs), 2)).tolist()
            pairs |= {(min(pair), max(pair)) for pair in drawn if pair[0] != pair[1]}
        parts = GraphParts("Houses", np.array(sorted(pairs)).T, np.tile(STRETCH_ROLES, self.houses), ROLES)
        graph = assemble(parts, self.seed)
        return replace(
            graph, x=graphlet_vectors(graph), derived_features=self.recount and self._marks_derived
        )

    def fitted_encoding(self) -> dict[str, Any]:
        return super().fitted_encoding() | ({} if self._marks_derived else {"unencoded": True})

    def use_encoding(self, stored: dict[str, Any] | None) -> None:
        # The defense of a checkpoint with no encoding took these features for the nodes' own.
        self._marks_derived = stored is not None and "unencoded" not in stored
        self._forget()

    def after_attack(self, graph: Graph) -> Graph:
        return replace(graph, x=graphlet_vectors(graph)) if self.recount else graph
