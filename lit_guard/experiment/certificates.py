"""Proven accuracy, from each test node's certified radius."""

import math

from torch import Tensor

RADII = (1, 2, 3, 5, 10)
#: Shares of the graph's edges.
BUDGETS = (0.01, 0.05, 0.1, 0.2)


def certified_scores(radii: Tensor, right: Tensor, num_edges: int) -> dict[str, float]:
    """Return the share of the test nodes that provably stay right, from their `radii` [T] and the mask `right` [T].

    `certified/radius_R` holds if each node meets its own worst R flips. `certified/budget_B` holds for one set
    of flips, B of the edges in number. It needs radii that only the flips at the node itself use up: a flip
    then counts against two nodes, and the attacker does best by turning the cheapest first.
    """
    if not len(radii):
        return {}
    proven = radii[right].long()
    scores = {f"certified/radius_{radius}": int((proven >= radius).sum()) / len(radii) for radius in RADII}
    spent = (proven + 1).sort().values.cumsum(0)
    for budget in BUDGETS:
        flips = math.floor(budget * num_edges + 1e-6)
        scores[f"certified/budget_{budget}"] = int((spent > 2 * flips).sum()) / len(radii)
    return scores
