"""Several labels a node in a table: a column for each label, or a list in a cell."""

import re
from collections.abc import Sequence

import numpy as np

from lit_guard.data.conversion import numbers_first
from lit_guard.data.limits import MAX_CLASSES, require_size
from lit_guard.data.options import Options
from lit_guard.data.parts import LabelSets
from lit_guard.data.tables import BaseTable, canonical, unescape
from lit_guard.data.tables.numbers import GAPS, TRUTH
from lit_guard.errors import LitGuardError

#: As a separator: the cells are lists as Python, JSON or PostgreSQL print them; or they are never split.
BRACKETS, NONE = "brackets", "none"
_SEPARATORS = ("|", ";", ",")
_LIST = re.compile(r"\[(.*)\]|\((.*)\)|\{(.*)\}", re.DOTALL)
_ITEM = re.compile(r'"((?:[^"\\]|\\.)*)"|' r"'((?:[^'\\]|\\.)*)'|" r"([^,\s][^,]*)")
_LABEL_COLUMN = re.compile(r"(?:label|y)(?:[_ .:-](.+)|(\d+))", re.IGNORECASE)


def split_cell(cell: str, separator: str) -> list[str] | None:
    """Return the labels in a cell, or None if it is empty: then they are unknown."""
    if not (cell := unescape(cell).strip()):
        return None
    if separator != BRACKETS:
        items = cell.split(separator)
    elif listed := _LIST.fullmatch(cell):
        inner = "".join(listed.groups(""))
        is_spaced = re.fullmatch(r"[-\d.\s]*", inner)  # as NumPy prints numbers
        items = inner.split() if is_spaced else ["".join(groups) for groups in _ITEM.findall(inner)]
    else:
        items = [] if cell == "set()" else [cell]
    return [canonical(item.strip()) for item in items if item.strip()]


def find_separator(texts: Sequence[str]) -> str | None:
    """Return what separates the labels in a column with these different texts, or None if each is one class.

    A separator counts only if cells differ in their number of labels, and the labels are fewer than the texts. So
    "Smith, John" and "low;north" stay classes.
    """
    for separator in (BRACKETS, *_SEPARATORS):
        lists = [its for text in texts if (its := split_cell(text, separator)) is not None]
        if not any(len(its) > 1 for its in lists):
            continue
        labels = {label for its in lists for label in its}
        if separator == BRACKETS and not all(text.strip()[:1] == "(" for text in texts if text.strip()):
            return separator
        if len({len(its) for its in lists}) > 1 and len(labels) < len(lists):
            return separator
    return None


def choose_separator(texts: Sequence[str], options: Options) -> str | None:
    """Return the user's separator or the one found. A checkpoint's graph is read as in training."""
    if options.label_separator is not None:
        return None if options.label_separator == NONE else options.label_separator
    if options.stored is not None or options.unencoded:
        return next(iter(options.trained_name("label_separator")), None)
    return find_separator(texts)


def read_label_lists(table: BaseTable, column: int, separator: str) -> LabelSets:
    """Return the labels of each row, from its list of names or its vector of 0 and 1."""
    codes, texts = table.distinct(column)
    lists = [split_cell(text, separator) for text in texts]
    filled = [its for its in lists if its is not None]
    names = sorted({name for its in filled for name in its}, key=numbers_first)
    is_vector = len({len(its) for its in filled}) == 1 and all(name.lower() in TRUTH for name in names)
    if is_vector := is_vector and len(filled[0]) > 1:
        names = list(map(str, range(len(filled[0]))))
    if len(names) > MAX_CLASSES:
        raise LitGuardError(
            f"{table.source}: {table.name(column)} has {len(names):,} labels, but the limit is {MAX_CLASSES:,}."
        )
    require_size(table.source, len(codes), len(names))
    rows, columns = np.zeros((len(lists), len(names)), np.int8), {name: n for n, name in enumerate(names)}
    for row, labels in zip(rows, lists, strict=True):
        if labels is None:
            row[:] = -1
        elif is_vector:
            row[:] = [TRUTH[flag.lower()] for flag in labels]
        else:
            row[[columns[name] for name in labels]] = 1
    return LabelSets(rows[codes], tuple(names))


def find_label_columns(table: BaseTable, taken: set[int | None]) -> list[int]:
    """Return the columns of flags named like label_a and label_b, or y1 and y2, if there are several."""
    found = [
        column
        for column, name in enumerate(table.header or ())
        if column not in taken and _LABEL_COLUMN.fullmatch(name)
        if all(cell.strip().lower() in TRUTH or _is_gap(cell) for cell in table.distinct(column)[1])
    ]
    return found if len(found) > 1 else []


def read_label_columns(table: BaseTable, columns: list[int], options: Options) -> LabelSets:
    """Return a label for each column of flags. An empty cell, or a word for no label, is unknown."""
    matrix = np.empty((len(table.lines), len(columns)), np.int8)
    for number, column in enumerate(columns):
        codes, texts = table.distinct(column)
        flags = [
            -1
            if _is_gap(text) or text.strip() in options.words("no_label")
            else TRUTH.get(text.strip().lower())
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


def _is_gap(cell: str) -> bool:
    return not cell.strip() or cell.strip().lower() in GAPS
