"""Tables that hold a graph's edges and are no edge list: a matrix, two rows, or each node's neighbours."""

import copy
import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from lit_guard.data.io import roles
from lit_guard.data.io.graph_tables import Tables, edge_table, matrix_tables, networkx_tables
from lit_guard.data.options import Options
from lit_guard.data.tables import BaseTable, TextTable, id_key, is_number
from lit_guard.data.tables.frames import as_text
from lit_guard.data.tables.layout import name_words
from lit_guard.data.tables.libraries import import_for, parsing
from lit_guard.data.tables.numbers import read_numbers
from lit_guard.data.tables.text import Text
from lit_guard.errors import LitGuardError

ADJACENCY_LISTS = (".adjlist", ".adj")
#: From this width, a square table of numbers is no edge list by chance.
WIDE = 10
_NEIGHBOURS = re.compile(r"(neighbou?r|nbr|nn|adj|adjacen\w+|friend|link|connection|successor)s?")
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
    if isinstance(table, TextTable) and (table.header is None or is_adjacency_list):
        found = _from_networkx_text(table) or _from_adjacency_list(table, is_adjacency_list)
    found = found or _from_matrix(table, options) or _from_rows(table) or _from_neighbour_columns(table)
    if found is None:
        _refuse_other_matrix(table)
    return found or Tables(table)


def _remark(tables: Tables, table: BaseTable, layout: str) -> Tables:
    tables.edges.remarks.append(f"{table.title} read as {layout}")
    return tables


def neighbour_tables(lists: dict[str, list[str]], source: str, title: str) -> Tables:
    pairs = [(node, other) for node, others in lists.items() for other in others]
    edges = edge_table([its[0] for its in pairs], [its[1] for its in pairs], source, title)
    edges.remarks.append(f"{title} read as an adjacency list")
    ids = list(dict.fromkeys([*lists, *(other for _, other in pairs)]))
    return Tables(
        edges, node_ids=sorted(ids, key=int) if all(its.isdecimal() and len(its) < 19 for its in ids) else ids
    )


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


def _from_adjacency_list(table: TextTable, is_declared: bool) -> Tables | None:
    """Read lines that each have a node and then its neighbours."""
    rows: list[list[str]] = []
    heads: set[str] = set()
    separator = None
    for line in table.text_lines():
        line = re.sub(r"^([^\s,;]+?)\s*(?::|->)(?:\s+|$)", r"\1\t", line).replace("[", "").replace("]", "")
        separator = separator or next((its for its in ",;" if its in line), None)
        cells = re.split(
            f"[\t{separator}]"
            if separator
            else r"\t"
            if table.separator == "\t" and not re.search(r"\d \d", line)
            else r"\s+",
            line,
        )
        if not (row := [id_key(name) for cell in cells if (name := cell.strip().strip("\"'"))]):
            continue
        if row[0] in heads and not is_declared:
            return None
        if rows or not any(_NEIGHBOURS.fullmatch(word) for name in row[1:] for word in name_words(name)[:1]):
            rows.append(row)
            heads.add(row[0])
    if not (is_declared or _are_neighbour_lists(rows, heads)):
        return None
    networkx = import_for("networkx", table.path)
    with parsing(table.path, "an adjacency list"):
        graph = networkx.parse_adjlist(map("\t".join, rows), "\0", "\t", networkx.DiGraph)
    return neighbour_tables(networkx.to_dict_of_lists(graph), table.source, table.title)


def _are_neighbour_lists(rows: list[list[str]], heads: set[str]) -> bool:
    """Return whether rows with different first cells cannot well be edges with weights or other values."""
    widths = Counter(map(len, rows))
    if max(widths, default=0) < 3 or any(len(set(row[1:])) < len(row) - 1 for row in rows):
        return False
    pairs = {(row[0], other) for row in rows for other in row[1:]}
    listed = sum(other in heads for _, other in pairs) / len(pairs)
    if len(widths) > 2 and max(widths.values()) < 0.8 * len(rows):
        return listed >= 0.5
    if listed < 1 or any(node == other for node, other in pairs):
        return False
    return len(widths) > 2 or min(widths) > 3 or all((other, node) in pairs for node, other in pairs)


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
    rows = [*([table.header] if table.header else []), *table.sample]
    if table.width < 5 or len(rows) > 4:
        return None
    has_index = rows[0][1:] == list(map(str, range(table.width - 1))) and not is_number(rows[0][0])
    if len(rows) > 2 and (has_index or rows[0] == list(map(str, range(table.width)))):
        rows = [row[has_index and is_number(row[0]) :] for row in rows[1:]]
    elif table.header:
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


def _from_neighbour_columns(table: BaseTable) -> Tables | None:
    """Read a node in each row, with its neighbours as a list in one column or in columns of their own."""
    if table.width < 2 or len({row[0] for row in table.sample}) < len(table.sample):
        return None
    names = table.header or (table.sample[0] if table.sample else [""] * table.width)
    named = [c for c in range(1, table.width) if _NEIGHBOURS.fullmatch("".join(name_words(names[c])[:1]))]
    is_wide = len(named) == table.width - 1 > 1
    has_lists = table.width == 2 and any(re.search(r"[,;| \[]", row[1]) for row in table.sample)
    if not (is_wide or has_lists):
        return None
    body = copy.copy(table)
    if named and table.header is None:
        body.take_header()
    body.read(range(body.width))
    heads = list(map(id_key, body.cells(0)))
    cells: Any = zip(*map(body.cells, named), strict=True) if is_wide else body.lists(1)
    if cells is None:
        texts = body.cells(1)
        pattern = r"[,;|]" if any(re.search(r"[,;|]", text) for text in texts) else r"\s+"
        cells = [re.split(pattern, text.strip("[]{}() ")) for text in texts]
        # Ids such as "Smith, Ann" are no lists.
        known, items = set(heads), [id_key(its.strip(" '\"")) for row in cells for its in row if its.strip()]
        if sum(its in known for its in items) <= max(
            len(items) / 2 * (not named), sum(id_key(its) in known for its in texts)
        ):
            return None
    lists: dict[str, list[str]] = {}
    for head, row in zip(heads, cells, strict=True):
        lists.setdefault(head, []).extend(
            filter(None, (id_key(as_text(its).strip(" '\"")) for its in row or ()))
        )
    return neighbour_tables(lists, table.source, table.title)
