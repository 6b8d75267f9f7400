"""A graph from a table of edges, a table of nodes, and perhaps labels and features in files of their own."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lit_guard.data.encoding.columns import Column
from lit_guard.data.io import roles
from lit_guard.data.io.beside import Beside
from lit_guard.data.io.edge_table import EdgeColumns, answered_by, read_edges
from lit_guard.data.io.labels import one_spelling
from lit_guard.data.io.node_ids import NodeIds
from lit_guard.data.io.node_table import NodeTable, find_id, find_label_and_split, open_node_table
from lit_guard.data.io.tables import Grid, Table, unescaped
from lit_guard.data.options import FOR_COLUMNS, FOR_EDGES, FOR_NODES, KIND_OPTIONS, Options
from lit_guard.data.parts import GraphParts, encode_labels, listing
from lit_guard.errors import LitGuardError


@dataclass(frozen=True)
class Tables:
    """A source's tables.

    Attributes:
        directed: Whether the edges have a direction, if the source says.
        has_array_labels: Whether the label -1 means none, as it does in arrays.
        adjacency_size: If the edges are the entries of a matrix, its number of rows.
    """

    edges: Grid
    nodes: Grid | None = None
    directed: bool | None = None
    has_array_labels: bool = False
    adjacency_size: int | None = None


def read_tables(
    tables: Tables, options: Options, features: Path | None = None, labels: Path | None = None
) -> GraphParts:
    """With no table of nodes, the nodes are those that the other files name. See `problems` in the result."""
    source = (tables.nodes or tables.edges).source
    parts = GraphParts(
        source, np.empty((2, 0), np.int64), np.empty(0, np.int64), (), directed=tables.directed
    )
    main = None if tables.nodes is None else open_node_table(tables.nodes, options)
    nodes = _nodes(main, tables.edges, options, parts)
    listed = len(nodes.ids)
    edge_columns = EdgeColumns([], None)
    with parts.problems.noted():
        edge_columns = read_edges(tables.edges, _as_edges_name_them(nodes, tables), options, parts)
    if main is None:
        parts.problems.raise_any()
    beside = Beside(nodes, listed, options, parts)
    of_features = beside.features(features) if features else None
    of_labels = beside.labels(labels) if labels else None
    node_tables = [its for its in (of_labels, main, of_features) if isinstance(its, NodeTable)]
    parts.node_ids, parts.from_table = tuple(nodes.ids), True
    parts.labels = np.full(len(nodes.ids), -1)
    _leave_out_ignored(node_tables, options, parts)
    for table in node_tables:
        find_label_and_split(
            table, options, parts.problems, table is of_labels or (table is main and not labels)
        )
    with parts.problems.noted():
        _set_labels(
            parts, node_tables, None if isinstance(of_labels, NodeTable) else of_labels, tables, options
        )
    with parts.problems.noted():
        _set_split(parts, node_tables, options)
    with parts.problems.noted():
        if main is not None:
            _refuse_rows_that_are_no_nodes(parts, main)
    # Beside a table of nodes, the other columns of the labels' table may well say how they came about.
    with_features = [its for its in node_tables if its is not of_labels or main is None]
    _set_columns(parts, with_features, tables.edges, edge_columns, options)
    parts.columns += [of_features] if isinstance(of_features, Column) else []
    parts.notes[:0] = [table.note(table in with_features) for table in node_tables]
    grids = [*(table.grid for table in node_tables), tables.edges]
    parts.remarks[:0] = [*(remark for grid in grids for remark in grid.remarks), *nodes.remarks]
    parts.takes |= FOR_EDGES | FOR_COLUMNS | (FOR_NODES if node_tables else set())
    return parts


def _as_edges_name_them(nodes: NodeIds, tables: Tables) -> NodeIds:
    """An adjacency's rows are those of the table of nodes, unless its ids are the same numbers."""
    if tables.adjacency_size is None or not nodes.title:
        return nodes
    if tables.adjacency_size != len(nodes.ids):
        raise LitGuardError(
            f"{tables.edges.source}: has {tables.adjacency_size:,} rows, but {nodes.title} has "
            f"{len(nodes.ids):,} nodes. Give one row for each."
        )
    rows = NodeIds(nodes.title, "error", list(map(str, range(len(nodes.ids)))))
    return nodes if rows.numbers.keys() == nodes.numbers.keys() else rows


def _nodes(main: NodeTable | None, edges: Grid, options: Options, parts: GraphParts) -> NodeIds:
    if main is None:
        nodes = NodeIds("", "add")
        nodes.drops_gaps = options.unknown_nodes in ("drop", "add")
        return nodes
    grid, known = main.grid, answered_by(edges, options)
    with parts.problems.noted():
        find_id(main, options, known)
        # A DataFrame's default index, or the place in a list of nodes.
        if main.id is None and (isinstance(grid, Table) or known(list(map(str, range(len(grid.lines))))) < 1):
            raise LitGuardError(
                f"{grid.header_place}: no column is named id among {listing(grid.header or [], 12)}, or holds the "
                "edges' ends. Name yours with --data.id_column=NAME."
            )
        if main.id is not None and grid.header:
            parts.roles["id_column"] = grid.heading(main.id)
        return NodeIds.of(grid, main.id, options.unknown_nodes or "error", parts.problems)
    # To find the other problems, any end will do.
    nodes = NodeIds.of(grid, None, "add", parts.problems)
    nodes.title = ""
    return nodes


def _located(
    grids: Sequence[Grid], option: str, options: Options, parts: GraphParts
) -> list[tuple[Grid, int]]:
    """The columns that an option lists, each in the first table that has it."""
    found = []
    for name in options.names(option, grids):
        errors = []
        for grid in grids:
            try:
                found.append((grid, grid.column(name, f"data.{option}")))
                break
            except LitGuardError as error:
                errors.append(str(error))
        else:
            parts.problems += [] if options.predicting else errors[:1]
    return found


def _leave_out_ignored(tables: list[NodeTable], options: Options, parts: GraphParts) -> None:
    for grid, column in _located([table.grid for table in tables], "ignore_columns", options, parts):
        next(table for table in tables if table.grid is grid).unused.append(column)


def _set_labels(
    parts: GraphParts,
    node_tables: list[NodeTable],
    array: np.ndarray | None,
    tables: Tables,
    options: Options,
) -> None:
    holder = next((table for table in node_tables if table.label is not None), None)
    for table in node_tables:
        if table.label is not None and (table is not holder or array is not None):
            table.unused.append(table.label)
            table.label = None
    if array is not None:
        parts.labels, parts.class_names = encode_labels(parts.source, array, options.words("no_label"))
    elif holder is not None and holder.label is not None:
        grid = holder.grid
        if any(len(its or ()) > 1 for its in grid.lists(holder.label) or ()):
            raise LitGuardError(
                f"{grid.source}: a node has several values in {grid.name(holder.label)}. Give each one class."
            )
        codes, texts = grid.distinct(holder.label)
        missing = options.words("no_label") + (() if tables.has_array_labels else ("",))
        classes, parts.class_names = encode_labels(
            grid.source, one_spelling(list(map(unescaped, texts))), missing
        )
        nodes = np.arange(len(codes)) if holder.nodes is None else holder.nodes
        parts.labels[nodes[nodes >= 0]] = classes[codes][nodes >= 0]
        parts.roles |= {"label_column": grid.heading(holder.label)} if grid.header else {}
    elif node_tables and options.label_column is not None and not options.predicting:
        node_tables[0].grid.column(options.label_column, "data.label_column")
    elif node_tables and options.needs_labels and not any("label_column" in its for its in parts.problems):
        raise roles.no_label_error(node_tables[0].grid, node_tables[0].taken)
    elif options.needs_labels and not node_tables:
        raise LitGuardError(
            f"{parts.source}: has edges alone. To train, give a table of nodes with their labels."
        )


def _set_split(parts: GraphParts, tables: list[NodeTable], options: Options) -> None:
    if (
        options.split_column is not None
        and tables
        and not options.predicting
        and all(t.split is None for t in tables)
    ):
        tables[0].grid.column(options.split_column, "data.split_column")
    parts.split = next((split for table in tables if (split := table.given_split())), None)


def _set_columns(
    parts: GraphParts, tables: list[NodeTable], edges: Grid, of_edges: EdgeColumns, options: Options
) -> None:
    columns = {
        (table.grid, index): Column(table.grid.heading(index), table.grid, index, nodes=table.nodes)
        for table in tables
        for index in sorted(set(range(table.grid.width)) - table.taken)
    }
    grids = [table.grid for table in tables]
    if options.feature_columns is not None:
        wanted = _located(grids, "feature_columns", options, parts)
        if others := [
            columns[key].name for key in sorted(columns.keys() - set(wanted), key=lambda its: its[1])
        ]:
            parts.notes.append(f"{listing(others, 30)}: left out (not among the features named)")
        for grid, index in set(wanted) - columns.keys():
            parts.problems.append(
                f"{grid.source}: {grid.name(index)} is a feature by data.feature_columns, but has another role."
            )
        columns = {key: replace(columns[key], wanted=True) for key in wanted if key in columns}
    for index in of_edges.columns:
        columns[edges, index] = Column(edges.heading(index), edges, index, nodes=of_edges.edges, wanted=True)
    for option in (*KIND_OPTIONS, "unscaled_columns"):
        for key in _located([*grids, edges], option, options, parts):
            if key not in columns or (option in KIND_OPTIONS and columns[key].kind):
                cause = "another option gives it a kind" if key in columns else "it is no feature"
                parts.problems.append(
                    f"{key[0].source}: data.{option} names {key[0].name(key[1])}, but {cause}."
                )
            elif option in KIND_OPTIONS:
                columns[key] = replace(columns[key], kind=KIND_OPTIONS[option])
            else:
                columns[key] = replace(columns[key], scaled=False)
    parts.columns = _named_apart([column for column in columns.values() if column.table is not edges])
    parts.edge_columns = _named_apart([column for column in columns.values() if column.table is edges])


def _named_apart(columns: list[Column]) -> list[Column]:
    uses: Counter[str] = Counter()
    named = []
    for column in columns:
        uses[column.name] += 1
        named.append(
            column if uses[column.name] == 1 else replace(column, name=f"{column.name} ({uses[column.name]})")
        )
    return named


def _refuse_rows_that_are_no_nodes(parts: GraphParts, table: NodeTable) -> None:
    """A header of unknown names, or a row of totals, reads like a node that no edge names."""
    grid, last = table.grid, len(table.grid.lines) - 1
    if last < 0 or not parts.edges.size:
        return
    is_total = re.fullmatch(r"(grand )?(totals?|sum):?|\(\d+ rows?\)", parts.node_id(last), re.IGNORECASE)
    if is_total and not (parts.edges == last).any():
        raise grid.row_error(last, "is a row of totals. Delete it.")
    is_words = grid.header is None and not any(
        character.isdigit() for character in "".join(grid.sample[0][2:])
    )
    alone_in_class = parts.labels[0] >= 0 and (parts.labels == parts.labels[0]).sum() == 1
    if is_words and alone_in_class and not (parts.edges == 0).any():
        raise grid.row_error(
            0,
            "may be a header or a node. "
            "Give its names as --data.id_column and --data.label_column, or put id,label above it.",
        )
