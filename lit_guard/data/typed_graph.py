"""A graph with several types of node or of edge, held as one graph."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.frames import as_given, ids_of
from lit_guard.data.graph import Graph
from lit_guard.data.structure import refresh_features, with_derived_features


class NodeType(NamedTuple):
    """A type of node and the number of its features, which may be `derived` from the edges.

    They are `comparable` unless they are derived, or only tell the nodes apart.
    """

    name: str
    width: int
    derived: bool
    comparable: bool


class Relation(NamedTuple):
    """One direction of a type of edge.

    Attributes:
        source: The index of its sources' type.
        name: Its name.
        target: The index of its targets' type.
        reverse: The index of the relation with the same edges the other way round; its own, if it is symmetric.
        number: Its `edge_type` in the user's graph, or None for a reverse that the user's graph lacks.
    """

    source: int
    name: str
    target: int
    reverse: int
    number: int | None


@dataclass(frozen=True)
class Schema:
    """The types of node, and the relations between them: the largest first, each followed by its reverse."""

    node_types: tuple[NodeType, ...]
    relations: tuple[Relation, ...]
    #: The types whose nodes have classes.
    classified: tuple[int, ...]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Schema":
        return cls(
            tuple(NodeType(*its) for its in stored["node_types"]),
            tuple(Relation(*its) for its in stored["relations"]),
            tuple(stored["classified"]),
        )

    def to_json(self) -> dict[str, Any]:
        types, relations = (list(map(list, its)) for its in (self.node_types, self.relations))
        return {"node_types": types, "relations": relations, "classified": list(self.classified)}

    @property
    def forward_relations(self) -> list[int]:
        """The relations without their reverses."""
        return [index for index, its in enumerate(self.relations) if its.reverse >= index]

    def key(self, relation: int) -> tuple[str, str, str]:
        """Return a relation's name in a `HeteroData`."""
        source, name, target, *_ = self.relations[relation]
        return self.node_types[source].name, name, self.node_types[target].name

    def columns(self, node_type: int) -> slice:
        """Return the columns of `x` that hold a type's features."""
        ends = [0, *accumulate(its.width for its in self.node_types)]
        return slice(ends[node_type], ends[node_type + 1])

    def is_comparable(self, relation: int) -> bool:
        """Return whether a relation's two ends have the same features, and ones of their own."""
        source, _, target, *_ = self.relations[relation]
        return source == target and self.node_types[source].comparable

    def are_comparable(self, node_type: Tensor, pairs: Tensor) -> Tensor:
        """Return the same for each of some pairs [2, P]."""
        source, target = node_type.to(pairs.device)[pairs]
        comparable = torch.tensor([its.comparable for its in self.node_types], device=pairs.device)
        return (source == target) & comparable[source]

    @cached_property
    def largest_relations(self) -> Tensor:
        """The largest relation from each type to each, or -1, [T, T]."""
        table = torch.full((len(self.node_types),) * 2, -1)
        for index, relation in reversed(list(enumerate(self.relations))):
            table[relation.source, relation.target] = index
        return table

    def relation_for(self, node_type: Tensor, pairs: Tensor) -> Tensor:
        """Return the relation that each pair would join as a new edge: the largest between its types, or -1."""
        source, target = node_type[pairs]
        largest = self.largest_relations.to(pairs.device)[source, target]
        reverses = torch.tensor([*(its.reverse for its in self.relations), -1], device=pairs.device)
        return largest.where((source != target) | (pairs[0] < pairs[1]), reverses[largest])


@dataclass(frozen=True, eq=False, kw_only=True)
class TypedGraph(Graph):
    """An undirected graph in which each type of node has columns of `x` to itself.

    `edge_attr` [E, R] is 1 where an edge is in a relation. Two nodes may be linked in several, and a flip then
    removes all of them.

    Attributes:
        node_type: Each node's index in the schema's types, [N].
        schema: The types and the relations.
        scoped_ids: Whether each type has ids of its own, so that a node's id is `type:id`.
    """

    node_type: Tensor
    schema: Schema
    scoped_ids: bool = False

    @property
    def has_node_types(self) -> bool:
        return len(self.schema.node_types) > 1

    @cached_property
    def memberships(self) -> Tensor:
        """Which relations each edge is in, [E, R]. One that a defense has added is in the largest that fits."""
        count = len(self.schema.relations)
        fitting = (
            F.one_hot(self.schema.relation_for(self.node_type, self.edge_index) + 1, count + 1)[:, 1:] > 0
        )
        if self.edge_attr is None:
            return fitting
        known = self.edge_attr == 1
        return known.where(known.any(1, keepdim=True), fitting)

    def own_ids(self) -> np.ndarray:
        """Return each node's id within its type: whole numbers, where all of a type's are."""
        if not self.scoped_ids or self.node_ids is None:
            return ids_of(self)
        ids = np.array(self.node_ids, dtype=object)
        for index, node_type in enumerate(self.schema.node_types):
            own = (self.node_type == index).numpy()
            ids[own] = as_given([name[len(node_type.name) + 1 :] for name in ids[own]])
        return ids

    def may_flip(self, pairs: Tensor) -> Tensor:
        return self.schema.relation_for(self.node_type, pairs) >= 0

    def draw_partners(self, nodes: Tensor) -> Tensor:
        """Each type that a node's own has a relation with is as likely, however few nodes it has."""
        sizes = self.node_type.bincount(minlength=len(self.schema.node_types))
        linkable = (self.schema.largest_relations.to(nodes.device) >= 0) & (sizes > 0)
        types = (
            linkable[self.node_type[nodes]] * torch.rand(*nodes.shape, len(sizes), device=nodes.device)
        ).argmax(-1)
        offsets = torch.randint(2**62, nodes.shape, device=nodes.device) % sizes[types].clamp_min(1)
        return self._by_type[(sizes.cumsum(0) - sizes)[types] + offsets]

    @cached_property
    def _by_type(self) -> Tensor:
        return self.node_type.argsort(stable=True)

    def are_comparable(self, pairs: Tensor) -> Tensor:
        return self.schema.are_comparable(self.node_type, pairs)

    def describe_labels(self) -> str:
        counts = self.node_type.bincount(minlength=len(self.schema.node_types)).tolist()
        types = ", ".join(
            f"{its.name} ({n:,})" for its, n in zip(self.schema.node_types, counts, strict=True)
        )
        names = dict.fromkeys(self.schema.relations[index].name for index in self.schema.forward_relations)
        return f"{self.num_classes} classes; types {types:.200}; relations {', '.join(names):.200}"

    def flipped(self, pairs: Tensor) -> Graph:
        """As for any graph. A new edge joins the largest relation between its ends' types."""
        graph: Any = super().flipped(pairs)
        if graph.edge_attr is not None:
            graph = replace(graph, edge_attr=graph.edge_attr * self.has_edges(graph.edge_index)[:, None])
        return replace(graph, edge_attr=graph.memberships.float())


@refresh_features.register
def with_derived_types(graph: TypedGraph) -> TypedGraph:
    """Derive the features of the types that have none of their own."""
    derived = [index for index, its in enumerate(graph.schema.node_types) if its.derived]
    if not derived:
        return graph
    x, features = graph.x.clone(), with_derived_features(graph).x
    for index in derived:
        x[:, graph.schema.columns(index)] = features * (graph.node_type == index)[:, None]
    return replace(graph, x=x)
