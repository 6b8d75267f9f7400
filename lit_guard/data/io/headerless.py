"""A table of edges with no header that is known: its first row and its columns are told by their values."""

import re
from collections.abc import Collection, Sequence

from lit_guard.data.io import roles
from lit_guard.data.io.end_types import names_a_type
from lit_guard.data.options import Options
from lit_guard.data.tables import BaseTable, TextTable, id_key, is_number
from lit_guard.errors import LitGuardError

#: Fewer rows or ids than this show no pattern.
ENOUGH = 10
#: The columns that such a table may have besides those that are used.
MAX_UNUSED = 8
_ASK = "Give the numbers of an edge's ends as --data.source_column and --data.target_column."


def has_no_names(table: BaseTable) -> bool:
    """Return whether a table has no header, or one that only counts the columns as pandas does."""
    names = [name for name in table.header or () if name]
    return names == list(map(str, range(len(names))))


def starts_with_names(table: BaseTable, ids: Collection[str] | None, options: Options) -> bool:
    first, *rest = table.sample
    # pandas numbers the columns of an array, and leaves the name of its index empty.
    has_index = first == ["", *map(str, range(table.width - 1))]
    if has_index or (
        first == list(map(str, range(table.width))) and rest and not any(is_number(row[0]) for row in rest)
    ):
        return True
    if any(map(is_number, first)) or (ids is not None and any(id_key(cell) in ids for cell in first)):
        return False
    if ids is not None or {options.source_column, options.target_column} & set(first):
        return True
    # Words above numbers are a header. Other words above words are an edge, lest one be lost.
    is_named = all(
        any(first[c].replace("_", "").isalpha() and len(first[c]) > 3 for c in side)
        for side in roles.named_ends(first)
    )
    is_odd = len(rest) >= ENOUGH and not re.search(r"\d", "".join(first))
    return (
        is_named
        or (is_odd and all(re.search(r"\d", cell) for row in rest for cell in row[:2]))
        or all(map(names_a_type, first[:2]))
        or (bool(rest) and any(all(is_number(row[c]) for row in rest) for c in range(table.width)))
    )


def marker_columns(table: BaseTable) -> list[int]:
    """Return the columns that repeat one word and are no end, as in `e 1 2`, `a -> b` or `a pp b`."""
    rows = table.sample
    if table.width < 3 or len(rows) < 3:
        return []
    numeric = [all(is_number(row[column]) for row in rows) for column in range(3)]
    repeated = [c for c in range(2) if not numeric[c] and len({row[c] for row in rows}) == 1]
    # A hub may fill the first rows, but then the third column is a weight and the other end is text too.
    return [c for c in repeated if not numeric[2] or numeric[1 - c]]


def skip_size_row(table: BaseTable, columns: Sequence[int]) -> None:
    """Leave out a first row that gives the numbers of nodes and edges."""
    first = table.sample[0]
    if not isinstance(table, TextTable) or not all(its.isdecimal() and len(its) < 19 for its in first):
        return
    nodes, edges, rows = int(first[0]), int(first[-1]), len(table.lines) - 1
    if rows >= ENOUGH and rows in (edges, 2 * edges):
        ids = {cell.strip() for column in columns[:2] for cell in table.cells(column)[1:]}
        if all(its.isdecimal() and len(its) < 19 and int(its) <= nodes for its in ids):
            table.skip_row()
            table.read(columns)
            table.remarks.append(f"{table.title}: the first row taken as the graph's size")


def require_plausible_ends(table: BaseTable, ends: Sequence[int], weight: int | None) -> None:
    """Ask if the columns taken as the ends by their place look less like a graph than others do."""
    if table.width - 2 - (weight is not None) > MAX_UNUSED:
        raise LitGuardError(
            f"{table.source}: has {table.width:,} columns and no header, so it may be no list of edges. If each row "
            "is one edge, give the numbers of its ends as --data.source_column and --data.target_column."
        )
    if len(table.lines) < ENOUGH:
        return
    fractions = [
        sum(is_number(row[c]) and not id_key(row[c]).lstrip("-").isdecimal() for row in table.sample)
        for c in ends
    ]
    if min(fractions) == 0 and 2 * max(fractions) > len(table.sample):
        name = table.name(ends[fractions.index(max(fractions))])
        raise LitGuardError(
            f"{table.source}: has no header, and {name} holds fractions, which are no ids. {_ASK}"
        )
    if weight is None or any(
        is_number(row[weight]) and not id_key(row[weight]).isdecimal() for row in table.sample
    ):
        return
    source, target, third = (set(map(id_key, table.distinct(column)[1])) for column in (*ends, weight))

    def overlap(one: set[str], other: set[str]) -> float:
        return len(one & other) / len(one | other)

    rival = max(overlap(source, third), overlap(target, third))
    if len(third) >= ENOUGH and rival > max(0.3, 1.5 * overlap(source, target)):
        raise LitGuardError(
            f"{table.source}: has no header, and {table.name(weight)} looks more like ids than like weights. {_ASK}"
        )
