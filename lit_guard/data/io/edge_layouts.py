"""Tables that hold a graph's edges and are no edge list: a matrix, two rows, or each node's neighbours."""

import copy
import csv
import io
import re
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from lit_guard.data.io import roles
from lit_guard.data.io.graph_tables import Tables, matrix_tables, networkx_tables
from lit_guard.data.io.neighbour_lists import from_adjacency_list, from_neighbour_columns
from lit_guard.data.options import Options
from lit_guard.data.tables import BaseTable, TextTable, id_key, is_number
from lit_guard.data.tables.libraries import import_for, parsing
from lit_guard.data.tables.numbers import read_numbers
from lit_guard.data.tables.text import Text
from lit_guard.errors import LitGuardError

#: From this width, a square table of numbers is no edge list by chance.
WIDE = 10
_WITH_DICT = re.compile(r"(\S+)(\s+\S+)?\s+\{.*\}")


def as_edge_list(table: BaseTable, options: Options, is_adjacency_list: bool = False) -> Tables:
    """Return the edges that a table holds, whatever its layout. Columns that the user named make it a list."""
    if isinstance(table, TextTable) and re.match(r"%\s*bip\b", table.first_text):
        raise LitGuardError(
            f"{table.source}: is bipartite, and numbers both kinds of node from 1. Give each kind's ids a prefix."
        )
    if options.source_column is not None and options.target_column is not None and not options.predicting:
        return Tables(table)
    if options.predicting and not is_adjacency_list and len(table.sample) + bool(table.header) < 2:
        return Tables(table)  # at most a header, or one edge
    found = None
    if isinstance(table, TextTable) and table.header is None:
        found = _from_networkx_text(table) or _from_tuples(table)
    found = found or from_neighbour_columns(table)
    if not found and isinstance(table, TextTable) and (table.header is None or is_adjacency_list):
        found = from_adjacency_list(table, is_adjacency_list)
    found = found or _from_matrix(table, options) or _from_rows(table)
    if found is None:
        _refuse_other_matrix(table)
    return found or Tables(table)


def _remark(tables: Tables, table: BaseTable, layout: str) -> Tables:
    tables.edges.remarks.append(f"{table.title} read as {layout}")
    return tables


def _from_networkx_text(table: TextTable) -> Tables | None:
    """Read what NetworkX's `write_edgelist` and `write_multiline_adjlist` write: edges with a dict each."""
    head = list(islice(table.text_lines(), 200))
    matches = [match for line in head if (match := _WITH_DICT.fullmatch(line))]
    is_list = len(matches) == len(head) > 0 and all(re.match(r"\S+\s+[^\s{]+\s+\{", line) for line in head)
    if not is_list and not (matches and all(re.fullmatch(r"\S+\s+(\d+|\{.*\})", line) for line in head)):
        return None
    networkx = import_for("networkx", table.path)
    with parsing(table.path, "an edge list by NetworkX"):
        parse = networkx.parse_edgelist if is_list else networkx.parse_multiline_adjlist
        graph = parse(table.text_lines(), comments="\0", create_using=networkx.MultiDiGraph)
    return Tables(networkx_tables(graph, table.source, table.title).edges, node_ids=list(graph))


def _from_tuples(table: TextTable) -> Tables | None:
    """Read an edge on each line as Python prints it: (0, 1)."""
    if not table.sample or not all(row[0].startswith("(") and row[-1].endswith(")") for row in table.sample):
        return None
    if any(row[0].endswith(")") for row in table.sample):
        return None
    lines = (line.rstrip(",")[1:-1].replace("'", '"') for line in table.text_lines())
    return Tables(TextTable(table.path, text=Text("\n".join(lines))))


def _from_matrix(table: BaseTable, options: Options) -> Tables | None:
    """Read a square of numbers, with or without the nodes' names above it and beside it."""
    width, sample = table.width, table.sample
    corner = [cell for row in sample[1:20] for cell in row[1:20]]
    if width < 3 or len(sample) > width + 1 or not all(is_number(cell) or not cell for cell in corner):
        return None
    if all(table.find(names) is not None for names in roles.END_NAMES):
        return None
    body = copy.copy(table)
    body.read(range(width))
    side = list(map(id_key, body.cells(0)))
    if table.header is None and len(set(top := list(map(id_key, sample[0][1:])))) == width - 1:
        has_both = len(side) == width and (not is_number(sample[0][0]) or set(top) == set(side[1:]))
        if has_both or len(side) == width + 1:
            body.take_header()
            body.read(range(width))
            side = side[1:]
    size = len(side)
    has_side = size == width - 1 and len(set(side)) == size
    if size != width and not has_side:
        return None
    numbers = (read_numbers(body, column, options.mark, options.gaps) for column in range(has_side, width))
    matrix = np.empty((size, size), np.float32)
    for column, its in enumerate(numbers):
        if its.is_text.any():
            return None
        matrix[:, column] = np.nan_to_num(its.values)
    above = None if body.header is None else list(map(id_key, body.header[has_side:]))
    ids = side if has_side else above
    if agree := bool(has_side and above and set(above) == set(side)):
        place = {name: column for column, name in enumerate(above or ())}
        matrix = matrix[:, [place[name] for name in side]]
    if not (agree or size >= WIDE or (matrix == matrix.T).all() or np.isin(matrix, (0, 1)).all()):
        return None
    # R calls columns with no name V1, and puts an X before a number.
    is_numbered = above is not None and all(re.fullmatch(r"[VX]\d+", name) for name in above) and not agree
    is_counted = above == list(map(str, range(size)))
    if has_side and above and not (agree or is_numbered or is_counted):
        raise LitGuardError(
            f"{table.source}: is a matrix whose rows ({side[0]:.40}, ...) and columns ({above[0]:.40}, ...) name "
            "different nodes. Give a row for each edge instead."
        )
    if ids == list(map(str, range(size))) or (is_numbered and not has_side):
        ids = None
    elif ids is not None and len(set(ids) - {""}) < size:
        raise LitGuardError(
            f"{table.source}: is a matrix that does not name each node once. Correct its names."
        )
    return _remark(
        matrix_tables(coo_array(matrix), table.source, table.title, ids), table, "an adjacency matrix"
    )


def _refuse_other_matrix(table: BaseTable) -> None:
    """Refuse a wide table of numbers whose first columns are mostly zeros or fractions, and so are no ids."""
    rows = table.sample[1:]
    if table.width < WIDE or len(rows) < 3 or any(table.find(names) is not None for names in roles.END_NAMES):
        return
    if all(is_number(cell) or not cell for row in rows for cell in row[1:50]) and all(
        2 * sum(not re.fullmatch(r"[2-9]|[1-9]\d+", id_key(row[column])) for row in rows) > len(rows)
        for column in range(1, 4)
    ):
        raise LitGuardError(
            f"{table.source}: is a matrix of {table.width:,} columns that is not square, so it is neither an "
            "adjacency matrix nor a list of edges. Give a row for each edge, or a row and a column for each node."
        )


def _from_rows(table: BaseTable) -> Tables | None:
    """Read the sources in one row and the targets in the next, as PyG holds them; and any weights below."""
    # Lists in JSON have their columns numbered.
    header = None if table.heading(0) == "column 1" and table.heading(1) == "column 2" else table.header
    rows = [*([header] if header else []), *table.sample]
    if table.width < 5 or len(rows) > 4:
        return None
    first, counter = list(map(id_key, rows[0])), list(map(str, range(table.width)))
    has_index = first[1:] == counter[:-1] and not is_number(rows[0][0])
    if len(rows) > 2 and (has_index or first == counter):
        rows = [row[has_index and is_number(row[0]) :] for row in rows[1:]]
    elif header:
        return None
    if len(rows) not in (2, 3) or (len(rows) == 3 and not all(map(is_number, rows[2][1:]))):
        return None
    sources, targets = ({id_key(cell) for cell in row[1:]} for row in rows[:2])
    if sources.isdisjoint(targets) and not (
        table.width >= WIDE and all(map(is_number, sources)) == all(map(is_number, targets))
    ):
        return None
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(zip(*rows, strict=True))
    edges = TextTable(Path(table.source), roles.EDGE_HEADER, text=Text(text.getvalue()))
    edges.unit, edges.title = "column", table.title
    return _remark(Tables(edges), table, "a column for each edge")
