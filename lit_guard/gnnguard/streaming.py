"""The guard on a whole graph that is too large for temporary tensors of one value an edge. No gradient passes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lit_guard.gnnguard.equations import importance_scale
from lit_guard.sparse.adjacency import Adjacency, Block
from lit_guard.sparse.sampled import WholeGraph
from lit_guard.sparse.similarity import RowSimilarity

if TYPE_CHECKING:
    from lit_guard.gnnguard.estimator import CoefficientEstimator

#: About this many edges, evenly spread, show in a model's `coefficients`.
SHOWN_EDGES = 2**20


class Shown(NamedTuple):
    """The edges that are recorded, their similarities before the floor, and their entries among the kept."""

    edge_index: Tensor
    similarity: Tensor | None
    entry: Tensor


@dataclass(frozen=True, eq=False)
class FirstLayer:
    """The edges that later layers carry, with their `similarity`, the weights of their reverses, and `sums`."""

    edges: Adjacency
    similarity: Tensor
    back: Tensor | None
    sums: Tensor
    shown: Shown


class StreamRecord(NamedTuple):
    """One layer's coefficients on the edges that are shown."""

    layer: str
    edge_index: Tensor
    values: tuple[Tensor, Tensor, Tensor | None]

    def on_given_edges(self) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.values


def settings_key(estimator: "CoefficientEstimator", what: str) -> tuple[object, ...]:
    return what, estimator.comparisons.measure, estimator.floor, estimator.weighting, estimator.stay_dropped


def block_sums(block: Block, similarity: Tensor, weight: Tensor | None) -> Tensor:
    """Return N_u and Σ_v s_uv [2, rows]. `weight` is that of all the graph's edges."""
    terms = (similarity.sign(), similarity)
    return torch.stack([block.row_sum(its if weight is None else its * weight[block.span]) for its in terms])


def first_sums(estimator: "CoefficientEstimator", whole: WholeGraph) -> Tensor:
    """Return N_u and Σ_v s_uv [2, N] of the first layer. They are computed once a graph."""
    if (key := settings_key(estimator, "sums")) not in whole.derived:
        edges, sums = whole.incoming, torch.empty(2, whole.incoming.num_nodes)
        measure = RowSimilarity(estimator.comparisons.measure, whole.vectors)
        for block in edges.blocks("Comparing neighbours"):
            sums[:, block.rows] = block_sums(block, estimator.cut(measure.of_block(block)), edges.weight)
        whole.derived[key] = sums
    return whole.derived[key]


def _first_layer(estimator: "CoefficientEstimator", whole: WholeGraph) -> FirstLayer:
    edges, measure = whole.incoming, RowSimilarity(estimator.comparisons.measure, whole.vectors)
    size, step = len(edges.col), max(1, len(edges.col) // SHOWN_EDGES)
    # Pages that are never written take no memory.
    col, similarity, weight, back = torch.empty_like(edges.col), *(torch.empty(size) for _ in range(3))
    pointer, sums, shown, filled = torch.zeros_like(edges.pointer), torch.empty(2, edges.num_nodes), [], 0
    directed = whole.outgoing is not edges
    for block in edges.blocks("Comparing neighbours"):
        raw = measure.of_block(block)
        cut = estimator.cut(raw)
        sums[:, block.rows] = block_sums(block, cut, edges.weight)
        carried = cut != 0 if estimator.stay_dropped else torch.ones_like(cut, dtype=torch.bool)
        kept = carried.nonzero().view(-1)
        span = slice(filled, filled + len(kept))
        col[span], similarity[span] = block.col.index_select(0, kept), cut.index_select(0, kept)
        pointer[1:][block.rows] = filled + torch.searchsorted(kept, block.pointer[1:].long())
        if edges.weight is not None:
            weight[span] = edges.weight[block.span][kept]
        if directed:
            rows = torch.arange(block.rows.start, block.rows.stop)
            back[span] = whole.outgoing.weights_at(rows, block.row[kept], col[span])
        some = torch.arange(-block.span.start % step, max(len(raw), -block.span.start % step), step)
        entry = (filled + torch.searchsorted(kept, some)).where(carried[some], -1)
        shown.append((block.col[some].long(), block.row[some] + block.rows.start, raw[some], entry))
        filled = span.stop
    source, target, raw, entry = map(torch.cat, zip(*shown, strict=True))
    kept_edges = Adjacency(pointer, col[:filled], None if edges.weight is None else weight[:filled])
    whole.derived[settings_key(estimator, "sums")] = sums
    return FirstLayer(
        kept_edges,
        similarity[:filled],
        back[:filled] if directed else kept_edges.weight,
        sums,
        Shown(torch.stack([source, target]), None if measure.name is None else raw, entry),
    )


class StreamedGuard:
    """One pass. `advance` overwrites ω, layer after layer.

    α_vu follows from s_uv and v's sums, as similarities are symmetric, so no reverse edge is looked up.
    """

    def __init__(self, estimator: "CoefficientEstimator", whole: WholeGraph) -> None:
        if (key := settings_key(estimator, "first layer")) not in whole.derived:
            whole.derived[key] = _first_layer(estimator, whole)
        self._estimator, self._first = estimator, whole.derived[key]
        self.edges: Adjacency = self._first.edges
        self.neighbour, self.own = torch.empty(len(self.edges.col)), torch.empty(0)
        self.records: list[StreamRecord] = []
        #: For each edge, whether its reverse has a positive ω.
        self._back_lives = torch.empty(len(self.edges.col), dtype=torch.bool)

    def advance(self, layer: str, h: Tensor, is_last: bool) -> None:
        """Compute the coefficients of the next layer, whose input is `h`."""
        estimator, first, is_first = self._estimator, self._first, not self.records
        similarity, sums = (first.similarity, first.sums) if is_first else self._compare(h)
        scale, own = importance_scale(*sums)
        beta = None if is_first or estimator.beta_logit is None else float(estimator.beta_logit.sigmoid())
        drops = estimator.stay_dropped and not is_first
        for block in self.edges.blocks("Weighting the edges"):
            span, values = block.span, similarity[block.span]
            alpha, back = values * block.spread(scale), values * scale.index_select(0, block.col)
            for side, weight in ((alpha, self.edges.weight), (back, first.back)):
                if weight is not None:
                    side *= weight[span]
            if drops:
                alpha *= self.neighbour[span].sign()
                back *= self._back_lives[span]
            if estimator.stay_dropped and not is_last:
                lives = estimator.prune(back, alpha) > 0
                self._back_lives[span] = lives if beta is None else lives | self._back_lives[span]
            alpha = estimator.prune(alpha, back)
            self.neighbour[span] = alpha if beta is None else alpha.lerp_(self.neighbour[span], beta)
        self.own = own if beta is None else own.lerp_(self.own, beta)
        edge_index, raw, entry = first.shown
        shown = torch.zeros(len(entry)).index_put_((entry >= 0,), self.neighbour[entry[entry >= 0]])
        self.records.append(StreamRecord(layer, edge_index, (shown, self.own, raw if is_first else None)))

    def _compare(self, h: Tensor) -> tuple[Tensor, Tensor]:
        estimator, edges = self._estimator, self.edges
        measure = RowSimilarity(estimator.comparisons.measure, h)
        similarity, sums = torch.empty_like(self.neighbour), torch.empty(2, edges.num_nodes)
        for block in edges.blocks("Comparing neighbours"):
            similarity[block.span] = values = estimator.cut(measure.of_block(block))
            values = values * self.neighbour[block.span].sign() if estimator.stay_dropped else values
            sums[:, block.rows] = block_sums(block, values, edges.weight)
        return similarity, sums
