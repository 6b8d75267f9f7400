"""One call of a layer, taken apart into its relations: each a set of edges, with the features at its two ends."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lit_guard.sparse.calls import LayerCall
from lit_guard.sparse.formats import from_matrix, holds_edges, is_edge_list, plain_list
from lit_guard.sparse.interception import Pass

Name = tuple[str, ...]


@dataclass
class Relation:
    """Edges that are scored together.

    Attributes:
        name: (source type, relation, target type), if known.
        lists: The edges [2, E] as the layer takes them, by argument, or by relation in a dict of edges.
        weight: Their weights [E], which the layer itself may not take.
        in_dict: The argument that is a dict of edges, if they came in one.
        values: The arguments that a sparse matrix's values stand for.
    """

    name: Name | None
    lists: dict[Any, Tensor]
    weight: Tensor | None
    in_dict: str | None
    values: dict[str, Tensor]


class Ends(NamedTuple):
    """What the layer was given for the edges' sources and targets. Within one set of nodes, both are the same."""

    source: Tensor | None
    target: Tensor | None


def relations_of(call: LayerCall, state: Pass, known: dict[int, Name]) -> list[tuple[Relation, Ends]]:
    """Split a call into its relations. `known` names the relations of the edges that the model was given, by id."""
    first = call.arguments.get(call.feature_name)
    found = {
        name: value
        for name, value in call.arguments.items()
        if name != call.feature_name and holds_edges(value)
    }
    if "hyperedge_index" in found:
        raise call.refusal("a hyperedge has no two ends to compare.")
    # Optional pairs beside the graph, such as negative samples, carry no messages.
    found = {name: its for name, its in found.items() if name not in call.parameters.optional} or found
    if found:
        name = known.get(id(next(iter(found.values())))) or relation_in(call.name)
        return [(_relation(call, state, name, found), _ends(call))]
    for argument, edges in call.arguments.items():
        holds_relations = isinstance(edges, Mapping) and all(map(holds_edges, edges.values()))
        if holds_relations and isinstance(first, Mapping):
            ends = {name: Ends(first.get(name[0]), first.get(name[-1])) for name in edges}
            return [(_relation(call, state, key, {key: edges[key]}, argument), ends[key]) for key in edges]
    raise call.refusal(
        "it was given no edges. Build them before the layer, and pass them as an edge_index [2, E] or a sparse adj_t."
    )


def relation_in(module_name: str) -> Name | None:
    """The relation that `HeteroConv` or `to_hetero` has put into a layer's name."""
    for part in reversed(module_name.split(".")):
        words = part[1:-1].split("___") if part.startswith("<") else part.split("__")
        if len(words) == 3 and all(words):
            return tuple(words)
    return None


def normalise_key(key: object) -> object:
    """A node type or relation without the characters that PyG replaces in a layer's name."""
    if isinstance(key, tuple):
        return tuple(map(normalise_key, key))
    return re.sub(r"[-:#. ]", "_", key) if isinstance(key, str) else key


def _relation(
    call: LayerCall, state: Pass, name: Name | None, found: dict[Any, Any], in_dict: str | None = None
) -> Relation:
    lists, values = {}, {}
    weight = state.weight_of(call, *found.values())
    for key, edges in found.items():
        if is_edge_list(edges):
            lists[key] = plain_list(edges)
            continue
        if isinstance(edges, Tensor):
            lists[key], held = state.cache("matrix", (edges,), lambda edges=edges: from_matrix(edges))  # type: ignore[misc]
        else:
            lists[key], held = from_matrix(edges)
        if held is None:
            continue
        if len(found) > 1:
            raise call.refusal(
                "it was given several sparse matrices with values. Pass them as lists of edges."
            )
        typed = "edge_type" in call.parameters.named and call.arguments.get("edge_type") is None
        meaning = "edge_attr" if held.dim() > 1 else "edge_type" if typed else "edge_weight"
        if meaning == "edge_weight" and weight is None:
            weight = held
        if meaning in call.parameters.named and call.arguments.get(meaning) is None:
            values[meaning] = held
    return Relation(name, lists, weight, in_dict, values)


def _ends(call: LayerCall) -> Ends:
    """Return both ends' features, or for a point-cloud layer that lacks some, their positions."""
    x, pos = call.arguments.get(call.feature_name), call.arguments.get("pos")
    if (
        isinstance(pos, tuple | list) and not (isinstance(x, tuple | list) and x[1] is not None)
    ) or x is None:
        x = pos
    pair: Any = x if isinstance(x, tuple | list) and len(x) == 2 else (x, x)
    source, target = pair
    if not all(its is None or isinstance(its, Tensor) for its in (source, target)):
        raise call.refusal("its first argument is no tensor of node features, and no pair of them.")
    return Ends(target, source) if call.reverses else Ends(source, target)


def by_node(call: LayerCall, x: Tensor) -> Tensor:
    """Reshape features of any number of dimensions to [N, D]."""
    if x.dim() == 2:
        return x
    return x.unsqueeze(1) if x.dim() == 1 else x.movedim(getattr(call.layer, "node_dim", 0), 0).flatten(1)


def node_count(call: LayerCall, x: Tensor) -> int:
    return x.size(0 if x.dim() <= 2 else getattr(call.layer, "node_dim", 0))


def in_one_set(relation: Relation, ends: Ends) -> bool:
    """Whether the targets are the sources, or the first of them, as a neighbour sampler has it."""
    source, target = ends
    if relation.name is not None:
        return relation.name[0] == relation.name[-1]
    if source is None or target is None or source is target:
        return source is target
    return torch.equal(source[: len(target)], target)
