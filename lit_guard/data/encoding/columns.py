"""Tells what a column holds, and reads its values."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lit_guard._utils.console import format_list
from lit_guard.data.limits import require_size
from lit_guard.data.options import Options
from lit_guard.data.tables import BaseTable, unescape
from lit_guard.data.tables.column import Column, Values
from lit_guard.data.tables.dates import LAST_YEAR, is_compact_date, looks_like_date, read_dates
from lit_guard.data.tables.frames import as_text
from lit_guard.data.tables.layout import name_words
from lit_guard.data.tables.numbers import Numbers, looks_numeric, not_a_number, read_numbers, unit_of
from lit_guard.errors import LitGuardError

#: The rows by which to tell a column's kind.
PROBE = 300
#: Past this many different texts, a column in which most are different is no category.
FEW = 20
_NO_CATEGORY = frozenset({"na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"})
_CODE_WORDS = frozenset({"id", "code", "key", "zip", "zipcode", "postcode", "postal", "plz", "mcc", "naics"})
_ID_WORDS = frozenset(
    {"uuid", "guid", "phone", "telephone", "tel", "mobile", "msisdn", "ssn", "iban", "isbn"}
)
_COUNTER_WORDS = frozenset({"number", "no", "nr", "index", "idx", "row", "account", "card", "label", "name"})
_BIRTH_WORDS = frozenset({"born", "birth", "birthday", "birthdate", "dob", "geburtsdatum", "naissance"})
_EMAIL = re.compile(r"[^@\s]+@[^@\s]+\.\w+")
_NUMBER = r"-?(?:0|[1-9]\d*)(?:\.\d*)?(?:[eE][-+]?\d+)?"
_PACKED = re.compile(rf"\[.*\]|\{{[^:]*\}}|{_NUMBER}(?:[,;|\s]+{_NUMBER})*", re.DOTALL)


def read_column(column: Column, options: Options, kind: str | None = None) -> Values | str:
    """Return the values as `kind`, or as whatever they are. A text is the reason to leave the column out."""
    if column.values is not None:
        return column.values
    assert column.table is not None
    table, index, kind = column.table, column.index, kind or column.kind
    if kind is None:
        found = _infer_values(table, index, options)
        return _categories(table, index, options) if isinstance(found, str) and column.wanted else found
    if kind in ("vector", "tags"):
        return from_lists(_lists(table, index, options), f"{table.source}, {table.name(index)}", kind)
    return {"number": _numbers, "date": _dates, "category": _categories}[kind](table, index, options)


def _infer_values(table: BaseTable, index: int, options: Options) -> Values | str:
    typed, name = table.typed(index), table.heading(index)
    if typed is not None and typed.dtype.kind == "M":
        return "empty" if np.isnat(typed).all() else _dates(table, index, options)
    if table.is_categorical(index):
        return _text(table, index, options)
    if typed is None and (lists := table.lists(index)) is not None:
        return from_lists(lists, f"{table.source}, {table.name(index)}")
    if _holds_compact_dates(table, index, options):
        return _dates(table, index, options)
    if typed is None:
        probe = _probe(table, index, options)

        def share(test: Callable[[str], object]) -> float:
            return sum(count for cell, count in probe.items() if test(cell)) / probe.total()

        if not probe:
            return "empty"
        if share(_EMAIL.fullmatch) > 0.5:
            return "e-mail addresses"
        if share(looks_like_date) > 0.5:
            return _dates(table, index, options)
        numeric = share(looks_numeric)
        is_code = not (_CODE_WORDS | _ID_WORDS).isdisjoint(name_words(name)[-1:])
        if numeric < 0.5 and not is_code and share(unit_of) > 0.8:
            if len(units := {unit for cell in probe if (unit := unit_of(cell))}) > 1:
                found = _text(table, index, options)
                return f"mixed units: {format_list(sorted(units), 3)}" if isinstance(found, str) else found
            numeric = 1
        if numeric < 1 and not is_code and share(_PACKED.fullmatch) == 1:
            return from_lists(_lists(table, index, options), f"{table.source}, {table.name(index)}")
        is_padded = share(re.compile(r"0\d{3,}").fullmatch) > 0
        if numeric < 0.2 or is_padded or (is_code and numeric < 1):
            return _text(table, index, options)
    numbers = read_numbers(table, index, options.mark, options.gaps, options.trained_mark)
    filled, texts = numbers.values[~np.isnan(numbers.values)], int(numbers.is_text.sum())
    if texts:
        codes, cells = table.distinct(index)
        # A few words among numbers are slips or stand for gaps. Many are categories, such as 1, 2, 3+.
        if texts > len(filled) or (4 * texts > len(filled) and len(cells) <= min(FEW, len(codes) / 3)):
            return _text(table, index, options)
        if not any(character.isdigit() for cell in cells for character in cell):
            return _text(table, index, options)
        return _numbers(table, index, options)
    if not len(filled):
        return "empty"
    if _is_code(name, filled):
        return _text(table, index, options)
    return _as_values(numbers)


def _as_values(numbers: Numbers) -> Values:
    notation = {"decimal": numbers.mark, "unit": numbers.unit}
    return Values("number", numbers.values[:, None], is_yes_no=numbers.is_yes_no, notation=notation)


def _holds_compact_dates(table: BaseTable, index: int, options: Options) -> bool:
    """Return whether every cell is like 20230810, and the column is not named like an id."""
    words = name_words(table.heading(index))
    is_code = not (_CODE_WORDS | _ID_WORDS).isdisjoint(words) and {"date", "day"}.isdisjoint(words)
    if is_code or any(
        row[index][:1].isdigit() and len(row[index]) < 8
        for row in table.sample[:1]
        if row[index] not in options.gaps
    ):
        return False
    if not any(map(is_compact_date, _probe(table, index, options))):
        return False
    cells = [cell for cell in table.distinct(index)[1] if cell.strip().lower() not in options.gaps]
    return all(map(is_compact_date, cells)) and not read_dates(table, index, gaps=options.gaps).is_text.any()


def _probe(table: BaseTable, index: int, options: Options) -> Counter[str]:
    """Return some of the cells that are no gaps, from all over the column."""
    gaps = options.gaps

    def count_filled(cells: list[str]) -> Counter[str]:
        return Counter(
            {cell: n for cell, n in Counter(map(str.strip, cells)).items() if cell.lower() not in gaps}
        )

    counts = count_filled(table.spread_sample(index, PROBE))
    return counts if counts.total() >= FEW else count_filled(table.cells(index))


def _is_code(name: str, values: np.ndarray) -> bool:
    """Return whether whole numbers are codes and no amounts. A count of the word "key" is an amount."""
    words = name_words(name)
    last = words[-1] if words else ""
    if last not in _CODE_WORDS | _ID_WORDS | _COUNTER_WORDS or (values % 1).any():
        return False
    different, largest = len(np.unique(values)), values.max()
    if different <= 2 and largest <= 1:
        return False
    if different == len(values) or largest >= 10**6:
        return True
    return last in _CODE_WORDS and (len(words) > 1 or largest >= 100)


def _text(table: BaseTable, index: int, options: Options) -> Values | str:
    """Return categories, unless the texts mostly name single rows."""
    codes, cells = table.distinct(index)
    counts = np.bincount(codes, minlength=len(cells))
    if "" in cells:
        counts[cells.index("")] = 0
    different, filled = np.count_nonzero(counts), counts.sum()
    some = [cell.strip() for cell in cells[:: max(1, len(cells) // PROBE)] if cell.strip()]
    words = np.mean([len(cell.split()) for cell in some] or [0])
    is_rare = different == filled > 2 or (different > FEW and 2 * different > filled)
    if words > 3 and (is_rare or (different > FEW and words > 6)):
        return "free text"
    if is_rare:
        return "ids or names"
    values = _categories(table, index, options)
    return values if len(values.names) > 1 else "one value"


def _numbers(table: BaseTable, index: int, options: Options) -> Values:
    numbers = read_numbers(table, index, options.mark, options.gaps, options.trained_mark)
    if numbers.is_text.any():
        raise not_a_number(
            table, index, numbers.is_text, _advice(table, index, int(numbers.is_text.argmax()))
        )
    return _as_values(numbers)


def _advice(table: BaseTable, index: int, row: int) -> str:
    name = (table.header and table.header[index]) or str(index + 1)
    return (
        f"Correct it, or give --data.no_value={_quote(table.cells(index)[row].strip())} if it means a gap, "
        f"--data.category_columns={_quote(name)} or --data.ignore_columns={_quote(name)}."
    )


def _quote(text: str) -> str:
    return text if re.fullmatch(r"[\w.-]{1,60}", text) else f"{text[:60]!r}"


def _dates(table: BaseTable, index: int, options: Options) -> Values:
    name = table.heading(index)
    last_year = LAST_YEAR if _BIRTH_WORDS.isdisjoint(name_words(name)) else date.today().year
    if (step := options.trained_step(name)) is not None:
        # Checkpoints that do not say were trained on years up to 2068.
        last_year = max(step.get("last_year", 2068), date.today().year)
    dates = read_dates(table, index, options.day_first, options.gaps, last_year)
    if dates.is_text.any():
        row = int(dates.is_text.argmax())
        cell = table.cells(index)[row].strip()
        message = f"{table.name(index)} holds {cell!r:.40}, which is not a date. {_advice(table, index, row)}"
        raise table.row_error(row, message)
    notation = {
        "day_first": dates.day_first,
        "last_year": last_year,
        "two_digit_years": dates.has_short_years,
    }
    return Values("date", dates.days[:, None], notation=notation)


def _categories(table: BaseTable, index: int, options: Options) -> Values:
    """Return the column one-hot. A gap is the category with no name."""
    codes, cells = table.distinct(index)
    gaps = _NO_CATEGORY | (options.gaps - Options().gaps)
    numbers: dict[str, int] = {}
    names = ["" if name in gaps else name for name in map(_category_name, cells)]
    # A full stop after a category that is also there without one is a slip.
    trained = (options.trained_step(table.heading(index)) or {}).get("names", ())
    known = {*names, *trained} - {""}
    names = [
        its[:-1] if its.endswith(".") and its[:-1] in known and its not in trained else its for its in names
    ]
    columns = np.array([numbers.setdefault(name, len(numbers)) for name in names], dtype=np.int64)[codes]
    ones, starts = np.ones(len(codes), np.float32), np.arange(len(codes) + 1)
    return Values(
        "category", csr_array((ones, columns, starts), shape=(len(codes), len(numbers))), list(numbers)
    )


def _category_name(cell: str) -> str:
    """Return a category's name, in lower case and the same for a code that passed through numbers."""
    name = " ".join(unicodedata.normalize("NFKC", unescape(cell)).casefold().split())
    code = name[:1].isdigit() and re.fullmatch(r"0*(\d+)(\.0)?", name)
    return code[1] if code else name


def _lists(table: BaseTable, index: int, options: Options) -> list[Any]:
    if (lists := table.lists(index)) is not None:
        return lists
    gaps = options.gaps

    def parts(cell: str) -> list[str]:
        inner = cell.strip("[]{}")
        found = re.split(r"[,;|]" if re.search(r"[,;|]|^['\"]", inner) else r"\s+", inner)
        return list(filter(None, (part.strip().strip("'\"") for part in found)))

    return [None if cell.lower() in gaps else parts(cell) for cell in map(str.strip, table.cells(index))]


def from_lists(rows: list[Any], source: str, kind: str | None = None) -> Values:
    """Return vectors if the lists are numbers and of one length, and otherwise tags. A gap is None."""
    given = [row for row in rows if row is not None]
    lengths = sorted(set(map(len, given)))
    if kind != "tags" and len(lengths) == 1:
        require_size(source, len(rows), lengths[0])
        try:
            with np.errstate(over="ignore"):
                vectors = np.array(given, dtype=np.float32).reshape(len(given), -1)
            return Values("vector", vectors).of_nodes(
                np.flatnonzero([its is not None for its in rows]), len(rows)
            )
        except (TypeError, ValueError, OverflowError):
            pass
    numbers: dict[str, int] = {}
    tags = [
        {numbers.setdefault(_category_name(as_text(tag)), len(numbers)) for tag in row or ()} for row in rows
    ]
    if kind == "vector" or (len(lengths) > 1 and any(re.fullmatch(r"-?\d*\.\d+", name) for name in numbers)):
        found = (
            f"lists of {lengths[0]} to {lengths[-1]} values" if len(lengths) > 1 else "no lists of numbers"
        )
        raise LitGuardError(f"{source}: has {found}. Give every node the same number of features.")
    columns = np.array([tag for row in tags for tag in row], dtype=np.int64)
    starts = np.cumsum([0, *map(len, tags)])
    matrix = csr_array((np.ones(len(columns), np.float32), columns, starts), shape=(len(rows), len(numbers)))
    return Values("tags", matrix, list(numbers))
