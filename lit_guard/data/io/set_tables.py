"""A set of graphs from tables with a graph id, or from the text files of the TU collection."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lit_guard._utils.console import format_count, format_list
from lit_guard.data.conversion import encode_labels
from lit_guard.data.io import roles
from lit_guard.data.io.graph_tables import Tables
from lit_guard.data.io.labels import unify_spelling
from lit_guard.data.io.npz import edge_array
from lit_guard.data.io.set_objects import as_set
from lit_guard.data.io.table_graph import read_tables
from lit_guard.data.io.tu_folder import tu_file
from lit_guard.data.io.typed_layout import find_column, frame_of, keys_in, part_of, rows_by_value, take_names
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.splits import split_from_names
from lit_guard.data.tables import BaseTable, FrameTable, read_matrix, unescape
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
    nodes = tables.nodes or _nodes_of_edges(edges, of_edges, ends, options)
    if (of_nodes := graph_column(nodes, options)) is None:
        raise _NoSet(
            f"{nodes.header_place}: no column is named graph_id. Name yours with --data.graph_column=NAME."
        )
    frame, rows = frame_of(nodes), {name: own for (name,), own in rows_by_value(nodes, [of_nodes]).items()}
    if len(rows) < 2 and options.needs_labels:
        raise _NoSet(f"{nodes.source}: lists one graph. Give several to classify.")
    labels, names, split, used = _read_labels(graphs, nodes, rows, options)
    dropped = [nodes.heading(column) for column in (of_nodes, *used)]
    own: dict[str, Any] = {"label_column": "(no label)", "split_column": None, "needs_labels": False}
    if of_edges is not None:
        # Each graph may number its own nodes.
        id_column = _find_id(nodes, of_nodes, options)
        frame = frame.assign(**{nodes.heading(id_column): _scoped(nodes, of_nodes, id_column)})
        edge_frame = edge_frame.assign(**{edges.heading(end): _scoped(edges, of_edges, end) for end in ends})
        edge_frame = edge_frame.drop(columns=edges.heading(of_edges))
        own |= {"id_column": nodes.heading(id_column)}
        own |= {"source_column": edges.heading(ends[0]), "target_column": edges.heading(ends[1])}
    frame = frame.drop(columns=dropped).assign(**{own["label_column"]: ""})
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


def _nodes_of_edges(edges: BaseTable, graph: int | None, ends: list[int], options: Options) -> BaseTable:
    import pandas as pd

    if graph is None:
        raise _NoSet(
            f"{edges.header_place}: no column is named graph_id. Name yours with --data.graph_column=NAME."
        )
    columns = {
        edges.heading(graph): 2 * keys_in(edges, graph),
        "id": keys_in(edges, ends[0]) + keys_in(edges, ends[1]),
    }
    return FrameTable(pd.DataFrame(columns).drop_duplicates(ignore_index=True), edges.source, edges.title)


def _id_of_graphs(graphs: BaseTable, options: Options) -> int:
    found = graph_column(graphs, options)
    if found is None and (found := graphs.find(["id"])) is None:
        raise LitGuardError(f"{graphs.header_place}: no column is named graph_id. Add one.")
    return found


def _label_and_split(table: BaseTable, options: Options, is_sure: bool) -> list[int | None]:
    names = (*roles.LABEL_NAMES, *roles.OTHER_LABEL_NAMES)
    label = find_column(
        table, options, "label_column", names if is_sure else [*roles.LABEL_NAMES, "graph_label", "y"]
    )
    for option in ("label_column", "split_column"):
        if is_sure and getattr(options, option) is not None and not options.predicting:
            table.column(getattr(options, option), f"data.{option}")
    return [label, find_column(table, options, "split_column", ["split"])]


def _read_labels(
    graphs: BaseTable | None, nodes: BaseTable, rows: dict[str, np.ndarray], options: Options
) -> tuple[np.ndarray, tuple[str, ...], list[np.ndarray] | None, list[int]]:
    """Return each graph's label, the classes, the split, and the columns of `nodes` that these came from."""
    table = graphs or nodes
    if graphs is not None:
        take_names(graphs)
        graphs.read(range(graphs.width))
        listed = {
            name: own for (name,), own in rows_by_value(graphs, [_id_of_graphs(graphs, options)]).items()
        }
        rows = {name: listed.get(name, np.empty(0, np.int64)) for name in rows}
    columns = _label_and_split(table, options, graphs is not None)
    values: list[list[str]] = []
    for column in columns:
        cells = np.array(
            [""] * len(table.lines) if column is None else list(map(unescape, table.cells(column))), object
        )
        found = {name: set(cells[own]) - {""} for name, own in rows.items()}
        for name in (name for name, its in found.items() if len(its) > 1):
            raise _NoSet(
                f"{table.source}: graph {name} has {format_list(sorted(found[name]), 3)} in {table.name(column or 0)}. "
                "Give each graph one value."
            )
        values.append([next(iter(its), "") for its in found.values()])
    if options.needs_labels and not any(values[0]):
        raise _NoSet(
            f"{table.header_place}: no column gives these graphs a label. Name it with --data.label_column."
        )
    labels, names = encode_labels(table.source, unify_spelling(values[0]), is_text=True)
    split = split_from_names(values[1], lambda graph: f"{table.source}, graph {list(rows)[graph]}")
    return labels, names, split, [column for column in columns if column is not None and graphs is None]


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


def read_tu_set(edges: Path, options: Options, node_labels_only: bool = False) -> GraphParts:
    """Read a set in the TU format from the files beside `NAME_A.txt`. Its node and edge labels are categories."""
    import pandas as pd

    def read(name: str, size: int | None = None) -> np.ndarray | None:
        if (path := tu_file(edges, name)) is None or (
            node_labels_only and "node_labels" != name != "graph_labels"
        ):
            return None
        values = read_matrix(path, np.float64)
        if size is not None and len(values) != size:
            raise LitGuardError(
                f"{path}: has {len(values):,} rows, but needs {size:,}. Copy the folder again."
            )
        return values

    def columns(noun: str, size: int) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for kind in ("labels", "attributes"):
            values = read(f"{noun}_{kind}", size)
            for number, column in enumerate(() if values is None else values.T, start=1):
                found[f"{noun} {kind[:-1]} {number}"] = pd.Categorical(column) if kind == "labels" else column
        return found

    indicator = read_matrix(tu_file(edges, "graph_indicator") or edges, np.float64)[:, 0].astype(np.int64)
    pairs = edge_array(edges, read_matrix(edges, np.float64).T)
    nodes = {"graph_id": indicator, "id": np.arange(1, len(indicator) + 1), **columns("node", len(indicator))}
    of_edges = columns("edge", pairs.shape[1])
    graphs = {"graph_id": np.arange(1, indicator.max() + 1)}
    if (labels := read("graph_labels", len(graphs["graph_id"]))) is not None:
        graphs["label"] = labels[:, 0]
    elif options.needs_labels:
        raise LitGuardError(f"{edges.parent}: has no {edges.name[:-5]}graph_labels.txt. Add it.")
    frames = {"source": pairs[0], "target": pairs[1], **of_edges}, nodes, graphs
    titles = edges.name, "the nodes", "the graphs"
    tables = [
        FrameTable(pd.DataFrame(frame), str(edges), title)
        for frame, title in zip(frames, titles, strict=True)
    ]
    own = replace(
        options, edge_feature_columns=list(of_edges) or None, source_column="source", target_column="target"
    )
    return _read_set(Tables(*tables[:2]), tables[2], own)  # type: ignore[arg-type]
