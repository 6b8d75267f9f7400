"""A poisoned graph together with the truth about it, which only metrics, callbacks and reports may see."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lit_guard.data.graph import Graph


@dataclass(frozen=True, eq=False)
class Flips:
    """What an attack did.

    Args:
        pairs: The node pairs whose edge was added or removed, [2, F], in the order chosen.
            An undirected pair stands once.
        targets: The nodes that it aimed at, if any.
        notes: JSON values for the result, such as the flips taken a step or a budget left unspent.
        cells: The node and the column of each feature that it set, [2, K].
        values: What it set them to, [K].
        injected: How many nodes it added. They are numbered after the others, and their features start at 0.
        labels: The training nodes that it gave another label, and those labels, [2, L].

    Example:
        >>> import torch
        >>> flips = Flips(torch.tensor([[0, 0], [1, 2]]), notes={"unspent": 0})  # 0-1 and 0-2
    """

    pairs: Tensor = field(default_factory=lambda: torch.empty(2, 0, dtype=torch.long))
    targets: tuple[int, ...] = ()
    notes: dict[str, Any] = field(default_factory=dict)
    cells: Tensor = field(default_factory=lambda: torch.empty(2, 0, dtype=torch.long))
    values: Tensor = field(default_factory=lambda: torch.empty(0))
    injected: int = 0
    labels: Tensor | None = None

    @property
    def beyond_edges(self) -> bool:
        """Whether it changed features or labels, or added nodes."""
        return bool(self.injected or self.values.numel() or self.labels is not None)

    @property
    def changes_graph(self) -> bool:
        return self.beyond_edges or self.pairs.numel() > 0

    def applied_to(self, graph: Graph) -> Graph:
        if self.injected:
            graph = graph.grown(self.injected)
        if self.values.numel():
            graph = replace(graph, x=graph.x.index_put(tuple(self.cells), self.values.to(graph.x)))
        if self.labels is not None:
            graph = replace(graph, y=graph.y.index_put((self.labels[0],), self.labels[1]))
        return graph.flipped(self.pairs) if self.pairs.numel() else graph


@dataclass(frozen=True, eq=False)
class Scenario:
    """The attacked graph, the clean graph that it was made from, and the flips between them."""

    graph: Graph
    clean: Graph
    flips: Flips

    def forged(self, pairs: Tensor) -> Tensor:
        """Which of the pairs [2, P] are edges that the attack added."""
        keys = self.graph.pair_keys  # for both graphs, since one may have more nodes
        return self.graph.has_edges(pairs) & ~torch.isin(keys(pairs), keys(self.clean.edge_index))

    @property
    def injected(self) -> Tensor:
        """Which nodes [N] the attack added."""
        return torch.arange(self.graph.num_nodes) >= self.clean.num_nodes

    @property
    def changed_cells(self) -> Tensor:
        """The node and the column [2, K] of each feature that the attack changed on a real node."""
        return self.flips.cells[:, self.flips.cells[0] < self.clean.num_nodes]
