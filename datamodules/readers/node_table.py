"""The table of nodes: id, label, optionally split, and features."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.parts import GraphParts, encode_labels, require_size, split_from_names, split_part
from datamodules.readers.labels import one_spelling
from datamodules.readers.options import TableOptions
from lit_guard.errors import LitGuardError
from lit_guard.tables import Numbers, Table, canonical, is_number, unescaped

USUAL_NAMES = {
    "id_column": ("id", "node_id", "node", "name"),
    "label_column": ("label", "labels", "class", "category", "y"),
    "split_column": ("split",),
}
MASK_NAMES = (("train_mask",), ("val_mask", "valid_mask"), ("test_mask",))


@dataclass(frozen=True)
class Nodes:
    """A graph with no edges yet, and each node's number by its canonical id."""

    parts: GraphParts
    numbers: dict[str, int]
    has_header: bool

    def look_up(self, cells: list[str]) -> np.ndarray:
        """The number of each cell's node, or -1.

        A dictionary lookup for each cell spends its time waiting for memory, so the 64-bit hashes are looked
        up together. An unknown id passes for a known one with a chance below 1e-11.
        """
        hashes = np.fromiter(map(hash, cells), np.int64, len(cells))
        found = self._hashes.get_indexer(hashes) if self._hashes.is_unique else np.full(len(cells), -1)
        for row in np.flatnonzero(found < 0).tolist():
            found[row] = self.numbers.get(canonical(cells[row]), -1)
        return found

    @cached_property
    def _hashes(self) -> Any:
        import pandas as pd

        return pd.Index(np.fromiter(map(hash, self.numbers), np.int64, len(self.numbers)))


def read_nodes(path: Path, options: TableOptions) -> Nodes:
    table = Table(path, options.header_names(USUAL_NAMES), options.encoding)
    id_column, label_column, split_column = _key_columns(table, options)
    mask_columns = [column for names in MASK_NAMES if (column := table.find(names)) is not None]
    ignored = {table.column(name, "data.ignore_columns") for name in options.ignore_columns}
    if table.header and not table.header[0] and id_column != 0:
        ignored.add(0)
        table.remarks.append(f"{path.name}: unnamed first column ignored")
    taken = {id_column, label_column, split_column, *mask_columns, *ignored}
    advice = "Replace it with a number, or leave the column out with --data.ignore_columns=NAME."
    features = Numbers(table, [c for c in range(table.width) if c not in taken], advice, options.decimal)
    masks = Numbers(table, mask_columns, "Use 1 and 0, or True and False.")
    ids: list[str] = []
    labels: list[str] = []
    splits: list[str] = []
    lines: list[int] = []
    for block in table.blocks():
        ids += map(unescaped, block.column(id_column))
        labels += (
            [""] * len(block.lines) if label_column is None else map(unescaped, block.column(label_column))
        )
        splits += [] if split_column is None else block.column(split_column)
        lines += block.lines
        require_size(path, len(lines), table.width)
        features.add(block)
        if mask_columns:
            masks.add(block)
    if not ids:
        raise LitGuardError(f"{path}: has a header but no rows. Export the table again.")
    split = split_from_names(splits, lambda row: f"{path}, line {lines[row]}")
    if split is None and len(mask_columns) == len(MASK_NAMES):
        split = [np.flatnonzero(mask) for mask in masks.result().T]
    if table.header is None and options.label_column is None and label_column is not None:
        _require_plausible_labels(table, label_column, labels, lines)
    codes, class_names = encode_labels(path, one_spelling(labels), ("", *options.no_label))
    parts = GraphParts(
        str(path),
        edges=np.empty((2, 0), dtype=np.int64),
        labels=codes,
        class_names=class_names,
        features=features.result(),
        node_ids=tuple(ids),
        split=split,
        lines=lines,
        remarks=table.remarks,
    )
    return Nodes(parts, _numbered(table, ids, lines), table.header is not None)


def unlabelled_nodes(path: Path, ids: list[str]) -> Nodes:
    """Nodes of which only the ids are known. Of two spellings of one id, the first is kept."""
    spellings: dict[str, str] = {}
    for name in ids:
        spellings.setdefault(canonical(name), unescaped(name))
    spellings.pop("", None)
    labels, node_ids = np.full(len(spellings), -1), tuple(spellings.values())
    parts = GraphParts(str(path), np.empty((2, 0), dtype=np.int64), labels, (), node_ids=node_ids)
    return Nodes(parts, {name: number for number, name in enumerate(spellings)}, has_header=True)


def _key_columns(table: Table, options: TableOptions) -> tuple[int, int | None, int | None]:
    if table.width < 2 and not options.needs_labels:
        return 0, None, None
    if table.width < 2:
        raise LitGuardError(f"{table.path}: has one column, but needs at least an id and a label. Add them.")
    if table.header is None and _starts_with_names(table, options):
        table.take_header()
    id_column, label_column, split_column = options.columns(table, USUAL_NAMES)
    if table.header is None:
        id_column = 0 if id_column is None else id_column
        others = [column for column in range(table.width) if column not in (id_column, label_column)]
        if split_column is None:
            split_column = next((c for c in others[:2] + others[-2:] if _holds_splits(table, c)), None)
        if label_column is None:
            label_column = _unnamed_label(table, [column for column in others if column != split_column])
            table.remarks.append(
                f"{table.path.name} has no header, so column {label_column + 1} is the label"
            )
        return id_column, label_column, split_column
    if id_column is None and not table.header[0]:
        id_column = 0
    if id_column is None or (label_column is None and options.needs_labels):
        missing = "id" if id_column is None else "label"
        raise table.error(
            table.first_line - 1,
            f"no column is named {missing} among {', '.join(table.header[:8]):.200}. "
            f"Name yours with --data.{missing}_column=NAME.",
        )
    return id_column, label_column, split_column


def _starts_with_names(table: Table, options: TableOptions) -> bool:
    first, *rest = table.sample
    if {options.id_column, options.label_column} & set(first):
        return True
    numeric = [
        column for column in range(1, table.width) if rest and all(is_number(row[column]) for row in rest)
    ]
    named = [column for column in numeric if first[column] and not is_number(first[column])]
    # Features may be named 0, 1, 2; but one word among numbers is otherwise a bad cell.
    return bool(named) and (named == numeric or named[0] == 1)


def _holds_splits(table: Table, column: int) -> bool:
    parts = [split_part(row[column]) for row in table.sample if row[column]]
    return 2 * sum(part is not None and part >= 0 for part in parts) > len(parts)


def _unnamed_label(table: Table, columns: list[int]) -> int:
    """The column after the id, unless the table is like Cora's own, with the label last."""
    if not columns:
        raise LitGuardError(f"{table.path}: has no column of labels. Add one after the id.")
    values = [{row[column] for row in table.sample} - {""} for column in columns]
    if not all(map(is_number, values[0])):
        return columns[0]
    if not all(map(is_number, values[-1])):
        return columns[-1]
    if len(values) > 2 and set().union(*values[:-1]) <= {"0", "1"} and not values[-1] <= {"0", "1"}:
        raise table.error(
            table.first_line,
            "there is no header, and the label may be the second column or the last. "
            "Give --data.label_column=2 or --data.label_column=-1.",
        )
    return columns[0]


def _numbered(table: Table, ids: list[str], lines: list[int]) -> dict[str, int]:
    numbers: dict[str, int] = {}
    for number, name in enumerate(ids):
        if not name:
            raise table.error(lines[number], "the id is empty. Give the node an id, or delete the row.")
        if (earlier := numbers.setdefault(canonical(name), number)) != number:
            raise table.error(
                lines[number],
                f"the id {name!r:.60} is repeated from line {lines[earlier]}. Give each node one row.",
            )
    return numbers


def _require_plausible_labels(table: Table, column: int, labels: list[str], lines: list[int]) -> None:
    """With no header to go by, fractions mean that the column is a feature."""
    for label in dict.fromkeys(labels):
        if re.fullmatch(r"-?\d*[.,]0*[1-9]\d*([eE].*)?", label):
            raise table.error(
                lines[labels.index(label)],
                f"there is no header, and {label!r:.40} in {table.name(column)} looks like no label. "
                "Give the label's column, as in --data.label_column=-1 for the last.",
            )
