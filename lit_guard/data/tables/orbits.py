"""A table of orbit counts, with a column of node ids or, as ORCA writes it, with the nodes in order."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lit_guard.data.tables.base import canonical, require_no_repeats
from lit_guard.data.tables.layout import is_number
from lit_guard.data.tables.numbers import number_matrix
from lit_guard.data.tables.text_table import TextTable
from lit_guard.errors import LitGuardError

ID_NAMES = ("id", "node_id", "node", "gene_id", "protein_id", "gene", "protein", "name")
WIDTHS = (73, 15)


def read_orbit_counts(path: Path, node_ids: Sequence[str], degree: np.ndarray, orbits: int) -> np.ndarray:
    """Return the first `orbits` counts of each node, [N, orbits]. Only a node of degree 0 may lack a row."""
    table = TextTable(path, (*ID_NAMES, "orbit_0", "o0"))
    first = table.sample[0] if table.header is None else []
    numbers = {canonical(name): number for number, name in enumerate(node_ids)}
    numbered = any(sorted(filter(is_number, first)) == sorted(map(str, range(size))) for size in WIDTHS)
    if first and (numbered or sum(map(is_number, first)) < min(WIDTHS)):
        table.take_header()
    id_column, count_columns = _columns(table, numbers)
    if len(count_columns) < orbits:
        raise LitGuardError(f"{path}: has {len(count_columns)} orbits, not {orbits}. Ask for that many.")
    if table.header:
        count_columns.sort(key=lambda column: _orbit_number(table.name(column)))
    table.read(range(table.width))
    counts = number_matrix(table, count_columns[:orbits], dtype=np.float64)
    if (odd := np.argwhere((counts < 0) | (counts % 1 != 0))).size:
        message = f"{counts[tuple(odd[0])]:g} is no count. Give whole numbers, with no thousands marks."
        raise table.row_error(odd[0, 0], message)
    if id_column is None:
        if len(counts) != len(node_ids):
            raise LitGuardError(
                f"{path}: has {len(counts):,} rows for {len(node_ids):,} nodes. Add a column of ids."
            )
        return counts
    require_no_repeats(table, names := list(map(canonical, table.cells(id_column))))
    row_of = {name: row for row, name in enumerate(names)}
    rows = np.array([row_of.get(name, -1) for name in numbers])
    if (missing := np.flatnonzero((rows < 0) & (degree > 0))).size:
        raise LitGuardError(
            f"{path}: has no row for node {node_ids[missing[0]]} ({len(missing):,} such in all). "
            "Count the orbits of the whole graph."
        )
    return np.concatenate([counts, np.zeros((1, orbits))])[rows]


def _orbit_number(name: str) -> int:
    """Return the number in a column's name. Names with none stay in their order."""
    return int(found[0]) if (found := re.search(r"\d+", name)) else 0


def _columns(table: TextTable, numbers: dict[str, int]) -> tuple[int | None, list[int]]:
    id_column = table.find(ID_NAMES)
    if table.width in WIDTHS and id_column is None:
        return None, list(range(table.width))
    if id_column is None:
        # Of the outer columns, the one that names the most nodes; a row index would be further left.
        outer = [column for column in (1, 0, table.width - 1) if column < table.width]
        if table.width - 1 in WIDTHS:
            outer.remove(1)
        id_column = max(
            outer, key=lambda c: len({canonical(row[c]) for row in table.sample} & numbers.keys())
        )
    others = [column for column in range(table.width) if column != id_column]
    if len(others) not in WIDTHS and table.header:
        others = [column for column in others if any(map(str.isdigit, table.header[column]))]
    if len(others) not in WIDTHS:
        raise LitGuardError(
            f"{table.path}: has {table.width} columns. Give a column of ids and then 73 or 15 orbit counts."
        )
    return id_column, others
