"""Finds out which edges a defense would keep, when it has no `trust` to say so.

Random pairs are added to the graph, a few at a time, to see which survive `prepare` and reach the model's layers.
If a similarity of the features explains the answers, it stands in for the defense. Otherwise each pair is tried.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric.nn import MessagePassing

from lit_guard._utils.console import progress, silence
from lit_guard.attacks.common.flip_space import orient
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Trust
from lit_guard.defenses.fitting import forward
from lit_guard.defenses.similarity_rows import cosine_rows, jaccard_rows
from lit_guard.errors import LitGuardError
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.formats import is_edge_list
from lit_guard.sparse.similarity import cosine, jaccard

#: Gives a defense's trust on any graph with the same features, as `Defense.trust` does.
TrustSource = Callable[[Graph], Trust | None]

_SAMPLE_BATCHES, _MAX_SAMPLE = 8, 2**15
#: A similarity explains a filter if it leaves at most this share of the answers' variance.
_UNEXPLAINED = 0.08


def _dot(x: Tensor, edges: Edges) -> Tensor:
    return edges.dot(x, x)


def _closeness(x: Tensor, edges: Edges) -> Tensor:
    squares = x.square().sum(1)
    return 2 * edges.dot(x, x) - squares[edges.row] - squares[edges.col]


def _closeness_rows(x: Tensor) -> Trust:
    squares = x.square().sum(1)
    return lambda rows: 2 * x[rows] @ x.T - squares[rows, None] - squares


#: Each similarity, for pairs and for whole rows.
_SIMILARITIES: list[tuple[Callable[[Tensor, Edges], Tensor], Callable[[Tensor], Trust]]] = [
    (cosine, cosine_rows),
    (jaccard, jaccard_rows),
    (_dot, lambda x: lambda rows: x[rows] @ x.T),
    (_closeness, _closeness_rows),
]


def kept_shares(graph: Graph, edge_index: Tensor, edge_weight: Tensor | None) -> Tensor:
    """Return the share of each of the graph's edges' weights that is left among the given edges."""
    keys, order = graph.pair_keys(edge_index).sort()
    weight = torch.ones(len(keys)) if edge_weight is None else edge_weight.detach().float()[order]
    wanted = graph.pair_keys(graph.edge_index)
    index = torch.searchsorted(keys, wanted)
    kept = F.pad(weight, (0, 1))[index] * (F.pad(keys, (0, 1), value=-1)[index] == wanted)
    return (kept if graph.edge_weight is None else kept / graph.edge_weight).clamp(0, 1)


@dataclass(frozen=True, eq=False)
class Probe:
    """A `Trust` that asks the defense itself, by adding the pairs to the graph."""

    defense: Defense
    model: nn.Module | None
    graph: Graph

    def __call__(self, rows: Tensor) -> Tensor:
        pairs = torch.cartesian_prod(rows, torch.arange(self.graph.num_nodes)).T.flip(0)
        return self.of_pairs(pairs).view(len(rows), -1)

    def of_pairs(self, pairs: Tensor, batch_size: int | None = None) -> Tensor:
        """Return the trust of each (source, target) column. Each batch is scattered over the graph."""
        graph, shares = self.graph, torch.zeros(pairs.size(1))
        order = torch.randperm(len(shares), generator=torch.Generator().manual_seed(0))
        order = order[(pairs[0] != pairs[1])[order]]
        batches = order.split(batch_size or max(graph.num_edges, 1000)) if len(order) else ()
        for batch in progress(batches, what="Probing the defense", unit="graph"):
            keys = graph.pair_keys(orient(graph, pairs[:, batch])).unique()
            distinct = torch.stack([keys // graph.num_nodes, keys % graph.num_nodes])
            tried = graph.flipped(distinct[:, ~graph.has_edges(distinct)])
            index = torch.searchsorted(tried.pair_keys(tried.edge_index), tried.pair_keys(pairs[:, batch]))
            shares[batch] = self.of_edges(tried)[index]
        return shares

    def of_edges(self, graph: Graph) -> Tensor:
        with silence(), fork_seed(0):
            prepared = self.defense.prepare(graph)
        shares = kept_shares(graph, prepared.edge_index, prepared.edge_weight)
        seen = [] if self.model is None else _edges_at_layers(self.model, prepared)
        return shares * kept_shares(graph, torch.cat(seen, dim=1), None).sign() if seen else shares


def _edges_at_layers(model: nn.Module, graph: Graph) -> list[Tensor]:
    """Return the edges of positive weight that each message-passing layer is called with."""
    seen = []

    def record(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        values = [*args, *kwargs.values()]
        for edges in list(filter(is_edge_list, values))[:1]:
            is_weight = (its for its in values if isinstance(its, Tensor) and its.shape == edges.shape[1:])
            seen.append(edges[:, next(is_weight, torch.ones(edges.size(1))) != 0])

    with ExitStack() as hooks, torch.no_grad(), fork_seed(0):
        for layer in model.modules():
            if isinstance(layer, MessagePassing):
                hooks.enter_context(layer.register_forward_pre_hook(record, with_kwargs=True))
        forward(model, graph)
    return seen


def find_trust_source(defense: Defense, graph: Graph, model: nn.Module | None = None) -> TrustSource:
    """Return the defense's own `trust` or, failing that, what probing finds. `model` came from its `wrap`."""
    if describes_itself(defense):
        return partial(_ask, defense)
    if type(defense).prepare is Defense.prepare and model is None:
        return lambda _: None
    probe, batch_size = Probe(defense, model, graph), max(100, graph.num_edges // 10)
    with fork_seed(0):
        drawn = torch.randint(graph.num_nodes, (2, min(_MAX_SAMPLE, _SAMPLE_BATCHES * batch_size)))
        edges = torch.randperm(graph.edge_index.size(1))[:_MAX_SAMPLE]
    drawn = drawn[:, drawn[0] != drawn[1]]
    pairs = torch.cat([graph.edge_index[:, edges], drawn], dim=1)
    shares = torch.cat([probe.of_edges(graph)[edges], probe.of_pairs(drawn, batch_size)])
    if (shares == 1).all():
        return lambda _: None
    return _fit_similarity(graph, pairs, shares) or partial(Probe, defense, model)


def infer_trust(defense: Defense, graph: Graph, model: nn.Module | None = None) -> Trust | None:
    """Return the defense's trust on a graph as floats, or None if it keeps every edge."""
    return find_trust_source(defense, graph, model)(graph)


def describes_itself(defense: Defense) -> bool:
    """Whether it has a `trust` or `relaxed` that is no older than its `prepare`: a subclass may filter more."""
    for kind in type(defense).__mro__:
        if kind is Defense or vars(kind).keys() & {"trust", "relaxed"}:
            return kind is not Defense
        if "prepare" in vars(kind) and not kind.__module__.startswith("lit_guard."):
            # What a model of its own or a guard drops does not show in a probe.
            return type(defense).relaxed is not Defense.relaxed
    return False


def _ask(defense: Defense, graph: Graph) -> Trust | None:
    """Return the defense's own trust as floats, with a plain error if it is not of the promised form."""
    with silence():
        trust = defense.trust(graph)
    if trust is None:
        return None

    def check(rows: Tensor) -> Tensor:
        shares, shape = trust(rows), [len(rows), graph.num_nodes]
        if not isinstance(shares, Tensor) or list(shares.shape) != shape:
            found = f"shape {list(shares.shape)}" if isinstance(shares, Tensor) else type(shares).__name__
            raise LitGuardError(
                f"{type(defense).__name__}.trust() gave {found}, but must give a tensor of shape {shape}."
            )
        shares = shares.detach().float()
        if not 0 <= float(shares.min()) <= float(shares.max()) <= 1:
            raise LitGuardError(f"{type(defense).__name__}.trust() gave a value outside [0, 1]. Clamp it.")
        return shares

    return check


def _fit_similarity(graph: Graph, pairs: Tensor, shares: Tensor) -> TrustSource | None:
    """Return the shares as a rising function of the similarity that explains them best, if one does."""
    edges, fits = Edges.merged(pairs, None, graph.num_nodes), []
    for of_pairs, of_rows in _SIMILARITIES:
        levels, level = of_pairs(graph.x, edges)[edges.locate(*pairs)].unique(return_inverse=True)
        counts = level.bincount()
        means = (level.bincount(shares.double()) / counts).numpy()
        curve = torch.from_numpy(isotonic_regression(means, weights=counts.numpy()).x).float()
        fits.append((float((curve[level] - shares).square().mean()), levels, curve, of_rows))
    error, levels, curve, of_rows = min(fits, key=lambda fit: fit[0])
    if error > _UNEXPLAINED * float(shares.var()):
        return None
    # Each step lies midway between two similarities that were seen, where rounding cannot move it.
    rises = (curve.diff() > 0).nonzero().view(-1)
    steps, values = (levels[rises] + levels[rises + 1]) / 2, torch.cat([curve[:1], curve[rises + 1]])

    def trust_on(other: Graph) -> Trust:
        similarity = of_rows(other.x)
        return lambda rows: values[torch.bucketize(similarity(rows).contiguous(), steps)]

    return trust_on
