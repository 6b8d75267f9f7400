"""Attacks that need no model: random edges, and DICE."""

import numpy as np
import torch
from torch import Tensor

from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.data.graph import UNLABELLED, Graph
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

    def flips(self, graph: Graph, seed: int) -> Flips:
        budget = self.budget(graph)
        added = _non_edges_across(graph, torch.arange(graph.num_nodes), budget, np.random.default_rng(seed))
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

    knows_all_labels = True

    def flips(self, graph: Graph, seed: int) -> Flips:
        budget, random = self.budget(graph), np.random.default_rng(seed)
        source, target = graph.y[graph.edge_index]
        within = graph.edge_index[:, (source == target) & (source != UNLABELLED)]
        if not graph.directed:
            within = within[:, within[0] < within[1]]
        within = within[:, random.permutation(within.size(1))]
        across = _non_edges_across(graph, graph.y, budget, random)
        possible = within.size(1) + across.size(1)
        if possible < budget:
            raise self.too_many(budget, f"the labelled nodes allow only {possible:,}")
        removals = max(min(budget // 2, within.size(1)), budget - across.size(1))
        return Flips(torch.cat([within[:, :removals], across[:, : budget - removals]], dim=1))


def _non_edges_across(graph: Graph, group: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """Up to `count` distinct non-edges, drawn evenly from the pairs whose ends lie in different groups.

    The pairs are numbered and the numbers drawn, so a dense graph or a tiny group costs no retries.
    """
    group, nodes = group.sort(stable=True)
    group, nodes = group[group != UNLABELLED], nodes[group != UNLABELLED]
    first_partner = torch.searchsorted(group, group, right=True)
    partners = len(nodes) - first_partner
    ends = partners.cumsum(0)
    directions = 2 if graph.directed else 1
    total = int(partners.sum()) * directions
    drawn = torch.from_numpy(random.choice(total, min(total, count + graph.num_edges), replace=False))
    number = drawn // directions
    row = torch.searchsorted(ends, number, right=True)
    pairs = torch.stack([nodes[row], nodes[first_partner[row] + number - (ends - partners)[row]]])
    pairs = torch.where(drawn % directions == 0, pairs, pairs.flip(0))
    return pairs[:, ~graph.has_edges(pairs)][:, :count]
