"""AutoGuard's model for links: members that each give every node a vector, weighed on the validation pairs.

The vectors are joined, each scaled by the root of its weight. The cosine of two joined rows is then the weighted mean
of the members' cosines, so the task and the attacks see an ordinary backbone.
"""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from lit_guard._utils.ranking import ranking_scores
from lit_guard.backbones.link_decoder import pair_cosines, unit_rows
from lit_guard.data.graph import Graph
from lit_guard.defenses.anchor.vectors import FeatureMap, Vectors
from lit_guard.defenses.auto.members import EDGES, FEATURES, SOFT_VOTES, VOTES
from lit_guard.sparse.edges import Edges
from lit_guard.sparse.memo import TensorMemo

#: An edge counts by the share of random pairs that are less alike than its ends, to this power.
_STRICTNESS = {VOTES: 8, SOFT_VOTES: 1}
_STEPS, _RESTART = 6, 0.1
_RANDOM_WIDTH, _RANDOM_PAIRS = 128, 2**14
#: A member's weight falls by a factor e for this much ROC AUC, among this many validation pairs.
_TEMPERATURE, _PAIRS = 0.015, 500


class Anchors(NamedTuple):
    """What the members take from the features alone.

    Attributes:
        main: The principal components, [N, at most 100].
        smooth: Those, averaged with the most similar nodes', as unit rows.
        by_chance: The sorted cosines of `smooth` between random pairs.
        random: A random vector for each node.
    """

    main: Tensor
    smooth: Tensor
    by_chance: Tensor
    random: Tensor


# An attack asks about hundreds of graphs with the same features.
_anchors = WeakTensorKeyDictionary()


def anchors_of(x: Tensor) -> Anchors:
    if x not in _anchors:
        generator = torch.Generator().manual_seed(0)
        vectors = Vectors(FeatureMap.fit(x), x)
        smooth = unit_rows(vectors.spread(vectors.main, 0.5))
        by_chance = pair_cosines(
            smooth, torch.randint(len(x), (2, _RANDOM_PAIRS), generator=generator)
        ).sort()
        random = torch.randn(len(x), _RANDOM_WIDTH, generator=generator)
        _anchors[x] = Anchors(vectors.main, smooth, by_chance.values, random)
    return _anchors[x]


def propagate(values: Tensor, edges: Edges, weight: Tensor, restart: float) -> Tensor:
    """Return personalised PageRank of `values`, with a GCN's normalisation."""
    scale, spread = (1 + edges.row_sum(weight)[:, None]).rsqrt(), values
    for _ in range(_STEPS):
        sent = scale * spread
        spread = (1 - restart) * scale * (edges.matmul(weight, sent) + sent) + restart * values
    return spread


class LinkCommittee(nn.Module):
    """The members for one graph. In training it runs the networks alone. Its state loads for another graph.

    Attributes:
        networks: The members that learn by gradients.
        names: All members, in the order of `scores`.
        scores: Their ROC AUC on the validation pairs: this graph's or, if it has none, those of training.
        size: The number of those pairs.
        vectors: Each member's unit rows in the latest evaluation.
        reweighs: Whether an evaluation scores the members anew.
    """

    takes_chunking = True
    scores: Tensor
    size: Tensor

    def __init__(self, networks: dict[str, nn.Module], graph: Graph, without: Collection[str]) -> None:
        super().__init__()
        self.networks, self._anchors = nn.ModuleDict(networks), anchors_of(graph.x)
        self.names = [
            *networks,
            *(name for name in (FEATURES, EDGES, VOTES, SOFT_VOTES) if name not in without),
        ]
        self._pairs, self._labels = graph.examples("val")
        self.reweighs = bool((self._labels == 0).any() and (self._labels == 1).any())
        self.register_buffer("scores", torch.full((len(self.names),), 0.5))
        self.register_buffer("size", torch.ones(()))
        self.vectors: dict[str, Tensor] = {}
        self._only: tuple[str, ...] = ()
        self._memo = TensorMemo()

    @property
    def temperature(self) -> float:
        return _TEMPERATURE * math.sqrt(_PAIRS / min(float(self.size), 10 * _PAIRS))

    @property
    def weights(self) -> Tensor:
        return (self.scores.float() / self.temperature).softmax(0)

    @contextmanager
    def training_only(self, name: str) -> Iterator[None]:
        """Within this, a call returns the vectors of the named network alone."""
        before, self._only = self._only, (name,)
        try:
            yield
        finally:
            self._only = before

    def forward(
        self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **options: Any
    ) -> Tensor:
        options |= {} if edge_weight is None else {"edge_weight": edge_weight}
        outputs = {
            name: self.networks[name](x, edge_index, **options) for name in self._only or self.networks
        }
        for its in outputs.values():
            if not isinstance(its, Tensor) or its.dim() != 2 or len(its) != len(x):
                return its  # the task says what is wrong with it
        learnt = {name: unit_rows(its) for name, its in outputs.items()}
        if self.training or self._only:
            return torch.cat(list(learnt.values()), dim=1)
        device = next(iter(learnt.values())).device
        with torch.autocast(device.type, enabled=False):
            key = edge_index, edge_weight
            vectors = learnt | self._memo.get(("fixed", device), key, lambda: self._run_fixed(*key, device))
            self.vectors = {name: its.detach() for name, its in vectors.items()}
            if self.reweighs:
                self._score_members(device)
            shares = self.weights.sqrt().to(device)
            return torch.cat(
                [share * vectors[name] for name, share in zip(self.names, shares, strict=True)], dim=1
            )

    def _run_fixed(
        self, edge_index: Tensor, edge_weight: Tensor | None, device: torch.device
    ) -> dict[str, Tensor]:
        main, smooth, by_chance, random = (its.to(edge_index.device) for its in self._anchors)
        edges = Edges.merged(edge_index, edge_weight, len(main))
        weight = torch.ones_like(edges.row, dtype=main.dtype) if edges.weight is None else edges.weight
        rank = torch.searchsorted(by_chance, edges.dot(smooth, smooth)) / len(by_chance)
        vectors = {FEATURES: smooth}
        if EDGES in self.names:
            vectors[EDGES] = propagate(random, edges, weight, 0.0)
        for name in _STRICTNESS.keys() & self.names:
            vectors[name] = propagate(main, edges, weight * rank ** _STRICTNESS[name], _RESTART)
        return {name: unit_rows(vectors[name]).to(device) for name in self.names if name in vectors}

    @torch.no_grad()
    def _score_members(self, device: torch.device) -> None:
        pairs, labels = self._pairs.to(device), self._labels.to(device)
        cosines = torch.stack([pair_cosines(self.vectors[name], pairs) for name in self.names], dim=1)
        scores = ranking_scores(cosines, labels[:, None].expand_as(cosines), ["roc_auc"])["roc_auc"]
        self.scores.copy_(scores)
        self.size.fill_(len(labels))
