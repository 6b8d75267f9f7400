"""Writes a DataFrame in the format that its file's name says."""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

from lit_guard._utils.files import atomic_path, write_frame
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame

_PACKAGES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
_OTHER_FORMATS = frozenset(
    {".xls", ".xlsm", ".xlsb", ".ods", ".json", ".xml", ".html", ".feather", ".arrow", ".orc", ".avro", ".pq"}
    | {
        ".pkl",
        ".pickle",
        ".pt",
        ".npy",
        ".npz",
        ".h5",
        ".db",
        ".sqlite",
        ".gz",
        ".bz2",
        ".xz",
        ".zst",
        ".zip",
    }
)
_MAX_SHEET_ROWS, _MAX_SHEET_COLUMNS = 2**20 - 1, 2**14
#: A spreadsheet rounds a longer number.
_MAX_SHEET_INTEGER = 10**15 - 1


def require_table_format(path: Path) -> None:
    """Refuse a name that promises a format which cannot be written. Any unknown ending gets CSV."""
    suffix = path.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise LitGuardError(
            f"{path}: cannot write {suffix}. End the name in .csv, .tsv, .xlsx, .parquet or .jsonl."
        )
    if (package := _PACKAGES.get(suffix)) and importlib.util.find_spec(package) is None:
        raise LitGuardError(f"{path}: writing it needs {package}. Install that, or end the name in .csv.")


def write_table(path: Path, table: "DataFrame") -> None:
    require_table_format(path)
    suffix = path.suffix.lower()
    if suffix not in (*_PACKAGES, ".jsonl", ".ndjson"):
        write_frame(path, table, "\t" if suffix == ".tsv" else ",")
        return
    with atomic_path(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(temporary, table, path)
        elif suffix == ".parquet":
            table.to_parquet(temporary, index=False)
        else:
            table.to_json(temporary, orient="records", lines=True, force_ascii=False)


def _write_workbook(path: Path, table: "DataFrame", shown: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) > _MAX_SHEET_ROWS or table.shape[1] > _MAX_SHEET_COLUMNS:
        raise LitGuardError(
            f"{shown}: {len(table):,} rows of {table.shape[1]:,} do not fit a sheet. Use .csv."
        )
    texts = (*table.columns, *table.select_dtypes(exclude="number").to_numpy().ravel())
    if (bad := next(filter(ILLEGAL_CHARACTERS_RE.search, map(str, texts)), None)) is not None:
        raise LitGuardError(f"{shown}: a sheet cannot hold the control character in {bad!r:.40}. Use .csv.")
    long = [
        name for name, its in table.select_dtypes("integer").items() if (its.abs() > _MAX_SHEET_INTEGER).any()
    ]
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet()

    def as_cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"  # openpyxl would take =1+1 for a formula
        return cell

    sheet.append(list(map(as_cell, table.columns)))
    for row in table.astype(dict.fromkeys(long, str)).itertuples(index=False):
        sheet.append(list(map(as_cell, row)))
    workbook.save(path)
