"""Audits a typed graph: each relation's edges are compared with random pairs of that relation's own nodes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.auditing.communities import community_evidence, draw_pairs_of_edges
from lit_guard.auditing.findings import THRESHOLD, Findings, Flagging, audit
from lit_guard.data.graph import Graph
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.defenses.repair.embedding import embed
from lit_guard.defenses.repair.mixture import fit_mixture

#: Nodes are told apart by random vectors of this width, whose sums then measure shared neighbours.
_SKETCH = 128
#: Beyond this share of edges like random pairs, the evidence tells too little to flag any.
_BLIND_SHARE = 0.6
_RANDOM_PAIRS = 20_000
_GROUP_COLUMNS = ["group", "nodes", "inner_edges", "outer_edges", "density", "surprise"]
_CHUNK = 2**16


class _Scored(NamedTuple):
    columns: Tensor
    suspicion: Tensor
    share: float


@dataclass(frozen=True, eq=False)
class RelationFindings(Findings):
    """An audited typed graph. An edge stands once for each relation that it is in.

    Attributes:
        relations: Each edge's relation, as an index into the schema's.
        shares: For each relation, the estimated share of its edges that are like random pairs.
    """

    graph: TypedGraph
    relations: Tensor
    shares: dict[int, float]

    @property
    def share(self) -> float:
        return min(self.shares.values())

    @cached_property
    def ranking(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A node's surprise is by how many standard deviations its edges together exceed their relations' mean."""
        by_relation = pd.Series(self.suspicion.logit(1e-9).numpy()).groupby(self.relations.numpy())
        excess = by_relation.transform(lambda own: (own - own.mean()) / own.std()).fillna(0).to_numpy()
        ends, size = self.pairs.flatten().numpy(), self.graph.num_nodes
        degrees = np.bincount(ends, minlength=size).clip(1)
        surprise = pd.Series(np.bincount(ends, np.tile(excess, 2), size) / np.sqrt(degrees)).round(4)
        reason = pd.Series("suspicious edges", surprise.index).where(surprise >= 1)
        nodes = {"surprise": surprise, "reason": reason, "group": pd.Series(None, surprise.index, "Int64")}
        return pd.DataFrame(nodes), pd.DataFrame(columns=_GROUP_COLUMNS, dtype=float)

    def describe(self, rows: Tensor) -> pd.DataFrame:
        """Return some edges' ends under their own ids, with their relation and their ends' types."""
        graph = self.graph
        keys = pd.DataFrame(map(graph.schema.key, range(len(graph.schema.relations))))
        source_type, relation, target_type = keys.to_numpy()[self.relations[rows].numpy()].T
        source, target = graph.own_ids()[self.pairs[:, rows].numpy()]
        columns = {"source": source, "target": target, "relation": relation}
        return pd.DataFrame(columns | {"source_type": source_type, "target_type": target_type})

    def cautions(self) -> list[str]:
        names = {index: " ".join(self.graph.schema.key(index)) for index in self.shares}
        return [
            f"In the relation {names[index]}, about {share:.0%} of the edges look like random pairs. "
            + (
                "None is flagged by default, but their order may still help a review."
                if share > _BLIND_SHARE
                else _DOUBT
            )
            for index, share in self.shares.items()
            if share > _BLIND_SHARE / 2
        ]


_DOUBT = "Unless that many can be forged, the evidence says little of why its nodes link."


def audit_relations(graph: TypedGraph, flagging: Flagging) -> RelationFindings:
    """Score every edge within its relation."""
    graph = replace(graph, y=graph.with_labels_of(graph.train_mask).y)
    scored = {}
    for index in graph.schema.forward_relations:
        relation, (source, target) = graph.schema.relations[index], graph.edge_index
        mask = graph.memberships[:, index] & ((source < target) | (relation.reverse != index))
        if len(columns := mask.nonzero().view(-1)):
            own = (_within_type if relation.source == relation.target else _across_types)(
                graph, index, columns
            )
            # Where the evidence tells nothing, everything looks random, and must not crowd out the other relations.
            scored[index] = (
                own._replace(suspicion=own.suspicion * THRESHOLD) if own.share > _BLIND_SHARE else own
            )
    suspicion, order = torch.cat([its.suspicion for its in scored.values()]).sort(
        descending=True, stable=True
    )
    columns = torch.cat([its.columns for its in scored.values()])[order]
    relations = torch.cat([torch.full_like(its.columns, index) for index, its in scored.items()])[order]
    shares = {index: its.share for index, its in scored.items()}
    return RelationFindings(graph, columns, suspicion, flagging, None, {}, True, relations, shares)  # type: ignore[arg-type]


def _within_type(graph: TypedGraph, index: int, columns: Tensor) -> _Scored:
    """Audit the relation as a plain graph."""
    schema, node_type = graph.schema, graph.schema.relations[index].source
    own = graph.with_edges(graph.memberships[:, [index, schema.relations[index].reverse]].any(1))
    masks = own.train_mask, own.val_mask, own.test_mask
    kept, comparable = graph.node_type == node_type, schema.is_comparable(index)
    plain = Graph(
        own.x[:, schema.columns(node_type)], own.edge_index, own.y, *masks, own.class_names
    ).with_nodes(kept)
    found = audit(plain, use_features=comparable)
    keys, order = plain.pair_keys(found.pairs).sort()
    pairs = (kept.cumsum(0) - 1)[graph.edge_index[:, columns]].sort(0).values
    return _Scored(
        columns, found.suspicion[order[torch.searchsorted(keys, plain.pair_keys(pairs))]], found.share
    )


def _across_types(graph: TypedGraph, index: int, columns: Tensor) -> _Scored:
    """Compare each end with the other end's other neighbours, which are of its own type, and with its community."""
    generator, schema = torch.Generator().manual_seed(0), graph.schema
    nodes, ends = zip(
        *(side.unique(return_inverse=True) for side in graph.edge_index[:, columns]), strict=True
    )
    edges, types = torch.stack(ends), schema.relations[index][0:3:2]
    # A random pair is the source of one edge and the target of another, so that a degree alone is no evidence.
    fold, mixed = draw_pairs_of_edges(len(columns), _RANDOM_PAIRS, generator)
    is_edge = torch.isin(
        edges[0, mixed[0]] * len(nodes[1]) + edges[1, mixed[1]], edges[0] * len(nodes[1]) + edges[1]
    )
    rows = torch.cat([torch.arange(len(columns)).expand(2, -1), mixed[:, ~is_edge]], dim=1)
    evidence, vectors = list(community_evidence(edges, fold, rows, generator).T), []
    for side, node_type in enumerate(types):
        own, other, picks = edges[side], edges[1 - side], (rows[side], rows[1 - side])
        names = torch.randn(len(nodes[1 - side]), _SKETCH, generator=generator) / math.sqrt(_SKETCH)
        evidence.append(_agreement(_sum_by(own, names, other), own, other, picks, names))
        evidence.append(_likeness_in_degree(own, other, picks))
        if schema.node_types[node_type].comparable:
            vectors.append(embed(graph.x[nodes[side], schema.columns(node_type)], generator).main)
            evidence.append(_agreement(vectors[-1], own, other, picks))
    if len(vectors) == 2:  # which features of the one type go with which of the other
        affinity = vectors[0].T @ _sum_by(edges[0], vectors[1], edges[1]) / len(columns)
        evidence.append(((vectors[0] @ affinity)[edges[0, rows[0]]] * vectors[1][edges[1, rows[1]]]).sum(1))
    links, random = torch.stack(evidence, dim=1).split([len(columns), rows.size(1) - len(columns)])
    mixture = fit_mixture(links, random)
    log_odds = torch.tensor(mixture.share).logit() - mixture.log_ratio(links)
    return _Scored(columns, log_odds.double().sigmoid().round(decimals=9), mixture.share)


def _sum_by(groups: Tensor, vectors: Tensor, rows: Tensor) -> Tensor:
    """Return the sum of `vectors[rows]` for each group."""
    size = (int(groups.max()) + 1, len(vectors))
    return (
        torch.sparse_coo_tensor(
            torch.stack([groups, rows]), torch.ones(len(rows)), size, check_invariants=False
        )
        @ vectors
    )


def _likeness_in_degree(own: Tensor, other: Tensor, picks: tuple[Tensor, Tensor]) -> Tensor:
    """Return whether one end has many edges where the other end's other neighbours do, and few where they have few."""
    level = own.bincount().log()[own]
    level = level - level.mean()
    others = (other.bincount(level)[other] - level) / (other.bincount()[other] - 1).clamp_min(1)
    return level[picks[0]] * others[picks[1]]


def _agreement(
    vectors: Tensor, own: Tensor, other: Tensor, picks: tuple[Tensor, Tensor], names: Tensor | None = None
) -> Tensor:
    """Return the cosine of one end's vector with the sum over the other end's neighbours, for pairs of edges.

    The edges that a pair comes from are left out on both sides. `names` are the other ends' parts in `vectors`.
    """
    sums, cosines = _sum_by(other, vectors, own), []
    degrees = other.bincount()[:, None]
    for first, second in zip(*(its.split(_CHUNK) for its in picks), strict=True):
        mine, theirs = vectors[own[first]], sums[other[second]] - vectors[own[second]]
        if names is not None:
            mine, theirs = (
                mine - names[other[first]],
                theirs - (degrees[other[second]] - 1) * names[other[second]],
            )
        cosines.append(F.cosine_similarity(mine, theirs, eps=1e-3))
    return torch.cat(cosines)
