"""A set of graphs from tables with a graph id."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lit_guard._utils.console import format_count, format_list
from lit_guard.data.conversion import encode_labels
from lit_guard.data.io import roles
from lit_guard.data.io.graph_tables import Tables
from lit_guard.data.io.labels import unify_spelling
from lit_guard.data.io.set_objects import as_set
from lit_guard.data.io.table_graph import TOTALS, read_tables
from lit_guard.data.io.typed_layout import find_column, frame_of, keys_in, part_of, rows_by_value, take_names
from lit_guard.data.kinds import GRAPHS
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.splits import split_from_names
from lit_guard.data.tables import BaseTable, FrameTable, canonical, id_key, unescape
from lit_guard.errors import LitGuardError

GRAPH_NAMES = ("graph_id", "graph", "graph_index", "molecule_id", "mol_id")


def graph_column(table: BaseTable | None, options: Options) -> int | None:
    if table is None or not (table.header or options.graph_column or take_names(table)):
        return None
    return find_column(table, options, "graph_column", GRAPH_NAMES)


def read_set_tables(tables: Tables, graphs: BaseTable | None, options: Options) -> GraphParts | None:
    """Read tables with a graph id. The labels are in `graphs`, or else the same for all nodes of a graph.

    Return None if nothing says that a set is meant, and the tables are one graph's: its nodes differ in their
    labels, or its edges cross.
    """
    is_meant = graphs is not None or options.graph_column is not None or (options.stored or {}).get("graphs")
    is_meant = is_meant or options.read_for == GRAPHS or options.folds is not None
    try:
        return _read_set(tables, graphs, options)
    except _NoSet as error:
        if is_meant:
            raise LitGuardError(str(error)) from None
    return None


class _NoSet(LitGuardError):
    pass


def _read_set(tables: Tables, graphs: BaseTable | None, options: Options) -> GraphParts:
    edges = tables.edges
    take_names(edges)
    of_edges, edge_frame = graph_column(edges, options), frame_of(edges)
    given = [roles.given_column(edges, options, f"{end}_column") for end in ("source", "target")]
    ends = (
        []
        if of_edges is None
        else roles.end_columns(edges, given, [of_edges, edges.find(roles.WEIGHT_NAMES)], None)
    )
    nodes = tables.nodes or _nodes_of_edges(edges, of_edges, ends, options, graphs is None)
    if (of_nodes := graph_column(nodes, options)) is None:
        raise _NoSet(
            f"{nodes.header_place}: no column is named graph_id. Name yours with --data.graph_column=NAME."
        )
    frame, rows = frame_of(nodes), {name: own for (name,), own in rows_by_value(nodes, [of_nodes]).items()}
    if len(rows) < 2 and options.needs_labels:
        raise _NoSet(f"{nodes.source}: lists one graph. Give several to classify.")
    for name in (name for name in list(rows)[-1:] if TOTALS.fullmatch(name) and len(rows[name]) == 1):
        raise nodes.row_error(int(rows[name][0]), "is a row of totals. Delete it.")
    labels, names, split, used = _read_labels(graphs, nodes, rows, options)
    dropped = [nodes.heading(column) for column in (of_nodes, *used)]
    own: dict[str, Any] = {"label_column": "(no label)", "split_column": None, "needs_labels": False}
    if of_edges is not None:
        # Each graph may number its own nodes.
        id_column = _find_id(nodes, of_nodes, options)
        frame = frame.assign(**{nodes.heading(id_column): _scoped(nodes, of_nodes, id_column)})
        edge_frame = edge_frame.assign(**{edges.heading(end): _scoped(edges, of_edges, end) for end in ends})
        edge_frame = edge_frame.drop(columns=dropped if tables.nodes is None else edges.heading(of_edges))
        own |= {"id_column": nodes.heading(id_column)}
        own |= {"source_column": edges.heading(ends[0]), "target_column": edges.heading(ends[1])}
    frame = frame.drop(columns=dropped).assign(**{own["label_column"]: ""})
    if nodes.header and not nodes.header[0] and own.get("id_column") != nodes.heading(0):
        frame = frame.rename(
            columns={nodes.heading(0): ""}
        )  # pandas' index, which is known by having no name
    ordered = part_of(nodes, frame, np.concatenate(list(rows.values())))
    parts = read_tables(Tables(part_of(edges, edge_frame), ordered, tables.directed), replace(options, **own))
    parts.log.raise_problems()
    parts.log.notes = [
        note.replace("label is (no label)", f"graph is {dropped[0]}") for note in parts.log.notes
    ]
    parts.tables.edge_rows = None
    parts.tables.roles.pop("label_column", None)
    index = np.arange(len(rows)).repeat(list(map(len, rows.values())))
    if len(index) < parts.num_nodes:
        raise LitGuardError("data.unknown_nodes=add cannot tell which graph a new node is in. Use drop.")
    if graphs is not None:
        _remark_on_graphs(graphs, rows, options, parts)
    try:
        return as_set(parts, index, list(rows), labels, names, split)
    except LitGuardError as error:
        raise _NoSet(str(error)) from None


def _scoped(table: BaseTable, graph: int, column: int) -> list[str]:
    return [
        f"{first}/{second}"
        for first, second in zip(keys_in(table, graph), keys_in(table, column), strict=True)
    ]


def _find_id(nodes: BaseTable, graph: int, options: Options) -> int:
    found = roles.given_column(nodes, options, "id_column")
    if found is None and (found := roles.id_column(nodes, [graph], lambda _: 0.0)) is None:
        raise LitGuardError(
            f"{nodes.header_place}: no column is named id. Name yours with --data.id_column=NAME."
        )
    return found


def _nodes_of_edges(
    edges: BaseTable, graph: int | None, ends: list[int], options: Options, is_alone: bool
) -> BaseTable:
    import pandas as pd

    if graph is None:
        raise _NoSet(
            f"{edges.header_place}: no column is named graph_id. Name yours with --data.graph_column=NAME."
        )
    columns = {
        edges.heading(graph): 2 * keys_in(edges, graph),
        "id": keys_in(edges, ends[0]) + keys_in(edges, ends[1]),
    }
    # With no other table, the rows of edges may give their graph's label and split.
    for column in _label_and_split(edges, options, is_sure=False) if is_alone else ():
        columns |= {} if column is None else {edges.heading(column): 2 * keys_in(edges, column)}
    return FrameTable(pd.DataFrame(columns).drop_duplicates(ignore_index=True), edges.source, edges.title)


def _id_of_graphs(graphs: BaseTable, options: Options) -> int:
    found = graph_column(graphs, options)
    if found is None and (found := graphs.find(["id"])) is None:
        raise LitGuardError(f"{graphs.header_place}: no column is named graph_id. Add one.")
    return found


def _label_and_split(table: BaseTable, options: Options, is_sure: bool) -> list[int | None]:
    if len(named := options.names("label_column", [table])) > 1:
        raise _NoSet("data.label_column names several columns, but a graph has one class. Name one.")
    options = replace(options, label_column=next(iter(named), None))
    names = (*roles.LABEL_NAMES, *roles.OTHER_LABEL_NAMES, "graph_label")
    label = find_column(
        table, options, "label_column", names if is_sure else [*roles.LABEL_NAMES, "graph_label", "y"]
    )
    if is_sure and named and not options.predicting:
        table.column(named[0], "data.label_column")
    return [label, find_column(table, options, "split_column", ["split"])]


def _read_labels(
    graphs: BaseTable | None, nodes: BaseTable, rows: dict[str, np.ndarray], options: Options
) -> tuple[np.ndarray, tuple[str, ...], list[np.ndarray] | None, list[int]]:
    """Return each graph's label, the classes, the split, and the columns of `nodes` that these came from."""
    table, listed = graphs or nodes, rows
    of_nodes = _label_and_split(nodes, options, is_sure=False)
    if graphs is not None:
        take_names(graphs)
        graphs.read(range(graphs.width))
        found = rows_by_value(graphs, [_id_of_graphs(graphs, options)])
        listed = {name: found.get((name,), np.empty(0, np.int64)) for name in rows}
    label, split = _label_and_split(table, options, graphs is not None)
    texts = _one_for_each_graph(table, label, listed)
    if options.needs_labels and not any(texts):
        raise _NoSet(
            f"{table.header_place}: no column gives these graphs a label. Name it with --data.label_column."
        )
    if graphs is not None:
        # A join leaves the label on the nodes' rows too, where it would be a feature.
        of_nodes[0] = _find_copy(
            nodes, rows, texts, None if label is None else graphs.heading(label), of_nodes[0]
        )
    holder = (nodes, of_nodes[1], rows) if split is None else (table, split, listed)
    if holder[1] is None and options.split_column is not None and not options.predicting:
        table.column(options.split_column, "data.split_column")
    parts = split_from_names(
        _one_for_each_graph(*holder), lambda graph: f"{holder[0].source}, graph {list(rows)[graph]}"
    )
    labels, names = encode_labels(table.source, unify_spelling(texts), is_text=True)
    return labels, names, parts, [column for column in of_nodes if column is not None]


def _one_for_each_graph(table: BaseTable, column: int | None, rows: dict[str, np.ndarray]) -> list[str]:
    """Return the value that each graph's rows agree on, or an empty one."""
    if column is None:
        return [""] * len(rows)
    cells = unify_spelling([canonical(unescape(cell).strip()) for cell in table.cells(column)])
    found = {name: set(cells[own]) - {""} for name, own in rows.items()}
    for name in (name for name, its in found.items() if len(its) > 1):
        raise _NoSet(
            f"{table.source}: graph {name} has {format_list(sorted(found[name]), 3)} in {table.name(column)}. "
            "Give each graph one value."
        )
    return [next(iter(its), "") for its in found.values()]


def _find_copy(
    nodes: BaseTable, rows: dict[str, np.ndarray], labels: list[str], name: str | None, usual: int | None
) -> int | None:
    """Return the column of the nodes that repeats their graphs' labels. One that labels the nodes is a feature."""
    for column in {usual, None if name is None else nodes.lookup(name)} - {None}:
        with suppress(_NoSet):
            pairs = [
                its for its in zip(_one_for_each_graph(nodes, column, rows), labels, strict=True) if all(its)
            ]
            if pairs and all(id_key(own) == id_key(label) for own, label in pairs):
                return column
    return None


def _remark_on_graphs(
    graphs: BaseTable, rows: dict[str, np.ndarray], options: Options, parts: GraphParts
) -> None:
    column = _id_of_graphs(graphs, options)
    used = [column, *_label_and_split(graphs, options, is_sure=True)]
    others = [graphs.heading(at) for at in range(graphs.width) if at not in used]
    parts.log.notes.append(
        f"{graphs.title}: the graphs' labels" + f"; not used: {format_list(others)}" * bool(others)
    )
    if empty := len(set(keys_in(graphs, column)) - rows.keys()):
        parts.log.warnings.append(
            f"Left out, as they have no node: {format_count(empty, 'graph')} of {graphs.title}."
        )
