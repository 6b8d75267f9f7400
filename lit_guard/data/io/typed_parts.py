"""Joins the types of node and the relations that a reader found into one graph."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse

from lit_guard._utils.console import format_count, format_list
from lit_guard.data.conversion import numbers_first
from lit_guard.data.encoding.features import FORMAT, featurise
from lit_guard.data.graph import Graph
from lit_guard.data.limits import require_size
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts, Structure
from lit_guard.data.read_log import ReadLog
from lit_guard.data.structure import DERIVED_WIDTH
from lit_guard.data.typed_graph import NodeType, Relation, Schema, TypedGraph, with_derived_types
from lit_guard.errors import LitGuardError

TYPED = "a graph with types"
Key = tuple[str, str, str]
#: Every layer has weights for each relation, and runs once for each.
MAX_NODE_TYPES, MAX_RELATIONS = 64, 128


@dataclass(eq=False)
class RelationParts:
    """A relation's edges [2, E], with each end numbered within its type.

    Attributes:
        number: Its `edge_type`, if the source numbers its relations.
        directed: Whether edges within one type have a direction. With None, they have if some reverse is missing.
    """

    edges: np.ndarray
    weights: np.ndarray | None = None
    number: int | None = None
    directed: bool | None = None


def reads_types(options: Options) -> bool:
    """Return whether to keep a source's types, where it can also be read without them."""
    if options.stored is not None or options.unencoded:
        return "schema" in (options.stored or {})
    if options.types is not None:
        return options.types
    plain = options.largest_component, options.edge_feature_columns, options.split, options.time_column
    return not any(plain)


def require_few_types(source: object, node_types: int, relations: int) -> None:
    if node_types > MAX_NODE_TYPES or relations > MAX_RELATIONS:
        raise LitGuardError(
            f"{source}: has {node_types:,} types of node and {relations:,} relations, but the limits are "
            f"{MAX_NODE_TYPES} and {MAX_RELATIONS}. Merge some, or give --data.types=false."
        )


def require_dense(parts: GraphParts) -> None:
    if issparse(parts.features):
        raise LitGuardError(
            f"{parts.source}: the features are too many to be dense, as those of a graph with types must be. "
            "Keep fewer, or give the graph without its types."
        )


def join_types(
    source: str,
    nodes: dict[str, GraphParts],
    relations: dict[Key, RelationParts],
    options: Options,
    log: ReadLog,
    places: dict[str, np.ndarray] | None = None,
) -> GraphParts:
    """Return one graph's parts. `places` are the nodes' numbers in the source, if it numbers all types together."""
    require_few_types(source, len(nodes), len(relations))
    if not relations:
        raise LitGuardError(f"{source}: has no edges. Give at least one relation.")
    if any(own.label_sets is not None for own in nodes.values()):
        raise LitGuardError(
            f"{source}: a graph with types cannot have several labels a node. Give each one class."
        )
    stored = None if options.stored is None else Schema.from_json(options.stored["schema"])
    types, encodings = _encode(source, nodes, stored, options, log)
    sizes = [nodes[its.name].num_nodes if its.name in nodes else 0 for its in types]
    ranges = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    rows = places or {its.name: own for its, own in zip(types, ranges, strict=True)}
    size = sum(map(len, rows.values()))
    keys = {key: _edge_keys(source, key, its, rows, size) for key, its in relations.items()}
    labelled = tuple(at for at, own in enumerate(nodes.values()) if (own.labels >= 0).any())
    schema = stored or Schema(types, _pair_relations(types, relations, keys, size, options), labelled)

    parts = _join_nodes(source, nodes, schema, rows, size, log)
    if places is None:
        ids = np.empty(size, dtype=object)
        for name, own in nodes.items():
            ids[rows[name]] = [f"{name}:{own.node_id(node)}" for node in range(own.num_nodes)]
        parts.set_node_ids(ids)
    parts.edges, parts.weights, memberships = _join_edges(source, schema, relations, keys, size, log)
    node_type = np.empty(size, np.int64)
    for index, its in enumerate(schema.node_types):
        node_type[rows.get(its.name, [])] = index
    log.warnings += _find_gaps(schema, node_type, parts.edges, memberships)
    encoding = options.stored or {"format": FORMAT, "schema": schema.to_json(), "types": encodings}
    parts.structure = type_structure(schema, node_type, places is None, memberships, encoding)
    return parts


def _find_gaps(
    schema: Schema, node_type: np.ndarray, edges: np.ndarray, memberships: np.ndarray
) -> list[str]:
    """Name the relations and the types without edges. Many edges among the others would hide that."""
    empty = [" ".join(schema.key(at)) for at in schema.forward_relations if not memberships[:, at].any()]
    unlinked = [schema.node_types[at].name for at in np.setdiff1d(node_type, node_type[edges[0]])]
    return [
        f"{what} {format_list(names)}. Check that a table or relation is not missing, or named otherwise."
        for what, names in (
            ("This graph has no edge in", empty),
            ("No edge reaches a node of type", unlinked),
        )
        if names
    ]


def type_structure(
    schema: Schema, node_type: np.ndarray, scoped_ids: bool, memberships: np.ndarray, encoding: dict[str, Any]
) -> Structure:
    own = {"schema": schema, "node_type": torch.from_numpy(node_type), "scoped_ids": scoped_ids}
    return Structure(TYPED, partial(_as_typed, own, torch.from_numpy(memberships)), encoding)


def _as_typed(own: dict[str, Any], memberships: torch.Tensor, graph: Graph) -> Graph:
    values = {field.name: getattr(graph, field.name) for field in fields(graph)}
    values["edge_attr"] = memberships
    values["derived_features"] = not any(its.comparable for its in own["schema"].node_types)
    return with_derived_types(TypedGraph(**values, **own))


def _encode(
    source: str, nodes: dict[str, GraphParts], stored: Schema | None, options: Options, log: ReadLog
) -> tuple[tuple[NodeType, ...], dict[str, Any]]:
    """Give each type its features, by the checkpoint's encoding if there is one."""
    known = None if stored is None else {its.name: its for its in stored.node_types}
    if known is not None and (others := sorted(nodes.keys() - known.keys())):
        raise LitGuardError(
            f"{source}: the checkpoint knows the types {format_list(list(known))}, and not {format_list(others)}. "
            "Name them alike."
        )
    types, encodings = [], {}
    for name, own in nodes.items():
        encodings[name] = featurise(
            own, replace(options, stored=options.stored and options.stored["types"][name])
        )
        require_dense(own)
        if options.stored is None and own.features is not None and (own.features == own.features[:1]).all():
            own.features, encodings[name] = None, encodings[name] | {"features": "derived"}
        width = DERIVED_WIDTH if own.features is None else own.features.shape[1]
        types.append(
            NodeType(name, width, own.features is None, not (own.features is None or own.origin.derived))
        )
        if known is not None and types[-1][:3] != known[name][:3] and not own.log.problems:
            own.log.problems.append(
                f"{source}: {name} has {0 if own.features is None else types[-1].width} features, but had "
                f"{known[name].width} in training. Give the same."
            )
        log.problems += own.log.problems
        log.warnings += own.log.warnings
        log.remarks += [f"{name}: {text}" for text in own.log.remarks]
        log.notes += [f"{name}: {text}" for text in own.log.notes]
    log.raise_problems()
    if bare := [its.name for its in types if its.derived]:
        log.remarks.append(f"no features for {format_list(bare)}, so these are derived from the edges")
    return tuple(types) if stored is None else stored.node_types, encodings


def _edge_keys(
    source: str, key: Key, relation: RelationParts, rows: dict[str, np.ndarray], size: int
) -> np.ndarray:
    for name, ends in zip(key[::2], relation.edges, strict=True):
        if (unknown := ends[(ends < 0) | (ends >= len(rows[name]))]).size:
            raise LitGuardError(
                f"{source}: an edge of {key[1]} names {name} {unknown[0]}, but those are 0 to {len(rows[name]) - 1}. "
                "Remove the edge or add the node."
            )
    return rows[key[0]][relation.edges[0]] * size + rows[key[2]][relation.edges[1]]


def _reverse(keys: np.ndarray, size: int) -> np.ndarray:
    return keys % size * size + keys // size


def _pair_relations(
    types: tuple[NodeType, ...],
    given: dict[Key, RelationParts],
    keys: dict[Key, np.ndarray],
    size: int,
    options: Options,
) -> tuple[Relation, ...]:
    """Return the relations, each with its reverse: itself, one that the source has too, or a new one."""
    index, distinct = (
        {its.name: at for at, its in enumerate(types)},
        {key: np.unique(its) for key, its in keys.items()},
    )
    waiting = sorted(given, key=lambda key: (-len(distinct[key]), key[1].startswith("rev_")))
    is_numbered = any(its.number is not None for its in given.values())
    found: list[Relation] = []
    while waiting:
        key = waiting.pop(0)
        (source, name, target), at, reverses = key, len(found), np.sort(_reverse(distinct[key], size))
        directed = given[key].directed if options.directed is None else options.directed
        mirrors = [
            its for its in waiting if its[::2] == (target, source) and np.array_equal(distinct[its], reverses)
        ]
        is_symmetric = source == target and (directed is False or np.array_equal(distinct[key], reverses))
        number = given[key].number if is_numbered else at
        found.append(Relation(index[source], name, index[target], at + (not is_symmetric), number))
        if is_symmetric:
            continue
        name, number = f"rev_{name}", None if is_numbered else at + 1
        if mirrors:
            mirror = min(mirrors, key=lambda its: its[1] != name)
            waiting.remove(mirror)
            name, number = mirror[1], given[mirror].number if is_numbered else number
        elif (target, name, source) in given:
            name += "_added"
        found.append(Relation(index[target], name, index[source], at, number))
    return tuple(found)


def _join_nodes(
    source: str,
    nodes: dict[str, GraphParts],
    schema: Schema,
    rows: dict[str, np.ndarray],
    size: int,
    log: ReadLog,
) -> GraphParts:
    width = sum(its.width for its in schema.node_types)
    require_size(source, size, width)
    classes = tuple(sorted({name for own in nodes.values() for name in own.class_names}, key=numbers_first))
    labelled = [own for own in nodes.values() if own.class_names]
    classes = labelled[0].class_names if len(labelled) == 1 else classes
    parts = GraphParts(
        source, np.empty((2, 0), np.int64), np.full(size, -1), classes, directed=False, log=log
    )
    parts.features = np.zeros((size, width), np.float32)
    for index, node_type in enumerate(schema.node_types):
        if (own := nodes.get(node_type.name)) is not None:
            numbers = np.array([*map(classes.index, own.class_names), -1])
            parts.labels[rows[node_type.name]] = numbers[own.labels]
            if own.features is not None:
                parts.features[rows[node_type.name], schema.columns(index)] = own.features
            parts.tables.options |= own.tables.options
    split = [(rows[name], own.splits) for name, own in nodes.items() if own.splits]
    parts.splits = [
        [np.concatenate([own_rows[splits[at][part]] for own_rows, splits in split]) for part in range(3)]
        for at in range(min((len(splits) for _, splits in split), default=0))
    ]
    return parts


def _join_edges(
    source: str,
    schema: Schema,
    given: dict[Key, RelationParts],
    keys: dict[Key, np.ndarray],
    size: int,
    log: ReadLog,
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Return the sorted edges in both directions, their weights, and which relations each is in."""
    index = {schema.key(at): at for at in range(len(schema.relations))}
    for key in [key for key in given if key not in index]:
        mirror = (key[2], key[1].removeprefix("rev_"), key[0])
        if mirror not in index:
            raise LitGuardError(
                f"{source}: the checkpoint does not know the relation {key}, only "
                f"{format_list(list(map(str, index)))}. Name it as in training, or leave it out."
            )
        index[key] = schema.relations[index[mirror]].reverse
    pieces, loops, repeats = [], 0, 0
    for key, relation in given.items():
        weights = np.ones(len(keys[key]), np.float32) if relation.weights is None else relation.weights
        if len(weights) != len(keys[key]) or not (np.isfinite(weights) & (weights >= 0)).all():
            raise LitGuardError(
                f"{source}: {key[1]} needs a weight of 0 or more for each edge. Correct them."
            )
        is_loop = keys[key] // size == keys[key] % size
        kept = ~is_loop & (weights > 0)
        own, slots = np.unique(keys[key][kept], return_inverse=True)
        summed = (
            np.ones(len(own)) if relation.weights is None else np.bincount(slots, weights[kept], len(own))
        )
        loops, repeats = loops + int(is_loop.sum()), repeats + len(slots) - len(own)
        pieces += [
            (own, summed, index[key]),
            (_reverse(own, size), summed, schema.relations[index[key]].reverse),
        ]
    log.remarks += [f"{format_count(loops, 'self-loop')} dropped"] * bool(loops)
    log.remarks += [f"{format_count(repeats, 'repeated edge')} merged"] * bool(repeats)
    edges, slots = np.unique(np.concatenate([own for own, _, _ in pieces]), return_inverse=True)
    require_size(source, len(edges) // 16, 16 * len(schema.relations))
    memberships, joined = (
        np.zeros((len(edges), len(schema.relations)), np.float32),
        np.zeros(len(edges), np.float32),
    )
    memberships[slots, np.concatenate([np.full(len(own), at) for own, _, at in pieces])] = 1
    np.maximum.at(joined, slots, np.concatenate([summed for _, summed, _ in pieces]))
    return np.stack(np.divmod(edges, size)), None if (joined == 1).all() else joined, memberships
