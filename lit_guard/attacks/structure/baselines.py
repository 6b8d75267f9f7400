"""Attacks that need no model: random edges, and DICE."""

import numpy as np
import torch

from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.kinds import EVERY_KIND, NODES, TYPES
from lit_guard.data.non_edges import draw_non_edges, draw_non_edges_within
from lit_guard.data.scenario import Flips


class Random(BudgetedAttack):
    """Adds edges between nodes drawn at random.

    Args:
        rate: The number of new edges, as a share of the clean graph's edges, rounded down.
        num_flips: An exact number of new edges. If given, `rate` is ignored.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> poisoned = graph.flipped(Random(rate=0.1).flips(graph, seed=0).pairs)
    """

    serves = EVERY_KIND

    def flips(self, graph: Graph, seed: int) -> Flips:
        budget = self.budget(graph)
        if isinstance(graph, GraphSet):
            return Flips(draw_non_edges_within(graph, self.budgets(graph), np.random.default_rng(seed)))
        added = draw_non_edges(graph, torch.arange(graph.num_nodes), budget, np.random.default_rng(seed))
        if added.size(1) < budget:
            raise self.too_many(budget, f"only {added.size(1):,} pairs of nodes have no edge yet")
        return Flips(added)


class DICE(BudgetedAttack):
    """Removes edges within classes and adds edges across them, half and half (Waniek et al. 2018).

    It knows every label, and leaves nodes with no label alone. Where one kind of flip runs out, the other
    makes up the budget.

    Args:
        rate: The number of flips, as a share of the clean graph's edges, rounded down.
        num_flips: An exact number of flips. If given, `rate` is ignored.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> poisoned = graph.flipped(DICE(rate=0.1).flips(graph, seed=0).pairs)
    """

    serves = (NODES, TYPES)
    knows_all_labels = True

    def flips(self, graph: Graph, seed: int) -> Flips:
        budget, random = self.budget(graph), np.random.default_rng(seed)
        source, target = graph.y[graph.edge_index]
        within = graph.edge_index[:, (source == target) & (source != UNLABELLED)]
        if not graph.directed:
            within = within[:, within[0] < within[1]]
        within = within[:, random.permutation(within.size(1))]
        across = draw_non_edges(graph, graph.y, budget, random)
        possible = within.size(1) + across.size(1)
        if possible < budget:
            raise self.too_many(budget, f"the labelled nodes allow only {possible:,}")
        removals = max(min(budget // 2, within.size(1)), budget - across.size(1))
        return Flips(torch.cat([within[:, :removals], across[:, : budget - removals]], dim=1))
