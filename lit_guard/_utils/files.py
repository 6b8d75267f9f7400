"""Writing files so that a crash never leaves half of one, and reading our own back."""

import csv
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from lit_guard.errors import LitGuardError

MAX_JSON_BYTES = 256 * 2**20
#: A lone sign, a number, or a handle that is no reference to a cell.
_HARMLESS = re.compile(r"[-+]|[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|@(?![a-zA-Z]{1,3}\d+$)\w*")
_ROWS_AT_A_TIME = 2**16


def cache_folder() -> Path:
    """Where downloads and derived files go."""
    if chosen := os.environ.get("LIT_GUARD_CACHE"):
        return Path(chosen).expanduser()
    import pooch

    return Path(pooch.os_cache("lit-guard"))


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it to `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(temporary)):
            error.filename = str(path)  # a failed write names no file, or one that is about to go
        raise
    finally:
        temporary.unlink(missing_ok=True)


def lock_for(path: Path) -> FileLock:
    """The lock under which one process makes `path` while the others wait."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path.with_name(f"{path.name}.lock"))


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """Read JSON in any Unicode encoding, with or without a byte-order mark."""
    try:
        if path.stat().st_size > MAX_JSON_BYTES:
            raise LitGuardError(f"{path}: larger than the {MAX_JSON_BYTES >> 20} MB allowed for a JSON file.")
        return json.loads(path.read_bytes())
    except OSError as error:
        raise LitGuardError(f"{path}: {error.strerror}. Check the path.") from None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise LitGuardError(f"{path}: not valid JSON ({error}). Correct or replace the file.") from None
    except RecursionError:
        raise LitGuardError(f"{path}: nested too deeply to be a file that lit-guard reads.") from None


def require_format(path: object, content: Any, newest: int) -> None:
    """Refuse stored content that has no format number, or one from a later release."""
    found = content.get("format") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise LitGuardError(f"{path}: has no format number, so lit-guard did not write it. Check the path.")
    if found > newest:
        raise LitGuardError(f"{path}: has format {found}, but this release reads up to {newest}. Upgrade.")


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """Read a JSON file of ours, whose format number is at most `newest`."""
    content = read_json(path)
    require_format(path, content, newest)
    return content


def as_csv_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    Numbers and handles such as @alice run nothing, and pass unchanged because they may be ids.
    """
    if not isinstance(cell, str) or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell
    return cell if _HARMLESS.fullmatch(cell) else f"'{cell}"


def write_frame(path: Path, table: Any, separator: str = ",") -> None:
    """Write a DataFrame as CSV, with an empty cell for what is missing."""
    if (
        len(table.columns)
        and all(its.kind in "iuf" for its in table.dtypes)
        and not table.isna().any(axis=None)
    ):
        _write_numbers(path, table, separator)
        return
    # NumPy prints a float32 with just the digits that bring it back.
    columns = [
        column.astype(object).where(column.notna(), None) if column.hasnans else column.to_numpy()
        for _, column in table.items()
    ]
    write_csv(path, list(table.columns), zip(*columns, strict=True), separator)


def _write_numbers(path: Path, table: Any, separator: str) -> None:
    """Numbers need no quotes, and without them millions of rows are written several times faster."""
    columns = [column.to_numpy() for _, column in table.items()]
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=separator, lineterminator="\n").writerow(map(as_csv_text, table.columns))
        line = separator.join(["%s"] * len(columns)) + "\n"
        for start in range(0, len(table), _ROWS_AT_A_TIME):
            parts = [its[start : start + _ROWS_AT_A_TIME] for its in columns]
            cells = [its if its.dtype == "float32" else its.tolist() for its in parts]
            file.write("".join(map(line.__mod__, zip(*cells, strict=True))))


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], separator: str = ","
) -> None:
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        writer.writerow(map(as_csv_text, header))
        writer.writerows(map(as_csv_text, row) for row in rows)
