"""Numbers in a table's cells, with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lit_guard.errors import LitGuardError
from lit_guard.tables.layout import is_number
from lit_guard.tables.table import Block, Table

_LARGEST = float(np.finfo(np.float32).max)
_TRUTH = {"true": "1", "false": "0"}
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}([,'\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?\d{1,3}([.'\s]\d{3})+(,\d*)?"),
}


class Numbers:
    """Collects some columns of a table as finite numbers.

    The whole table must use one decimal mark, since `1.200` beside `0,5` means twelve hundred.

    Args:
        advice: What to do about a column of text.
        decimal: The decimal mark, if the user gave it. The other mark may then group thousands.
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[int],
        advice: str = "Replace it with a number.",
        decimal: str | None = None,
        dtype: type = np.float32,
    ) -> None:
        self._table = table
        self._columns = list(columns)
        self._advice = advice
        self._decimal = decimal
        self._dtype = dtype
        self._blocks: list[np.ndarray] = [np.empty((0, len(self._columns)), dtype)]
        #: For each decimal mark seen, the line and text of its first use.
        self._marks: dict[str, tuple[int, str]] = {}
        self._commas_are_decimal = table.separator == ";"

    def add(self, block: Block) -> np.ndarray:
        """Convert a block, keep it and return it."""
        cells = (
            np.array(block.cells, dtype=object).reshape(-1, block.width)[:, self._columns].ravel().tolist()
        )
        joined = "\0".join(cells)
        if self._decimal is None:
            for mark in ".,":
                if mark not in self._marks and mark in joined:
                    index = joined.count("\0", 0, joined.index(mark))
                    self._marks[mark] = block.lines[index // len(self._columns)], cells[index].strip()
            if "," in joined and not self._commas_are_decimal:
                commas = (cell.strip() for cell in cells if "," in cell)
                self._commas_are_decimal = not all(map(_MAYBE_THOUSANDS.fullmatch, commas))
        try:
            if self._decimal and ("," if self._decimal == "." else ".") in joined:
                raise ValueError("thousands are grouped")
            plain = joined.replace(",", ".").split("\0") if "," in joined else cells
            values = np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            values = np.fromiter(map(self._lenient, cells), np.float64, len(cells))
        if (bad := np.flatnonzero(~(np.abs(values) <= _LARGEST))).size:
            row, column = divmod(int(bad[0]), len(self._columns))
            raise self._not_a_number(block.lines[row], self._columns[column], cells[bad[0]].strip())
        self._blocks.append(values.astype(self._dtype).reshape(len(block.lines), -1))
        return self._blocks[-1]

    def result(self) -> np.ndarray:
        """All the rows, [rows, columns]."""
        if "," in self._marks and ("." in self._marks or not self._commas_are_decimal):
            line, text = self._marks[","]
            beside = " (line {} has {!r})".format(*self._marks["."]) if "." in self._marks else ""
            raise self._table.error(
                line,
                f"the comma in {text!r} may mark decimals or thousands{beside}. "
                "Give the decimal mark: --data.decimal=comma or --data.decimal=point.",
            )
        return np.concatenate(self._blocks)

    def _lenient(self, cell: str) -> float:
        cell = cell.strip().replace("−", "-")
        if self._decimal:
            if _GROUPED[self._decimal].fullmatch(cell):
                cell = re.sub(rf"[^-+\d{self._decimal}]", "", cell)
            elif ("," if self._decimal == "." else ".") in cell:
                return np.nan
        try:
            return float(_TRUTH.get(cell.lower(), cell).replace(",", "."))
        except ValueError:
            return np.nan

    def _not_a_number(self, line: int, column: int, cell: str) -> LitGuardError:
        advice = self._advice
        if any(pattern.fullmatch(cell) for pattern in _GROUPED.values()) and not self._decimal:
            advice = "To read grouped thousands, give --data.decimal=comma or --data.decimal=point."
        found = f"holds {cell!r:.40}, which is not a finite number" if cell else "is empty"
        return self._table.error(line, f"{self._table.name(column)} {found}. {advice}")


def read_matrix(
    path: Path, dtype: type = np.float32, encoding: str | None = None, decimal: str | None = None
) -> np.ndarray:
    """A table of numbers alone, under a header or none."""
    table = Table(path, encoding=encoding)
    if not any(map(is_number, table.sample[0])):
        table.take_header()
    has_index = table.header is not None and not table.header[0]
    numbers = Numbers(table, range(has_index, table.width), decimal=decimal, dtype=dtype)
    for block in table.blocks():
        numbers.add(block)
    return numbers.result()
