"""A table with a row for each node: which of its columns are the id, the label, the split and the features."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard.data.io import roles
from lit_guard.data.io.label_lists import find_label_columns
from lit_guard.data.io.split_files import part_of, split_names
from lit_guard.data.options import Name, Options
from lit_guard.data.read_log import ReadLog
from lit_guard.data.splits import split_from_names, split_part
from lit_guard.data.tables import BaseTable, column_key, is_number, number_matrix
from lit_guard.data.tables.dates import looks_like_date
from lit_guard.data.tables.numbers import TRUTH
from lit_guard.errors import LitGuardError

#: Where Gephi drew a node.
_LAYOUT = ("x", "y", "size", "r", "g", "b")


@dataclass(eq=False)
class NodeTable:
    """A table whose columns are all read.

    Attributes:
        nodes: The node of each row, or -1. By default, they are in order.
        labels: The columns that are each one of several labels.
        unused: The columns that are no features, though they have no role.
    """

    raw: BaseTable
    id: int | None = None
    label: int | None = None
    labels: list[int] = field(default_factory=list)
    split: int | None = None
    masks: list[int] = field(default_factory=list)
    unused: list[int] = field(default_factory=list)
    nodes: np.ndarray | None = None

    @property
    def taken(self) -> set[int | None]:
        return {self.id, self.label, *self.labels, self.split, *self.masks, *self.unused}

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        nodes = rows if self.nodes is None else self.nodes[rows]
        return nodes[nodes >= 0]

    def given_split(self) -> list[np.ndarray] | None:
        raw, split = self.raw, None
        if self.split is not None:
            split = split_from_names(raw.cells(self.split), raw.place)
        if split is None and len(self.masks) == 3:
            split = [np.flatnonzero(mask) for mask in number_matrix(raw, self.masks).T]
        elif split is None and self.masks:
            raise LitGuardError(
                f"{raw.header_place}: has only {' and '.join(map(raw.heading, self.masks))} of train_mask, val_mask "
                "and test_mask. Give all three, or leave them out with --data.ignore_columns."
            )
        return split and [self.of_rows(rows) for rows in split]

    def note(self, has_features: bool) -> str:
        named = {"id": self.id, "label": self.label, "split": self.split}
        found = [
            f"{role} is {self.raw.heading(column)}" for role, column in named.items() if column is not None
        ]
        found += [f"labels are {format_list(list(map(self.raw.heading, self.labels)))}"] * bool(self.labels)
        found += ["split by its masks"] * (self.split is None and len(self.masks) == 3)
        others = [] if has_features else sorted(set(range(self.raw.width)) - self.taken)
        unused = format_list(list(map(self.raw.heading, self.unused + others)))
        found = ["id is the row number"] * (self.id is None) + found
        return f"{self.raw.title}: {', '.join(found)}{f'; not used: {unused}' if unused else ''}"


def open_node_table(raw: BaseTable, options: Options) -> NodeTable:
    """Return the table with its header found and its rows read."""
    if raw.header is None and _starts_with_names(raw, options):
        raw.take_header()
    raw.read(range(raw.width))
    return NodeTable(raw)


def find_id(
    table: NodeTable,
    options: Options,
    known: Callable[[list[str]], float],
    is_main: bool = True,
    hint: Sequence[str] = (),
) -> None:
    raw = table.raw
    table.id = roles.given_column(raw, options, "id_column", may_lack=not is_main)
    if table.id is None and raw.header is None:
        table.id = 0
    elif table.id is None:
        others = [
            roles.given_column(raw, options, name, may_lack=True) for name in ("label_column", "split_column")
        ]
        table.id = roles.id_column(raw, others, known, hint)


def find_label_and_split(table: NodeTable, options: Options, log: ReadLog, seeks_label: bool) -> None:
    """Find the label and the split. A named column that this table lacks may be in another."""
    raw = table.raw
    with log.collect_problem():
        table.split = roles.given_column(raw, options, "split_column", may_lack=True)
        label = roles.given_column(raw, options, "label_column", may_lack=True)
        if len(names := options.names("label_column", [raw])) > 1:
            table.labels = _find_labels(raw, names, options)
            table.label = None if table.labels else table.label
        given = [column for column in (table.id, label, *table.labels, table.split) if column is not None]
        if len(set(given)) < len(given):
            raise LitGuardError(f"{raw.source}: the id, the label and the split must be different columns.")
        table.label = table.label if label is None else label
        if raw.header is None:
            _find_without_header(table, options, seeks_label)
            return
        ignored = [c for c, name in enumerate(raw.header) if column_key(name) == ":ignore"]
        table.unused += [
            c for c in ignored if c not in table.taken and not options.trained_step(raw.heading(c))
        ]
        _find_split(table, options, log)
        keys = list(map(column_key, raw.header))
        is_drawn = set(_LAYOUT) <= set(keys) and {"label", "id", ":id"} & set(keys) and raw.width < 100
        if is_drawn and not options.unencoded:
            table.unused += [
                column for column, key in enumerate(keys) if key in _LAYOUT and column != table.label
            ]
        if table.label is None and options.label_column is None and not options.trained_name("label_column"):
            features = [
                raw.find([step["name"]])
                for step in (options.stored or {}).get("columns", ())
                if roles.is_label_name(step["name"])
            ]
            # Where another file has the labels, a category is a feature.
            kept = [] if seeks_label else [raw.find(["category"])]
            table.label = roles.label_column(raw, {*table.taken, *features, *kept}, options)
            if table.label is None and seeks_label and not options.unencoded:
                found = find_label_columns(raw, table.taken)
                table.labels = [column for column in found if not options.trained_step(raw.heading(column))]
        if not raw.header[0] and 0 not in table.taken:
            table.unused.append(0)


def _find_labels(raw: BaseTable, names: list[Name], options: Options) -> list[int]:
    """Return the columns of several labels. They are all in one table, but a graph to predict on may lack any."""
    found = [column for name in names if (column := raw.lookup(name)) is not None]
    return (
        [raw.column(name, "data.label_column") for name in names]
        if found and not options.predicting
        else found
    )


def _find_split(table: NodeTable, options: Options, log: ReadLog) -> None:
    """Find a column of train, val and test under any name, or a column of flags for each of them."""
    raw = table.raw
    free = [c for c in range(raw.width) if c not in table.taken and not options.trained_step(raw.heading(c))]
    flags = {
        raw.heading(column): column
        for column in free
        if part_of(raw.heading(column)) is not None
        and ("mask" in raw.heading(column).lower() or all(row[column].lower() in TRUTH for row in raw.sample))
    }
    names = split_names(flags)
    masks = [flags[names[part]] for part in sorted(names)]
    if len(masks) == 3 or any("mask" in name for name in names.values()):
        table.masks = masks
    elif 0 in names:
        table.unused += masks
        log.warnings.append(
            f"{raw.title} has only {' and '.join(names.values())} of a split, so that is not used. Add a column for "
            "each of train, val and test."
        )
    if table.split is None and (named := raw.find(["split"])) not in table.taken:
        table.split = named
    if table.split is None:
        table.split = next((column for column in free if _holds_splits(raw, column)), None)


def _find_without_header(table: NodeTable, options: Options, seeks_label: bool) -> None:
    raw = table.raw
    others = [column for column in range(raw.width) if column not in (table.id, table.label)]
    if table.split is None:
        table.split = next((c for c in others[:2] + others[-2:] if _holds_splits(raw, c)), None)
    others = [column for column in others if column != table.split]
    if table.label is None and options.label_column is None and seeks_label and others:
        table.label = _unnamed_label(raw, others)
        raw.remarks.append(f"{raw.title} has no header, so column {table.label + 1} is the label")
        _require_plausible_labels(raw, table.label)


def _starts_with_names(table: BaseTable, options: Options) -> bool:
    first, *rest = table.sample
    # pandas numbers the columns of an array, and leaves the name of its index empty.
    is_counted = first == ["", *map(str, range(table.width - 1))]
    if is_counted or {options.id_column, *options.as_list("label_column")} & set(first):
        return True
    for column, name in enumerate(first):
        is_name = roles.is_id_name(name) if column == 0 else roles.is_label_name(name)
        if is_name and all(row[column] != name for row in rest) and not any(map(str.isdigit, name)):
            return True

    def is_value(cell: str) -> bool:
        return is_number(cell) or looks_like_date(cell)

    filled = [[row[column] for row in rest if row[column]] for column in range(table.width)]
    repeating = [c for c in range(1, table.width) if 6 <= len(filled[c]) >= 3 * len(set(filled[c]))]
    is_words = not any(map(is_value, first))
    if len(repeating) > 1 and is_words and all(first[c] not in filled[c] for c in repeating):
        return True
    numeric = [c for c in range(1, table.width) if filled[c] and all(map(is_value, filled[c]))]
    named = [column for column in numeric if first[column] and not is_value(first[column])]
    # Features may be named 0, 1, 2; but one word among numbers is otherwise a bad cell.
    return bool(named) and (named == numeric or named[0] == 1)


def _holds_splits(table: BaseTable, column: int) -> bool:
    if split_part(next((row[column] for row in table.sample if row[column]), "")) is None:
        return False
    # A column of "valid" and "none" says something else: a split has nodes to train on.
    parts = [split_part(cell) for cell in table.distinct(column)[1]]
    return 0 in parts and {1, 2} & set(parts) != set() and 2 * parts.count(None) < len(parts)


def _unnamed_label(table: BaseTable, columns: list[int]) -> int:
    """Return the column after the id, unless the table is like Cora's own, with the label last."""
    values = [{row[column] for row in table.sample} - {""} for column in columns]
    is_text = [not all(map(is_number, its)) for its in values]
    are_flags = len(values) > 2 and set().union(*values[:-1]) <= {"0", "1"} and not values[-1] <= {"0", "1"}
    if sum(is_text) > 1 or (any(is_text[1:-1]) or (are_flags and not is_text[-1])):
        raise table.row_error(
            0,
            "there is no header, and the label may be the second column or the last, or another. "
            "Give its number, as in --data.label_column=2 or --data.label_column=-1.",
        )
    return columns[-1] if is_text[-1] else columns[0]


def _require_plausible_labels(table: BaseTable, column: int) -> None:
    """Refuse a guessed label column that holds fractions: it is a feature."""
    codes, labels = table.distinct(column)
    for code, label in enumerate(map(str.strip, labels)):
        if re.fullmatch(r"-?\d*[.,]0*[1-9]\d*([eE].*)?", label):
            raise table.row_error(
                int((codes == code).argmax()),
                f"there is no header, and {label!r:.40} in {table.name(column)} looks like no label. "
                "Give the label's column, as in --data.label_column=-1 for the last.",
            )
