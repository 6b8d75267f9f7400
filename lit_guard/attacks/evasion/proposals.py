"""Draws the pairs that an attack tries, from several sources, since a defense may accept only one kind."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.attacks.common.flip_space import FlipSpace, orient
from lit_guard.data.graph import Graph
from lit_guard.sparse.products import Pattern

#: Up to this many nodes all pairs are compared. A larger graph is compared within random parts.
_WHOLE, _PART = 2**12, 2**10
_CHUNK_ENTRIES = 2**22


class Neighbourhoods:
    """Who is near whom in the clean graph, by features and by edges. Seed torch first."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        source, target = graph.edge_index
        if graph.directed:
            source, target = torch.cat([source, target]), torch.cat([target, source])
        source, order = source.sort(stable=True)
        self._edges = Pattern(source, target[order], (graph.num_nodes, graph.num_nodes))
        self.degrees = self._edges.pointer.diff()

    @cached_property
    def _vectors(self) -> Tensor:
        return F.normalize(self._graph.x.float())

    @cached_property
    def _cosines(self) -> Tensor | None:
        return self._vectors @ self._vectors.T if self._graph.num_nodes <= _WHOLE else None

    @cached_property
    def _most_similar(self) -> Tensor:
        size = self._graph.num_nodes
        if self._cosines is not None:
            return self._cosines.topk(min(size, max(16, size // 16))).indices
        similar = torch.empty(size, 32, dtype=torch.long)
        for nodes in torch.randperm(size).tensor_split(size // _PART):
            similar[nodes] = nodes[(self._vectors[nodes] @ self._vectors[nodes].T).topk(32).indices]
        return similar

    def of_pairs(self, pairs: Tensor) -> Tensor:
        """Return the cosine similarity of each pair's features."""
        if self._cosines is not None:
            return self._cosines[pairs[0], pairs[1]]
        chunks = pairs.split(max(1, _CHUNK_ENTRIES // max(1, self._vectors.size(1))), dim=1)
        return torch.cat([(self._vectors[first] * self._vectors[second]).sum(1) for first, second in chunks])

    def draw_similar(self, nodes: Tensor) -> Tensor:
        """Return for each node one with similar features, the more similar the likelier."""
        ranks = (torch.rand(nodes.shape) ** 2 * (self._most_similar.size(1) - 1)).long() + 1
        return self._most_similar[nodes, ranks.clamp_max(self._most_similar.size(1) - 1)]

    def draw_neighbours(self, nodes: Tensor) -> Tensor:
        """Return a random neighbour of each node, or the node itself if it has none."""
        if not len(self._edges.col):
            return nodes
        degrees = self.degrees[nodes]
        index = self._edges.pointer[nodes] + torch.randint(2**62, nodes.shape) % degrees.clamp_min(1)
        return self._edges.col[index.clamp_max(len(self._edges.col) - 1)].where(degrees > 0, nodes)


class Proposals:
    """Pairs at the nodes worth attacking. A source of partners that has paid off is drawn from more often.

    The sources are random nodes, nodes with similar features, neighbours' neighbours, the ends of flips that
    worked, and neighbours, whose edge is then removed.
    """

    def __init__(self, space: FlipSpace, near: Neighbourhoods) -> None:
        self._space, self._near = space, near
        self._shares = torch.tensor([4.0, 3, 1, 2, 1]) / 11

    def draw(
        self,
        count: int,
        urgency: Tensor,
        successes: Tensor,
        promise: Callable[[Tensor, Tensor], Tensor] | None = None,
        rivals: int = 1,
    ) -> tuple[Tensor, Tensor]:
        """Return up to `count` allowed pairs, perhaps with repeats, and the number of each one's source.

        Each partner is the best of `rivals` by `promise`. `successes` are flips that worked, [2, F].
        """
        space, near = self._space, self._near
        if space.node_limits is not None:
            urgency = urgency * (space.node_limits > 0)
        targets = draw_by_weight(urgency, count)
        sources = draw_by_weight(self._shares, count)
        ends = successes.flatten()
        draws: list[Callable[[Tensor], Tensor]] = [
            space.draw_partners,
            near.draw_similar,
            lambda nodes: near.draw_neighbours(near.draw_neighbours(nodes)),
            lambda nodes: ends[torch.randint(len(ends), nodes.shape)] if len(ends) else nodes,
            near.draw_neighbours,
        ]
        partners = torch.empty(count, rivals, dtype=torch.long)
        for number, draw in enumerate(draws):
            partners[sources == number] = draw(targets[sources == number, None].expand(-1, rivals))
        merit = torch.zeros(partners.shape)
        if promise is not None and rivals > 1:
            own = targets[:, None].expand_as(partners)
            worth = (urgency / urgency.max().clamp_min(1e-30)).sqrt()
            merit = promise(partners, own) * worth[own]
            if not space.graph.directed:
                merit = merit + promise(own, partners) * worth[partners]
            merit = merit * (near.degrees[partners] + 2).rsqrt()
            merit = torch.where((sources == len(draws) - 1)[:, None], -merit, merit)
        if space.node_limits is not None:
            merit = merit.masked_fill(space.node_limits[partners] == 0, -torch.inf)
        pairs = orient(space.graph, torch.stack([partners.gather(1, merit.argmax(1, True))[:, 0], targets]))
        allowed = space.allows(pairs)
        return pairs[:, allowed], sources[allowed]

    def reward(self, sources: Tensor, gains: Tensor) -> None:
        """Shift the draws towards the sources whose pairs gained most. None is ever given up."""
        size = len(self._shares)
        means = sources.bincount(gains.clamp_min(0), size) / (sources.bincount(minlength=size) + 1)
        if means.sum() > 0:
            self._shares = self._shares.lerp(0.03 + 0.85 * means**2 / (means**2).sum(), 0.3)


def draw_by_weight(weights: Tensor, count: int) -> Tensor:
    """Return `count` indices, drawn with replacement. Unlike `torch.multinomial`, it takes any number of weights."""
    totals = weights.double().cumsum(0)
    drawn = torch.searchsorted(totals, torch.rand(count, dtype=torch.double) * totals[-1], right=True)
    return drawn.clamp_max(len(weights) - 1)
