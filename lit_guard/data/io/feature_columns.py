"""Chooses the columns that become features, by the user's options."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from lit_guard._utils.console import format_list
from lit_guard.data.io.node_table import NodeTable
from lit_guard.data.options import KIND_OPTIONS, Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.tables import BaseTable
from lit_guard.data.tables.column import Column


def drop_ignored(tables: list[NodeTable], edges: BaseTable, options: Options, parts: GraphParts) -> None:
    """Leave out the columns of nodes that the user named. One of the edges is no weight, which is settled by now."""
    for raw, column in _locate_columns(
        [*(table.raw for table in tables), edges], "ignore_columns", options, parts
    ):
        for table in tables:
            table.unused += [column] * (table.raw is raw)


def set_columns(
    parts: GraphParts, tables: list[NodeTable], edges: BaseTable, of_edges: list[Column], options: Options
) -> None:
    columns = {
        (table.raw, index): Column(table.raw.heading(index), table.raw, index, nodes=table.nodes)
        for table in tables
        for index in sorted(set(range(table.raw.width)) - table.taken)
    }
    raw_tables = [table.raw for table in tables]
    for raw, index in _locate_columns(raw_tables, "time_column", options, parts)[:1]:
        rows = next(table.nodes for table in tables if table.raw is raw)
        parts.origin.time = Column(raw.heading(index), raw, index, nodes=rows)
        columns.pop((raw, index), None)
    if options.feature_columns is not None:
        wanted = _locate_columns(raw_tables, "feature_columns", options, parts)
        if others := [
            columns[key].name for key in sorted(columns.keys() - set(wanted), key=lambda its: its[1])
        ]:
            parts.log.notes.append(f"{format_list(others, 30)}: left out (not among the features named)")
        for raw, index in set(wanted) - columns.keys():
            parts.log.problems.append(
                f"{raw.source}: {raw.name(index)} is a feature by data.feature_columns, but has another role."
            )
        columns = {key: replace(columns[key], wanted=True) for key in wanted if key in columns}
    columns |= {(edges, column.index): column for column in of_edges}
    for option in (*KIND_OPTIONS, "unscaled_columns"):
        for key in _locate_columns([*raw_tables, edges], option, options, parts):
            if key not in columns or (option in KIND_OPTIONS and columns[key].kind):
                cause = "another option gives it a kind" if key in columns else "it is no feature"
                parts.log.problems.append(
                    f"{key[0].source}: data.{option} names {key[0].name(key[1])}, but {cause}."
                )
            elif option in KIND_OPTIONS:
                columns[key] = replace(columns[key], kind=KIND_OPTIONS[option])
            else:
                columns[key] = replace(columns[key], scaled=False)
    parts.origin.columns = _number_repeated_names(
        [column for column in columns.values() if column.table is not edges]
    )
    parts.origin.edge_columns = _number_repeated_names(
        [column for column in columns.values() if column.table is edges]
    )


def _number_repeated_names(columns: list[Column]) -> list[Column]:
    uses: Counter[str] = Counter()
    named = []
    for column in columns:
        uses[column.name] += 1
        count = uses[column.name]
        named.append(column if count == 1 else replace(column, name=f"{column.name} ({count})"))
    return named


def _locate_columns(
    raw_tables: Sequence[BaseTable], option: str, options: Options, parts: GraphParts
) -> list[tuple[BaseTable, int]]:
    """Return the columns that an option lists, each in the first table that has it."""
    found = []
    for name in options.names(option, raw_tables):
        if holder := next((raw for raw in raw_tables if raw.lookup(name) is not None), None):
            found.append((holder, holder.column(name, f"data.{option}")))
        elif raw_tables and not options.predicting:
            with parts.log.collect_problem():
                raw_tables[0].column(name, f"data.{option}")
    return found
