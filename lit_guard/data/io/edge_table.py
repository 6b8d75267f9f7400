"""A table with a row for each edge: its ends, and perhaps a weight and features."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import numpy as np

from lit_guard._utils.console import format_count, format_list
from lit_guard.data.io import roles
from lit_guard.data.io.end_types import require_one_type
from lit_guard.data.io.headerless import (
    ENOUGH,
    has_no_names,
    marker_columns,
    require_plausible_ends,
    skip_size_row,
    starts_with_names,
)
from lit_guard.data.io.held_out import find_link_columns, read_link_rows
from lit_guard.data.io.node_ids import NodeIds, id_keys
from lit_guard.data.kinds import LINKS
from lit_guard.data.options import Options
from lit_guard.data.parts import EdgeRows, GraphParts
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables import BaseTable, column_key, id_key, is_number
from lit_guard.data.tables.column import Column
from lit_guard.data.tables.dates import looks_like_date
from lit_guard.data.tables.layout import name_words
from lit_guard.data.tables.numbers import not_a_number, read_numbers
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame

ROLES = ("source_column", "target_column", "weight_column")


def end_coverage(table: BaseTable, options: Options) -> Callable[[list[str]], float]:
    """Return a measure of a column of ids: the share of the first edges' ends that it holds."""
    given = [roles.given_column(table, options, role, may_lack=True) for role in ROLES[:2]]
    named = roles.named_ends(table.header or [])
    ends = [[column] if column is not None else side for column, side in zip(given, named, strict=True)]
    columns = {column for side in ends for column in side} if all(ends) else range(min(table.width, 50))
    samples = [[id_key(row[column]) for row in table.sample] for column in columns]
    wanted = {cell for cells in samples for cell in cells}

    def share(ids: list[str]) -> float:
        held = wanted.intersection(id_keys(list(map(str.strip, ids))))
        counts = sorted(sum(cell in held for cell in cells) for cells in samples)
        return sum(counts[-2:]) / max(1, 2 * len(table.sample))

    return share


def id_hint(table: BaseTable, options: Options) -> list[str]:
    """Return the words that the names of both ends have, such as user and id."""
    given = [roles.given_column(table, options, role, may_lack=True) for role in ROLES[:2]]
    # A header of unusual names is only taken for one later.
    names = table.header or table.sample[0]
    sides = zip(given, roles.named_ends(names), strict=True)
    stems = [[roles.end_stem(names[c]) for c in (side if its is None else [its])] for its, side in sides]
    return next((stem for stem in stems[0] if stem in stems[1] and stem not in ([], ["id"])), [])


def read_edges(
    table: BaseTable, nodes: NodeIds, options: Options, parts: GraphParts, has_weights: bool = True
) -> list[Column]:
    """Set the edges and weights of `parts`, and return the columns that are edge features."""
    if table.width < 2:
        raise LitGuardError(
            f"{table.header_place}: has one column, but an edge needs a source and a target. "
            "Separate them by a comma, a semicolon, a tab or spaces."
        )
    ids = nodes.numbers if nodes.title else None
    if table.header is None and starts_with_names(table, ids, options):
        table.take_header()
    if options.predicting and ids and not table.sample:
        return []  # a day with no transfers can still be scored
    ends, weight, features, time, of_links = _columns(table, ids, options, parts)
    others = (column for column in (weight, time, *of_links.values()) if column is not None)
    table.read(columns := [*ends, *features, *others])
    are_named = None not in (options.source_column, options.target_column)
    if table.header is None:
        skip_size_row(table, columns)
    if has_no_names(table) and not are_named:
        require_plausible_ends(table, ends, None if options.weight_column else weight)
    require_one_type(table, ends, nodes, parts.tables.roles.get("id_column", ""), are_named, parts.log)
    if not are_named and table.unit not in ("edge", "entry"):
        parts.tables.guessed_ends = f"{table.name(ends[0])} and {table.name(ends[1])} of {table.title}"
    listed = len(nodes.ids)
    found = nodes.look_up(table, ends, "edge", parts.log)
    kept = found[0] >= 0
    if 2 * kept.sum() < len(kept):
        parts.log.warnings.append(
            f"Only {int(kept.sum()):,} of the {len(kept):,} edges in {table.title} join known nodes. "
            "Check that both tables write the ids alike."
        )
    if options.unknown_nodes == "add" and listed and kept.any() and found[:, kept].min() >= listed:
        parts.log.warnings.append(
            f"No edge in {table.title} touches a node of {nodes.title}. Check that both tables write the ids alike."
        )
    is_words = table.header is None and not nodes.title and not is_number(table.sample[0][ends[0]])
    if is_words and len(kept) >= 2 * ENOUGH and not np.isin(found[:, 0], found[:, 1:]).any():
        parts.log.warnings.append(
            f"The first row of {table.title} is read as an edge, though no other names its nodes. If it is a header, "
            "give its names as --data.source_column and --data.target_column."
        )
    kept = kept & read_link_rows(table, of_links, found, parts) if of_links else kept
    parts.edges = found if kept.all() else found[:, kept]
    if weight is not None and has_weights:
        with parts.log.collect_problem():
            parts.weights = read_weights(table, weight, options, parts.log)[kept]
    names = dict(zip(ends, ("source", "target"), strict=True)) | (
        {} if weight is None else {weight: "weight"}
    )

    def frame() -> "DataFrame":
        rows = table.frame()
        if table.header is None:
            rows.columns = [names.get(column, table.heading(column)) for column in range(table.width)]
        return rows

    parts.tables.edge_rows = EdgeRows(frame, np.where(kept, found, -1) if of_links else found)
    if not features and time is None:
        table.release()
    edges = None if kept.all() else np.where(kept, kept.cumsum() - 1, -1)
    parts.origin.edge_time = None if time is None else Column(table.heading(time), table, time, nodes=edges)
    return [Column(table.heading(index), table, index, nodes=edges, wanted=True) for index in features]


def _columns(
    table: BaseTable, ids: Collection[str] | None, options: Options, parts: GraphParts
) -> tuple[list[int], int | None, list[int], int | None, dict[str, int]]:
    *given, weight = (roles.given_column(table, options, role) for role in ROLES)
    picked = [column for column in (*given, weight) if column is not None]
    if len(set(picked)) < len(picked):
        raise LitGuardError(
            f"{table.source}: the source, the target and the weight must be different columns."
        )
    features = [
        table.column(name, "data.edge_feature_columns")
        for name in options.names("edge_feature_columns", [table])
    ]
    trained = [table.find([step["name"]]) for step in (options.stored or {}).get("edge_columns", ())]
    features = features or [column for column in trained if column is not None]
    named = [name for name in options.names("ignore_columns", [table]) if isinstance(name, str)]
    ignored = [column for name in named if (column := table.lookup(name)) is not None]
    if weight is None and (usual := table.find(roles.WEIGHT_NAMES)) not in (*given, *ignored):
        weight = usual
    markers = marker_columns(table) if table.header is None and given == [None, None] else []
    ends = roles.end_columns(table, given, [weight, *features, *markers], ids)
    free = [
        c
        for c in range(table.width)
        if c not in (*ends, weight, *features, *markers) and (not table.header or table.header[c])
    ]
    time = _time_column(table, [*free, *features], options)
    of_links = find_link_columns(table, set(free) - set(ignored)) if options.read_for == LINKS else {}
    free = [column for column in free if column not in (time, *of_links.values())]
    if has_no_names(table) and weight is None and len(free) == 1 and given[0] is None:
        weight = free.pop()
        table.remarks.append(f"{table.title} has no header, so {table.name(weight)} is the weight")
    # Banks export From Bank, Account, To Bank, Account.
    repeated = Counter(re.sub(r"\.1$", "", table.heading(column)) for column in free)
    twice = [name for name, count in repeated.items() if count == 2 and roles.is_id_name(name)]
    if twice and None in given and ids is None:
        raise LitGuardError(
            f"{table.header_place}: an edge's ends may be {table.heading(ends[0])} and {table.heading(ends[1])}, "
            f"or the two columns {twice[0]}. Give their numbers as --data.source_column and --data.target_column."
        )
    likely = [c for c in free if c not in ignored and _may_be_weight(table, c)]
    if weight is None and likely and options.stored is None:
        name = table.heading(likely[0])
        parts.log.warnings.append(
            f"{name} in {table.title} is not used as the edges' weight. Give --data.weight_column={name} if it is "
            f"one, and otherwise --data.ignore_columns={name}."
        )
    if weight is None and options.trained_name("weight_column"):
        parts.log.warnings.append(
            f"The checkpoint was trained with the weights in {options.trained_name('weight_column')[0]!r:.40}, and "
            f"{table.title} has none. Add that column, or name yours with --data.weight_column."
        )
    used = {role: table.heading(c) for role, c in zip(ROLES, (*ends, weight), strict=True) if c is not None}
    parts.tables.roles |= used if table.header else {}
    used |= {} if time is None else {"time": table.heading(time)}
    used |= {role: table.heading(column) for role, column in of_links.items()}
    note = ", ".join(f"{role.removesuffix('_column')} is {name}" for role, name in used.items())
    unused = f"; not used: {format_list(list(map(table.heading, free)))}" if free else ""
    parts.log.notes.append(f"{table.title}: {note}{unused}")
    kind = table.find(["type"])
    if kind is not None and options.directed is None and any(row[kind] == "Directed" for row in table.sample):
        table.remarks.append("read as undirected (--data.directed=true keeps the direction)")
    return ends, weight, features, time, of_links


def _time_column(table: BaseTable, free: list[int], options: Options) -> int | None:
    """Return the edges' times for a split by time: the column named, or else the only one that holds times."""
    if options.time_column is None or options.edge_time_column is not None:
        return roles.given_column(table, options, "edge_time_column", may_lack=not options.needs_labels)
    dated = [c for c in free if any(looks_like_date(row[c]) for row in table.sample)]
    dated = dated or [c for c in free if not roles.TIME_WORDS.isdisjoint(name_words(table.heading(c))[-1:])]
    if len(dated) > 1 and options.needs_labels:
        raise LitGuardError(
            f"{table.source}: {format_list(list(map(table.heading, dated)))} all hold times. Name the one that "
            "says when an edge came to be, with --data.edge_time_column."
        )
    return next(iter(dated), None)


def _may_be_weight(table: BaseTable, column: int) -> bool:
    name = table.heading(column)
    is_named = "weight" in name_words(name) or column_key(name) in map(column_key, roles.OTHER_WEIGHT_NAMES)
    return is_named and all(is_number(row[column]) or not row[column] for row in table.sample)


def read_weights(table: BaseTable, column: int, options: Options, log: ReadLog) -> np.ndarray:
    numbers = read_numbers(table, column, options.mark, options.gaps, options.trained_mark)
    if numbers.is_text.any():
        raise not_a_number(table, column, numbers.is_text, "Replace it with a number.")
    if (negative := numbers.values < 0).any():
        raise table.row_error(
            int(negative.argmax()),
            f"the weight is negative, and signed edges are not supported. Delete such rows, or leave "
            f"{table.name(column)} out with --data.ignore_columns to make every row an edge.",
        )
    if (gaps := np.isnan(numbers.values)).any():
        log.remarks.append(f"{format_count(int(gaps.sum()), 'missing weight')} taken as 1")
    return np.where(gaps, 1, numbers.values).astype(np.float32)
