"""Opens a table in any format: text, Parquet, a workbook's sheet, JSON Lines or a JSON list."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from lit_guard._utils.console import progress
from lit_guard.data.tables.base import BaseTable
from lit_guard.data.tables.frames import records_table
from lit_guard.data.tables.libraries import parsing
from lit_guard.data.tables.parquet import read_parquet
from lit_guard.data.tables.shards import first_shard, join_shards
from lit_guard.data.tables.text import (
    MAX_DOCUMENT_BYTES,
    TextFile,
    decompress,
    read_chunks,
)
from lit_guard.data.tables.text_table import TextTable
from lit_guard.data.tables.workbooks import read_sheet
from lit_guard.errors import LitGuardError

TEXT = (".csv", ".tsv", ".txt", ".tab", "")
PARQUET = (".parquet", ".pq")
WORKBOOKS = (".xlsx", ".xlsm")
JSON_LINES = (".jsonl", ".ndjson")


def suffix_of(path: Path) -> str:
    """Return the suffix that tells the format, in lower case and without .gz. A folder has that of its parts."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in PARQUET and path.is_dir() and (first := first_shard(path)):
        with decompress(first) as file:
            return PARQUET[0] if file.read(4) == b"PAR1" else suffix_of(first) or TEXT[0]
    return suffix


def is_table_folder(path: Path) -> bool:
    """Return whether a folder holds the parts of one table."""
    is_readable = path.is_dir() and suffix_of(path) in (*PARQUET, *TEXT, *JSON_LINES, ".json")
    return is_readable and (suffix_of(path) in PARQUET or first_shard(path) is not None)


def open_table(
    path: Path, names: Collection[str] = (), encoding: str | None = None, sheet: str | None = None
) -> BaseTable:
    """Open a table by its suffix. `names` are those by which to know a header."""
    suffix = suffix_of(path)
    if suffix in WORKBOOKS:
        return read_sheet(path, names, sheet)
    if suffix in PARQUET:
        table = read_parquet(path)
    elif suffix in (*JSON_LINES, ".json"):
        content, lines = read_json_values(path, encoding)
        if not isinstance(content, list):
            raise LitGuardError(f"{path}: is no table. Give a list of records, or a record on each line.")
        table = records_table(content, str(path), path.name, lines)
    else:
        return TextTable(path, names, encoding, join_shards(path, encoding) if path.is_dir() else None)
    if not table.sample:
        raise LitGuardError(f"{path}: has no rows. Export the table again.")
    return table


def read_json_values(path: Path, encoding: str | None = None) -> tuple[Any, list[int] | None]:
    """Return a JSON document; or the values on a file's lines, and the line of each."""
    if path.is_dir():
        file = join_shards(path, encoding, has_headers=False)
    else:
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
