"""The arrays that make the `graph.npz` of `lit-guard attack` a typed graph or a set of graphs."""

import json
from typing import Any

import numpy as np

from lit_guard.data.encoding.features import FORMAT as ENCODING_FORMAT
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.io.set_objects import as_set
from lit_guard.data.io.typed_parts import type_structure
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.typed_graph import Schema, TypedGraph
from lit_guard.errors import LitGuardError

#: Of such a file, which a reader of format 1 would take for a plain graph.
FORMAT = 2


def structure_arrays(graph: Graph) -> dict[str, Any]:
    if isinstance(graph, GraphSet):
        return {"format": FORMAT, "graph_index": graph.graph_index.numpy(), "graph_ids": graph.graph_ids}
    if isinstance(graph, TypedGraph):
        own = {"schema": json.dumps(graph.schema.to_json()), "scoped_ids": graph.scoped_ids}
        return {"format": FORMAT, "node_type": graph.node_type.numpy(), **own}
    return {}


def add_structure(parts: GraphParts, archive: Any, options: Options) -> None:
    try:
        if parts.origin.is_ours and "graph_index" in archive:
            _add_graphs(parts, archive["graph_index"].astype(np.int64), list(map(str, archive["graph_ids"])))
        elif parts.origin.is_ours and "schema" in archive:
            _add_types(parts, archive, options)
    except LitGuardError:
        raise
    except (IndexError, KeyError, TypeError, ValueError, RecursionError):
        raise LitGuardError(
            f"{archive.path}: its graphs or types are not as lit-guard wrote them. Replace it."
        ) from None


def _add_graphs(parts: GraphParts, index: np.ndarray, ids: list[str]) -> None:
    if index.shape != parts.labels.shape or (np.diff(index) < 0).any() or set(index) != set(range(len(ids))):
        raise ValueError
    as_set(
        parts, index, ids, parts.labels[np.searchsorted(index, np.arange(len(ids)))], parts.class_names, None
    )


def _add_types(parts: GraphParts, archive: Any, options: Options) -> None:
    schema, node_type = (
        Schema.from_json(json.loads(str(archive["schema"]))),
        archive["node_type"].astype(np.int64),
    )
    if options.stored is not None and options.stored.get("schema") != schema.to_json():
        raise LitGuardError(
            f"{archive.path}: its types are not the checkpoint's. Poison the graph that it was trained on."
        )
    memberships, parts.edge_features = np.asarray(parts.edge_features), None
    shapes = node_type.shape, memberships.shape, np.shape(parts.features)[1]  # type: ignore[arg-type]
    expected = (
        parts.labels.shape,
        (parts.edges.shape[1], len(schema.relations)),
        sum(its.width for its in schema.node_types),
    )
    ends = [end for its in schema.relations for end in (its.source, its.target)]
    if shapes != expected or not {*node_type.tolist(), *ends} <= set(range(len(schema.node_types))):
        raise ValueError
    plain = {"format": ENCODING_FORMAT}
    types = {its.name: plain | ({"features": "derived"} if its.derived else {}) for its in schema.node_types}
    encoding = options.stored or plain | {"schema": schema.to_json(), "types": types}
    parts.structure = type_structure(
        schema, node_type, bool(archive["scoped_ids"].all()), memberships, encoding
    )
