"""Works out from a table's first lines what separates its cells, and where it starts."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

#: In order of trust: a comma may be a decimal mark, and a space part of a name.
SEPARATORS = ("\t", ";", ",", "|", " ")
MAX_TITLE_LINES = 50
_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?|true|false|nan|-?inf", re.IGNORECASE)
_NEO4J_ROLE = re.compile(
    r"[^:]*:(id|start_id|end_id|label|type|ignore)(?:[({].*)?|_(id|start|end|labels|type)"
)
_NEO4J_EXTRAS = re.compile(
    r"^[a-z]\.(?=[^\W\d])|(?<=.):(int|long|float|double|boolean|byte|short|char|string|(local)?(date|time)+)(\[\])?$"
)
#: Names that no cell of data is likely to have.
_HEADING = re.compile(r"\w+[_ ][iI][dD]|\w*[a-z]I[dD]|(is|has|from|to|source|target)_[a-z_]{2,}|\w\.id")
_COMMENT = re.compile(r"\s*([#%]+(\s|$)|[#%]{2}|//\s|```|sep=.\s*$)")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool
    spaces: int


@dataclass(frozen=True)
class Layout:
    """How a table is laid out.

    Attributes:
        skip: The number of lines before the first row of data.
        titles: How many of those are neither blank, a comment nor the header.
        sample: The first rows of data.
    """

    separator: str
    width: int
    header: list[str] | None
    skip: int
    titles: int
    sample: list[list[str]]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def column_key(name: str) -> str:
    """Return one key for `Node ID`, `node_id`, `#NodeId` and Neo4j's `n.nodeId` and `nodeId:int`."""
    name = name.strip().casefold()
    if role := _NEO4J_ROLE.fullmatch(name):
        return ":" + (role[1] or role[2]).removesuffix("_id").removesuffix("s")
    return re.sub(r"[\W_]+", "", _NEO4J_EXTRAS.sub("", name)) or name


def name_words(name: str) -> list[str]:
    """Split a name into words: `fromAccount2` and `FROM_ACCOUNT_2` give from, account and 2."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _NEO4J_EXTRAS.sub("", name))
    return re.findall(r"[^\W\d_]+|\d+", name.casefold())


def split_rows(lines: Iterable[str], separator: str, width: int = 0) -> Any:
    """Return a `csv.reader`, which is strict about quotes once the table's `width` is known."""
    if separator == " ":
        lines = (_collapse_spaces(line, width) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=width > 0)


def _collapse_spaces(line: str, width: int) -> str:
    """Make each run of spaces and tabs one separator, unless it takes empty cells in it to fill the row."""
    if line.count(" ") == width - 1 and '"' not in line and "\t" not in line:
        return " ".join(cell or '""' for cell in line.rstrip("\n").split(" "))
    return line.replace("\t", " ").strip(" \n")


def find_layout(head: list[tuple[int, str]], names: Collection[str]) -> Layout:
    """Return the layout of the numbered lines `head`. A row with two of the column `names` is the header."""
    keys = {column_key(name) for name in names}
    # DIMACS has comments and then the graph's size above the edges.
    start = next((n + 1 for n, (_, line) in enumerate(head) if re.fullmatch(r"p \w+ \d+ \d+\s*", line)), 0)
    head = head[start:] if all(line.startswith("c") for _, line in head[: max(0, start - 1)]) else head
    readings = {separator: _rows(head, separator) for separator in SEPARATORS}
    for separator, rows in readings.items():
        if layout := _with_header(rows, separator, keys):
            return layout
    regularity = {separator: _regularity(rows) for separator, rows in readings.items()}
    best = max(regularity.values())
    separator, *others = (separator for separator in SEPARATORS if regularity[separator] >= 0.8 * best)
    if not _header_width(readings[separator]):
        # It may stand within the cells of one column, as in a list of tags.
        separator = next(
            (its for its in others if its != " " and _header_width(readings[its]) > 2), separator
        )
    if separator == "," and _has_decimal_commas(readings[" "]):
        separator = " "
    return _without_header(readings[separator], separator)


def _rows(head: list[tuple[int, str]], separator: str) -> list[_Row]:
    """Split each line on its own, so that a stray quote in a title cannot swallow the header."""
    rows = []
    for number, line in head:
        try:
            cells = [cell.strip() for cell in next(split_rows([line], separator), [])]
        except csv.Error:  # One huge cell: this is not the separator.
            cells = [line[:80]]
        if any(cells):
            rows.append(_Row(number, cells, _COMMENT.match(line) is not None, line.count(" ")))
    return rows


def _used_width(cells: list[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    return next((len(cells) - index for index, cell in enumerate(reversed(cells)) if cell), 0)


def _with_header(rows: list[_Row], separator: str, keys: set[str]) -> Layout | None:
    titles = 0
    for index, row in enumerate(rows):
        cells = row.cells[: _used_width(row.cells)]
        if cells[0] in ("#", "%") and separator == " ":
            cells = cells[1:]
        known = {column_key(cell) for cell in cells if column_key(cell) in keys or _HEADING.fullmatch(cell)}
        # An unnamed first column is the index that pandas and R write.
        if len(known) + (cells[:1] == [""]) >= 2:
            below = [other.cells for other in rows[index + 1 :] if not other.is_comment]
            fitting = [other for other in below if _used_width(other) <= len(cells) <= len(other)]
            is_repeated = any(known <= set(map(column_key, other)) for other in below[:1])
            # A true header stands even over ragged rows, so that they are reported as such.
            is_plain = not row.is_comment and separator != " "
            spaced = sum(other.spaces == len(cells) - 1 for other in rows[index + 1 :]) * (separator == " ")
            if not is_repeated and (is_plain or 2 * max(len(fitting), spaced) >= len(below)):
                header = [cells[0].lstrip("#% "), *cells[1:]]
                sample = [other[: len(cells)] for other in fitting]
                return Layout(separator, len(cells), header, row.line, titles, sample)
        titles += not row.is_comment
        if titles > MAX_TITLE_LINES:
            break
    return None


def _regularity(rows: list[_Row]) -> float:
    """Return the number of rows that have the commonest width above 1."""
    widths = Counter(len(row.cells) for row in rows if not row.is_comment and len(row.cells) > 1)
    return max(widths.values(), default=0)


def _header_width(rows: list[_Row]) -> int:
    """Return the width of the first row, if it holds no number and most rows are as wide; else 0."""
    data = [row.cells for row in rows if not row.is_comment]
    if (
        not data
        or any(map(is_number, data[0]))
        or 2 * sum(len(its) == len(data[0]) for its in data) <= len(data)
    ):
        return 0
    return len(data[0])


def _has_decimal_commas(rows: list[_Row]) -> bool:
    """Return whether rows split at spaces are like `a b 0,5`."""
    data = [row.cells for row in rows if not row.is_comment and any("," in cell for cell in row.cells)]
    return all(
        len(cells) > 2
        and all(
            re.fullmatch(r"\S*\d,\d+([eE].*)?", cell) and is_number(cell) for cell in cells if "," in cell
        )
        for cells in data
    )


def _without_header(rows: list[_Row], separator: str) -> Layout:
    data = [row for row in rows if not row.is_comment]
    if not data:
        return Layout(separator, 0, None, rows[-1].line if rows else 0, 0, [])
    usual = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]
    titles = 0
    for row, following in pairwise(data[: MAX_TITLE_LINES + 1]):
        # A spreadsheet pads a title to the table's width.
        padded = _used_width(row.cells) == 1 and usual > 1 and (usual > 2 or following.line > row.line + 1)
        # word2vec and its kin start with the number of rows and their length.
        is_size = usual > 2 and row is data[0] and row.cells[1:] == [str(usual - 1)]
        if (is_number(row.cells[0]) and not is_size) or (len(row.cells) == usual and not padded):
            break
        titles += 1
    regular = [row.cells for row in data[titles:] if len(row.cells) == usual] or [data[-1].cells]
    width = max(map(_used_width, regular))
    return Layout(separator, width, None, data[titles].line - 1, titles, [cells[:width] for cells in regular])
