"""A defense's trust in pairs of nodes, in a form that suits the graph's size."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from lit_guard._utils.console import progress
from lit_guard.attacks.adaptive.probing import Probe, find_trust_source
from lit_guard.attacks.common.flip_space import orient
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense

#: A table takes a byte a pair and quadratic time. A larger graph is asked about in random parts.
MAX_TABLE_NODES, PART = 2**14, 2**12
_BLOCK_ENTRIES = 2**21
_LEVELS = 255
_DRAWS_PER_PAIR = 8
#: The most pairs that are tried for a sample: in a table's rows, and by adding them to the graph.
_MAX_LOOKED_UP, _MAX_PROBED = 2**22, 2**18


class PairTrust:
    """How much of its weight each pair would keep as an edge.

    A small graph has a table of all pairs, rounded up to a 255th so that only a dropped edge has 0. A large graph,
    or a filter that must be probed pair by pair, has a sample of trusted pairs to draw from.

    Args:
        model: What the defense's `wrap` made, in eval mode, in case the filter is in there.
    """

    def __init__(self, defense: Defense, graph: Graph, model: nn.Module | None = None) -> None:
        self._source, self._edges = find_trust_source(defense, graph, model), Probe(defense, None, graph)
        self._ask_about(graph)

    def _ask_about(self, graph: Graph) -> None:
        self._graph, self._trust, size = graph, self._source(graph), graph.num_nodes
        self.trusts_all = self._trust is None
        fits = not self.trusts_all and size <= MAX_TABLE_NODES
        self._is_tabled = fits and not isinstance(self._trust, Probe)
        self._table = torch.empty(size, size, dtype=torch.uint8) if fits else None
        self._missing = torch.ones(size, dtype=torch.bool)
        self._sample: tuple[Tensor, Tensor, Tensor] | None = None

    def after_flips(self, graph: Graph) -> "PairTrust":
        """Return the trust on a partly poisoned graph. A sample costs too much to draw again, and stays."""
        if not self._is_tabled:
            return self
        other = copy.copy(self)
        other._ask_about(graph)
        return other

    def of_rows(self, rows: Tensor) -> Tensor:
        """Return the trust [R, N] of an edge into each of `rows` from each node."""
        if self._trust is None:
            return torch.ones(len(rows), self._graph.num_nodes)
        return self._trust(rows) if self._table is None else self._fill(rows)[rows] / _LEVELS

    def of_pairs(self, pairs: Tensor) -> Tensor:
        """Return the trust of each (source, target) column. With a sample, a pair outside it counts as trusted."""
        if self.trusts_all:
            return torch.ones(pairs.size(1))
        if self._is_tabled:
            return self._fill(self._missing.nonzero().view(-1))[pairs[1], pairs[0]] / _LEVELS
        keys, shares, _ = self._get_sample()
        wanted = self._graph.pair_keys(orient(self._graph, pairs))
        index = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
        return shares[index].where(keys[index] == wanted, 1)

    def draw(self, count: int, propose: Callable[[int], Tensor] | None = None) -> Tensor:
        """Return up to `count` distinct pairs, drawn in proportion to their trust.

        `propose` draws a number of pairs in the place of a uniform draw. A sample has pairs of its own.
        """
        graph = self._graph
        if self.trusts_all or self._is_tabled:
            tries = count if self.trusts_all else _DRAWS_PER_PAIR * count
            pairs = orient(graph, propose(tries) if propose else torch.randint(graph.num_nodes, (2, tries)))
            keys = graph.pair_keys(pairs)[(pairs[0] != pairs[1]) & (torch.rand(tries) < self.of_pairs(pairs))]
        else:
            pool = self._get_sample()[2]
            keys = pool[torch.randint(len(pool), (count,))] if len(pool) else pool
        keys = keys[:count].unique()
        return torch.stack([keys // graph.num_nodes, keys % graph.num_nodes])

    def _fill(self, rows: Tensor) -> Tensor:
        """Return the table, with at least these rows in it."""
        assert self._table is not None
        assert self._trust is not None
        if len(rows := rows[self._missing[rows]].unique()):
            blocks = rows.split(max(1, _BLOCK_ENTRIES // len(self._table)))
            for block in progress(blocks, what="Asking the defense", unit="block"):
                self._table[block] = (self._trust(block) * _LEVELS).ceil_().byte()
            self._missing[rows] = False
        return self._table

    def _get_sample(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sorted keys of the edges and the sampled pairs, their trust, and the sampled keys alone."""
        if self._sample is None:
            graph, trust = self._graph, self._trust
            probe = trust if isinstance(trust, Probe) else self._edges
            with fork_seed(0):
                pairs, shares = (
                    self._probe_pairs(trust) if isinstance(trust, Probe) else self._look_up_parts()
                )
            pool = graph.pair_keys(orient(graph, pairs))
            # An edge's own trust comes first, so a search finds that.
            keys, order = torch.cat([graph.pair_keys(graph.edge_index), pool]).sort(stable=True)
            self._sample = keys, torch.cat([probe.of_edges(graph), shares])[order], pool
        return self._sample

    def _probe_pairs(self, probe: Probe) -> tuple[Tensor, Tensor]:
        """Probe pairs at any nodes, at the training nodes, and two steps apart, which filters tend to keep."""
        graph = self._graph
        count = min(graph.num_nodes**2, max(_MAX_PROBED, 4 * graph.num_edges)) // 3
        anywhere, labelled = torch.randint(graph.num_nodes, (2, 2, count))
        if len(train := graph.train_mask.nonzero().view(-1)):
            labelled[1] = train[torch.randint(len(train), (count,))]
        pairs = torch.cat([anywhere, labelled, _draw_two_steps(graph, count)], dim=1)
        shares = probe.of_pairs(pairs)
        kept = torch.rand(len(shares)) < shares
        return pairs[:, kept], shares[kept]

    def _look_up_parts(self) -> tuple[Tensor, Tensor]:
        graph, size = self._graph, self._graph.num_nodes
        count, pairs, kept_shares = -(-size // PART), [], []
        part_of = torch.randperm(size) % count
        for number in progress(range(count), what="Asking the defense", unit="part"):
            nodes = (part_of == number).nonzero().view(-1)
            trust = self._source(graph.with_nodes(part_of == number))
            for rows in torch.arange(len(nodes)).split(max(1, _BLOCK_ENTRIES // len(nodes))):
                others = torch.randint(len(nodes), (len(rows), max(1, min(size, _MAX_LOOKED_UP // size))))
                shares = torch.ones(others.shape) if trust is None else trust(rows).gather(1, others)
                row, index = ((torch.rand(shares.shape) < shares) & (others != rows[:, None])).nonzero().T
                pairs.append(nodes[torch.stack([others[row, index], rows[row]])])
                kept_shares.append(shares[row, index])
        return torch.cat(pairs, dim=1), torch.cat(kept_shares)


def _draw_two_steps(graph: Graph, count: int) -> Tensor:
    """Return pairs of nodes that some node has an edge to."""
    source, target = graph.edge_index
    if not len(source):
        return graph.edge_index
    first = torch.randint(len(source), (count,))
    degree = source.bincount(minlength=graph.num_nodes)
    middle = source[first]
    second = (degree.cumsum(0) - degree)[middle] + torch.randint(2**62, (count,)) % degree[middle]
    return torch.stack([target[first], target[second]])
