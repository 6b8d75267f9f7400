"""The sheets of an Excel workbook."""

import csv
import io
import posixpath
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from lit_guard._utils.console import progress
from lit_guard.data.limits import require_table_size
from lit_guard.data.tables.frames import as_text
from lit_guard.data.tables.libraries import import_for, parsing
from lit_guard.data.tables.text import MAX_DOCUMENT_BYTES, Text, require_unpacked_size
from lit_guard.data.tables.text_table import HEAD_LINES, TextTable
from lit_guard.errors import LitGuardError

MAX_SHEET_CELLS = 10**8
_BOOK = "xl/workbook.xml"


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import_for("defusedxml", path)  # With it, openpyxl refuses XML entities.
    openpyxl = import_for("openpyxl", path)
    with parsing(path, "an Excel workbook"):
        with zipfile.ZipFile(path) as archive:
            require_unpacked_size(path, sum(its.file_size for its in archive.infolist()), MAX_DOCUMENT_BYTES)
            if _BOOK in archive.namelist() and b"purl.oclc.org/ooxml" in archive.read(_BOOK):
                raise LitGuardError(
                    f"{path}: is saved as Strict Open XML, which is not read. Save it as Excel Workbook or as CSV."
                )
        book = openpyxl.load_workbook(path, read_only=True, data_only=True, keep_links=False)
        try:
            yield book
        finally:
            book.close()


def sheet_names(path: Path) -> list[str]:
    """Return the visible sheets that hold a table; or if none does, those that hold anything."""
    with _workbook(path) as book:
        widths = {
            sheet.title: [sum(map(bool, row)) for row in islice(_sheet_rows(path, sheet), HEAD_LINES)]
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
        }
    tables = [name for name, its in widths.items() if sum(width > 1 for width in its) > 1]
    return tables or [name for name, its in widths.items() if any(its)]


def _sheet_rows(path: Path, sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # The declared ones may be wrong, or huge.
    width = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(row))
        require_table_size(path, number, width, MAX_SHEET_CELLS)
        yield list(map(as_text, row))


def read_sheet(path: Path, names: Collection[str], wanted: str | None) -> TextTable:
    """Read a sheet as text, since it too may have a title, blank rows or no header."""
    if not (sheets := sheet_names(path) if wanted is None else [wanted]):
        raise LitGuardError(f"{path}: is empty. Export the table again.")
    wanted, *others = sheets
    with _workbook(path) as book:
        rows = list(progress(_sheet_rows(path, book[wanted]), what=f"Reading {path.name}", unit=" rows"))
        merged = _merged_ranges(path, wanted)
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    _fill_merged(path, rows, merged)
    margin = min(next(index for index, cell in enumerate(row) if cell) for row in rows if any(row))
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(row[margin:] for row in rows)
    table = TextTable(path, names, text=Text(text.getvalue()))
    table.unit, table.source, table.title = "row", f"{path}, sheet {wanted}", f"{path.name} ({wanted})"
    table.has_plain_numbers = True
    if others:
        table.remarks.append(f"{path.name}: only the sheet {wanted} is read, not {', '.join(others)}")
    return table


def _merged_ranges(path: Path, title: str) -> list[tuple[int, int, int, int]]:
    """Return the left, top, right and bottom of each, from 1. openpyxl skips them when it streams a sheet."""
    parse = import_for("defusedxml.ElementTree", path).fromstring
    boundaries = import_for("openpyxl.utils", path).range_boundaries
    with zipfile.ZipFile(path) as archive:
        sheet = next(
            its for its in parse(archive.read(_BOOK)).iterfind(".//{*}sheet") if its.get("name") == title
        )
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        links = parse(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(its.get("Target") for its in links if its.get("Id") == link)
        content = archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    found = re.findall(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)", content)
    return [boundaries(reference.decode()) for reference in found]


def _fill_merged(path: Path, rows: list[list[str]], merged: list[tuple[int, int, int, int]]) -> None:
    """Give each cell of a merged range its value, which Excel stores in the first alone."""
    filled = 0
    for left, top, right, bottom in merged:
        if not (0 < top <= len(rows) and left <= len(rows[0])):
            continue
        right, first = min(right, len(rows[0])), rows[top - 1]
        filled += (min(bottom, len(rows)) - top + 1) * (right - left + 1)
        if filled > len(rows) * len(first):
            raise LitGuardError(f"{path}: its merged cells overlap. Save the sheet again.")
        value = first[left - 1]
        for row in rows[top - 1 : bottom]:
            # A range with nothing beside it is a title, or runs on below the table.
            if any(row[: left - 1]) or any(row[right:]):
                row[left - 1 : right] = [value] * (right - left + 1)
