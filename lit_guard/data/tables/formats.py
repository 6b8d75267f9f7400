"""Opens a table in any format: text, Parquet, a workbook's sheet, JSON Lines or a JSON list."""

import csv
import io
import json
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

from lit_guard._utils.console import progress
from lit_guard.data.limits import require_table_size
from lit_guard.data.tables.base import BaseTable
from lit_guard.data.tables.frames import FrameTable, as_text, records_table
from lit_guard.data.tables.text import (
    MAX_BYTES,
    MAX_DOCUMENT_BYTES,
    MAX_EXPANSION,
    Text,
    TextFile,
    read_chunks,
    require_unpacked_size,
)
from lit_guard.data.tables.text_table import HEAD_LINES, TextTable
from lit_guard.errors import LitGuardError

TEXT = (".csv", ".tsv", ".txt", ".tab", "")
PARQUET = (".parquet", ".pq")
WORKBOOKS = (".xlsx", ".xlsm")
JSON_LINES = (".jsonl", ".ndjson")
MAX_SHEET_CELLS = 10**8


def suffix_of(path: Path) -> str:
    """Return the suffix that tells the format, in lower case and without .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def open_table(
    path: Path, names: Collection[str] = (), encoding: str | None = None, sheet: str | None = None
) -> BaseTable:
    """Open a table by its suffix. `names` are those by which to know a header."""
    suffix = suffix_of(path)
    if suffix in WORKBOOKS:
        return _sheet(path, names, sheet)
    if suffix in PARQUET:
        table = _parquet(path)
    elif suffix in (*JSON_LINES, ".json"):
        content, lines = read_json_values(path, encoding)
        if not isinstance(content, list):
            raise LitGuardError(f"{path}: is no table. Give a list of records, or a record on each line.")
        table = records_table(content, str(path), path.name, lines)
    else:
        return TextTable(path, names, encoding)
    if not table.sample:
        raise LitGuardError(f"{path}: has no rows. Export the table again.")
    return table


def import_for(name: str, path: Path) -> Any:
    """Import an optional library that is needed to read `path`."""
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise LitGuardError(
            f"{path}: reading it needs {package}. Install it: pip install {package}, "
            'or for all formats pip install ".[formats]".'
        ) from None


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (LitGuardError, MemoryError):
        raise
    except RecursionError:
        raise LitGuardError(f"{path}: is nested too deeply to be {kind}. Export it again.") from None
    except Exception as error:
        if "Forbidden" in type(error).__name__ + type(error.__cause__).__name__:
            raise LitGuardError(
                f"{path}: declares XML entities, which are never expanded. Export it without a DOCTYPE."
            ) from None
        cause = " ".join(str(error).split())[:120]
        raise LitGuardError(f"{path}: corrupt, truncated or not {kind} ({cause}). Export it again.") from None


def read_json_values(path: Path, encoding: str | None = None) -> tuple[Any, list[int] | None]:
    """Return a JSON document; or the values on a file's lines, and the line of each."""
    file = TextFile(path, encoding, long_lines=True)
    for _ in read_chunks(path, MAX_DOCUMENT_BYTES):
        pass
    with file.open() as text:
        content = text.read()
    with parsing(path, "JSON"):
        if suffix_of(path) not in JSON_LINES or content.lstrip().startswith(("[\n", "[{")):
            try:
                return json.loads(content), None
            except json.JSONDecodeError as error:
                if error.msg != "Extra data":
                    raise
        values, lines = [], []
        for number, line in enumerate(
            progress(content.split("\n"), what=f"Reading {path.name}", unit=" rows"), 1
        ):
            if line.strip():
                try:
                    values.append(json.loads(line))
                except json.JSONDecodeError as error:
                    raise LitGuardError(
                        f"{path}, line {number}: is not valid JSON ({error.msg}). Correct or delete the line."
                    ) from None
                lines.append(number)
        return values, lines


def _parquet(path: Path) -> FrameTable:
    """Read a file, or a folder of parts as Spark and warehouses write them."""
    datasets, arrow = import_for("pyarrow.dataset", path), import_for("pyarrow", path)
    with parsing(path, "a Parquet file"):
        dataset = datasets.dataset(path, format="parquet", partitioning="hive")
        require_table_size(path, dataset.count_rows(), len(dataset.schema))
        packed = sum(Path(file).stat().st_size for file in dataset.files)
        limit, size, batches = min(MAX_BYTES, max(MAX_DOCUMENT_BYTES, MAX_EXPANSION * packed)), 0, []
        # In small batches: a value that is stored once may stand for any number of bytes.
        for batch in dataset.to_batches(batch_size=2048, batch_readahead=1, fragment_readahead=1):
            batches.append(batch)
            if (size := size + batch.nbytes) > limit:
                raise LitGuardError(
                    f"{path}: unpacks past the limit of {MAX_BYTES >> 30} GB, or of {MAX_EXPANSION} times its "
                    "size. If the file is sound, export fewer columns."
                )
        table = arrow.Table.from_batches(batches, dataset.schema).combine_chunks()
        batches.clear()
        while any(arrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        frame = table.to_pandas(integer_object_nulls=True, date_as_object=False)
    return FrameTable(frame, str(path), path.name)


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import_for("defusedxml", path)  # With it, openpyxl refuses XML entities.
    openpyxl = import_for("openpyxl", path)
    with parsing(path, "an Excel workbook"):
        with zipfile.ZipFile(path) as archive:
            require_unpacked_size(path, sum(its.file_size for its in archive.infolist()), MAX_DOCUMENT_BYTES)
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


def _sheet(path: Path, names: Collection[str], wanted: str | None) -> TextTable:
    """Read a sheet as text, since it too may have a title, blank rows or no header."""
    if not (sheets := sheet_names(path) if wanted is None else [wanted]):
        raise LitGuardError(f"{path}: is empty. Export the table again.")
    wanted, *others = sheets
    with _workbook(path) as book:
        rows = list(progress(_sheet_rows(path, book[wanted]), what=f"Reading {path.name}", unit=" rows"))
    width = max(map(len, rows))
    margin = min(next(index for index, cell in enumerate(row) if cell) for row in rows if any(row))
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows((row + [""] * (width - len(row)))[margin:] for row in rows)
    table = TextTable(path, names, text=Text(text.getvalue()))
    table.unit, table.source, table.title = "row", f"{path}, sheet {wanted}", f"{path.name} ({wanted})"
    if others:
        table.remarks.append(f"{path.name}: only the sheet {wanted} is read, not {', '.join(others)}")
    return table
