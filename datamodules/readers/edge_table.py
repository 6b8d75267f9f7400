"""The table of edges: source, target and optionally weight."""

import re
from collections.abc import Container
from dataclasses import replace
from pathlib import Path

import numpy as np

from datamodules.parts import GraphParts
from datamodules.readers.node_table import Nodes, read_nodes, unlabelled_nodes
from datamodules.readers.options import TableOptions
from lit_guard.errors import LitGuardError
from lit_guard.tables import Block, Numbers, Table, canonical, is_number

USUAL_NAMES = {
    "source_column": ("source", "src", "from", "source_id", "from_node_id", "node1", "id1"),
    "target_column": ("target", "dst", "to", "target_id", "to_node_id", "node2", "id2", "destination"),
    "weight_column": ("weight", "edge_weight", "weights"),
}


def read_tables(edges_path: Path, nodes_path: Path | None, options: TableOptions) -> GraphParts:
    """With no table of nodes, the nodes are those that the edges name."""
    nodes = _nodes_of_edges(edges_path, options) if nodes_path is None else read_nodes(nodes_path, options)
    table = Table(edges_path, options.header_names(USUAL_NAMES), options.encoding)
    ends, weight_column, feature_columns = _columns(table, nodes.numbers, options)
    weights = Numbers(table, [] if weight_column is None else [weight_column], decimal=options.decimal)
    features = Numbers(table, feature_columns, decimal=options.decimal)
    pieces = []
    for block in table.blocks():
        pieces.append(np.stack([_look_up(table, block, column, nodes) for column in ends]))
        if weight_column is not None and (negative := np.flatnonzero(weights.add(block) < 0)).size:
            raise table.error(block.lines[negative[0]], "the weight is negative. Make it positive.")
        if feature_columns:
            features.add(block)
    if not pieces:
        raise LitGuardError(f"{edges_path}: has a header but no rows. Export the table again.")
    parts = replace(
        nodes.parts,
        edges=np.concatenate(pieces, axis=1),
        weights=None if weight_column is None else weights.result()[:, 0],
        edge_features=features.result() if feature_columns else None,
        remarks=nodes.parts.remarks + table.remarks,
    )
    _refuse_rows_that_are_no_nodes(parts, nodes)
    return parts


def _nodes_of_edges(path: Path, options: TableOptions) -> Nodes:
    table = Table(path, options.header_names(USUAL_NAMES), options.encoding)
    # Words above numbers are a header. Words above words are an edge, lest one be lost.
    numbered = len(table.sample) > 1 and all(is_number(row[0]) for row in table.sample[1:])
    known = [] if numbered else [canonical(cell) for row in table.sample[:1] for cell in row]
    ends, _, _ = _columns(table, known, options)
    ids: dict[str, None] = {}
    for block in table.blocks():
        for column in ends:
            ids |= dict.fromkeys(block.column(column))
    return unlabelled_nodes(path, list(ids))


def _columns(
    table: Table, known_ids: Container[str], options: TableOptions
) -> tuple[list[int], int | None, list[int]]:
    if table.width < 2:
        raise table.error(
            table.first_line,
            "has one column, but an edge needs a source and a target. "
            "Separate them by a comma, a semicolon, a tab or spaces.",
        )
    first = table.sample[0] if table.header is None else []
    if first and not any(is_number(cell) or canonical(cell) in known_ids for cell in first):
        table.remarks.append(f"{table.path.name}: line {table.first_line} taken as the header")
        table.take_header()
    source, target, weight = options.columns(table, USUAL_NAMES)
    features = [table.column(name, "data.edge_feature_columns") for name in options.edge_feature_columns]
    has_index = table.header is not None and not table.header[0]
    free = [c for c in range(has_index, table.width) if c not in (source, target, weight, *features)]
    if len(free) < (source is None) + (target is None):
        raise LitGuardError(f"{table.path}: has no columns for the source and the target. Add them.")
    ends = [free.pop(0) if column is None else column for column in (source, target)]
    if table.header is None and weight is None and len(free) == 1 and source is None:
        weight = free.pop()
        table.remarks.append(f"{table.path.name} has no header, so column {weight + 1} is the weight")
    if free:
        names = ", ".join(map(table.name, free[:3]))
        table.remarks.append(f"{table.path.name}: {names}{', ...' * (len(free) > 3)} ignored")
    return ends, weight, features


def _look_up(table: Table, block: Block, column: int, nodes: Nodes) -> np.ndarray:
    cells = block.column(column)
    found = nodes.look_up(cells)
    if found[row := int(found.argmin())] < 0:
        raise table.error(block.lines[row], _unknown(canonical(cells[row]), table.name(column), nodes))
    return found


def _unknown(name: str, column: str, nodes: Nodes) -> str:
    if not name:
        return f"{column} is empty. Name a node, or delete the row."

    def loosely(text: str) -> str:
        return text.casefold().removesuffix(".0").lstrip("0")

    wanted = loosely(name)
    twin = next((known for known in nodes.numbers if loosely(known) == wanted), None)
    advice = (
        f"Ids are text: did you mean {twin!r:.60}?" if twin else "Add the node there, or delete the edge."
    )
    return f"the edge names an unknown node: {name!r:.60} is not in {Path(nodes.parts.source).name}. {advice}"


def _refuse_rows_that_are_no_nodes(parts: GraphParts, nodes: Nodes) -> None:
    """A header of unknown names, or a row of totals, reads like a node that no edge names."""
    last, lines = parts.num_nodes - 1, parts.lines or []
    is_total = re.fullmatch(r"(grand )?(totals?|sum):?", parts.node_id(last), re.IGNORECASE)
    if is_total and parts.labels[last] < 0 and not (parts.edges == last).any():
        raise LitGuardError(f"{parts.source}, line {lines[last]}: is a row of totals. Delete it.")
    bare = parts.features is None or parts.features.shape[1] == 0
    alone_in_class = parts.labels[0] >= 0 and (parts.labels == parts.labels[0]).sum() == 1
    if not nodes.has_header and bare and alone_in_class and not (parts.edges == 0).any():
        raise LitGuardError(
            f"{parts.source}, line {lines[0]}: may be a header or a node. "
            "Give its names as --data.id_column and --data.label_column, or put id,label above it."
        )
