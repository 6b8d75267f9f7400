"""A graph from a table of edges, a table of nodes, and perhaps labels and features in files of their own."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard.data.conversion import encode_labels
from lit_guard.data.io import roles
from lit_guard.data.io.edge_table import end_coverage, id_hint, read_edges
from lit_guard.data.io.feature_columns import drop_ignored, set_columns
from lit_guard.data.io.graph_tables import Tables
from lit_guard.data.io.label_lists import choose_separator, read_label_columns, read_label_lists
from lit_guard.data.io.labels import unify_spelling
from lit_guard.data.io.node_ids import NodeIds, id_keys, nodes_of_rows
from lit_guard.data.io.node_table import NodeTable, find_id, find_label_and_split, open_node_table
from lit_guard.data.io.side_files import SideFiles
from lit_guard.data.options import FOR_COLUMNS, FOR_EDGES, FOR_NODES, Options
from lit_guard.data.parts import GraphParts, LabelSets
from lit_guard.data.tables import TextTable, column_key, unescape
from lit_guard.data.tables.column import Column
from lit_guard.data.tables.formats import suffix_of
from lit_guard.data.tables.layout import name_words
from lit_guard.errors import LitGuardError

TOTALS = re.compile(r"(grand )?(totals?|sum):?|\(\d+ rows?\)", re.IGNORECASE)


def read_tables(
    tables: Tables, options: Options, features: Path | None = None, labels: Path | None = None
) -> GraphParts:
    """Read the tables, and log any problems. With no table of nodes, the other files name the nodes."""
    source = (tables.nodes or tables.edges).source
    parts = GraphParts(
        source, np.empty((2, 0), np.int64), np.empty(0, np.int64), (), directed=tables.directed
    )
    main = None if tables.nodes is None else open_node_table(tables.nodes, options)
    nodes = _nodes(main, tables, options, parts)
    listed = len(nodes.ids) if nodes.title or main else 0
    edge_columns = []
    with parts.log.collect_problem():
        edge_columns = read_edges(tables.edges, _ids_for_edges(nodes, tables), options, parts)
    if main is None:
        parts.log.raise_problems()
    side_files = SideFiles(nodes, listed, options, parts)
    of_features = side_files.features(features) if features else None
    of_labels = side_files.labels(labels) if labels else None
    node_tables = [its for its in (of_labels, main, of_features) if isinstance(its, NodeTable)]
    parts.node_ids, parts.tables.has_node_rows = tuple(nodes.ids), True
    parts.labels = np.full(len(nodes.ids), -1)
    drop_ignored(node_tables, tables.edges, options, parts)
    for table in node_tables:
        find_label_and_split(table, options, parts.log, table is of_labels or (table is main and not labels))
    with parts.log.collect_problem():
        _set_labels(
            parts, node_tables, None if isinstance(of_labels, NodeTable) else of_labels, tables, options
        )
    with parts.log.collect_problem():
        _set_split(parts, node_tables, options)
    with parts.log.collect_problem():
        if main is not None:
            _refuse_rows_that_are_no_nodes(parts, main)
    # Beside a table of nodes, the other columns of the labels' table may well say how they came about.
    with_features = [its for its in node_tables if its is not of_labels or main is None]
    set_columns(parts, with_features, tables.edges, edge_columns, options)
    parts.origin.columns += [of_features] if isinstance(of_features, Column) else []
    parts.log.notes[:0] = [table.note(table in with_features) for table in node_tables]
    raw_tables = [*(table.raw for table in node_tables), tables.edges]
    parts.log.remarks[:0] = [remark for raw in raw_tables for remark in raw.remarks]
    parts.tables.options |= FOR_EDGES | FOR_COLUMNS | (FOR_NODES if node_tables else {"ignore_columns"})
    return parts


def _ids_for_edges(nodes: NodeIds, tables: Tables) -> NodeIds:
    """Return the ids that the edges use: row numbers for an adjacency, unless the ids are those numbers."""
    if tables.adjacency is None or tables.node_ids or not nodes.title:
        return nodes
    if tables.adjacency.shape[0] != len(nodes.ids):
        raise LitGuardError(
            f"{tables.edges.source}: has {tables.adjacency.shape[0]:,} rows, but {nodes.title} has "
            f"{len(nodes.ids):,} nodes. Give one row for each."
        )
    rows = NodeIds(nodes.title, "error", list(map(str, range(len(nodes.ids)))))
    if suffix_of(Path(tables.edges.source)) == ".mtx" and nodes_of_rows(nodes.ids, first=1) is not None:
        # The file itself names its nodes from 1.
        return NodeIds(nodes.title, "error", [str(int(name) - 1) for name in id_keys(nodes.ids)])
    return nodes if rows.numbers.keys() == nodes.numbers.keys() else rows


def _nodes(main: NodeTable | None, tables: Tables, options: Options, parts: GraphParts) -> NodeIds:
    edges = tables.edges
    if main is None and tables.adjacency is not None:
        ids = tables.node_ids or list(map(str, range(tables.adjacency.shape[0])))
        nodes = NodeIds(edges.title, options.unknown_nodes or "error", ids)
        nodes.are_rows = tables.node_ids is None
        return nodes
    if main is None:
        nodes = NodeIds("", "add", tables.node_ids or ())
        nodes.drops_gaps = options.unknown_nodes in ("drop", "add")
        return nodes
    raw, known = main.raw, end_coverage(edges, options)
    with parts.log.collect_problem():
        find_id(main, options, known, hint=id_hint(edges, options))
        _warn_of_other_ids(main, known, tables, options, parts)
        # A DataFrame's default index, or the place in a list of nodes.
        is_by_row = tables.adjacency is not None and tables.node_ids is None
        if (
            main.id is None
            and not is_by_row
            and (isinstance(raw, TextTable) or known(list(map(str, range(len(raw.lines))))) < 1)
        ):
            raise LitGuardError(
                f"{raw.header_place}: no column is named id among {format_list(raw.header or [], 12)}, or holds the "
                "edges' ends. Name yours with --data.id_column=NAME."
            )
        if main.id is not None and raw.header:
            parts.tables.roles["id_column"] = raw.heading(main.id)
        return NodeIds.of(raw, main.id, options.unknown_nodes or "error", parts.log)
    # To find the other problems, any end will do.
    nodes = NodeIds.of(raw, None, "add", parts.log)
    nodes.title = ""
    return nodes


def _warn_of_other_ids(
    table: NodeTable, known: Callable[[list[str]], float], tables: Tables, options: Options, parts: GraphParts
) -> None:
    """Warn if the edges fit a second column of ids as well, and their names do not tell which is meant."""
    raw = table.raw
    is_settled = (
        options.id_column or options.stored or tables.adjacency is not None or id_hint(tables.edges, options)
    )
    if table.id is None or not raw.header or is_settled or column_key(raw.heading(table.id)) == ":id":
        return
    ids = raw.cells(table.id)
    for column in [
        c for c, name in enumerate(raw.header) if name_words(name)[-1:] == ["id"] and c != table.id
    ][:6]:
        cells = raw.cells(column)
        if cells != ids and len(set(cells)) == len(cells) and known(cells) >= known(ids):
            parts.log.warnings.append(
                f"The edges are joined on {raw.heading(table.id)}, but fit {raw.heading(column)} in {raw.title} as "
                "well. Say which is meant with --data.id_column."
            )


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
        parts.set_labels(*encode_labels(parts.source, array, several=options.wants_label_sets))
    elif several := next(
        (table for table in node_tables if table.labels and table is (holder or table)), None
    ):
        if options.label_separator is not None and not options.predicting:
            raise LitGuardError(
                "data.label_separator is for labels in one cell, and these have a column each. Leave it out."
            )
        _set_label_sets(parts, several, read_label_columns(several.raw, several.labels, options))
    elif holder is not None and holder.label is not None:
        raw = holder.raw
        parts.tables.roles |= {"label_column": raw.heading(holder.label)} if raw.header else {}
        codes, texts = raw.distinct(holder.label)
        if separator := choose_separator(texts, options):
            parts.tables.roles["label_separator"] = separator
            _set_label_sets(parts, holder, read_label_lists(raw, holder.label, separator))
            parts.log.notes.append(
                f"{raw.name(holder.label)} lists several labels (if not: --data.label_separator=none)"
            )
            return
        names = unify_spelling(list(map(unescape, texts)))
        classes, parts.class_names = encode_labels(raw.source, names, is_text=not tables.has_array_labels)
        nodes = np.arange(len(codes)) if holder.nodes is None else holder.nodes
        parts.labels[nodes[nodes >= 0]] = classes[codes][nodes >= 0]
    elif node_tables and options.label_column is not None and not options.predicting:
        for name in options.names("label_column", [node_tables[0].raw]):
            node_tables[0].raw.column(name, "data.label_column")
    elif (
        node_tables and options.needs_labels and not any("label_column" in its for its in parts.log.problems)
    ):
        raise roles.no_label_error(node_tables[0].raw, node_tables[0].taken)
    elif options.needs_labels and not node_tables:
        raise LitGuardError(
            f"{parts.source}: has edges alone. To train, give a table of nodes with their labels, or "
            "--model=LinkPredictor."
        )


def _set_label_sets(parts: GraphParts, table: NodeTable, of_rows: LabelSets) -> None:
    nodes = np.arange(len(of_rows.matrix)) if table.nodes is None else table.nodes
    matrix = np.full((parts.num_nodes, len(of_rows.names)), -1, np.int8)
    matrix[nodes[nodes >= 0]] = of_rows.matrix[nodes >= 0]
    parts.set_labels(matrix, of_rows.names)


def _set_split(parts: GraphParts, tables: list[NodeTable], options: Options) -> None:
    is_missed = tables and all(table.split is None for table in tables)
    if is_missed and options.split_column is not None and not options.predicting:
        tables[0].raw.column(options.split_column, "data.split_column")
    parts.splits = [split for table in tables if (split := table.given_split())][:1]


def _refuse_rows_that_are_no_nodes(parts: GraphParts, table: NodeTable) -> None:
    """Refuse a header of unknown names, or a row of totals, that would pass for a node with no edge."""
    raw, last = table.raw, len(table.raw.lines) - 1
    if last < 0 or not parts.edges.size:
        return
    is_total = TOTALS.fullmatch(parts.node_id(last))
    if is_total and not (parts.edges == last).any():
        raise raw.row_error(last, "is a row of totals. Delete it.")
    is_words = raw.header is None and not any(character.isdigit() for character in "".join(raw.sample[0][2:]))
    alone_in_class = parts.labels[0] >= 0 and (parts.labels == parts.labels[0]).sum() == 1
    if is_words and alone_in_class and not (parts.edges == 0).any():
        raise raw.row_error(
            0,
            "may be a header or a node. "
            "Give its names as --data.id_column and --data.label_column, or put id,label above it.",
        )
