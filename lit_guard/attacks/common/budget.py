"""How many flips a global attack may make."""

import math

import torch
from torch import Tensor

from lit_guard.attacks.base import GlobalAttack
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.errors import LitGuardError, require_range


def flips_at_rate(who: str, rate: float, graph: Graph, advice: str = "Raise the rate.") -> int:
    """Return that share of the graph's edges, rounded down. A rate above 0 must allow a flip."""
    # In floating point 0.29 × 100 is just under 29.
    flips = math.floor(rate * graph.num_edges + 1e-6)
    if isinstance(graph, GraphSet) and (flips := int(graph.budgets_at(rate).sum())) == 0 < rate:
        raise LitGuardError(f"{who}: a rate of {rate:g} is less than one flip in every graph. {advice}")
    if flips == 0 < rate:
        raise LitGuardError(
            f"{who}: a rate of {rate:g} of {graph.num_edges:,} edges is less than one flip. {advice}"
        )
    return flips


class FlipBudget:
    """Mixin for an attack whose budget is a share of the edges or an exact number.

    In a set of graphs, either counts for each graph.

    Args:
        rate: The number of flips, as a share of the clean graph's edges, rounded down.
        num_flips: An exact number of flips. If given, `rate` is ignored.
    """

    def __init__(self, rate: float = 0.2, num_flips: int | None = None) -> None:
        require_range(f"{type(self).__name__}'s rate", rate, 0, 1)
        if num_flips is not None:
            require_range(f"{type(self).__name__}'s num_flips", num_flips, 0)
        self.rate = float(rate)
        self.num_flips = num_flips

    def budgets(self, graphs: GraphSet) -> Tensor:
        """Return the budget of each graph in a set, [G]."""
        if self.num_flips is None:
            return graphs.budgets_at(self.rate)
        return torch.full_like(graphs.edge_counts, self.num_flips)

    def budget(self, graph: Graph) -> int:
        budget = self.num_flips
        if budget is not None and isinstance(graph, GraphSet):
            return budget * graph.num_graphs
        if budget is None:
            budget = flips_at_rate(
                type(self).__name__, self.rate, graph, "Raise the rate, or give num_flips."
            )
        pairs = graph.num_nodes * (graph.num_nodes - 1) // (1 if graph.directed else 2)
        if budget > pairs:
            raise self.too_many(budget, f"the graph has only {pairs:,} pairs of nodes")
        return budget

    def too_many(self, budget: int, cause: str) -> LitGuardError:
        key = "rate" if self.num_flips is None else "num_flips"
        return LitGuardError(f"{type(self).__name__}: cannot make {budget:,} flips, as {cause}. Lower {key}.")


class BudgetedAttack(FlipBudget, GlobalAttack):
    """A global attack with a `rate` or `num_flips`."""
