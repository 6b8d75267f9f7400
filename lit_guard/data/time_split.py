"""Splits nodes by their time, and keeps the later nodes and edges out of the graph that is trained on."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lit_guard._utils.console import format_count
from lit_guard.data.assemble import clean_parts, subgraph
from lit_guard.data.encoding.columns import read_column
from lit_guard.data.graph import Graph
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts, TableUse
from lit_guard.data.read_log import ReadLog
from lit_guard.data.tables.column import Column, Values
from lit_guard.errors import LitGuardError

TIME_SHARES = (0.6, 0.2, 0.2)


@dataclass(frozen=True, eq=False)
class Past:
    """The graph as it was when the test period began.

    Attributes:
        parts: Its edges, with the weights and features that they had then. The nodes are those of the whole graph.
        is_later: The nodes [N] that came afterwards.
    """

    parts: GraphParts
    is_later: np.ndarray

    def among(self, kept: np.ndarray | None) -> "Past":
        """Return the past of the nodes `kept`; with None, of all."""
        return self if kept is None else Past(subgraph(self.parts, kept), self.is_later[kept])

    def restrict(self, graph: Graph, clean: Graph) -> Graph:
        """Return what existed of `graph`, which is `clean` or an attack on it. Forged edges have no time, and stay."""
        keys, early = graph.pair_keys(graph.edge_index), graph.pair_keys(torch.from_numpy(self.parts.edges))
        is_early = torch.isin(keys, early)
        rows = torch.searchsorted(early, keys[is_early])

        def as_it_was(now: Tensor | None, then: np.ndarray | None) -> Tensor | None:
            if now is None and then is None:
                return None
            values = torch.ones(len(keys)) if now is None else now.clone()
            values[is_early] = 1 if then is None else torch.from_numpy(then)[rows]
            return values

        graph = replace(
            graph,
            edge_weight=as_it_was(graph.edge_weight, self.parts.weights),
            edge_attr=as_it_was(graph.edge_attr, self.parts.edge_features),
        )
        graph = graph.with_edges(is_early | ~torch.isin(keys, graph.pair_keys(clean.edge_index)))
        present = torch.ones(graph.num_nodes, dtype=torch.bool)
        present[: clean.num_nodes] = torch.from_numpy(~self.is_later)
        return graph.with_nodes(present)


def split_by_time(parts: GraphParts, options: Options, directed: bool | None) -> Past:
    """Set the split of `parts`, whose edges are still the source's rows, and return the graph before the test."""
    assert parts.origin.time is not None
    name, times = parts.origin.time.name, _read_times(parts.origin.time, parts.num_nodes, options)
    when, is_labelled = times.matrix[:, 0], parts.labels >= 0
    if (undated := np.flatnonzero(is_labelled & np.isnan(when))).size:
        parts.log.warnings.append(
            f"{name!r:.40} is empty for {format_count(len(undated), 'labelled node')}, such as "
            f"{parts.node_id(undated[0])}. They are in no split."
        )
    known = np.sort(when[is_labelled & ~np.isnan(when)])
    starts = (
        _parse_starts(options, times.kind) if options.split_dates else _choose_starts(known, options, name)
    )
    period = np.where(is_labelled & ~np.isnan(when), np.searchsorted(starts, when, "right"), -1)
    split = [np.flatnonzero(period == index) for index in range(3)]
    first, second = (_show(start, times.kind) for start in starts)
    if not all(map(len, split)):
        span = (
            f" They run from {_show(known[0], times.kind)} to {_show(known[-1], times.kind)}."
            if len(known)
            else ""
        )
        raise LitGuardError(
            f"data.split_dates: {first} and {second} leave a period with no labelled node.{span} Choose others."
        )
    is_early = _find_early_edges(parts, options, times.kind, starts[1])
    if parts.splits:
        parts.log.remarks.append("its own split not used")
    parts.splits, is_later = [split], when >= starts[1]
    parts.log.notes.append(
        f"split by {name}: {len(split[0]):,} train, {len(split[1]):,} validate from {first}, {len(split[2]):,} test "
        f"from {second}; {format_count(int((~is_early | is_later[parts.edges].any(0)).sum()), 'later edge')} "
        "kept from training"
    )
    rows = {
        key: its[is_early] for key in ("weights", "edge_features") if (its := getattr(parts, key)) is not None
    }
    earlier = replace(parts, edges=parts.edges[:, is_early], log=ReadLog(), tables=TableUse(), **rows)
    return Past(clean_parts(replace(earlier, features=None), directed), is_later)


def _read_times(column: Column, size: int, options: Options) -> Values:
    values = read_column(column, options)
    if isinstance(values, str) or values.kind not in ("date", "number"):
        values = read_column(column, options, "date")  # it says which cell is no date
    assert isinstance(values, Values)
    if values.matrix.shape[1] != 1 or (column.table is None and len(values.matrix) != size):
        raise LitGuardError(f"{column.name}: does not hold {size:,} times. Give one for each node or edge.")
    return values.of_nodes(column.nodes, size)


def _choose_starts(times: np.ndarray, options: Options, name: str) -> np.ndarray:
    """Return the times at which validation and test begin, nearest the shares. Equal times stay together."""
    distinct, first = np.unique(times, return_index=True)
    if len(distinct) < 3:
        raise LitGuardError(
            f"data.time_column: the labelled nodes have {format_count(len(distinct), 'different time')} in "
            f"{name!r:.40}, but three periods need three. Name another column."
        )
    wanted = np.cumsum(options.shares or TIME_SHARES)[:2] * len(times)
    validation, test = np.abs(first - wanted[:, None]).argmin(1)
    test = max(test, 2)
    return distinct[[np.clip(validation, 1, test - 1), test]]


def _parse_starts(options: Options, kind: str) -> np.ndarray:
    words = [part.strip() for its in options.as_list("split_dates") for part in str(its).split(",")]
    try:
        if kind == "date":
            starts = np.array(words, dtype="datetime64[s]").astype(np.int64) / 86_400
        else:
            starts = np.array(words, dtype=np.float64)
    except ValueError:
        starts = np.empty(0)
    if len(starts) != 2 or not starts[0] < starts[1]:
        example = "2024-01-01,2024-03-01" if kind == "date" else "2018,2019: the column holds numbers"
        raise LitGuardError(
            f"data.split_dates is {','.join(words):.80}, but must be the starts of validation and of test, in that "
            f"order, as in --data.split_dates={example}."
        )
    return starts


def _find_early_edges(parts: GraphParts, options: Options, kind: str, start: float) -> np.ndarray:
    size = parts.edges.shape[1]
    if (column := parts.origin.edge_time) is None:
        parts.log.remarks += ["no --data.edge_time_column, so an edge is as old as its newer end"] * bool(
            size
        )
        return np.ones(size, dtype=bool)
    times = _read_times(column, size, options)
    when = times.matrix[:, 0]
    if (times.kind, kind) == ("number", "date") and (unit := _unix_unit(when)):
        parts.log.remarks.append(f"{column.name} taken as Unix time")
        when = when / (unit * 86_400)
    elif times.kind != kind:
        raise LitGuardError(
            f"data.edge_time_column: {column.name!r:.40} holds {times.kind}s, but the nodes' times are {kind}s. "
            "Write both alike."
        )
    if undated := int(np.isnan(when).sum()):
        parts.log.remarks.append(f"{format_count(undated, 'edge')} with no time taken as later")
    if size and not (when < start).any():
        parts.log.warnings.append(
            f"By {column.name!r:.40}, no edge is older than the test period, so the model trains without edges. "
            "Check that nodes and edges count time alike."
        )
    return when < start


def _unix_unit(times: np.ndarray) -> float | None:
    """Return the ticks to a second by which all the times fall between 1990 and 2100, if there is such a unit."""
    known = times[~np.isnan(times)]
    fits = (unit for unit in (1, 1e3, 1e6, 1e9) if ((known > 6.3e8 * unit) & (known < 4.1e9 * unit)).all())
    return next(fits, None) if known.size else None


def _show(time: float, kind: str) -> str:
    if kind != "date":
        return f"{time:.15g}"
    return str(np.datetime64(round(time * 86_400), "s")).removesuffix("T00:00:00").replace("T", " ")
