"""A table with typed columns: a DataFrame, a Parquet file, JSON records or a graph's attributes."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lit_guard.data.limits import MAX_CELLS, require_table_size
from lit_guard.data.tables.base import BaseTable
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame, Series

SAMPLE_ROWS = 200
PIECE_ROWS = 2**14
MAX_NESTING = 20
#: Records with keys of their own make a table of gaps. It may have this many cells for each value.
MAX_SPARSITY = 100
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


class FrameTable(BaseTable):
    """A DataFrame, which is left as it is. An index other than the row numbers comes first, as columns.

    Args:
        frame: The rows.
        source: The file or object, for messages.
        title: The same without its folder.
        lines: The line of each row, if the source has lines.
    """

    header: list[str]

    def __init__(
        self, frame: "DataFrame", source: str, title: str | None = None, lines: Sequence[int] | None = None
    ) -> None:
        import pandas as pd

        require_table_size(source, *frame.shape)
        self.source, self.title, self.remarks = source, title or source, []
        self._frame, index = frame, frame.index
        levels = [
            index.get_level_values(level)
            for level, name in enumerate(index.names)
            if (
                name not in frame.columns if name is not None else not index.equals(pd.RangeIndex(len(frame)))
            )
        ]
        self._series = [pd.Series(level) for level in levels] + [series for _, series in frame.items()]
        self.header = ["" if its.name is None else str(its.name).strip() for its in self._series]
        # What pandas calls an index that it read back from a CSV file.
        if self.header[:1] == ["Unnamed: 0"]:
            self.header[0] = ""
        self.width = len(self.header)
        self.unit = "row" if lines is None else "line"
        self.lines = np.arange(1, len(frame) + 1) if lines is None else np.asarray(lines)
        heads = (series.iloc[:SAMPLE_ROWS].tolist() for series in self._series)
        self.sample = [[as_text(cell).strip() for cell in row] for row in zip(*heads, strict=True)]

    def read(self, columns: Iterable[int]) -> None:
        """Do nothing: every column is held already."""

    def frame(self) -> "DataFrame":
        return self._frame

    def cells(self, column: int) -> list[str]:
        return _texts(self._series[column])

    def pieces(self, column: int) -> Iterator[list[str]]:
        series = self._series[column]
        return (
            _texts(series.iloc[start : start + PIECE_ROWS]) for start in range(0, len(series), PIECE_ROWS)
        )

    def spread_sample(self, column: int, count: int) -> list[str]:
        return _texts(self._series[column].iloc[:: max(1, len(self.lines) // count)])

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        import pandas as pd

        series = self._series[column]
        if series.dtype == object:
            return super().distinct(column)
        codes, values = pd.factorize(series)
        texts = _texts(pd.Series(values))
        if (codes < 0).any():
            texts += [""] * ("" not in texts)
            codes = np.where(codes < 0, texts.index(""), codes)
        return codes, texts

    def typed(self, column: int) -> np.ndarray | None:
        import pandas as pd

        series = self._series[column]
        if series.dtype.kind == "M":
            return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
        if series.dtype.kind == "m":
            return series.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
        if series.dtype.kind == "b" and not series.hasnans:
            return series.to_numpy(bool)
        if series.dtype.kind in "iuf" or (series.dtype == object and _infer_dtype(series) in _NUMERIC):
            try:
                return series.to_numpy(np.float64, na_value=np.nan)
            except OverflowError:
                return None
        return None

    def is_categorical(self, column: int) -> bool:
        return self._series[column].dtype.name == "category"

    def has_rounded_ids(self, column: int) -> bool:
        series = self._series[column]
        if series.dtype.kind != "f":
            return super().has_rounded_ids(column)
        return bool((series.abs() > (2**24 if series.dtype.itemsize < 8 else 2**53)).any())

    def lists(self, column: int) -> list[Any] | None:
        series = self._series[column]
        if series.dtype.kind != "O" or _infer_dtype(series) not in (
            "mixed",
            "mixed-integer",
            "unknown-array",
        ):
            return None
        cells = series.tolist()
        if not any(map(_is_list, cells)):
            return None
        return [
            (cell.tolist() if hasattr(cell, "tolist") else list(cell))
            if _is_list(cell)
            else ([cell] if as_text(cell) else None)
            for cell in cells
        ]


def _texts(series: "Series") -> list[str]:
    cells = series.tolist()
    kinds = set(map(type, cells))
    return cells if kinds == {str} else list(map(str if kinds == {int} else as_text, cells))


def _infer_dtype(series: "Series") -> str:
    from pandas.api.types import infer_dtype

    return infer_dtype(series, skipna=True)


def _is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple | set) or getattr(cell, "ndim", 0) > 0


def as_text(cell: Any) -> str:
    """Return a value as a CSV file would hold it. Whole numbers have no point, since a gap turns ids into floats."""
    if type(cell) is str:
        return cell
    if hasattr(cell, "item") and math.prod(getattr(cell, "shape", ())) == 1:
        cell = cell.item()
    if isinstance(cell, float):
        return "" if math.isnan(cell) else str(int(cell)) if cell.is_integer() else repr(cell)
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.hex()
    if isinstance(cell, list) and len(cell) == 1:
        return as_text(cell[0])
    # Printing an array or a tensor is slow.
    return str(cell.tolist() if hasattr(cell, "tolist") else cell)


def records_table(
    records: Sequence[Any], source: str, title: str | None = None, lines: Sequence[int] | None = None
) -> FrameTable:
    """Return a table of mappings, or of lists. Nested keys are joined by dots."""
    import pandas as pd

    columns: dict[str, dict[int, Any]] = {}

    def add(row: int, record: Mapping[Any, Any], prefix: str, depth: int) -> None:
        if depth > MAX_NESTING:
            raise LitGuardError(f"{source}: is nested more than {MAX_NESTING} deep. Export flat records.")
        for key, value in record.items():
            if isinstance(value, dict):
                add(row, value, f"{prefix}{key}.", depth + 1)
            else:
                columns.setdefault(f"{prefix}{key}", {})[row] = value

    for row, record in enumerate(records):
        if not isinstance(record, Mapping | list):
            place = f"record {row + 1}" if lines is None else f"line {lines[row]}"
            raise LitGuardError(f"{source}, {place}: is no object. Give one with a key for each column.")
        fields = (
            record if isinstance(record, Mapping) else {f"column {n}": v for n, v in enumerate(record, 1)}
        )
        add(row, fields, "", 0)
    limit = min(MAX_CELLS, max(10**7, MAX_SPARSITY * sum(map(len, columns.values()))))
    require_table_size(source, len(records), len(columns), limit)
    rows = range(len(records))
    filled = {name: np.fromiter(map(cells.get, rows), object, len(rows)) for name, cells in columns.items()}
    return FrameTable(pd.DataFrame(filled, index=rows, dtype=object), source, title, lines)
