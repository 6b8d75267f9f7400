"""Numbers the nodes by their ids, and deals with the ids that other tables have and the nodes' own lacks."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from lit_guard._utils.console import format_count
from lit_guard.data.limits import require_size
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables import BaseTable, canonical, unescape
from lit_guard.data.tables.base import require_no_repeats


class NodeIds:
    """The ids as they were written, and each node's number by its canonical id.

    Args:
        title: The table that lists the nodes, for messages.
        unknown: What to do about another id: error, drop or add.
    """

    def __init__(self, title: str, unknown: str, ids: Sequence[str] = ()) -> None:
        self.title, self.unknown = title, unknown
        self.ids = list(ids)
        keys = self.ids if "".join(self.ids).isascii() else map(canonical, self.ids)
        self.numbers = dict(zip(keys, range(len(self.ids)), strict=True))
        #: Where no table lists the nodes: whether a row with an empty id is dropped, and not refused.
        self.drops_gaps = False

    @classmethod
    def of(cls, table: BaseTable, column: int | None, unknown: str, log: ReadLog) -> "NodeIds":
        """Return the nodes of a table. With no column of ids, they are numbered from 0."""
        rows = len(table.lines)
        require_size(table.source, rows)
        cells = list(map(str, range(rows))) if column is None else table.cells(column)
        nodes = cls(table.title, unknown, list(map(unescape if "'" in "".join(cells) else str.strip, cells)))
        if "" in nodes.numbers:
            message = "the id is empty. Give the node an id, or delete the row."
            log.problems.append(str(table.row_error(nodes.ids.index(""), message)))
        with log.collect_problem():
            if len(nodes.numbers) < rows:
                require_no_repeats(table, list(map(canonical, nodes.ids)))
        return nodes

    def look_up(self, table: BaseTable, columns: Sequence[int], noun: str, log: ReadLog) -> np.ndarray:
        """Return the nodes that some columns name, [columns, rows]; -1 throughout a row that is dropped."""
        before = len(self.ids)
        hashes = _hashes(self.numbers)
        found = np.stack([self._numbers_in(table, column, hashes) for column in columns])
        lost = found.min(0) < 0
        if len(self.ids) > before and self.title:
            log.remarks.append(f"{format_count(len(self.ids) - before, 'node')} added from {table.title}")
        if lost.any() and (self.unknown == "error" or lost.all() or not (self.title or self.drops_gaps)):
            row = int(lost.argmax())
            column = columns[int(found[:, row].argmin())]
            cause = self._unknown(canonical(table.cells(column)[row]), table.name(column), noun, lost)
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
        # pandas writes whole numbers so if their column has a gap.
        written = {row[column] for row in table.sample} - {""}
        has_points = (
            self.title
            and written.isdisjoint(numbers)
            and all(re.fullmatch(r"\d+\.0", its) for its in written)
        )
        for cells in table.pieces(column):
            cells = [cell.strip().removesuffix(".0") for cell in cells] if has_points else cells
            found = hashes.get_indexer(_hashes(cells)) if is_sound else np.full(len(cells), -1)
            for row in np.flatnonzero(found < 0).tolist():
                if (number := numbers.get(cells[row])) is None:
                    number = numbers.get(name := canonical(cells[row]), -1)
                    if number < 0 and name and self.unknown == "add":
                        number = numbers[name] = len(self.ids)
                        self.ids.append(unescape(cells[row]))
                found[row] = number
            pieces.append(found)
        return np.concatenate(pieces)

    def _unknown(self, name: str, column: str, noun: str, lost: np.ndarray) -> str:
        count = f" ({int(lost.sum()):,} of {len(lost):,} rows are so)" if lost.sum() > 1 else ""
        if not name:
            return f"{column} is empty{count}. Name a node, or give --data.unknown_nodes=drop to leave such rows out."

        def loosely(text: str) -> str:
            return text.casefold().removesuffix(".0").lstrip("0")

        wanted = loosely(name)
        twin = next((known for known in self.numbers if loosely(known) == wanted), None)
        hint = f" Ids are text: did you mean {twin!r:.60}?" if twin else ""
        if lost.all():
            hint += " Check --data.id_column, --data.source_column and --data.target_column."
        return (
            f"the {noun} names an unknown node: {name!r:.60} is not in {self.title}{count}.{hint} Give "
            f"--data.unknown_nodes=drop to leave such {noun}s out, or --data.unknown_nodes=add to add the nodes."
        )


def _hashes(texts: Collection[str]) -> Any:
    import pandas as pd

    return pd.Index(np.fromiter(map(hash, texts), np.int64, len(texts)))


def nodes_of_rows(ids: Sequence[str]) -> np.ndarray | None:
    """Return the node with each id from 0 to N-1, if the ids are those numbers in another order."""
    numbers = list(map(str, range(len(ids))))
    if list(ids) == numbers or set(ids) != set(numbers):
        return None
    return np.array(list(map(int, ids))).argsort()
