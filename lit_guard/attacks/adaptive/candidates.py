"""The pairs that a white-box attack tries, drawn by a defense's trust with no table of all pairs."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.console import progress
from lit_guard.attacks.adaptive.probing import infer_trust
from lit_guard.attacks.common.flip_space import orient
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense
from lit_guard.defenses.victim import Victim

#: Asking about every node's row takes quadratic time. A larger graph is asked about in random parts.
MAX_WHOLE, PART = 2**15, 2**12
_DRAWS = 2**22
_RIVALS = 8
_BLOCK_ENTRIES = 2**21


class Candidates:
    """The graph's edges and a sample of other pairs, each with its trust. Seed torch first."""

    def __init__(self, victim: Victim) -> None:
        self._graph = graph = victim.graph
        drawn = list(_sample_trusted_pairs(victim.defense, graph))
        #: The keys of the sample, or None if the defense trusts every pair.
        self._pool: Tensor | None = None
        if drawn:
            self._pool, shares = (torch.cat(parts) for parts in zip(*drawn, strict=True))
            # An edge's own trust comes first, so a search finds that.
            self._keys, order = torch.cat([graph.pair_keys(graph.edge_index), self._pool]).sort(stable=True)
            self._shares = torch.cat([_kept_shares(graph, victim.prepared), shares])[order]

    @property
    def is_selective(self) -> bool:
        """Whether the defense distrusts any pair. If not, there is no sample to draw from."""
        return self._pool is not None

    def draw(self, count: int, urgency: Tensor) -> Tensor:
        """Return up to `count` pairs of the sample, more often those at nodes of a high `urgency` [N]."""
        assert self._pool is not None
        keys = (
            self._pool[torch.randint(len(self._pool), (_RIVALS * count,))] if len(self._pool) else self._pool
        )
        pairs = torch.stack([keys // self._graph.num_nodes, keys % self._graph.num_nodes])
        priority = (urgency[pairs].sum(0) + 1e-12) / torch.empty(len(keys)).exponential_()
        return pairs[:, priority.topk(min(count, len(keys))).indices]

    def of_pairs(self, pairs: Tensor) -> Tensor:
        """Return the trust of edges and of pairs that were drawn."""
        if self._pool is None:
            return torch.ones(pairs.size(1))
        return self._shares[torch.searchsorted(self._keys, self._graph.pair_keys(pairs))]


def _sample_trusted_pairs(defense: Defense, graph: Graph) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield keys and trust of pairs drawn with their trust as probability; nothing if all are trusted."""
    if type(defense).trust is Defense.trust:
        return
    size = graph.num_nodes
    count = 1 if size <= MAX_WHOLE else -(-size // PART)
    part_of = torch.randperm(size) % count
    for number in progress(range(count), what="Asking the defense", unit="part"):
        nodes = (part_of == number).nonzero().view(-1)
        trust = infer_trust(defense, graph if count == 1 else graph.with_nodes(part_of == number))
        if trust is None:
            return
        for rows in torch.arange(len(nodes)).split(max(1, _BLOCK_ENTRIES // len(nodes))):
            others = torch.randint(len(nodes), (len(rows), max(1, min(4 * size, _DRAWS // size))))
            shares = trust(rows).gather(1, others)
            row, index = ((torch.rand(shares.shape) < shares) & (others != rows[:, None])).nonzero().T
            pairs = orient(graph, nodes[torch.stack([others[row, index], rows[row]])])
            yield graph.pair_keys(pairs), shares[row, index]


def _kept_shares(graph: Graph, prepared: Graph) -> Tensor:
    """Return the share of each edge's weight that the defense left it."""
    keys, order = prepared.pair_keys(prepared.edge_index).sort()
    weight = torch.ones(len(keys)) if prepared.edge_weight is None else prepared.edge_weight[order]
    wanted = graph.pair_keys(graph.edge_index)
    index = torch.searchsorted(keys, wanted)
    kept = F.pad(weight, (0, 1))[index] * (F.pad(keys, (0, 1), value=-1)[index] == wanted)
    return (kept if graph.edge_weight is None else kept / graph.edge_weight).clamp(0, 1)
