"""A poisoned graph together with the truth about it, which only metrics, callbacks and reports may see."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lit_guard.graph import Graph


@dataclass(frozen=True, eq=False)
class Flips:
    """What an attack did.

    Args:
        pairs: The node pairs whose edge was added or removed, [2, F], in the order chosen.
            An undirected pair stands once.
        targets: The nodes that it aimed at, if any.
        notes: JSON values for the result, such as the flips taken a step or a budget left unspent.

    Example:
        >>> import torch
        >>> flips = Flips(torch.tensor([[0, 0], [1, 2]]), notes={"unspent": 0})  # 0-1 and 0-2
    """

    pairs: Tensor = field(default_factory=lambda: torch.empty(2, 0, dtype=torch.long))
    targets: tuple[int, ...] = ()
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Scenario:
    """The graph to train on, the clean graph that it was made from, and the flips between them."""

    graph: Graph
    clean: Graph
    flips: Flips

    def forged(self, pairs: Tensor) -> Tensor:
        """Which of the pairs [2, P] are edges that the attack added."""
        return self.graph.has_edges(pairs) & ~self.clean.has_edges(pairs)
