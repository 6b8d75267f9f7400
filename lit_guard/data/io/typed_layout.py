"""Tells, by their names and ids, which tables and columns stand for which types of node."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard.data.io import roles
from lit_guard.data.io.end_types import ID_WORDS, RELATION_WORDS, names_a_type, type_words
from lit_guard.data.io.node_ids import id_keys
from lit_guard.data.options import Options
from lit_guard.data.tables import BaseTable, FrameTable
from lit_guard.data.tables.layout import name_words
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame

NODE_TYPE_NAMES = ("node_type",)
EDGE_TYPE_NAMES = ("edge_type", "relation", "relation_type")
END_TYPE_NAMES = (("source_type", "src_type", "from_type"), ("target_type", "dst_type", "to_type"))
_TABLE_WORDS = frozenset({"node", "nodes", "edge", "edges", "table", "list"})


def singular(word: str) -> str:
    if word == "people":
        return "person"
    for ending, replacement in (("(?<=[^v])ies", "y"), ("(?<=ss|ch|sh)es", ""), ("(?<![su])s", "")):
        if re.search(f"{ending}$", word):
            return re.sub(f"{ending}$", replacement, word)
    return word


def table_name(name: str) -> str:
    """Return what a file is called without its ending and words such as nodes: users for user_nodes.csv."""
    return "_".join(word for word in name_words(name.partition(".")[0]) if word not in _TABLE_WORDS)


def type_of_column(name: str) -> str:
    """Return the type whose ids a column holds: user for from_user_id. Empty for source, id or friend_id."""
    if space := re.search(r":(?:START_|END_)?ID\((.+)\)", name):
        return space[1]
    words = [word for word in roles.end_stem(name) if word not in ID_WORDS]
    return "" if RELATION_WORDS.intersection(words) else singular("_".join(words))


def holds_ids(name: str) -> bool:
    if re.search(r":(START_|END_)?ID\(", name):
        return True
    return names_a_type(name) or bool(
        ID_WORDS.intersection(name_words(name)[-1:]) - {"name", "code", "number", "no"}
    )


def take_names(table: BaseTable) -> list[str]:
    """Return a table's header. A first row of plain words is taken for one if it names ids."""
    first = table.sample[0] if table.sample else []
    if table.header is None and any(map(holds_ids, first)) and not any(map(str.isdigit, "".join(first))):
        table.take_header()
    return table.header or []


def frame_of(table: BaseTable) -> "DataFrame":
    """Return all of a table's columns, under its headings and with plain row numbers."""
    table.read(range(table.width))
    frame = table.frame()
    frame = frame.reset_index(drop=frame.shape[1] == table.width, allow_duplicates=True)
    return frame.set_axis([table.heading(column) for column in range(table.width)], axis=1)


def frame_of_nodes(table: BaseTable) -> "DataFrame":
    """As `frame_of`, but pandas' index stays without a name, which keeps it from becoming a feature."""
    frame = frame_of(table)
    return frame.rename(columns={table.heading(0): ""}) if table.header and not table.header[0] else frame


def part_of(table: BaseTable, frame: "DataFrame", rows: Any = slice(None)) -> FrameTable:
    """Return some rows of a table's frame as a table whose messages name the original's lines."""
    part = FrameTable(
        frame.iloc[rows].reset_index(drop=True), table.source, table.title, table.lines[rows].tolist()
    )
    part.unit, part.separator = table.unit, table.separator
    return part


def keys_in(table: BaseTable, column: int) -> list[str]:
    return list(id_keys(list(map(str.strip, table.cells(column)))))


def type_key(name: str) -> str:
    """Return one form for all spellings of a type's or a relation's name."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def names_in(table: BaseTable, column: int) -> list[str]:
    """Return a column of types or relations, each in its commonest spelling."""
    cells, usual = keys_in(table, column), dict[str, str]()
    spelling = {name: usual.setdefault(type_key(name), name) for name, _ in Counter(cells).most_common()}
    return [spelling[cell] for cell in cells]


def rows_by_value(
    table: BaseTable, columns: Sequence[int], read: Callable[[BaseTable, int], list[str]] = keys_in
) -> dict[tuple[str, ...], np.ndarray]:
    """Return the rows with each combination of values in some columns, none of which may be empty."""
    rows: dict[tuple[str, ...], list[int]] = {}
    for row, values in enumerate(zip(*(read(table, column) for column in columns), strict=True)):
        if "" in values:
            raise table.row_error(row, f"{table.name(columns[values.index('')])} is empty. Fill it in.")
        rows.setdefault(values, []).append(row)
    return (
        {values: np.array(own) for values, own in rows.items()}
        if columns
        else {(): np.arange(len(table.lines))}
    )


def find_column(table: BaseTable, options: Options, option: str, usual: Sequence[str]) -> int | None:
    """Return the column that an option names, if this table has it; or else one with a usual name."""
    if (wanted := getattr(options, option)) is not None:
        return table.lookup(wanted)
    column = table.find(usual)
    named = (*options.words("ignore_columns"), *options.words("feature_columns"), options.label_column)
    return None if column is None or table.heading(column) in named else column


@dataclass(eq=False)
class NodeSheet:
    """The table of one type of node, and its column of ids."""

    table: BaseTable
    id: int

    @cached_property
    def ids(self) -> frozenset[str]:
        return frozenset(keys_in(self.table, self.id))

    @property
    def alias(self) -> str:
        return type_of_column(self.table.heading(self.id))


def find_own_id(table: BaseTable, name: str, options: Options) -> int | None:
    """Return the column with the ids of a table's own rows: id, or user_id in the table of users."""
    if options.id_column is not None and (given := table.lookup(options.id_column)) is not None:
        return given
    header = table.header or []
    own = [at for at, its in enumerate(header) if holds_ids(its) and name and type_of_column(its) == name]
    usual = table.find(roles.ID_NAMES[:-1])
    others = [at for at, its in enumerate(header) if holds_ids(its) or roles.is_id_name(its)]
    return usual if usual is not None else next(iter(own or others), None)


def find_type(column: str, sheets: dict[str, NodeSheet]) -> str | None:
    """Return the listed type that a column's name refers to: by its own name, or as author_id does to users."""
    if not (name := type_of_column(column)):
        return None
    exact = [its for its, sheet in sheets.items() if name in (singular(its.lower()), its, sheet.alias)]
    loose = [its for its in sheets if type_words(its) & type_words(name)]
    return exact[0] if exact else loose[0] if len(loose) == 1 else None


def find_listed(name: str, types: Collection[str]) -> str:
    """Return the listed type that a name spells, such as user for Users; or else the name itself."""
    alike = (its for its in types if singular(type_key(its)) == singular(type_key(name)))
    return name if name in types else next(alike, name)


def infer_type(table: BaseTable, column: int, sheets: dict[str, NodeSheet], hints: Collection[str]) -> str:
    """Return the type of an end whose name tells none: the only one that has its ids, or else a hinted one."""
    ids = set(keys_in(table, column))
    shares = {name: len(ids & sheet.ids) for name, sheet in sheets.items()}
    likely = [name for name, count in shares.items() if 2 * count > len(ids)] or list(sheets)
    likely = [name for name in likely if name in hints] or likely
    if len(likely) != 1:
        raise LitGuardError(
            f"{table.header_place}: {table.name(column)} may hold ids of {format_list(likely) or 'any type'}. "
            f"Name it after its type, as in {next(iter(likely), 'user')}_id, or add the columns "
            "source_type and target_type."
        )
    return likely[0]
