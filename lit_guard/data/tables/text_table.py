"""A table of text cells, read a block of rows at a time."""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lit_guard._utils.console import progress
from lit_guard.data.limits import require_table_size
from lit_guard.data.tables.base import BaseTable, unescape
from lit_guard.data.tables.layout import find_layout, split_rows
from lit_guard.data.tables.text import Text, TextFile
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame

BLOCK_CHARACTERS = 2**18
HEAD_LINES = 200
HEAD_CHARACTERS = 2**20


#: Some rows: their cells in one flat list, not yet trimmed, and the line of each.
Block = tuple[list[str], Sequence[int]]


class TextTable(BaseTable):
    """A CSV-like file.

    Args:
        path: The file, which may be gzipped.
        names: Column names by which to know its header.
        encoding: Its code page, if it has no byte-order mark and is not UTF-8.
        text: Its lines, if they are not the file's own: a workbook's sheet.
    """

    def __init__(
        self, path: Path, names: Collection[str] = (), encoding: str | None = None, text: Text | None = None
    ) -> None:
        self.path, self.source, self.title = path, str(path), path.name
        self._text = text or TextFile(path, encoding)
        self._columns: dict[int, list[str]] = {}
        layout = find_layout(head := self._head(), names)
        self.separator = layout.separator
        self.width = layout.width
        self.header = layout.header
        self.sample = layout.sample
        self._skip = layout.skip
        self.first_text = head[0][1].strip() if head else ""
        self.remarks = [f"{path.name} read as {self._text.encoding}"] if self._text.guessed else []
        if layout.titles:
            self.remarks.append(f"{path.name}: title above line {self._skip + (not self.header)} skipped")
        if self.width == 0:
            raise LitGuardError(f"{path}: is empty. Export the table again.")

    @property
    def first_line(self) -> int:
        return self._skip + 1

    @property
    def header_place(self) -> str:
        return f"{self.source}, {self.unit} {self._skip + (self.header is None)}"

    def take_header(self) -> None:
        self.header, self.sample, self._skip = self.sample[0], self.sample[1:], self._skip + 1

    def read(self, columns: Iterable[int]) -> None:
        # A block's cells are joined again: as separate strings they would take ten times the memory.
        self._columns = {column: [] for column in columns}
        lines, rows = [], 0
        for cells, numbers in self._blocks():
            rows += len(numbers)
            require_table_size(self.source, rows, len(self._columns))
            lines.append(np.fromiter(numbers, np.int64, len(numbers)))
            for column, pieces in self._columns.items():
                pieces.append("\0".join(cells[column :: self.width]))
        if not lines:
            raise LitGuardError(f"{self.source}: has a header but no rows. Export the table again.")
        self.lines = np.concatenate(lines)

    def skip_row(self) -> None:
        """Leave out the first row, which is neither data nor a header."""
        self.sample, self._skip = self.sample[1:], self._skip + 1

    def release(self) -> None:
        self._columns = {}

    def cells(self, column: int) -> list[str]:
        return "\0".join(self._columns[column]).split("\0")

    def pieces(self, column: int) -> Iterator[list[str]]:
        return (piece.split("\0") for piece in self._columns[column])

    def spread_sample(self, column: int, count: int) -> list[str]:
        pieces = self._columns[column]
        cells = "\0".join(pieces[:: max(1, len(pieces) // 30)]).split("\0")
        return cells[:: max(1, len(cells) // count)]

    def frame(self) -> "DataFrame":
        import pandas as pd

        cells = np.array([cell for block, _ in self._blocks() for cell in block], dtype=object)
        return pd.DataFrame(cells.reshape(-1, self.width), columns=self.header, dtype=object)

    def text_lines(self) -> Iterator[str]:
        """Yield all the file's lines, trimmed, but for comments and blank ones."""
        with self._text.open() as text:
            yield from (
                line
                for line in map(str.strip, text)
                if line and not line.startswith(("#", "%", "```", "sep="))
            )

    def error(self, line: int, message: str) -> LitGuardError:
        return LitGuardError(f"{self.source}, {self.unit} {line}: {message}")

    def _blocks(self) -> Iterator[Block]:
        """Yield every row of data, without blank rows and comments."""
        with self._text.open() as text, progress(what=f"Reading {self.path.name}", unit=" rows") as bar:
            deque(islice(text, self._skip), maxlen=0)
            line = self.first_line
            while piece := text.read(BLOCK_CHARACTERS) + text.readline():
                if cells := self._plain_cells(piece):
                    lines: Sequence[int] = range(line, line := line + len(cells) // self.width)
                else:
                    (cells, lines), line = self._parse_rows(piece, text, line)
                if lines:
                    yield cells, lines
                    bar.update(len(lines))

    def _plain_cells(self, piece: str) -> list[str] | None:
        """Return the cells of lines that need no parser, which is several times faster: no quote, no odd row."""
        separator = self.separator
        if '"' in piece or not piece.endswith("\n") or (separator == " " and "\t" in piece):
            return None
        codes = np.frombuffer(piece.encode(errors="replace"), np.uint8)
        is_end = codes[(codes == ord(separator)) | (codes == ord("\n"))] == ord("\n")
        if not np.array_equal(np.flatnonzero(is_end), np.arange(self.width - 1, len(is_end), self.width)):
            return None
        cells = piece[:-1].replace("\n", separator).split(separator)
        return cells if all(map(str.strip, cells if separator == " " else cells[:: self.width])) else None

    def _parse_rows(self, piece: str, rest: Iterable[str], first_line: int) -> tuple[Block, int]:
        """Return the rows that start in `piece`, and the next line. A quoted cell may run on into `rest`."""
        reader = split_rows(chain(io.StringIO(piece), rest), self.separator, self.width)
        end = first_line + piece.count("\n") + (not piece.endswith("\n"))
        cells: list[str] = []
        lines: list[int] = []
        line = first_line
        try:
            for row in reader:
                if len(row) != self.width or not row[0].strip():
                    row = self._fit_row(row, line)
                if row:
                    cells += row
                    lines.append(line)
                if (line := first_line + reader.line_num) >= end:
                    break
        except csv.Error as error:
            message = f"a quote is misplaced or never closed, or a cell is too long ({error}). Fix the row."
            raise self.error(line, message) from None
        return (cells, lines), line

    def _fit_row(self, row: list[str], line: int) -> list[str]:
        """Return an odd row at the table's width, or nothing if it holds no data."""
        if not "".join(row).strip():
            return []
        if len(row) >= self.width and not "".join(row[self.width :]).strip():
            return row[: self.width]
        if row[0].lstrip().startswith(("#", "```")):
            return []
        if len(row) == 1 and self.width == 2 and self.separator.isspace():
            return [*row, ""]  # Editors trim the white space before an empty last cell.
        advice = "Put quotes around cells that hold the separator" if len(row) > self.width else "Complete it"
        if self.header is None and len({len(its.split(self.separator)) for _, its in self._head()}) > 2:
            advice = "Many rows differ. If each starts with a node's id, before its neighbours', name the file .adjlist"
        found = f"{len(row)} cell{'s' * (len(row) > 1)}"
        raise self.error(line, f"has {found}, but the table has {self.width} columns. {advice}.")

    def _head(self) -> list[tuple[int, str]]:
        head: list[tuple[int, str]] = []
        rows = characters = 0
        with self._text.open() as text:
            for number, line in enumerate(text, 1):
                if line.strip(" \t\n,;"):
                    head.append((number, line))
                    characters += len(line)
                    rows += not line.startswith("#")
                    enough = rows >= HEAD_LINES or (rows >= 5 and characters > HEAD_CHARACTERS)
                    if enough or len(head) >= 10 * HEAD_LINES:
                        break
        return head


def read_column(path: Path, encoding: str | None = None) -> list[str]:
    """Return the cells of a table of one column, with an empty one for each blank row."""
    cells = []
    with TextFile(path, encoding).open() as text:
        for number, line in enumerate(text, 1):
            if (cell := line.strip().rstrip(",;")).startswith("```"):
                continue
            if cell.startswith('"') and cell.endswith('"') and '"' not in cell[1:-1].replace('""', ""):
                cell = cell[1:-1].replace('""', '"')
            elif re.search("[,;\t]", cell) and not cell.startswith("#"):
                raise LitGuardError(
                    f"{path}, line {number}: has several columns where one is expected. "
                    "Keep one, and put quotes around text that holds a separator."
                )
            cells.append(unescape(cell))
    return cells
