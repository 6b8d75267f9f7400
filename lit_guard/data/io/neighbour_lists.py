"""Edges given as each node's neighbours: on its line, as a list in a cell, or in numbered columns."""

import copy
import re
from collections import Counter
from typing import Any

from lit_guard._utils.console import format_list
from lit_guard.data.io import roles
from lit_guard.data.io.graph_tables import Tables, edge_table
from lit_guard.data.tables import BaseTable, TextTable, id_key
from lit_guard.data.tables.frames import as_text
from lit_guard.data.tables.layout import name_words
from lit_guard.data.tables.libraries import import_for, parsing

ADJACENCY_LISTS = (".adjlist", ".adj")
_NEIGHBOURS = re.compile(r"(neighbou?r|nbr|nn|adj|adjacen\w+|friend|link|connection|successor)s?")


def neighbour_tables(lists: dict[str, list[str]], source: str, title: str) -> Tables:
    pairs = [(node, other) for node, others in lists.items() for other in others]
    edges = edge_table([its[0] for its in pairs], [its[1] for its in pairs], source, title)
    edges.remarks.append(f"{title} read as an adjacency list")
    ids = list(dict.fromkeys([*lists, *(other for _, other in pairs)]))
    return Tables(
        edges, node_ids=sorted(ids, key=int) if all(its.isdecimal() and len(its) < 19 for its in ids) else ids
    )


def _means_neighbours(name: str) -> bool:
    return _NEIGHBOURS.fullmatch("".join(name_words(name)[:1])) is not None


def from_adjacency_list(table: TextTable, is_declared: bool) -> Tables | None:
    """Read lines that each have a node and then its neighbours."""
    rows: list[list[str]] = []
    heads: set[str] = set()
    for line in table.text_lines():
        if not (row := _split_line(line, table.separator)):
            continue
        if row[0] in heads and not is_declared:
            return None
        rows.append(row)
        heads.add(row[0])
    # A title or a header: words above numbers, or a line that speaks of neighbours.
    start = next((n for n, row in enumerate(rows) if all(map(str.isdecimal, row))), 0)
    if start > 3 or not all(name.isdecimal() for row in rows[start:] for name in row):
        named = [any(_means_neighbours(its) and its not in heads for its in row[1:]) for row in rows[:3]]
        start = named.index(True) + 1 if any(named) else 0
    rows = rows[start:]
    if not (is_declared or _are_neighbour_lists(rows, {row[0] for row in rows})):
        return None
    networkx = import_for("networkx", table.path)
    with parsing(table.path, "an adjacency list"):
        graph = networkx.parse_adjlist(map("\t".join, rows), "\0", "\t", networkx.DiGraph)
    tables = neighbour_tables(networkx.to_dict_of_lists(graph), table.source, table.title)
    tables.edges.remarks += [f"{table.title}: title or header skipped"] * bool(start)
    return tables


def _split_line(line: str, separator: str) -> list[str]:
    """Return the ids in a line such as `a b c`, `a: b, c` or `a -> [b, c]`."""
    line = re.sub(r"^([^\s,;]+?)\s*(?::|->)(?:\s+|$)", r"\1\t", line).replace("[", "").replace("]", "")
    # Where something else separates them, ids may have spaces.
    has_spaced_ids = (separator != " " or re.search("[,;]", line)) and not re.search(r"\d \d", line)
    cells = re.split(r"[\t,;|]" if has_spaced_ids else r"[\s,;|]", line)
    return [id_key(name) for cell in cells if (name := cell.strip().strip("\"'"))]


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


def from_neighbour_columns(table: BaseTable) -> Tables | None:
    """Read a node in each row, with its neighbours as a list in one column or in columns of their own."""
    firsts = {row[0] for row in table.sample}
    # The header may stand below a title, or below a row of group names.
    tops = [] if table.header else table.sample[:3]
    is_header = [any(_means_neighbours(its) and its not in firsts for its in row[1:]) for row in tops]
    top = is_header.index(True) if any(is_header) else 0
    names = table.header or (tops[top] if tops else [])
    named = [column for column, name in enumerate(names) if _means_neighbours(name)]
    others = [column for column in range(table.width) if column not in named]
    if not others or not (named or table.width == 2):
        return None
    node = next((column for column in others if named and roles.is_id_name(names[column])), others[0])
    column = named[0] if named else 1
    is_wide = len(named) > 1 and len({tuple(name_words(names[its])[:-1]) for its in named}) == 1
    has_lists = any(re.search(r"[,;| \[]", row[column]) for row in table.sample)
    if not ((is_wide and len(others) == 1) or has_lists):
        return None
    if len({row[node] for row in table.sample}) < len(table.sample):
        return None
    body = copy.copy(table)
    for _ in range(top + 1 if named and table.header is None else 0):
        body.take_header()
    body.read([node, column, *named])
    heads = list(map(id_key, body.cells(node)))
    cells: Any = zip(*map(body.cells, named), strict=True) if is_wide else body.lists(column)
    if cells is None:
        texts = body.cells(column)
        pattern = r"[,;|]" if any(re.search(r"[,;|]", text) for text in texts) else r"\s+"
        cells = [re.split(pattern, text.strip("[]{}() ")) for text in texts]
        # Ids such as "Smith, Ann" are no lists.
        known, items = set(heads), [_item(its) for row in cells for its in row]
        whole = sum(id_key(text) in known for text in texts)
        if sum(its in known for its in items) <= max(0 if named else len(items) / 2, whole):
            return None
    lists: dict[str, list[str]] = {}
    for head, row in zip(heads, cells, strict=True):
        lists.setdefault(head, []).extend(filter(None, map(_item, row or ())))
    tables = neighbour_tables(lists, table.source, table.title)
    if unused := [body.heading(its) for its in others if its != node and named]:
        tables.edges.remarks.append(f"{table.title}: not used: {format_list(unused)}")
    return tables


def _item(value: Any) -> str:
    return id_key(as_text(value).strip(" '\""))
