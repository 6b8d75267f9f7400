"""Numbers the nodes by their ids, and deals with the ids that other tables have and the nodes' own lacks."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from lit_guard._utils.console import format_count
from lit_guard.data.limits import require_size
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables import BaseTable, id_key, unescape
from lit_guard.data.tables.base import require_no_repeats
from lit_guard.errors import LitGuardError


class NodeIds:
    """The ids as they were written, and each node's number by its `id_key`.

    Args:
        title: The table that lists the nodes, for messages.
        unknown: What to do about another id: error, drop or add.
    """

    def __init__(self, title: str, unknown: str, ids: Sequence[str] = ()) -> None:
        self.title, self.unknown = title, unknown
        self.rename(list(ids))
        #: Whether the ids only count the rows of a matrix, so that another file may count them from 1.
        self.are_rows = False
        #: Where no table lists the nodes: whether a row with an empty id is dropped, and not refused.
        self.drops_gaps = False

    def rename(self, ids: list[str]) -> None:
        self.ids = ids
        self.numbers = dict(zip(id_keys(ids), range(len(ids)), strict=True))

    @classmethod
    def of(cls, table: BaseTable, column: int | None, unknown: str, log: ReadLog) -> "NodeIds":
        """Return the nodes of a table. With no column of ids, they are numbered from 0."""
        rows = len(table.lines)
        require_size(table.source, rows)
        _require_exact(table, [] if column is None else [column])
        cells = list(map(str, range(rows))) if column is None else table.cells(column)
        nodes = cls(table.title, unknown, list(map(unescape if "'" in "".join(cells) else str.strip, cells)))
        if "" in nodes.numbers:
            message = "the id is empty. Give the node an id, or delete the row."
            log.problems.append(str(table.row_error(nodes.ids.index(""), message)))
        with log.collect_problem():
            if len(nodes.numbers) < rows:
                require_no_repeats(table, list(map(id_key, nodes.ids)))
        return nodes

    def look_up(self, table: BaseTable, columns: Sequence[int], noun: str, log: ReadLog) -> np.ndarray:
        """Return the nodes that some columns name, [columns, rows]; -1 throughout a row that is dropped."""
        _require_exact(table, columns)
        before = len(self.ids)
        hashes = _hashes(self.numbers)
        found = np.stack([self._numbers_in(table, column, hashes) for column in columns])
        lost = found.min(0) < 0
        if self.title and (lost.any() or len(self.ids) > before):
            self._refuse_off_by_one(table, columns, before)
        if len(self.ids) > before and self.title:
            log.remarks.append(f"{format_count(len(self.ids) - before, 'node')} added from {table.title}")
        if lost.any() and (self.unknown == "error" or lost.all() or not (self.title or self.drops_gaps)):
            row = int(lost.argmax())
            column = columns[int(found[:, row].argmin())]
            cause = self._unknown(id_key(table.cells(column)[row]), table.name(column), noun, lost)
            log.problems.append(str(table.row_error(row, cause)))
        elif lost.any():
            log.remarks.append(
                f"{format_count(int(lost.sum()), noun)} of {table.title} with an unknown node dropped"
            )
        found[:, lost] = -1
        return found

    def _numbers_in(self, table: BaseTable, column: int, hashes: Any) -> np.ndarray:
        """Return the node of each cell, by 64-bit hashes: a dictionary lookup for each waits for memory.

        An unknown id passes for a known one with a probability below 1e-11.
        """
        pieces, numbers = [np.empty(0, np.int64)], self.numbers
        is_sound = hashes.is_unique and len(numbers) == len(self.ids)
        for cells in table.pieces(column):
            found = hashes.get_indexer(_hashes(cells)) if is_sound else np.full(len(cells), -1)
            for row in np.flatnonzero(found < 0).tolist():
                if (number := numbers.get(cells[row])) is None:
                    number = numbers.get(name := id_key(cells[row]), -1)
                    if number < 0 and name and self.unknown == "add":
                        number = numbers[name] = len(self.ids)
                        self.ids.append(name if name.isascii() else unescape(cells[row]))
                found[row] = number
            pieces.append(found)
        return np.concatenate(pieces)

    def _refuse_off_by_one(self, table: BaseTable, columns: Sequence[int], size: int) -> None:
        """Refuse a table that counts from 1 beside one that counts from 0: dropping the odd id would shift all."""
        first = 0 if "0" in self.numbers and self.numbers["0"] < size else 1
        if size < 10 or any(self.numbers.get(str(n), size) >= size for n in range(first, first + size)):
            return
        named = {id_key(cell) for column in columns for cell in table.distinct(column)[1]} - {""}
        unknown = {name for name in named if self.numbers.get(name, size) >= size}
        beyond, unnamed = (str(size), "0") if first == 0 else ("0", str(size))
        if unknown == {beyond} and unnamed not in named and 2 * len(named) > size:
            raise LitGuardError(
                f"{table.source}: names the node {beyond} and never {unnamed}, so it seems to count from {1 - first}, "
                f"but {self.title} counts from {first}. Number the nodes alike in both."
            )

    def _unknown(self, name: str, column: str, noun: str, lost: np.ndarray) -> str:
        count = f" ({int(lost.sum()):,} of {len(lost):,} rows are so)" if lost.sum() > 1 else ""
        if not name:
            return f"{column} is empty{count}. Name a node, or give --data.unknown_nodes=drop to leave such rows out."

        def loosely(text: str) -> str:
            return text.casefold().lstrip("0")

        wanted = loosely(name)
        twin = next((known for known in self.numbers if loosely(known) == wanted), None)
        hint = f" Ids are text: did you mean {twin!r:.60}?" if twin else ""
        cause = f"the {noun} names an unknown node: {name!r:.60} is not in {self.title}{count}.{hint}"
        if lost.all():
            return f"{cause} Check --data.id_column, --data.source_column and --data.target_column."
        if twin:
            return f"{cause} Write the ids alike in both tables."
        return (
            f"{cause} Give --data.unknown_nodes=drop to leave such {noun}s out, or --data.unknown_nodes=add to add "
            "the nodes."
        )


def id_keys(ids: list[str]) -> list[str]:
    """Return the `id_key` of each trimmed id, quickly if none can have another spelling."""
    joined = "\n".join(ids)
    is_plain = joined.isascii() and not re.search(r"\.0+$|\+|[eE]-\d\d?$", joined, re.MULTILINE)
    return ids if is_plain else list(map(id_key, ids))


def _require_exact(table: BaseTable, columns: Sequence[int]) -> None:
    for column in filter(table.has_rounded_ids, columns):
        raise LitGuardError(
            f"{table.source}: the long ids in {table.name(column)} were stored as floats and have lost digits, so "
            "different nodes may look alike. Export them as text."
        )


def _hashes(texts: Collection[str]) -> Any:
    import pandas as pd

    return pd.Index(np.fromiter(map(hash, texts), np.int64, len(texts)))


def nodes_of_rows(ids: Sequence[str], first: int = 0) -> np.ndarray | None:
    """Return the node with each id from `first` on, if the ids are those numbers in another order."""
    numbers, ids = list(map(str, range(first, first + len(ids)))), id_keys(list(ids))
    if ids == numbers or set(ids) != set(numbers):
        return None
    return np.array(list(map(int, ids))).argsort()
