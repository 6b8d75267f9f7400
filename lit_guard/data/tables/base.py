"""What every table offers, whether it is a text file or has typed columns."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from lit_guard._utils.files import as_csv_text
from lit_guard.data.tables.layout import column_key
from lit_guard.errors import LitGuardError, nearest

if TYPE_CHECKING:
    from pandas import DataFrame

#: A whole number that passed through a float: 7.0 from pandas, 7.000e+00 from NumPy, 1e+05 from R.
_FLOAT_ID = re.compile(r"(0|-?[1-9]\d*)\.0+|-?\d(\.\d+)?[eE]\+\d\d?|0(\.0+)?[eE]-\d\d?")
#: A spreadsheet keeps six digits of a long id, and a float sixteen.
_ROUNDED_ID = re.compile(r"\d([.,]\d{1,5})?E\+(1[1-9]|[2-9]\d)|\d\.\d+e\+(1[6-9]|[2-9]\d)")


class BaseTable(ABC):
    """A table. Call `read` before asking for the cells of a column.

    Attributes:
        source: The file or object, for messages; `title` is the same without its folder.
        sample: The first rows as trimmed text.
        lines: The number by which the user finds each row, which `unit` names.
        remarks: What was assumed or left out.
        has_plain_numbers: Whether a point in a number is always the decimal mark, as in a workbook.
    """

    source: str
    title: str
    header: list[str] | None
    width: int
    sample: list[list[str]]
    lines: np.ndarray
    remarks: list[str]
    unit = "line"
    separator = ""
    has_plain_numbers = False

    @abstractmethod
    def read(self, columns: Iterable[int]) -> None:
        """Hold these columns, and no others."""

    @abstractmethod
    def cells(self, column: int) -> list[str]:
        """Return a column as text, not yet trimmed. A gap is empty."""

    @abstractmethod
    def frame(self) -> "DataFrame":
        """Return all the rows and columns as they were written."""

    @property
    def header_place(self) -> str:
        return self.source

    def take_header(self) -> None:
        """Take the first row as the header, although it has none of the names expected."""
        raise NotImplementedError

    def release(self) -> None:
        """Free the columns that `read` holds."""
        return

    def typed(self, column: int) -> np.ndarray | None:
        """Return the column as float64, bool or datetime64, if the table stores it so."""
        return None

    def is_categorical(self, column: int) -> bool:
        """Return whether the table itself says that the column holds categories."""
        return False

    def has_rounded_ids(self, column: int) -> bool:
        """Return whether the column holds whole numbers that were too long for the float that stored them."""
        return any(_ROUNDED_ID.fullmatch(row[column]) for row in self.sample)

    def lists(self, column: int) -> list[Any] | None:
        """Return the column's cells, if the table stores them as lists or arrays. A gap is None."""
        return None

    @abstractmethod
    def pieces(self, column: int) -> Iterator[list[str]]:
        """Yield the column's cells, so few at a time that they stay in the processor's cache."""

    @abstractmethod
    def spread_sample(self, column: int, count: int) -> list[str]:
        """Return about `count` cells from all over the column."""

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Return each row's index among the column's different texts, and those in the order of first use."""
        import pandas as pd

        codes, texts = pd.factorize(np.array(self.cells(column), dtype=object))
        return codes, texts.tolist()

    def find(self, names: Sequence[str]) -> int | None:
        """Return the column with the earliest of `names` that the header has, in any letter case."""
        header = self.header or []
        keys = [column_key(name) for name in header]
        for name in names:
            key = column_key(name)
            found = [index for index, its in enumerate(keys) if its == key]
            exact = [index for index in found if header[index] == name]
            if len(found) > 1 and len(exact) != 1:
                raise LitGuardError(
                    f"{self.header_place}: {len(found)} columns are named {name!r}. Rename all but one."
                )
            if found:
                return (exact or found)[0]
        return None

    def lookup(self, wanted: str | int) -> int | None:
        """Return the column that the user named, or numbered from 1; -1 is the last."""
        found = self.find([str(wanted), *(its for its in self.header or [] if its.startswith(f"{wanted}:"))])
        if found is None and isinstance(wanted, int) and 0 < abs(wanted) <= self.width:
            return wanted - 1 if wanted > 0 else self.width + wanted
        return found

    def column(self, wanted: str | int, option: str) -> int:
        if (found := self.lookup(wanted)) is not None:
            return found
        advice = f"Give its number, 1 to {self.width}."
        if self.header and isinstance(wanted, str):
            advice = nearest(wanted, self.header[:1000])
        raise LitGuardError(f"{self.source}: has no column {wanted!r}, which {option} names. {advice}")

    def heading(self, column: int) -> str:
        """Return a column's name, or its number where it has none."""
        return (self.header and self.header[column]) or f"column {column + 1}"

    def name(self, column: int) -> str:
        """Return a column, for messages."""
        named = self.header and self.header[column]
        return f"column {named!r:.40}" if named else f"column {column + 1}"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.lines[row]}"

    def row_error(self, row: int, message: str) -> LitGuardError:
        return LitGuardError(f"{self.place(row)}: {message}")


def unescape(cell: str) -> str:
    """Return a trimmed cell, without the apostrophe that `write_csv` puts before what looks like a formula."""
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and as_csv_text(cell[1:]) == cell else cell


def canonical(cell: str) -> str:
    """Return one form for all spellings of a name: macOS stores an accent as a character of its own."""
    return unicodedata.normalize("NFC", unescape(cell))


def id_key(cell: str) -> str:
    """Return the form in which ids are compared: `canonical`, and 7 for 7.0."""
    name = canonical(cell)
    if not name.isascii() and name.isdecimal() and (digits := unicodedata.normalize("NFKC", name)).isascii():
        return digits
    if (
        ("." in name or "+" in name or name[:1] == "0")
        and _FLOAT_ID.fullmatch(name)
        and (number := Decimal(name)) == int(number)
    ):
        return str(int(number))
    return name


def require_no_repeats(table: BaseTable, ids: Sequence[str]) -> None:
    first: dict[str, int] = {}
    repeats = [
        (row, earlier)
        for row, name in enumerate(ids)
        if name and (earlier := first.setdefault(name, row)) != row
    ]
    if repeats:
        row, earlier = repeats[0]
        more = f" ({len(repeats):,} repeats in all)" if len(repeats) > 1 else ""
        raise LitGuardError(
            f"{table.place(row)}: the id {ids[row]!r:.60} is repeated from {table.unit} {table.lines[earlier]}{more}. "
            "Give each node one row."
        )
