"""Features and labels in files of their own, beside the tables: by id where they have ids, else by row."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lit_guard.data.conversion import dense_features, encode_labels
from lit_guard.data.encoding.columns import from_lists
from lit_guard.data.encoding.features import MATRIX
from lit_guard.data.io.arrays import is_array_file, read_array
from lit_guard.data.io.documents import open_nodes
from lit_guard.data.io.labels import read_labels
from lit_guard.data.io.node_ids import NodeIds, nodes_of_rows
from lit_guard.data.io.node_table import NodeTable, find_id, open_node_table
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import BaseTable, TextTable, id_key, is_number, number_matrix
from lit_guard.data.tables.base import require_no_repeats
from lit_guard.data.tables.column import Column, Values
from lit_guard.data.tables.formats import read_json_values, suffix_of
from lit_guard.data.tables.frames import as_text, records_table
from lit_guard.errors import LitGuardError


class SideFiles:
    """Reads such files for the nodes found so far.

    Args:
        listed: How many of the nodes the table of nodes has, or 0 if there is none.
    """

    def __init__(self, nodes: NodeIds, listed: int, options: Options, parts: GraphParts) -> None:
        self._nodes, self._listed, self._options, self._parts = nodes, listed, options, parts

    def features(self, path: Path) -> NodeTable | Column:
        if is_array_file(path):
            matrix = dense_features(path, read_array(path))
            return Column(MATRIX, values=Values("vector", matrix), nodes=self._by_row(path, matrix.shape[0]))
        raw = self._open(path, MATRIX)
        if raw.header == [MATRIX] and (vectors := raw.lists(0)):
            return Column(
                MATRIX, values=from_lists(vectors, str(path)), nodes=self._by_row(path, len(vectors))
            )
        if raw.header == [":ID", MATRIX]:
            values = _from_mapping(path, raw.lists(1) or [], self._options)
            self._parts.log.notes.append(f"{path.name}: matched to the nodes by id")
            return Column(MATRIX, values=values, nodes=self._by_id(raw, 0))
        return self._table(path, raw)

    def labels(self, path: Path) -> NodeTable | np.ndarray:
        """Return a table, or a label for each node."""
        raw = None if is_array_file(path) else self._open(path, "label")
        by_row = None if raw is None else _labels_without_ids(raw, len(self._nodes.ids))
        is_column = suffix_of(path) == ".clu" or (
            isinstance(raw, TextTable) and raw.width == 1 and path.is_file()
        )
        if raw is not None and by_row is None and not is_column:
            table = self._table(path, raw)
            others = [column for column in range(raw.width) if column != table.id]
            table.label = others[0] if len(others) == 1 and raw.header else None
            return table
        size = self._listed or len(self._nodes.ids)
        codes, names = read_labels(path, size, self._options.encoding) if by_row is None else by_row
        nodes = self._by_row(path, len(codes))
        if codes.ndim == 2:
            flags = np.full((len(self._nodes.ids), len(names)), np.nan, np.float32)
            flags[nodes] = np.where(codes < 0, np.nan, codes)
            return flags
        labels = np.full(len(self._nodes.ids), "", dtype=object)
        labels[nodes] = np.array([*names, ""], dtype=object)[codes]
        return labels

    def _open(self, path: Path, name: str) -> BaseTable:
        if suffix_of(path) == ".json" and isinstance(content := read_json_values(path)[0], dict):
            return records_table(
                [{":ID": key, name: value} for key, value in content.items()], str(path), path.name
            )
        if (
            suffix_of(path) == ".json"
            and isinstance(content, list)
            and not any(isinstance(its, dict) for its in content)
        ):
            return records_table([{name: value} for value in content], str(path), path.name)
        return open_nodes(path, self._options)

    def _table(self, path: Path, raw: BaseTable) -> NodeTable:
        table = open_node_table(raw, self._options)
        numbers = self._nodes.numbers
        has_extra_row = len(raw.lines) == len(numbers) + 1
        if (
            raw.header is None
            and is_counter(raw.sample[0])
            and (has_extra_row or all("." in row[0] for row in raw.sample[1:]))
        ):
            raw.take_header()
            raw.read(range(raw.width))

        def coverage(cells: list[str]) -> float:
            different = set(map(id_key, cells))
            return (
                len(different & numbers.keys())
                / min(len(cells), len(numbers) or 1)
                * (2 * len(different) > len(cells))
            )

        find_id(table, self._options, coverage, is_main=False)
        if table.id is not None and not (raw.header and raw.header[table.id]):
            # A column with no name may as well be the first feature.
            cells = raw.cells(table.id)
            others = set(map(id_key, cells)) - numbers.keys()
            repeats = len(set(cells)) < 0.9 * len(cells) and len(cells) == len(numbers)
            if (
                repeats
                or coverage(cells) < 0.5
                or any(is_number(its) and not its.isdecimal() for its in others)
            ):
                table.id = None
        table.nodes = self._by_row(path, len(raw.lines)) if table.id is None else self._by_id(raw, table.id)
        return table

    def _by_id(self, raw: BaseTable, column: int) -> np.ndarray:
        with self._parts.log.collect_problem():
            require_no_repeats(raw, list(map(id_key, raw.cells(column))))
        nodes = self._nodes
        if nodes.are_rows and set(map(id_key, raw.cells(column))) == set(
            map(str, range(1, len(nodes.ids) + 1))
        ):
            nodes.rename(list(map(str, range(1, len(nodes.ids) + 1))))
        nodes.are_rows = False
        return nodes.look_up(raw, [column], "row", self._parts.log)[0]

    def _by_row(self, path: Path, rows: int) -> np.ndarray:
        """Return the node of each row: the one with that number as its id, if the ids are such numbers."""
        nodes, first = self._nodes, 0
        if not self._listed:
            first = int("0" not in nodes.numbers and str(rows) in nodes.numbers)
            numbers = list(map(str, range(first, first + rows)))
            if unknown := nodes.numbers.keys() - numbers:
                raise LitGuardError(
                    f"{path}: has {rows:,} rows and no ids, so the edges must number the nodes from 0 to {rows - 1}, "
                    f"but one names {min(unknown)!r:.40}. Add a table of nodes in the order of these rows."
                )
            if not first and "0" not in nodes.numbers and nodes.numbers:
                self._parts.log.warnings.append(
                    f"No edge names the node 0 or {rows}, so the rows of {path.name} are taken to count from 0. If "
                    "they count from 1, give that file a column of ids."
                )
            nodes.rename(nodes.ids + [number for number in numbers if number not in nodes.numbers])
        elif rows != self._listed:
            raise LitGuardError(
                f"{path}: has {rows:,} rows, but {nodes.title} has {self._listed:,} nodes. Give one row for each."
            )
        order = nodes_of_rows(nodes.ids[:rows], first)
        how = (
            f"in the order of {nodes.title}"
            if order is None and self._listed
            else f"row i is the node with the id i, from {first}"
        )
        self._parts.log.notes.append(f"{path.name}: {how}")
        return np.arange(rows) if order is None else order


def is_counter(row: Sequence[object]) -> bool:
    """Return whether a row is 0, 1, 2 and so on: the header that pandas gives an array."""
    return len(row) > 1 and list(map(as_text, row)) == list(map(str, range(len(row))))


def _labels_without_ids(table: BaseTable, size: int) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """Return class indices and names, if a table is one row of labels or a column of 0 and 1 for each class."""
    rows = [list(map(id_key, row)) for row in table.sample]
    if table.header is None and len(rows) == 1 and table.width > 2:
        return encode_labels(table.source, np.array(rows[0], dtype=object))
    if (
        table.width < 2
        or len(rows) < 4
        or any(set(row) - {"0", "1"} or row.count("1") > 1 for row in rows[1:])
    ):
        return None
    table.read([0])
    has_extra_row = len(table.lines) == size + 1
    if table.header is None and (set(rows[0]) - {"0", "1"} or (is_counter(rows[0]) and has_extra_row)):
        table.take_header()
    table.read(range(table.width))
    codes, names = encode_labels(table.source, number_matrix(table, range(table.width)))
    return codes, names if table.header is None else tuple(table.heading(int(name)) for name in names)


def _from_mapping(path: Path, rows: list[Any], options: Options) -> Values:
    """Return each node's feature indices, or its vector. Indices are whole numbers that no list repeats."""
    given = [row for row in rows if row]
    if not given:
        raise LitGuardError(f"{path}: holds no lists. Give each node's id the list of its features.")
    texts = [list(map(as_text, row)) for row in given]
    are_indices = all(text.isdecimal() for row in texts for text in row)
    if are_indices and len({len(row) for row in rows if row is not None}) == 1:
        are_flags = len(texts[0]) > 1 and all(set(row) <= {"0", "1"} for row in texts)
        are_indices = not are_flags and all(len(set(row)) == len(row) for row in texts)
    trained = [step["kind"] for step in (options.stored or {}).get("columns", ()) if step["name"] == MATRIX]
    return from_lists(rows, str(path), next(iter(trained), "tags" if are_indices else None))
