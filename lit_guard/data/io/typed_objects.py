"""PyG's typed graphs: a `HeteroData`, or a `Data` with `node_type` or `edge_type`."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import issparse
from torch_geometric.data import Data

from lit_guard._utils.console import format_list
from lit_guard.data.assemble import require_consistent, subgraph
from lit_guard.data.io.objects import as_array, read_object
from lit_guard.data.io.typed_parts import (
    MAX_NODE_TYPES,
    MAX_RELATIONS,
    Key,
    RelationParts,
    join_types,
    require_dense,
)
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.read_log import ReadLog
from lit_guard.data.typed_graph import Schema
from lit_guard.errors import LitGuardError, nearest
from lit_guard.sparse.formats import from_matrix

_HETERO, _DATA = "the HeteroData object", "the Data object"
_EDGE_KEYS = ("edge_index", "adj_t", "edge_weight", "edge_forged", "flips")


def read_hetero(data: Any, options: Options) -> GraphParts:
    """Read a `HeteroData`. The type that has labels is classified."""
    if options.types is False or (options.stored is not None and "schema" not in options.stored):
        raise LitGuardError(f"{_HETERO}: cannot be read without its types. Give its to_homogeneous().")
    log, label = ReadLog(), str(options.label_column or "y")
    weight = str(options.weight_column or "edge_weight")
    relations = {
        key: _read_relation(key, store, number, weight, log)
        for number, (key, store) in enumerate(data.edge_items())
    }
    stores = {name: dict(store) for name, store in data.node_items()}
    for name in (name for key in relations for name in key[::2]):
        stores.setdefault(name, {})
    for option, holders in (("weight_column", data.edge_stores), ("feature_columns", stores.values())):
        for name in () if options.predicting else map(str, options.as_list(option)):
            if not any(name in store for store in holders):
                known = sorted({key for store in holders for key in store})
                raise LitGuardError(
                    f"{_HETERO}: has no {name}, which data.{option} names. {nearest(name, known)}"
                )
    target = choose_target_type(
        _HETERO,
        [name for name, store in stores.items() if label in store and "train_mask" in store]
        or [name for name, store in stores.items() if label in store],
        list(stores),
        options,
    )
    if target is None and options.needs_labels:
        raise LitGuardError(f"{_HETERO}: no type of node has {label}. Set it on the type to classify.")
    nodes = {}
    for name, store in stores.items():
        ends = [its.edges[side] for key, its in relations.items() for side in (0, 1) if key[2 * side] == name]
        counted = 1 + max((int(its.max(initial=-1)) for its in ends), default=-1)
        nodes[name] = _read_store(name, store, counted, name == target, options, log)
    for own in nodes.values():  # `poison` hands back the features of every type as they were encoded
        own.origin.is_ours = any(its.origin.is_ours for its in nodes.values())
    return join_types(_HETERO, nodes, relations, options, log)


def choose_target_type(source: str, labelled: list[str], types: list[str], options: Options) -> str | None:
    """Return the type of node to classify, among those that have labels; None if there is none."""
    if options.target_type is not None:
        if options.target_type not in types:
            raise LitGuardError(
                f"data.target_type: {source} has no type {options.target_type!r}. {nearest(options.target_type, types)}"
            )
        return options.target_type
    if options.stored is not None:
        schema = Schema.from_json(options.stored["schema"])
        return next((schema.node_types[at].name for at in schema.classified), None)
    if len(labelled) > 1:
        raise LitGuardError(
            f"{source}: {format_list(labelled)} all have labels. Choose with --data.target_type=NAME."
        )
    return next(iter(labelled), None)


def _read_relation(key: Key, store: Any, number: int, weight: str, log: ReadLog) -> RelationParts:
    edges, weights = as_array(store.get("edge_index")), as_array(store.get(weight))
    if edges is None and store.get("adj_t") is not None:
        edges, values = map(as_array, from_matrix(store["adj_t"]))
        weights = values if weights is None else weights
    if edges is None or edges.ndim != 2 or len(edges) != 2 or edges.dtype.kind not in "iu":
        raise LitGuardError(f"{_HETERO}: {key} needs an edge_index of [2, E] integers. Set one.")
    log.warn_of_unused(f"the relation {key}", sorted(set(store.keys()) - {*_EDGE_KEYS, weight}))
    return RelationParts(edges.astype(np.int64), None if weights is None else weights.reshape(-1), number)


def _read_store(
    name: str, store: dict[str, Any], counted: int, is_target: bool, options: Options, log: ReadLog
) -> GraphParts:
    label = str(options.label_column or "y")
    sizes = [
        len(store[key])
        for key in ("x", label, "node_ids", "train_mask")
        if hasattr(store.get(key), "__len__")
    ]
    store["num_nodes"] = sizes[0] if sizes else store.get("num_nodes") or counted
    if not is_target:
        left_out = [key for key in store if key in (label, "class_names") or key.endswith("_mask")]
        log.warn_of_unused(f"the type {name}", left_out)
        store = {key: value for key, value in store.items() if key not in left_out}
    own = replace(
        options,
        label_column=options.label_column if is_target else None,
        feature_columns=[key for key in options.as_list("feature_columns") if key in store] or None,
        weight_column=None,
        needs_labels=options.needs_labels and is_target,
    )
    try:
        parts = read_object(Data(edge_index=np.empty((2, 0), np.int64), **store), own)
        require_consistent(parts)
    except LitGuardError as error:
        raise LitGuardError(str(error).replace(_DATA, f"the type {name} of {_HETERO}")) from None
    parts.source = f"the type {name} of {_HETERO}"
    parts.log.warnings = [text.replace(_DATA, f"the type {name}") for text in parts.log.warnings]
    return parts


def read_typed_data(data: Any, options: Options) -> GraphParts | None:
    """Read a `Data` with types. Return None if it has only one of each, or more than can be kept."""
    plain = copy.copy(data)
    for key in ("node_type", "edge_type", "_node_type_names", "_edge_type_names"):
        if key in plain:
            del plain[key]
    parts = read_object(plain, options)
    require_consistent(parts)
    types, node_codes = _read_codes(data, "node_type", parts.num_nodes, "node")
    names, edge_codes = _read_codes(data, "edge_type", parts.edges.shape[1], "edge")
    triples, relation_of = np.unique(
        np.stack([node_codes[parts.edges[0]], edge_codes, node_codes[parts.edges[1]]]),
        axis=1,
        return_inverse=True,
    )
    is_plain = len(types) < 2 and len(names) < 2
    is_too_large = (
        len(types) > MAX_NODE_TYPES
        or triples.shape[1] > MAX_RELATIONS
        or parts.label_sets is not None
        or issparse(parts.features)
    )
    if (is_plain or is_too_large) and not options.types and options.stored is None:
        return parts if is_plain else None
    require_dense(parts)
    if parts.edge_features is not None:
        parts.log.warnings.append(
            "edge_attr is not used, since the edges have types. To use it, give types=False."
        )
    places = {name: np.flatnonzero(node_codes == code) for code, (name, _) in enumerate(types)}
    within = np.empty(parts.num_nodes, np.int64)
    for rows in places.values():
        within[rows] = np.arange(len(rows))
    relations: dict[Key, RelationParts] = {}
    for index, (source, code, target) in enumerate(triples.T):
        own = relation_of.reshape(-1) == index
        weights = None if parts.weights is None else parts.weights[own]
        triple = types[source][0], names[code][0], types[target][0]
        relations[triple] = RelationParts(within[parts.edges[:, own]], weights, names[code][1])
    nodes = {name: _nodes_of_type(parts, rows) for name, rows in places.items()}
    joined = join_types(_DATA, nodes, relations, options, parts.log, places)
    return replace(joined, node_ids=parts.node_ids)


def _read_codes(data: Any, key: str, size: int, noun: str) -> tuple[list[tuple[str, int]], np.ndarray]:
    """Return each type's name and number, and each node's or edge's index among them."""
    if (values := as_array(getattr(data, key, None))) is None:
        return [(noun, 0)], np.zeros(size, np.int64)
    if values.size != size or (values.dtype.kind == "f" and (values % 1 != 0).any()):
        raise LitGuardError(
            f"{_DATA}: {key} is {values.dtype} {values.shape}, but must hold one whole number for each of the "
            f"{size:,} {noun}s. Correct it, or give types=False."
        )
    is_text = values.dtype.kind in "OSU"
    distinct, codes = np.unique(values.reshape(-1).astype(str if is_text else np.int64), return_inverse=True)
    if is_text:
        return [(name, number) for number, name in enumerate(distinct.tolist())], codes
    # `to_homogeneous` leaves the names.
    named = dict(
        enumerate(its[1] if isinstance(its, tuple) else its for its in getattr(data, f"_{key}_names", ()))
    )
    return [(named.get(number, str(number)), number) for number in distinct.tolist()], codes


def _nodes_of_type(parts: GraphParts, rows: np.ndarray) -> GraphParts:
    no_edges = replace(parts, edges=parts.edges[:, :0], weights=None, edge_features=None)
    own = replace(subgraph(no_edges, rows), log=ReadLog(), origin=copy.copy(parts.origin))
    if own.features is not None:  # `to_homogeneous` pads with NaN
        own.features = own.features[:, ~np.isnan(own.features).all(0)]
    return own
