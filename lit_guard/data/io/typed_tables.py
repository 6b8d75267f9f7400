"""A typed graph from tables: one for each type and relation, or two with a column of types."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lit_guard.data.io import roles
from lit_guard.data.io.edge_table import read_weights
from lit_guard.data.io.graph_tables import Tables, edge_table
from lit_guard.data.io.node_ids import NodeIds
from lit_guard.data.io.table_graph import read_tables
from lit_guard.data.io.typed_layout import (
    EDGE_TYPE_NAMES,
    END_TYPE_NAMES,
    NODE_TYPE_NAMES,
    NodeSheet,
    find_column,
    find_listed,
    find_own_id,
    find_type,
    frame_of,
    frame_of_nodes,
    holds_ids,
    infer_type,
    keys_in,
    names_in,
    part_of,
    rows_by_value,
    singular,
    type_of_column,
)
from lit_guard.data.io.typed_objects import choose_target_type
from lit_guard.data.io.typed_parts import Key, RelationParts, join_types, require_few_types
from lit_guard.data.options import FOR_COLUMNS, FOR_EDGES, FOR_NODES, KIND_OPTIONS, Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables import BaseTable, FrameTable, unescape
from lit_guard.data.tables.layout import name_words
from lit_guard.errors import LitGuardError

_LISTS = ("ignore_columns", "feature_columns", "unscaled_columns", *KIND_OPTIONS)
_ROLES = ("id", "label", "split", "node_type", "edge_type", "source", "target", "weight")
_NO_LABEL = "(no label)"


class _Rows(NamedTuple):
    """Edges of one relation: a table's rows, and the columns of their ends and weights."""

    key: Key
    table: BaseTable
    ends: list[int]
    weight: int | None


def read_typed_tables(
    source: str,
    nodes: Mapping[str, BaseTable],
    edges: Mapping[Any, BaseTable],
    options: Options,
    log: ReadLog | None = None,
) -> GraphParts:
    """Read tables of nodes by their type, and of edges by their name or their (source type, name, target type)."""
    log, tables = log or ReadLog(), [*nodes.values(), *edges.values()]
    for option in (*(f"{role}_column" for role in _ROLES), *_LISTS):
        for name in () if options.predicting else options.names(option, tables):
            if all(table.lookup(name) is None for table in tables):
                tables[-1 if option in FOR_EDGES else 0].column(name, f"data.{option}")
    is_mixed = any(table.find(END_TYPE_NAMES[0]) is not None for table in edges.values())
    sheets = dict(
        its for name, table in nodes.items() for its in _split_nodes(name, table, is_mixed, options)
    )
    require_few_types(source, len(sheets), 0)
    rows = [its for name, table in edges.items() for its in _split_edges(name, table, sheets, options, log)]
    references = [its for name in sheets for its in _references(name, sheets, options)]
    rows += references
    ranks = {name: _label_rank(sheet.table, options) for name, sheet in sheets.items()}
    best = [name for name, rank in ranks.items() if 0 < rank == max(ranks.values())]
    # The rows of one table share its labels, whatever their type.
    shared = len({sheets[name].table.source for name in best}) == 1 and options.target_type is None
    labelled = best if shared else [choose_target_type(source, best, list(sheets), options) or ""]
    if options.needs_labels and labelled == [""]:
        raise LitGuardError(
            f"{source}: no table of nodes has a column named label. Name yours with --data.label_column."
        )

    parts, ids = {}, {}
    for name in dict.fromkeys([*sheets, *(name for its in rows for name in its.key[::2])]):
        cells = (
            its.table.cells(its.ends[side]) for its in rows for side in (0, 1) if its.key[2 * side] == name
        )
        wanted = list(dict.fromkeys(unescape(cell) for its in cells for cell in its if cell.strip()))
        keys = [its.table.heading(its.ends[1]) for its in references if its.key[0] == name]
        parts[name] = _read_type(name, sheets.get(name), wanted, keys, name in labelled, options, source)
        title = sheets[name].table.title if name in sheets else f"the {name} nodes"
        unknown = "drop" if options.unknown_nodes in ("drop", "add") else "error"
        ids[name] = NodeIds(title, unknown, parts[name].node_ids or ())
    joined = join_types(source, parts, _look_up(rows, ids, options, log), options, log)
    joined.tables.options |= FOR_NODES | FOR_COLUMNS | (FOR_EDGES - {"edge_feature_columns"})
    return joined


def _split_nodes(
    name: str, table: BaseTable, is_mixed: bool, options: Options
) -> Iterator[tuple[str, NodeSheet]]:
    if (id_column := find_own_id(table, name, options)) is None:
        raise LitGuardError(
            f"{table.header_place}: no column is named id. Name yours with --data.id_column=NAME."
        )
    frame = frame_of_nodes(table)
    column = find_column(table, options, "node_type_column", (*NODE_TYPE_NAMES, *["type"] * is_mixed))
    if column is None:
        yield (
            name or type_of_column(table.heading(id_column)) or "node",
            NodeSheet(part_of(table, frame), id_column),
        )
        return
    by_type = rows_by_value(table, [column], names_in)
    require_few_types(table.source, len(by_type), 0)
    for (own,), rows in by_type.items():
        whole = part_of(table, frame, rows)
        filled = [at for at in range(table.width) if at != column and any(map(str.strip, whole.cells(at)))]
        if id_column not in filled:
            raise whole.row_error(0, "the id is empty. Give the node an id, or delete the row.")
        yield own, NodeSheet(part_of(table, frame.iloc[:, filled], rows), filled.index(id_column))


def _split_edges(
    name: Any, table: BaseTable, sheets: dict[str, NodeSheet], options: Options, log: ReadLog
) -> Iterator[_Rows]:
    frame, header = frame_of(table), table.header or []
    kind = find_column(table, options, "edge_type_column", (*EDGE_TYPE_NAMES, ":TYPE"))
    end_types = [column for names in END_TYPE_NAMES if (column := table.find(names)) is not None]
    end_types = end_types if len(end_types) == 2 else []
    weight = find_column(table, options, "weight_column", roles.WEIGHT_NAMES)
    taken = [kind, weight, *end_types]
    given = [
        roles.given_column(table, options, f"{end}_column", may_lack=True) for end in ("source", "target")
    ]
    named = [
        at for at, its in enumerate(header) if at not in taken and holds_ids(its) and type_of_column(its)
    ]
    named = [at for at in named if find_type(header[at], sheets)] if len(named) > 2 else named
    if given == [None, None] and len(named) >= 2 and not all(roles.named_ends(header)):
        pairs = [[named[0], other] for other in named[1:]]
    else:
        pairs = [roles.end_columns(table, given, taken, None)]
    unused = [
        its for at, its in enumerate(header) if at not in taken and all(at not in ends for ends in pairs)
    ]
    note = " and ".join(f"{table.heading(first)} to {table.heading(second)}" for first, second in pairs)
    log.notes.append(
        f"{table.title}: edges from {note}{'; not used: ' * bool(unused)}{', '.join(unused):.200}"
    )
    groups = rows_by_value(table, [*end_types, *[kind] * (kind is not None)], names_in)  # type: ignore[list-item]
    require_few_types(table.source, 0, len(groups))
    for values, rows in groups.items():
        part = part_of(table, frame, rows)
        for ends in pairs:
            relation = (
                values[-1] if kind is not None else (name[1] if isinstance(name, tuple) else name or "to")
            )
            if end_types or isinstance(name, tuple):
                source, target = (
                    find_listed(its, sheets) for its in (values[:2] if end_types else name[::2])
                )
                yield _Rows((source, relation, target), part, ends, weight)
            else:
                for (source, target), own in _find_end_types(part, ends, str(name), sheets):
                    yield _Rows((source, relation, target), own, ends, weight)


def _find_end_types(
    table: FrameTable, ends: list[int], name: str, sheets: dict[str, NodeSheet]
) -> Iterator[tuple[tuple[str, ...], FrameTable]]:
    """Yield the types at the two ends, with their rows: by the columns' names, the ids, or the table's name."""
    headings = [table.heading(column) for column in ends]
    types = [find_type(its, sheets) or type_of_column(its) * holds_ids(its) for its in headings]
    owners = {key: own for own, sheet in sheets.items() for key in sheet.ids}
    if len(sheets) > 1 and len(owners) == sum(len(sheet.ids) for sheet in sheets.values()):
        # No two types share an id, so each row's own ids tell.
        fallback = [own or next(iter(sheets)) for own in types]
        found = [
            [owners.get(key, own) for key in keys_in(table, at)]
            for at, own in zip(ends, fallback, strict=True)
        ]
        found = [
            its if not own or own in sheets else [own] * len(its)
            for own, its in zip(types, found, strict=True)
        ]
        for pair, rows in rows_by_value(
            edge_table(found[0], found[1], table.source, table.title), [0, 1]
        ).items():
            yield pair, part_of(table, table.frame(), rows)
        return
    hints = [own for word in name_words(name) for own in sheets if singular(word) == own.lower()]
    for side, column in enumerate(ends):
        other = [types[1 - side]] * bool(types[1 - side])
        hinted = hints[side : side + 1] if len(hints) == 2 else other or hints
        types[side] = types[side] or (
            infer_type(table, column, sheets, hinted) if sheets else [*other, "node"][0]
        )
    yield tuple(types), table


def _references(name: str, sheets: dict[str, NodeSheet], options: Options) -> Iterator[_Rows]:
    """Yield a relation for each column of a table of nodes that holds another type's ids."""
    table, own = sheets[name].table, sheets[name].id
    named = [
        table.lookup(its) for option in (*_LISTS, "label_column") for its in options.names(option, [table])
    ]
    for column, heading in enumerate(table.header or []):
        is_id = column not in (own, *named) and name_words(heading)[-1:] == ["id"]
        if is_id and (other := find_type(heading, sheets)) not in (None, name):
            filled = np.flatnonzero([bool(key) for key in keys_in(table, column)])
            yield _Rows((name, heading, other), part_of(table, table.frame(), filled), [own, column], None)


def _label_rank(table: BaseTable, options: Options) -> int:
    """Return how surely a table has the labels, from 0 to 3: devices may well have a category."""
    if names := options.as_list("label_column"):
        return 3 * (table.lookup(names[0]) is not None)
    usual = (roles.LABEL_NAMES, [its for its in roles.OTHER_LABEL_NAMES if its != "category"], ["category"])
    return next((3 - rank for rank, its in enumerate(usual) if table.find(its) is not None), 0)


def _read_type(
    name: str,
    sheet: NodeSheet | None,
    wanted: list[str],
    references: list[str],
    has_labels: bool,
    options: Options,
    source: str,
) -> GraphParts:
    """Return one type's nodes. `wanted` are the ids that edges name, and `references` columns that became edges."""
    if sheet is None:
        return GraphParts(
            source, np.empty((2, 0), np.int64), np.full(len(wanted), -1), (), node_ids=tuple(wanted)
        )
    frame = sheet.table.frame().drop(columns=references)
    table = part_of(sheet.table, frame if has_labels else frame.assign(**{_NO_LABEL: ""}))
    own: dict[str, Any] = {
        option: [its for its in options.names(option, [table]) if table.lookup(its) is not None] or None
        for option in _LISTS
    }
    own |= dict.fromkeys(FOR_EDGES - {"unknown_nodes"}) | {"id_column": sheet.table.heading(sheet.id)}
    own |= {"needs_labels": False} | ({} if has_labels else {"label_column": _NO_LABEL, "split_column": None})
    stored = options.stored and options.stored["types"].get(name)
    # The reader of one table of nodes learns of further nodes from edges.
    ids = (options.unknown_nodes == "add" and wanted) or sheet.table.cells(sheet.id)[:1]
    loops = edge_table(ids, ids, table.source, "the edges")
    parts = read_tables(Tables(loops, table), replace(options, stored=stored, **own))
    parts.log.notes = [
        its.replace(f", label is {_NO_LABEL}", "") for its in parts.log.notes if "the edges:" not in its
    ]
    return parts


def _look_up(
    rows: list[_Rows], ids: dict[str, NodeIds], options: Options, log: ReadLog
) -> dict[Key, RelationParts]:
    pieces = defaultdict(list)
    for key, table, ends, weight in rows:
        found = np.concatenate(
            [ids[key[2 * side]].look_up(table, [ends[side]], "edge", log) for side in (0, 1)]
        )
        weights = np.ones(found.shape[1]) if weight is None else read_weights(table, weight, options, log)
        pieces[key].append((found[:, (kept := found.min(0) >= 0)], weights[kept], weight is not None))
    log.raise_problems()
    return {
        key: RelationParts(
            np.concatenate([edges for edges, _, _ in own], axis=1),
            np.concatenate([weights for _, weights, _ in own]) if any(its[2] for its in own) else None,
            directed=False,
        )
        for key, own in pieces.items()
    }
