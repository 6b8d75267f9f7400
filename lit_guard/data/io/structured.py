"""Recognises the sources that are no plain graph: one with types, or a set of graphs."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lit_guard.data.io import roles
from lit_guard.data.io.documents import open_nodes
from lit_guard.data.io.end_types import are_known_types, name_two_types, type_words
from lit_guard.data.io.folder import TABLES, Folder, role_of
from lit_guard.data.io.graph_tables import Tables
from lit_guard.data.io.set_objects import as_graph_list, read_graph_list
from lit_guard.data.io.set_tables import graph_column, read_set_tables
from lit_guard.data.io.typed_layout import (
    EDGE_TYPE_NAMES,
    END_TYPE_NAMES,
    NODE_TYPE_NAMES,
    find_column,
    find_own_id,
    holds_ids,
    keys_in,
    singular,
    table_name,
    take_names,
    type_of_column,
)
from lit_guard.data.io.typed_objects import read_hetero, read_typed_data
from lit_guard.data.io.typed_parts import reads_types
from lit_guard.data.io.typed_side_tables import join_side_tables
from lit_guard.data.io.typed_tables import read_typed_tables
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables import BaseTable, FrameTable
from lit_guard.data.tables.formats import suffix_of
from lit_guard.data.typed_graph import Schema
from lit_guard.errors import LitGuardError

_GRAPH_TABLES = ("graphs", "graph_labels", "molecules", "labels")
#: A folder with more tables than this is not searched for types.
_MAX_TABLES = 200


def read_structured_object(given: Any, options: Options) -> GraphParts | None:
    """Return the parts of an object with types or with several graphs; None for any other."""
    if (graphs := as_graph_list(given, options)) is not None:
        return read_graph_list(graphs, options)
    if hasattr(given, "node_types") and hasattr(given, "edge_items"):
        return read_hetero(given, options)
    if hasattr(given, "edge_index"):
        has_types = any(getattr(given, key, None) is not None for key in ("node_type", "edge_type"))
        return read_typed_data(given, options) if has_types and reads_types(options) else None
    if isinstance(given, tuple | list) and len(given) in (2, 3):
        given = dict(zip(("nodes", "edges", "graphs"), given, strict=False))
    given = {"edges": given} if hasattr(given, "iloc") else given
    return _read_frames(given, options) if isinstance(given, Mapping) and given else None


def _read_frames(given: Mapping[Any, Any], options: Options) -> GraphParts | None:
    def tables_of(frames: Mapping[Any, Any]) -> dict[Any, BaseTable]:
        for name, frame in frames.items():
            if not hasattr(frame, "columns"):
                raise LitGuardError(f"data: {name} is a {type(frame).__name__}. Give a DataFrame.")
        return {name: FrameTable(frame, f"the {name or 'given'} DataFrame") for name, frame in frames.items()}

    if not given.keys() <= {"nodes", "edges", "graphs"}:
        listed, edges = _sort_tables(tables := tables_of(given), options)
        log, used = ReadLog(), [*(table for _, table in listed), *edges.values()]
        log.warn_of_unused("the DataFrames", [str(name) for name, its in tables.items() if its not in used])
        return read_typed_tables(
            "the DataFrames", join_side_tables(listed, edges, options, log), edges, options, log
        )
    nodes, edges = (given.get(key) for key in ("nodes", "edges"))  # type: ignore[assignment]
    if isinstance(nodes, Mapping) or isinstance(edges, Mapping):
        sides = [
            its if isinstance(its, Mapping) else {} if its is None else {"": its} for its in (nodes, edges)
        ]
        return read_typed_tables("the DataFrames", tables_of(sides[0]), tables_of(sides[1]), options)
    if not hasattr(edges, "columns") or not (nodes is None or hasattr(nodes, "columns")):
        return None
    found = tables_of({key: frame for key, frame in given.items() if frame is not None})
    if "graphs" in found:
        return read_set_tables(Tables(found["edges"], found.get("nodes")), found["graphs"], options)
    return read_structured_tables(Tables(found["edges"], found.get("nodes")), options, lambda: None)


def read_structured_tables(
    tables: Tables,
    options: Options,
    find_graphs: Callable[[], BaseTable | None],
    has_side_files: bool = False,
) -> GraphParts | None:
    """Return the parts of a table of edges and one of nodes, if they have a graph id or types."""
    edges, nodes, stored = tables.edges, tables.nodes, options.stored
    if options.unencoded or tables.adjacency is not None:
        return None
    has_graphs = any(graph_column(table, options) is not None for table in (nodes, edges))
    may_be_set = options.graph_column is not None or (has_graphs if stored is None else stored.get("graphs"))
    if may_be_set and (parts := read_set_tables(tables, find_graphs(), options)):
        return parts
    if (
        has_side_files
        or not reads_types(options)
        or not take_names(edges)
        or not (nodes is None or take_names(nodes))
    ):
        return None
    name = "" if nodes is None else _type_of_nodes(tables, options)
    is_asked = options.types or stored is not None or options.node_type_column or options.edge_type_column
    if not (is_asked or _has_type_columns(tables, options) or _links_two_types(tables, name, options)):
        return None
    relation = table_name(edges.title) if "DataFrame" not in edges.title else ""
    if stored is not None and len((schema := Schema.from_json(stored["schema"])).forward_relations) == 1:
        relation = schema.relations[0].name  # whatever this month's file is called
    return read_typed_tables(
        (nodes or edges).source, {name: nodes} if nodes else {}, {relation: edges}, options
    )


def find_graphs_table(folder: Folder, named: Path | None, options: Options) -> BaseTable | None:
    """Return the table with a row for each graph: the file of labels, or one with a usual name."""
    usual = [file for file in folder.unread if file.name.lower().partition(".")[0] in _GRAPH_TABLES]
    for path in [named] if named else usual:
        table = open_nodes(path, options) if suffix_of(path) in TABLES else None
        if table and (path.name.lower().startswith("graphs") or graph_column(table, options) is not None):
            folder.taken.append(path)
            return table
    return None


def read_typed_folder(folder: Folder, options: Options) -> GraphParts | None:
    """Return the parts of a folder with a table for each type and relation, if some relation joins two types."""
    files = [
        its
        for its in folder.unread
        if suffix_of(its) in TABLES and role_of(its.name) in (None, "nodes", "edges")
    ]
    names = {file.name.lower().partition(".")[0] for file in files}
    is_pair = len(names) < 3 and sum(role_of(file.name) == "nodes" for file in files) < 2
    is_plain = not options.types and {"nodes", "edges"} <= names
    if not reads_types(options) or is_pair or is_plain or len(names) < len(files) or len(files) > _MAX_TABLES:
        return None
    tables, unreadable = {}, {}
    for file in files:
        try:
            tables[file.name] = open_nodes(file, options)
        except LitGuardError as error:  # it counts only once the other tables show that the graph has types
            unreadable[singular(table_name(file.name))] = error
    try:
        listed, edges = _sort_tables({name: its for name, its in tables.items() if take_names(its)}, options)
    except LitGuardError:  # it may be no table of this graph at all
        return None
    nodes = dict(listed) | unreadable
    named = [
        {type_of_column(its) for its in table.header or () if holds_ids(its)} for table in tables.values()
    ]
    if not (options.types or options.stored or any(len(its & nodes.keys()) > 1 for its in named)):
        hinted = [{singular(word) for word in str(name).split("_")} for name in edges]
        mixed = any(table.find(END_TYPE_NAMES[0]) is not None for table in edges.values())
        if len(nodes) < 2 or not (mixed or any(len(its & nodes.keys()) > 1 for its in hinted)):
            return None
    if unreadable:
        raise next(iter(unreadable.values()))
    for file in folder.unread:
        if suffix_of(file) in TABLES and role_of(file.name) in ("labels", "features", "split"):
            take_names(table := open_nodes(file, options))
            if find_own_id(table, "", options) is not None:
                tables[file.name] = table
                listed.append((singular(table_name(file.name)), table))
    log, used = ReadLog(), [*(table for _, table in listed), *edges.values()]
    folder.taken += [file for file in folder.unread if tables.get(file.name) in used]
    return read_typed_tables(
        str(folder.path), join_side_tables(listed, edges, options, log), edges, options, log
    )


def _sort_tables(
    tables: dict[Any, BaseTable], options: Options
) -> tuple[list[tuple[str, BaseTable]], dict[Any, BaseTable]]:
    """Return the tables of nodes with their types, and those of edges by name."""
    nodes, edges = list[tuple[str, BaseTable]](), dict[Any, BaseTable]()
    for key, table in tables.items():
        header, name = table.header or [], key if isinstance(key, tuple) else table_name(key)
        if isinstance(name, tuple):
            edges[name] = table
            continue
        own = singular(name)
        ids = [its for its in header if holds_ids(its) and type_of_column(its) != own]
        ids = [its for its in ids if table.find(roles.ID_NAMES) != header.index(its)]
        has_labels = table.find(roles.LABEL_NAMES) is not None or options.label_column in header
        has_ends = all(roles.named_ends(header)) or len(ids) > 1 or role_of(key) == "edges"
        has_own_id = len(ids) < sum(map(holds_ids, header))
        if (
            has_ends and not (has_own_id and (has_labels or (role_of(key) == "nodes" and "_" not in name)))
        ) or (has_own_id and ids and role_of(key) != "nodes" and len(header) == 2):
            edges[key if name in edges else name] = table
        elif (column := find_own_id(table, own, options)) is not None:
            nodes.append((own or type_of_column(header[column]) or "node", table))
    return nodes, edges


def _has_type_columns(tables: Tables, options: Options) -> bool:
    edges, nodes = tables.edges, tables.nodes
    return (
        find_column(edges, options, "edge_type_column", EDGE_TYPE_NAMES) is not None
        or all(edges.find(names) is not None for names in END_TYPE_NAMES)
        or (
            nodes is not None and find_column(nodes, options, "node_type_column", NODE_TYPE_NAMES) is not None
        )
    )


def _two_type_ends(edges: BaseTable, options: Options) -> list[int]:
    """Return the columns of the ends, if their names are those of two different things."""
    given = [
        roles.given_column(edges, options, f"{end}_column", may_lack=True) for end in ("source", "target")
    ]
    named = [at for at, name in enumerate(edges.header or []) if holds_ids(name) and type_of_column(name)]
    known = [at for at in named if are_known_types([edges.heading(at)])]
    ends: list[Any] = given if None not in given else named if len(named) == 2 else known
    return ends if len(ends) == 2 and name_two_types(list(map(edges.heading, ends))) else []


def _type_of_nodes(tables: Tables, options: Options) -> str:
    """Return the type that the one table of nodes lists: by its id's name or its own, or else an end's."""
    assert tables.nodes is not None
    column = find_own_id(tables.nodes, "", options)
    own = "" if column is None else type_of_column(tables.nodes.heading(column))
    own = own or ("" if "DataFrame" in tables.nodes.title else singular(table_name(tables.nodes.title)))
    if not own and (column := tables.edges.find(END_TYPE_NAMES[0])) is not None and tables.edges.sample:
        return tables.edges.sample[0][column]
    ends = list(map(tables.edges.heading, _two_type_ends(tables.edges, options)))
    matching = [name for words in (type_words(own), {"person"}) for name in ends if words & type_words(name)]
    return type_of_column([*matching, *ends][0]) if ends else own


def _links_two_types(tables: Tables, listed: str, options: Options) -> bool:
    """Return whether the ends are different things, whose ids coincide or are not all in the table of nodes."""
    edges, nodes = tables.edges, tables.nodes
    if not (ends := _two_type_ends(edges, options)):
        return False
    edges.read(ends)
    names = list(map(edges.heading, ends))
    own, other = (
        set(keys_in(edges, end)) for end in ends[:: -1 if type_of_column(names[1]) == listed else 1]
    )
    if nodes is not None and (column := find_own_id(nodes, listed, options)) is not None:
        nodes.read([column])
        ids = set(keys_in(nodes, column))
        if options.unknown_nodes is None and own & ids and not other & ids:
            return True
        own |= ids if type_of_column(nodes.heading(column)) else set()
    return are_known_types(names) and any(key.isdecimal() for key in own & other)
