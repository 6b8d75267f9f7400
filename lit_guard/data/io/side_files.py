"""Features and labels in files of their own, beside the tables: by id where they have ids, else by row."""

from pathlib import Path
from typing import Any

import numpy as np

from lit_guard.data.conversion import dense_features
from lit_guard.data.encoding.columns import from_lists
from lit_guard.data.encoding.features import MATRIX
from lit_guard.data.io.arrays import ARRAYS, read_array
from lit_guard.data.io.documents import open_nodes
from lit_guard.data.io.labels import read_labels
from lit_guard.data.io.node_ids import NodeIds, nodes_of_rows
from lit_guard.data.io.node_table import NodeTable, find_id, open_node_table
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import BaseTable, TextTable, canonical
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
        if suffix_of(path) in ARRAYS:
            matrix = dense_features(path, read_array(path))
            return Column(MATRIX, values=Values("vector", matrix), nodes=self._by_row(path, len(matrix)))
        raw = self._open(path, MATRIX)
        if raw.header == [":ID", MATRIX]:
            values = _from_mapping(path, raw.lists(1) or [], self._options)
            self._parts.log.notes.append(f"{path.name}: matched to the nodes by id")
            return Column(MATRIX, values=values, nodes=self._by_id(raw, 0))
        return self._table(path, raw)

    def labels(self, path: Path) -> NodeTable | np.ndarray:
        """Return a table, or a label for each node."""
        raw = None if suffix_of(path) in ARRAYS else self._open(path, "label")
        if raw is not None and (raw.width > 1 or not isinstance(raw, TextTable)):
            table = self._table(path, raw)
            others = [column for column in range(raw.width) if column != table.id]
            table.label = others[0] if len(others) == 1 and raw.header else None
            return table
        size = self._listed or len(self._nodes.ids)
        codes, names = read_labels(path, size, self._options.encoding)
        nodes = self._by_row(path, len(codes))
        labels = np.full(len(self._nodes.ids), "", dtype=object)
        labels[nodes] = np.array([*names, ""], dtype=object)[codes]
        return labels

    def _open(self, path: Path, name: str) -> BaseTable:
        if suffix_of(path) == ".json" and isinstance(content := read_json_values(path)[0], dict):
            return records_table(
                [{":ID": key, name: value} for key, value in content.items()], str(path), path.name
            )
        return open_nodes(path, self._options)

    def _table(self, path: Path, raw: BaseTable) -> NodeTable:
        table = open_node_table(raw, self._options)
        numbers = self._nodes.numbers

        def coverage(cells: list[str]) -> float:
            different = set(map(canonical, cells))
            return (
                len(different & numbers.keys())
                / min(len(cells), len(numbers) or 1)
                * (2 * len(different) > len(cells))
            )

        find_id(table, self._options, coverage, is_main=False)
        if (
            table.id is not None
            and not (raw.header and raw.header[table.id])
            and coverage(raw.cells(table.id)) < 0.5
        ):
            table.id = None
        table.nodes = self._by_row(path, len(raw.lines)) if table.id is None else self._by_id(raw, table.id)
        return table

    def _by_id(self, raw: BaseTable, column: int) -> np.ndarray:
        with self._parts.log.collect_problem():
            require_no_repeats(raw, list(map(canonical, raw.cells(column))))
        return self._nodes.look_up(raw, [column], "row", self._parts.log)[0]

    def _by_row(self, path: Path, rows: int) -> np.ndarray:
        """Return the node of each row: the one with that number as its id, if the ids are such numbers."""
        nodes = self._nodes
        if not self._listed:
            numbers = list(map(str, range(rows)))
            if unknown := nodes.numbers.keys() - numbers:
                raise LitGuardError(
                    f"{path}: has {rows:,} rows and no ids, so the edges must number the nodes from 0 to {rows - 1}, "
                    f"but one names {min(unknown)!r:.40}. Add a table of nodes in the order of these rows."
                )
            nodes.ids += [number for number in numbers if number not in nodes.numbers]
            nodes.numbers = {name: number for number, name in enumerate(nodes.ids)}
        elif rows != self._listed:
            raise LitGuardError(
                f"{path}: has {rows:,} rows, but {nodes.title} has {self._listed:,} nodes. Give one row for each."
            )
        order = nodes_of_rows(nodes.ids[:rows])
        how = (
            f"in the order of {nodes.title}"
            if order is None and self._listed
            else "row i is the node with the id i"
        )
        self._parts.log.notes.append(f"{path.name}: {how}")
        return np.arange(rows) if order is None else order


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
