"""Dates and times in a table's cells, as days since 1970."""

import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from lit_guard.data.tables.base import BaseTable
from lit_guard.data.tables.numbers import GAPS

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"([T\s,]+\d\d?:\d\d.{0,30})?"
_DAY_AND_MONTH = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_TIME}")
_DATE = re.compile(
    rf"{_DAY_AND_MONTH.pattern}|(\d{{4}}[-/.]\d\d?[-/.]\d\d?|(19|20)\d\d-(0[1-9]|1[0-2])"
    rf"|([a-z]+,? )?(\d\d?(st|nd|rd|th|\.)?[- ]?{_MONTH}|{_MONTH}( \d\d?(st|nd|rd|th)?)?)[-, ]*\d{{2,4}}){_TIME}",
    re.IGNORECASE,
)
#: 20230810, perhaps with a time, or as pandas writes a column of them that has a gap.
_COMPACT = re.compile(
    r"((?:19|20|99)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:T?([0-2]\d)([0-5]\d)([0-5]\d)Z?|\.0)?"
)
_MONTH_AND_SHORT_YEAR = re.compile(
    rf"(.*(?:\d\w{{0,2}}\.?[- ]?{_MONTH}|{_MONTH} \d\d?\w{{0,2}})[-, ]+)(?P<year>\d\d)(?!\d|:)", re.I
)
#: The last year that two digits stand for, as in Excel.
LAST_YEAR = 2049


@dataclass(frozen=True)
class Dates:
    """A column read as dates.

    Attributes:
        days: [rows], NaN at a gap or at other text.
        is_text: The rows that hold neither a gap nor a date.
        day_first: Whether 01/02/2024 is in February, if the column has such dates.
        has_short_years: Whether any year has two digits.
    """

    days: np.ndarray
    is_text: np.ndarray
    day_first: bool | None = None
    has_short_years: bool = False


def looks_like_date(cell: str) -> bool:
    return len(cell) < 80 and _DATE.fullmatch(cell.strip()) is not None


def is_compact_date(cell: str) -> bool:
    return _COMPACT.fullmatch(cell.strip()) is not None


def read_dates(
    table: BaseTable,
    column: int,
    day_first: bool | None = None,
    gaps: Collection[str] = GAPS,
    last_year: int = LAST_YEAR,
) -> Dates:
    """Read a column as dates. `day_first` holds where its own cells allow either order.

    A year of two digits is in the hundred years up to `last_year`.
    """

    def full_year(digits: str) -> str:
        return digits if len(digits) == 4 else str(last_year - (last_year - int(digits)) % 100)

    typed = table.typed(column)
    if typed is not None and typed.dtype.kind == "M":
        return Dates(_days(typed), np.zeros(len(typed), bool))
    codes, texts = table.distinct(column)
    texts = [
        "{}-{}-{} {}:{}:{}".format(*match.groups("00"))
        if (match := _COMPACT.fullmatch(text)) and text not in gaps
        else text
        for text in texts
    ]
    days, is_gap = _parse(texts, format="ISO8601"), np.zeros(len(texts), bool)
    # A gap that the user named may be a date, such as 9999-12-31.
    for index in range(len(texts)) if set(gaps) - GAPS else np.flatnonzero(np.isnan(days)).tolist():
        texts[index] = texts[index].strip().removesuffix(" UTC")
        is_gap[index] = texts[index].lower() in gaps
    days[is_gap] = np.nan
    rest = [
        index for index in np.flatnonzero(np.isnan(days) & ~is_gap).tolist() if looks_like_date(texts[index])
    ]
    found = {index: match for index in rest if (match := _DAY_AND_MONTH.fullmatch(texts[index]))}
    day_first = _is_day_first(table, column, codes, found, day_first) if found else None
    for index, match in found.items():
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        texts[index] = f"{full_year(match[4])}-{month:0>2}-{day:0>2} {(match[5] or '').lstrip('T ,')}".strip()
    named = {index: match for index in rest if (match := _MONTH_AND_SHORT_YEAR.match(texts[index]))}
    for index, match in named.items():
        texts[index] = match[1] + full_year(match["year"]) + texts[index][match.end() :]
    has_short_years = bool(named) or any(len(match[4]) == 2 for match in found.values())
    # The last way parses each cell by itself, and is slow.
    for form in ("ISO8601", "%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "mixed"):
        if rest := [index for index in rest if np.isnan(days[index])]:
            days[rest] = _parse([texts[index] for index in rest], format=form)
    return Dates(days[codes], (np.isnan(days) & ~is_gap)[codes], day_first, has_short_years)


def _is_day_first(
    table: BaseTable, column: int, codes: np.ndarray, found: dict[int, re.Match[str]], given: bool | None
) -> bool:
    days_lead, months_lead = (any(int(match[part]) > 12 for match in found.values()) for part in (1, 3))
    if days_lead != months_lead:
        return days_lead
    if given is not None:
        return given
    doubtful = [index for index, match in found.items() if match[2] != "." and int(match[1]) != int(match[3])]
    if doubtful:
        raise table.row_error(
            int((codes == doubtful[0]).argmax()),
            f"the dates in {table.name(column)}, such as {found[doubtful[0]][0]!r}, may start with the day or the "
            "month. Give --data.day_first=true or --data.day_first=false.",
        )
    return True


def _parse(texts: list[str], **options: Any) -> np.ndarray:
    import pandas as pd

    cells = np.array(texts, dtype=object)
    with warnings.catch_warnings(action="ignore"):
        times = pd.to_datetime(cells, errors="coerce", utc=True, cache=False, **options)
    days = _days(times.tz_localize(None).to_numpy())
    # pandas reads these as the moment of reading.
    days[(cells == "now") | (cells == "today")] = np.nan
    return days


def _days(times: np.ndarray) -> np.ndarray:
    return (times.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")
