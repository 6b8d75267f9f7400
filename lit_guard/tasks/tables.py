"""What `predict` is asked for, and the search for each node's best new links."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lit_guard._utils.console import progress
from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError, require_range

_BLOCK_ENTRIES = 2**24


@dataclass(frozen=True, eq=False)
class Query:
    """The options of `predict` that shape its table.

    Attributes:
        probabilities: Whether to add a column for each class.
        pairs: The pairs of nodes to score.
        top: How many new links to list for each node.
        ids: The only nodes to list.
        whole: The graph with all that was held out from the model.
    """

    probabilities: bool = False
    pairs: Any = None
    top: int | None = None
    ids: Any = None
    whole: Graph | None = None

    def __post_init__(self) -> None:
        if self.top is not None:
            if isinstance(self.top, bool) or not hasattr(self.top, "__index__"):
                raise LitGuardError(f"top is {self.top!r:.40}, but must be a whole number.")
            require_range("top", self.top, 1)

    def refuse_pairs(self, kind: str) -> None:
        if self.pairs is not None or self.top is not None:
            raise LitGuardError(f"pairs and top are for link prediction, but this checkpoint is for {kind}.")


def probability_columns(probabilities: Tensor, graph: Graph) -> dict[str, Any]:
    names = (f"probability_{name}" for name in graph.class_names)
    return dict(zip(names, probabilities.numpy().round(6).T, strict=True))


def best_new_links(
    score: Callable[[Tensor], Tensor], known: Graph, top: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return up to `top` pairs for each node that are no edges of `known`, best first, with their logits and ranks.

    `score` gives the logits [R, N] of some nodes' pairs. Every pair is scored, so the time is quadratic.
    """
    size, found = known.num_nodes, []
    sources, order = known.edge_index[0].sort()
    targets = known.edge_index[1, order]
    blocks = torch.arange(size).split(max(1, _BLOCK_ENTRIES // size))
    for nodes in progress(blocks, what="Ranking links", unit="block"):
        logits = score(nodes)
        edges = slice(*torch.searchsorted(sources, torch.stack([nodes[0], nodes[-1] + 1])).tolist())
        logits[sources[edges] - nodes[0], targets[edges]] = -torch.inf
        logits[nodes - nodes[0], nodes] = -torch.inf
        values, partners = logits.topk(min(top, size))
        row, rank = (values > -torch.inf).nonzero().T
        found.append((nodes[row], partners[row, rank], values[row, rank], rank + 1))
    source, target, logits, ranks = map(torch.cat, zip(*found, strict=True))
    return torch.stack([source, target]), logits, ranks
