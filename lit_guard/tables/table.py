"""A table of text cells, read a block of rows at a time."""

import csv
import io
import re
import unicodedata
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from lit_guard.console import progress
from lit_guard.errors import LitGuardError, nearest
from lit_guard.files import as_csv_text
from lit_guard.tables.layout import column_key, find_layout, split_rows
from lit_guard.tables.text import TextFile

BLOCK_CHARACTERS = 2**18
HEAD_LINES = 200
HEAD_CHARACTERS = 2**20


@dataclass(frozen=True)
class Block:
    """Some rows: their cells in one flat list, not yet trimmed, and the line of each."""

    cells: list[str]
    lines: Sequence[int]
    width: int

    def column(self, index: int) -> list[str]:
        return self.cells[index :: self.width]


class Table:
    """A CSV-like file.

    Args:
        path: The file, which may be gzipped.
        names: Column names by which to know its header.
        encoding: Its code page, if it has no byte-order mark and is not UTF-8.
    """

    def __init__(self, path: Path, names: Collection[str] = (), encoding: str | None = None) -> None:
        self.path = path
        self._text = TextFile(path, encoding)
        layout = find_layout(self._head(), names)
        self.separator = layout.separator
        self.width = layout.width
        self.header = layout.header
        #: The first rows, trimmed.
        self.sample = layout.sample
        self._skip = layout.skip
        #: What was assumed or left out.
        self.remarks = [f"{path.name} read as {self._text.encoding}"] if self._text.guessed else []
        if layout.titles:
            self.remarks.append(f"{path.name}: title above line {self._skip + (not self.header)} skipped")
        if self.width == 0:
            raise LitGuardError(f"{path}: is empty. Export the table again.")

    @property
    def first_line(self) -> int:
        return self._skip + 1

    def take_header(self) -> None:
        """The first row holds column names, although none that were expected."""
        self.header, self.sample, self._skip = self.sample[0], self.sample[1:], self._skip + 1

    def find(self, names: Sequence[str]) -> int | None:
        """The column with the earliest of `names` that the header has, in any letter case."""
        header = self.header or []
        keys = [column_key(name) for name in header]
        for name in names:
            found = [index for index, key in enumerate(keys) if key == column_key(name)]
            exact = [index for index in found if header[index] == name]
            if len(found) > 1 and len(exact) != 1:
                raise self.error(self._skip, f"{len(found)} columns are named {name!r}. Rename all but one.")
            if found:
                return (exact or found)[0]
        return None

    def column(self, wanted: str | int, option: str) -> int:
        """The column that the user named, or numbered from 1; -1 is the last."""
        if (found := self.find([str(wanted)])) is not None:
            return found
        if isinstance(wanted, int) and 0 < abs(wanted) <= self.width:
            return wanted - 1 if wanted > 0 else self.width + wanted
        advice = f"Give its number, 1 to {self.width}."
        if self.header and isinstance(wanted, str):
            advice = nearest(wanted, self.header[:1000])
        raise LitGuardError(f"{self.path}: has no column {wanted!r}, which {option} names. {advice}")

    def name(self, column: int) -> str:
        """A column, for messages."""
        named = self.header and self.header[column]
        return f"column {named!r:.40}" if named else f"column {column + 1}"

    def error(self, line: int, message: str) -> LitGuardError:
        return LitGuardError(f"{self.path}, line {line}: {message}")

    def blocks(self) -> Iterator[Block]:
        """Every row of data, without blank rows and comments."""
        with self._text.open() as text, progress(what=f"Reading {self.path.name}", unit=" rows") as bar:
            deque(islice(text, self._skip), maxlen=0)
            line = self.first_line
            while piece := text.read(BLOCK_CHARACTERS) + text.readline():
                if cells := self._plain_cells(piece):
                    block = Block(cells, range(line, line + len(cells) // self.width), self.width)
                    line += len(block.lines)
                else:
                    block, line = self._parsed(piece, text, line)
                if block.lines:
                    yield block
                    bar.update(len(block.lines))

    def _plain_cells(self, piece: str) -> list[str] | None:
        """The cells of lines that need no parser, which is several times faster: no quote, no odd row."""
        separator = self.separator
        if '"' in piece or not piece.endswith("\n") or (separator == " " and "\t" in piece):
            return None
        codes = np.frombuffer(piece.encode(errors="replace"), np.uint8)
        is_end = codes[(codes == ord(separator)) | (codes == ord("\n"))] == ord("\n")
        if not np.array_equal(np.flatnonzero(is_end), np.arange(self.width - 1, len(is_end), self.width)):
            return None
        cells = piece[:-1].replace("\n", separator).split(separator)
        return cells if all(map(str.strip, cells if separator == " " else cells[:: self.width])) else None

    def _parsed(self, piece: str, rest: Iterable[str], first_line: int) -> tuple[Block, int]:
        """The rows that start in `piece`, and the next line. A quoted cell may run on into `rest`."""
        reader = split_rows(chain(io.StringIO(piece), rest), self.separator, self.width)
        end = first_line + piece.count("\n") + (not piece.endswith("\n"))
        cells: list[str] = []
        lines: list[int] = []
        line = first_line
        try:
            for row in reader:
                if len(row) != self.width or not row[0].strip():
                    row = self._fitted(row, line)
                if row:
                    cells += row
                    lines.append(line)
                if (line := first_line + reader.line_num) >= end:
                    break
        except csv.Error as error:
            message = f"a quote is misplaced or never closed, or a cell is too long ({error}). Mend the row."
            raise self.error(line, message) from None
        return Block(cells, lines, self.width), line

    def _fitted(self, row: list[str], line: int) -> list[str]:
        """An odd row at the table's width, or nothing if it holds no data."""
        if not "".join(row).strip():
            return []
        if len(row) >= self.width and not "".join(row[self.width :]).strip():
            return row[: self.width]
        if row[0].lstrip().startswith(("#", "```")):
            return []
        if len(row) == 1 and self.width == 2 and self.separator.isspace():
            return [*row, ""]  # Editors trim the white space before an empty last cell.
        advice = "Put quotes around cells that hold the separator" if len(row) > self.width else "Complete it"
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
    """The cells of a table of one column, with an empty one for each blank row."""
    cells = []
    with TextFile(path, encoding).open() as text:
        for number, line in enumerate(text, 1):
            cell = line.strip().rstrip(",;")
            if cell.startswith('"') and cell.endswith('"') and '"' not in cell[1:-1].replace('""', ""):
                cell = cell[1:-1].replace('""', '"')
            elif re.search("[,;\t]", cell) and not cell.startswith("#"):
                raise LitGuardError(
                    f"{path}, line {number}: has several columns where one is expected. "
                    "Keep one, and put quotes around text that holds a separator."
                )
            cells.append(unescaped(cell))
    return cells


def unescaped(cell: str) -> str:
    """A trimmed cell, without the apostrophe that `write_csv` puts before what looks like a formula."""
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and as_csv_text(cell[1:]) == cell else cell


def canonical(cell: str) -> str:
    """The same for two spellings of one name: macOS stores an accent as a character of its own."""
    return unicodedata.normalize("NFC", unescaped(cell))
