"""Joins further tables about one type's nodes, such as their labels, to that type's own table."""

from collections.abc import Mapping
from typing import Any

from lit_guard._utils.console import format_list
from lit_guard.data.io import roles
from lit_guard.data.io.folder import role_of
from lit_guard.data.io.node_ids import NodeIds
from lit_guard.data.io.typed_layout import (
    find_own_id,
    frame_of_nodes,
    holds_ids,
    part_of,
    singular,
    type_of_column,
)
from lit_guard.data.options import Options
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables import BaseTable, FrameTable
from lit_guard.errors import LitGuardError

_ROLE_WORDS = frozenset({"label", "class", "feature", "feat", "embedding", "attribute", "split", "mask"})


def join_side_tables(
    listed: list[tuple[str, BaseTable]], edges: Mapping[Any, BaseTable], options: Options, log: ReadLog
) -> dict[str, BaseTable]:
    """Return one table for each type.

    A table adds to another type if its name or its column of ids says so, and no table refers to it by its own name.
    """
    tables, names = [*(table for _, table in listed), *edges.values()], {name for name, _ in listed}
    types = {type_of_column(its) for table in tables for its in table.header or () if holds_ids(its)}
    types |= {name for key in edges if isinstance(key, tuple) for name in key[::2]}
    owners = [name if name in types else _find_owner(name, table, names, options) for name, table in listed]
    joined: dict[str, BaseTable] = {}
    # A type's own table comes before those that add to it.
    for owner, (name, table) in sorted(zip(owners, listed, strict=True), key=lambda its: its[0] != its[1][0]):
        if owner in joined:
            table = _without_reasons(table, options, log) if role_of(name) == "labels" else table
            table = _join(joined[owner], table, owner, options, log)
        joined[owner] = table
    return joined


def _find_owner(name: str, table: BaseTable, names: set[str], options: Options) -> str:
    column = find_own_id(table, name, options)
    by_id = "" if column is None else type_of_column(table.heading(column))
    by_name = "_".join(word for word in map(singular, name.split("_")) if word not in _ROLE_WORDS)
    if not (by_id or by_name):
        raise LitGuardError(
            f"{table.header_place}: does not say which type of node it is about. Name its column of ids after "
            "the type, as in user_id."
        )
    return next((its for its in (by_id, by_name) if its in names), name if by_name else by_id)


def _without_reasons(labels: BaseTable, options: Options, log: ReadLog) -> BaseTable:
    """Leave out the other columns of a table of labels, which may well say how they came about."""
    frame, own = frame_of_nodes(labels), find_own_id(labels, "", options)
    named = (
        *options.words("label_column"),
        options.split_column,
        "split",
        "train_mask",
        "val_mask",
        "test_mask",
    )
    kept = [at == own or its in named or roles.is_label_name(its) for at, its in enumerate(frame.columns)]
    if others := [its for its, is_kept in zip(frame.columns, kept, strict=True) if its and not is_kept]:
        log.notes.append(f"{labels.title}: not used: {format_list(others)}")
    return part_of(labels, frame.loc[:, kept])


def _join(main: BaseTable, side: BaseTable, name: str, options: Options, log: ReadLog) -> FrameTable:
    import pandas as pd

    frames = [frame_of_nodes(its) for its in (main, side)]
    main_id, side_id = (find_own_id(its, name, options) or 0 for its in (main, side))
    added = frames[1].iloc[:, [at for at, its in enumerate(frames[1].columns) if its and at != side_id]]
    if both := [its for its in added.columns if its in frames[0].columns]:
        raise LitGuardError(
            f"{side.source}: is about the same {name} nodes as {main.title}, and both have {format_list(both)}. "
            "Rename or remove those columns; or, if its rows are more nodes, put them all in one table."
        )
    NodeIds.of(side, side_id, "error", log)
    ids = NodeIds.of(main, main_id, "drop" if options.unknown_nodes in ("drop", "add") else "error", log)
    (rows,) = ids.look_up(side, [side_id], "row", log)
    log.raise_problems()
    log.notes.append(f"{side.title}: joined to {main.title} by {side.heading(side_id)}")
    added = added[rows >= 0].set_axis(rows[rows >= 0]).reindex(range(len(frames[0])))
    joined = part_of(main, pd.concat([frames[0], added], axis=1))
    joined.source = f"{main.source} with {side.title}"
    return joined
