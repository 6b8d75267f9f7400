"""The flips that an attacker may make: a budget for each group of nodes, and limits on single nodes and pairs."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet

_BISECTIONS = 25
_SELECTION_ROUNDS = 6


def orient(graph: Graph, pairs: Tensor) -> Tensor:
    """Return the pairs with the lower node first, unless the graph is directed."""
    return pairs if graph.directed else torch.stack([torch.minimum(*pairs), torch.maximum(*pairs)])


def distinct_pairs(graph: Graph, pairs: Tensor) -> Tensor:
    """Return a mask of the columns that are no self-loop and name their pair for the first time."""
    return (rank_among_equals(graph.pair_keys(orient(graph, pairs))) == 0) & (pairs[0] != pairs[1])


def rank_among_equals(values: Tensor) -> Tensor:
    """Return, for each value, how often it occurs before."""
    ordered, order = values.sort(stable=True)
    counts = ordered.unique_consecutive(return_counts=True)[1]
    ranks = torch.arange(len(values)) - (counts.cumsum(0) - counts).repeat_interleave(counts)
    return torch.empty_like(ranks).scatter_(0, order, ranks)


@dataclass(frozen=True, eq=False)
class FlipSpace:
    """The sets of flips that a threat allows. Pairs are [2, P], as `orient` gives them.

    Attributes:
        graph: The clean graph.
        budgets: The most flips in each group, [G].
        groups: Each node's group [N], such as its graph in a batch, or None for one group. No flip joins two.
        controlled: A mask [N] of the nodes that the attacker controls, or None for all. A flip has an end there.
        node_limits: The most flips at each node [N], or None.
        forbidden: Pairs that must stay as they are, such as those that a link predictor is asked about.
    """

    graph: Graph
    budgets: Tensor
    groups: Tensor | None = None
    controlled: Tensor | None = None
    node_limits: Tensor | None = None
    forbidden: Tensor | None = None

    @classmethod
    def of(
        cls, graph: Graph, budget: int, controlled: Tensor | None = None, degree_share: float | None = None
    ) -> "FlipSpace":
        """Return the space with one budget, in which a node has at most `degree_share` of its degree in flips.

        A set of graphs shares the budget out by their edges.
        """
        limits = None
        if degree_share is not None:
            ends = graph.edge_index.flatten() if graph.directed else graph.edge_index[1]
            limits = (ends.bincount(minlength=graph.num_nodes).double() * degree_share + 1e-6).long()
        if isinstance(graph, GraphSet):
            return cls(graph, graph.share_out(budget), graph.graph_index, controlled, limits)
        return cls(graph, torch.tensor([budget]), controlled=controlled, node_limits=limits)

    @property
    def budget(self) -> int:
        return int(self.budgets.sum())

    @cached_property
    def edges(self) -> Tensor:
        """The clean graph's edges. An undirected one stands once."""
        edges = self.graph.edge_index
        return edges if self.graph.directed else edges[:, edges[0] < edges[1]]

    def allows(self, pairs: Tensor) -> Tensor:
        """Return a mask of the pairs that may be flipped, each on its own."""
        allowed = (pairs[0] != pairs[1]) & self.graph.may_flip(pairs)
        if self.groups is not None:
            allowed &= self.groups[pairs[0]] == self.groups[pairs[1]]
        if self.controlled is not None:
            allowed &= self.controlled[pairs].any(0)
        if self.node_limits is not None:
            allowed &= (self.node_limits[pairs] > 0).all(0)
        if self.forbidden is not None:
            keys = self.graph.pair_keys
            allowed &= ~torch.isin(keys(pairs), keys(orient(self.graph, self.forbidden)))
        return allowed

    def draw_partners(self, nodes: Tensor) -> Tensor:
        """Return a random node of each node's group."""
        if self.groups is None:
            return self.graph.draw_partners(nodes)
        sizes, group = self.groups.bincount(), self.groups[nodes]
        offsets = torch.randint(2**62, nodes.shape) % sizes[group]
        return self.groups.argsort()[(sizes.cumsum(0) - sizes)[group] + offsets]

    def select(self, pairs: Tensor, share: float = 1.0) -> Tensor:
        """Return a mask of the first pairs that can be flipped together within `share` of each budget."""
        waiting = self.allows(pairs) & distinct_pairs(self.graph, pairs)
        chosen, group = torch.zeros_like(waiting), self._group_of(pairs)
        budgets = (self.budgets.double() * share).ceil().long()
        # A pair that is turned down still counts against later ones, so they get further rounds.
        for _ in range(1 if self.node_limits is None else _SELECTION_ROUNDS):
            if self.node_limits is None:
                index = waiting.nonzero().view(-1)
            else:
                room = self.node_limits - self._count_at_nodes(pairs[:, chosen])
                index = (waiting & ~chosen & (room[pairs] > 0).all(0)).nonzero().view(-1)
                ends = pairs[:, index].T.flatten()
                index = index[(rank_among_equals(ends) < room[ends]).view(-1, 2).all(1)]
            left = budgets - group[chosen].bincount(minlength=len(budgets))
            chosen[index[rank_among_equals(group[index]) < left[group[index]]]] = True
        return chosen

    def project(self, pairs: Tensor, amount: Tensor, taken: Tensor) -> Tensor:
        """Return `amount` [P] moved into [0, 1], and within the budgets and limits that the flips `taken` leave."""
        index = (amount > 0).nonzero().view(-1)
        pairs, values = pairs[:, index], amount[index]
        group, size = self._group_of(pairs), len(self.budgets)
        left = self.budgets - self._group_of(taken).bincount(minlength=size)
        room = None if self.node_limits is None else self.node_limits - self._count_at_nodes(taken)

        def lower_by(shift: Tensor) -> Tensor:
            lowered = (values - shift[group]).clamp_(0, 1)
            if room is None:
                return lowered
            load = torch.zeros(len(room)).index_add_(0, pairs.flatten(), lowered.repeat(2))
            return lowered * (room / load.clamp_min(1e-12)).clamp_max(1)[pairs].amin(0)

        low, high = torch.zeros(size), torch.full((size,), float(values.max()) if len(values) else 0.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            over = torch.zeros(size).index_add_(0, group, lower_by(middle)) > left
            low, high = middle.where(over, low), high.where(over, middle)
        return torch.zeros_like(amount).index_copy_(0, index, lower_by(high))

    def find_violation(self, pairs: Tensor) -> str | None:
        """Return how distinct flips break the rules, as the end of a sentence about the attack, or None."""
        counts = self._group_of(pairs).bincount(minlength=len(self.budgets))
        for group in (counts > self.budgets).nonzero().view(-1).tolist():
            return f"made {int(counts[group]):,} flips, but its budget is {int(self.budgets[group]):,}"
        if self.node_limits is not None:
            counts = self._count_at_nodes(pairs)
            for node in (counts > self.node_limits).nonzero().view(-1).tolist():
                return (
                    f"made {int(counts[node]):,} flips at node {self.graph.node_id(node)}, "
                    f"whose limit is {int(self.node_limits[node]):,}"
                )
        for pair in pairs[:, ~self.allows(orient(self.graph, pairs))].T.tolist():
            return f"flipped {' and '.join(map(self.graph.node_id, pair))}, a pair that is out of its reach"
        return None

    def _group_of(self, pairs: Tensor) -> Tensor:
        return torch.zeros_like(pairs[0]) if self.groups is None else self.groups[pairs[0]]

    def _count_at_nodes(self, pairs: Tensor) -> Tensor:
        return pairs.flatten().bincount(minlength=self.graph.num_nodes)
