"""Numbers in a table's cells: with either decimal mark, grouped thousands, a currency, or as yes and no."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lit_guard.data.tables.base import BaseTable, unescape
from lit_guard.data.tables.layout import is_number
from lit_guard.data.tables.text_table import TextTable
from lit_guard.errors import LitGuardError

LARGEST = float(np.finfo(np.float32).max)
#: What stands for no value among numbers or dates, in lower case.
GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "none", "null", "(null)", "nil", "\\n"}
    | {"?", "-", "--", "–", "—", ".", "unknown", "missing", "#div/0!", "#value!"}
)
TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "wahr", "ja", "vrai", "oui", "sí", "1", "1.0"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "off", "falsch", "nein", "faux", "non", "0", "0.0"), 0.0),
}
_CURRENCY_CODES = (
    "USD EUR GBP CHF JPY CNY INR CAD AUD NZD BRL MXN PLN CZK HUF SEK NOK DKK RUB TRY ZAR KRW SGD HKD"
)
_CURRENCY = re.compile(
    rf"\s*((?:US|R|A|C|NZ|HK|S)?\$|[€£¥₹₩₽₺₴₪₫฿₦₱]|\b(?:{'|'.join(_CURRENCY_CODES.split())})\b|zł|Kč|\b(?:kr|Rs|Fr)\b\.?)\s*"
)
#: A word after a number. With no space between, one letter is more often part of a code, as in 12A.
_UNIT = re.compile(r"(.*\d)(?:\s+(°?[^\W\d][^\d\s]{0,9})|(°\w?|[^\W\d_]{2,3}(?:/\w)?|[gms]))")
_SAME_CURRENCY = {"US$": "$", "USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹", "PLN": "zł"}
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}'’\s]\d{{3}})+|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}})"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {mark: re.compile(rf"[{other}'’\s]") for mark, other in (".,", ",.")}
_MAYBE_GROUPED = re.compile(r"\s*[-+]?[1-9]\d{0,2}\.\d{3}\s*")


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers.

    Attributes:
        values: [rows], NaN at a gap or at text.
        is_text: The rows that hold neither a gap nor a finite number.
        is_yes_no: Whether the column was written as yes and no.
        mark: The decimal mark, if the cells have any mark.
        unit: The unit or currency that the cells name.
    """

    values: np.ndarray
    is_text: np.ndarray
    is_yes_no: bool = False
    mark: str | None = None
    unit: str | None = None


def read_numbers(
    table: BaseTable,
    column: int,
    decimal: str | None = None,
    gaps: Collection[str] = GAPS,
    trained: str | None = None,
) -> Numbers:
    """Read a column as numbers.

    Where its own cells allow either decimal mark, it is `decimal`; else the one that the other columns show;
    else `trained`, that of the file that a checkpoint was trained on.
    """
    mark = None
    values = table.typed(column)
    if values is not None and values.dtype.kind == "b":
        return Numbers(values.astype(np.float64), np.zeros(len(values), bool), is_yes_no=True)
    if values is None or values.dtype.kind != "f":
        values, mark = _parse_plain(table, column)
    if values is None:
        return _from_text(table, column, decimal, gaps, trained)
    is_text = np.abs(values) > LARGEST
    is_gap = np.isin(values, [float(gap) for gap in gaps if re.fullmatch(r"-?\d+(\.\d+)?", gap)])
    return Numbers(np.where(is_text | is_gap, np.nan, values), is_text, mark=mark)


def looks_numeric(cell: str) -> bool:
    text = _strip_signs(cell)[0]
    return text.lower() in TRUTH or any(form.fullmatch(text) for form in _FORMS.values())


def unit_of(cell: str) -> str | None:
    """Return the word after the number in a cell such as `12.5 kg`."""
    match = _UNIT.fullmatch(cell.strip())
    return (match[2] or match[3]) if match and looks_numeric(match[1]) and not looks_numeric(cell) else None


def _strip_unit(
    table: BaseTable, column: int, texts: list[str], is_gap: np.ndarray
) -> tuple[list[str], str | None]:
    """Return the texts without the unit that most of them have, and that unit or their currency."""
    given = [text for text, gap in zip(texts, is_gap, strict=True) if not gap]
    found = {match[1] for text in given if (match := _CURRENCY.search(text)) and looks_numeric(text)}
    if len(currencies := {_SAME_CURRENCY.get(its, its) for its in found}) > 1:
        raise LitGuardError(
            f"{table.source}: {table.name(column)} has amounts in {' and '.join(sorted(currencies)[:3])}. Convert "
            "them to one currency, or leave the column out with --data.ignore_columns."
        )
    unit, count = next(iter(Counter(filter(None, map(unit_of, given))).most_common(1)), (None, 0))
    if unit is None or 2 * count <= len(given):
        return texts, next(iter(currencies), None)
    return [text.strip().removesuffix(unit) if unit_of(text) == unit else text for text in texts], unit


def _parse_plain(table: BaseTable, column: int) -> tuple[np.ndarray | None, str | None]:
    """Return the numbers and their mark quickly, or None unless `float` reads every cell as it is meant."""
    pieces, has_points, points_are_decimal = [np.empty(0)], False, False
    for cells in table.pieces(column):
        joined = "".join(cells)
        try:
            filled = [cell or "nan" for cell in cells] if "" in cells else cells
            pieces.append(np.fromiter(map(float, filled), np.float64, len(cells)))
        except ValueError:
            return None, None
        if "_" in joined:
            return None, None
        if "." in joined and not points_are_decimal:
            has_points = True
            points_are_decimal = not all(_MAYBE_GROUPED.fullmatch(its) for its in cells if "." in its)
    return (
        (np.concatenate(pieces), "." if has_points else None)
        if points_are_decimal == has_points
        else (None, None)
    )


def _strip_signs(cell: str) -> tuple[str, float]:
    """Return a number's digits and sign, and what a percent sign or an accountant's brackets multiply it by."""
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    text, factor = _CURRENCY.sub("", unescape(cell).lstrip("'")).replace("−", "-"), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1], -1.0
    elif text.endswith("-") and text[:1].isdigit():  # As SAP writes it.
        text, factor = text[:-1], -1.0
    return (text[:-1].rstrip(), factor / 100) if text.endswith("%") else (text, factor)


def _from_text(
    table: BaseTable, column: int, decimal: str | None, gaps: Collection[str], trained: str | None
) -> Numbers:
    codes, texts = table.distinct(column)
    words = [text.strip().lower() for text in texts]
    is_gap = np.array([word in gaps for word in words], dtype=bool)
    if all(word in TRUTH or word in gaps for word in words):
        values = np.where(is_gap, np.nan, [TRUTH.get(word, np.nan) for word in words])
        return Numbers(values[codes], np.zeros(len(codes), bool), any(map(str.isalpha, TRUTH.keys() & words)))
    texts, unit = _strip_unit(table, column, texts, is_gap)
    bare = list(map(_strip_signs, texts))
    fits = {mark: np.array([bool(form.fullmatch(its)) for its, _ in bare]) for mark, form in _FORMS.items()}
    shown = [mark for mark, other in (".,", ",.") if (fits[mark] & ~fits[other]).any()]
    if len(shown) == 2 and decimal is None:
        point, comma = ((fits[mark] & ~fits[other])[codes].argmax() for mark, other in (".,", ",."))
        raise table.row_error(
            comma,
            f"{table.name(column)} has the decimal comma of {texts[codes[comma]].strip()!r:.40}, but "
            f"{table.unit} {table.lines[point]} has {texts[codes[point]].strip()!r:.40}. Use one decimal mark.",
        )
    mark = shown[0] if len(shown) == 1 else decimal
    marked = [n for n in np.flatnonzero(fits["."] | fits[","]) if "," in bare[n][0] or "." in bare[n][0]]
    if mark is None and marked:
        # No writer gives 405 no decimals and every other number three.
        looks_grouped = len(marked) >= 5 and any(its.isdecimal() and its != "0" for its, _ in bare)
        mark = _mark_of_table(table, bare[marked[0]][0], trained, looks_grouped)
        if mark is None:
            raise table.row_error(
                int((codes == marked[0]).argmax()),
                f"the mark in {bare[marked[0]][0]!r:.40} in {table.name(column)} may stand for decimals or thousands. "
                "Give the decimal mark: --data.decimal=comma or --data.decimal=point.",
            )
    mark = mark or "."
    values = np.full(len(texts), np.nan)
    for index in np.flatnonzero(fits[mark] & ~is_gap).tolist():
        digits, factor = bare[index]
        values[index] = float(_GROUPING[mark].sub("", digits).replace(",", ".")) * factor
    is_text = ~(np.abs(values) <= LARGEST) & ~is_gap
    return Numbers(
        np.where(is_text, np.nan, values)[codes], is_text[codes], mark=mark if marked else None, unit=unit
    )


def _mark_of_table(table: BaseTable, cell: str, trained: str | None, looks_grouped: bool) -> str | None:
    """Return the decimal mark for numbers like 1,200 or 1.200, if the rest of the table tells it."""
    cells = {_strip_signs(its)[0] for cells in table.sample for its in cells if "," in its or "." in its}
    fits = {mark: set(filter(form.fullmatch, cells)) for mark, form in _FORMS.items()}
    has_points, has_commas = bool(fits["."] - fits[","]), bool(fits[","] - fits["."])
    if "." in cell and table.has_plain_numbers:
        return "."
    if "." in cell and has_commas and not has_points:
        return "," if trained == "," else None
    if has_points != has_commas:
        return "." if has_points else ","
    if has_points or trained:
        return None if has_points else trained
    # Semicolons are what a spreadsheet writes where the comma is the decimal mark.
    if table.separator == ";":
        return "," if "," in cell and not looks_grouped else None
    return "." if "." in cell and not looks_grouped else None


def not_a_number(table: BaseTable, column: int, wrong: np.ndarray, advice: str) -> LitGuardError:
    """Return the error for the rows that the mask `wrong` picks."""
    row, count = int(wrong.argmax()), int(wrong.sum())
    cell = table.cells(column)[row].strip()
    found = f"holds {cell!r:.40}, which is not a finite number" if cell else "is empty"
    more = f" ({count:,} such in all)" if count > 1 else ""
    return table.row_error(row, f"{table.name(column)} {found}{more}. {advice}")


def number_matrix(
    table: BaseTable, columns: Sequence[int], decimal: str | None = None, dtype: type = np.float32
) -> np.ndarray:
    """Return columns as finite numbers with no gap, [rows, columns]."""
    matrix: np.ndarray = np.empty((len(table.lines), len(columns)), dtype)
    for index, column in enumerate(columns):
        values = read_numbers(table, column, decimal).values
        if (wrong := np.isnan(values)).any():
            raise not_a_number(table, column, wrong, "Replace it with a number.")
        matrix[:, index] = values
    return matrix


def read_matrix(
    path: Path, dtype: type = np.float32, encoding: str | None = None, decimal: str | None = None
) -> np.ndarray:
    """Return a table of numbers alone, under a header or none."""
    table = TextTable(path, encoding=encoding)
    if table.header is None and not any(map(is_number, table.sample[0])):
        table.take_header()
    columns = range(table.header is not None and not table.header[0], table.width)
    table.read(columns)
    return number_matrix(table, columns, decimal, dtype)
