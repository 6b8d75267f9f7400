"""Several labels a node in a table: a column for each label, or a list in a cell."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lit_guard.data.conversion import numbers_first
from lit_guard.data.limits import MAX_CLASSES, require_size
from lit_guard.data.options import Options
from lit_guard.data.parts import LabelSets
from lit_guard.data.tables import BaseTable, id_key, is_number, unescape
from lit_guard.data.tables.numbers import GAPS, TRUTH
from lit_guard.errors import LitGuardError

#: As a separator: the cells are lists as Python, JSON or PostgreSQL print them; or they are never split.
BRACKETS, NONE = "brackets", "none"
_SEPARATORS = ("|", ";", ",")
_LIST = re.compile(r"\[(.*)\]|\((.*)\)|\{(.*)\}", re.DOTALL)
_ITEM = re.compile(r'"((?:[^"\\]|\\.)*)"|' r"'((?:[^'\\]|\\.)*)'|" r"([^,\s][^,]*)")
#: A column that is named like the other labels is one of them from this share of flags. The rest are slips.
_MOSTLY_FLAGS = 0.9
_LABEL_COLUMN = re.compile(r"(?:label|y)(?:[_ .:-](.+)|(\d+))", re.IGNORECASE)


def split_cell(cell: str, separator: str) -> list[str] | None:
    """Return the labels in a cell, or None if it is empty: then they are unknown."""
    if not (cell := unescape(cell).strip()):
        return None
    if separator != BRACKETS:
        items = cell.split(separator)
    elif listed := _LIST.fullmatch(cell):
        inner = "".join(listed.groups(""))
        is_spaced = re.fullmatch(r"(?:[-\d.\s]|nan)*", inner)  # as NumPy prints numbers
        items = (
            [its.removesuffix(".") for its in inner.split()]
            if is_spaced
            else ["".join(groups) for groups in _ITEM.findall(inner)]
        )
    else:
        items = [] if cell == "set()" else [cell]
    return [id_key(item.strip()) for item in items if item.strip()]


def find_separator(texts: Sequence[str], is_meant: bool = False) -> str | None:
    """Return what separates the labels in a column with these different texts, or None if each is one class.

    Unless several labels are meant, a separator counts only if cells differ in their number of labels, and the labels
    are fewer than the texts. So "Smith, John" and "low;north" stay classes.
    """
    filled = [text.strip() for text in texts if not _is_gap(text)]
    if filled and all(map(_LIST.fullmatch, filled)) and (is_meant or "[]" in filled):
        return BRACKETS
    for separator in (BRACKETS, *_SEPARATORS):
        lists = [its for text in texts if (its := split_cell(text, separator)) is not None]
        if not any(len(its) > 1 for its in lists):
            continue
        labels = {label for its in lists for label in its}
        if is_meant or (
            separator == BRACKETS and not all(text.strip()[:1] == "(" for text in texts if text.strip())
        ):
            return separator
        if len({len(its) for its in lists}) > 1 and len(labels) < len(lists):
            return separator
    return None


def choose_separator(texts: Sequence[str], options: Options) -> str | None:
    """Return the user's separator or the one found. A checkpoint's graph is read as in training."""
    if options.label_separator is not None:
        return None if options.label_separator == NONE else options.label_separator
    trained = next(iter(options.trained_name("label_separator")), None)
    if options.wants_label_sets:  # another export may write its lists in another way
        splits = trained and any(len(split_cell(text, trained) or ()) > 1 for text in texts)
        return trained if splits else find_separator(texts, is_meant=True) or trained
    return trained if options.stored is not None or options.unencoded else find_separator(texts)


def read_label_lists(table: BaseTable, column: int, separator: str) -> LabelSets:
    """Return the labels of each row, from its list of names or its vector of 0 and 1."""
    codes, texts = table.distinct(column)
    lists = [split_cell(text, separator) for text in texts]
    if separator == BRACKETS:  # beside lists, a bare null is no label's name
        lists = [None if _is_gap(text) else its for text, its in zip(texts, lists, strict=True)]
    if (vectors := _read_vectors(table, column, codes, lists)) is not None:
        require_size(table.source, len(codes), vectors.shape[1])
        return LabelSets(vectors[codes], tuple(map(str, range(vectors.shape[1]))))
    names = sorted({name for its in lists for name in its or ()}, key=numbers_first)
    if len(names) > MAX_CLASSES:
        raise LitGuardError(
            f"{table.source}: {table.name(column)} has {len(names):,} labels, but the limit is {MAX_CLASSES:,}."
        )
    require_size(table.source, len(codes), len(names))
    rows, columns = np.zeros((len(lists), len(names)), np.int8), {name: n for n, name in enumerate(names)}
    for row, labels in zip(rows, lists, strict=True):
        if labels is None:
            row[:] = -1
        else:
            row[[columns[name] for name in labels]] = 1
    return LabelSets(rows[codes], tuple(names))


def _read_vectors(
    table: BaseTable, column: int, codes: np.ndarray, lists: list[list[str] | None]
) -> np.ndarray | None:
    """Return the flags [lists, C] if the lists are vectors, and None if they name labels."""
    filled = [its for its in lists if its is not None and not (len(its) == 1 and _is_gap(its[0]))]
    flags = {item: _as_flag(item) for its in filled for item in its}
    lengths = Counter(map(len, filled))
    are_flags = None not in flags.values()
    # Numbered labels may look like flags, but name none twice.
    repeats = any(len(set(its)) < len(its) for its in filled)
    is_even = len(lengths) == 1 and min(lengths) > 1
    is_numeric = all(flag is not None or is_number(item) for item, flag in flags.items())
    if not ((are_flags and (is_even or repeats)) or (is_numeric and is_even and repeats)):
        return None
    ((width, _),) = lengths.most_common(1)
    require_size(table.source, len(lists), width)
    vectors, is_signed = np.full((len(lists), width), -1, np.int8), 0 not in flags.values()
    for code, items in enumerate(lists):
        if items is None or (len(items) == 1 and _is_gap(items[0])):
            continue
        if len(items) != width or any(flags[item] is None for item in items):
            raise table.row_error(
                int((codes == code).argmax()),
                f"{', '.join(items):.40} in {table.name(column)} is not {width} flags. Write 1 or 0 for each label, "
                "or -1 if it is unknown.",
            )
        vectors[code] = np.array(
            [0 if is_signed and read_flag(item) == -1 else flags[item] for item in items]
        )
    return vectors


def find_label_columns(table: BaseTable, taken: set[int | None]) -> list[int]:
    """Return the columns of flags named like label_a and label_b, or y1 and y2, if there are several."""
    found = [
        column
        for column, name in enumerate(table.header or ())
        if column not in taken and _LABEL_COLUMN.fullmatch(name)
        if _share_of_flags(table, column) >= _MOSTLY_FLAGS
    ]
    return found if len(found) > 1 else []


def read_label_columns(table: BaseTable, columns: list[int], options: Options) -> LabelSets:
    """Return a label for each column of flags. An empty cell or a word for no label is unknown, as is -1 beside 0."""
    unknown = options.words("no_label")
    is_signed = all(_as_flag(text) != 0 for column in columns for text in table.distinct(column)[1])
    matrix = np.empty((len(table.lines), len(columns)), np.int8)
    for number, column in enumerate(columns):
        codes, texts = table.distinct(column)
        flags = [
            -1 if text.strip() in unknown else 0 if is_signed and read_flag(text) == -1 else _as_flag(text)
            for text in texts
        ]
        if None in flags:
            raise table.row_error(
                int((codes == flags.index(None)).argmax()),
                f"{texts[flags.index(None)]!r:.40} in {table.name(column)} is no flag, as each of several labels must "
                "be. Write 1 or 0, or leave it empty if it is unknown.",
            )
        matrix[:, number] = np.array(flags, dtype=np.int8)[codes]
    return LabelSets(matrix, tuple(map(table.heading, columns)))


def _as_flag(text: str) -> int | None:
    """Return 1, 0, or -1 for unknown; None for a text that is no flag."""
    return -1 if _is_gap(text) else read_flag(text)


def read_flag(text: str) -> int | None:
    """Return the 1, 0 or -1 that a word or a number in any notation stands for, or else None."""
    word = text.strip().lower()
    try:
        number = TRUTH[word] if word in TRUTH else float(word)
    except ValueError:
        return None
    return int(number) if number in (1, 0, -1) else None


def _share_of_flags(table: BaseTable, column: int) -> float:
    codes, texts = table.distinct(column)
    is_filled = np.array([not _is_gap(text) for text in texts], bool)[codes]
    is_flag = np.array([_as_flag(text) is not None for text in texts], bool)[codes]
    return float(is_flag[is_filled].mean()) if is_filled.any() else 1.0


def _is_gap(cell: str) -> bool:
    return not cell.strip() or cell.strip().lower() in GAPS
