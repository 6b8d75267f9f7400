"""Finds the columns that hold the ids, the labels and an edge's ends: by name, checked against their values."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard.data.io.label_lists import find_separator
from lit_guard.data.options import Options
from lit_guard.data.tables import BaseTable, column_key, id_key
from lit_guard.data.tables.layout import name_words
from lit_guard.errors import LitGuardError

ID_NAMES = (":ID", "id", "node_id", "node", "name")
LABEL_NAMES = ("label", "labels", "class")
#: Less sure: where a table has several of these, the user is asked.
_FLAGS = "fraud fraudster fraudulent illicit spam bot anomaly churn churned malicious fake sar laundering"
OTHER_LABEL_NAMES = (
    *("category", "y", "target", "outcome", "ground_truth", "class_label", "class_name", "node_label"),
    *(f"{prefix}{word}" for word in _FLAGS.split() for prefix in ("is_", "")),
    *("ml_target", "fraud_flag", "fraud_label"),
)
END_NAMES = (
    (":START_ID", "source", "src", "from", "source_id", "from_node_id"),
    (":END_ID", "target", "dst", "to", "target_id", "to_node_id", "destination"),
)
WEIGHT_NAMES = ("weight", "edge_weight", "weights", "edge_weights")
#: Names that may or may not mean a weight.
OTHER_WEIGHT_NAMES = (
    "w",
    "wt",
    "wgt",
    "value",
    "strength",
    "edge_attr",
    "edge_value",
    "gewicht",
    "poids",
    "peso",
)
NODE_HEADER = (*ID_NAMES, *LABEL_NAMES, "category", "y", "split", ":LABEL")
_OTHER_END_NAMES = ("sender", "receiver", "node1", "node2", "id1", "id2")
EDGE_HEADER = (*END_NAMES[0], *END_NAMES[1], *_OTHER_END_NAMES, *WEIGHT_NAMES)

_LISTS_TRIED = 10_000
_ID_WORDS = frozenset(
    {"id", "key", "uuid", "guid", "account", "user", "username", "vertex", "address", "number", "no"}
)
_END_WORDS = tuple(
    frozenset(words.split())
    for words in (
        "source src from start sender payer orig origin originator head citing follower caller buyer parent debtor "
        "left first",
        "target dst dest destination to end receiver recipient payee beneficiary bene tail cited followee followed "
        "callee seller child creditor right second",
    )
)
TIME_WORDS = frozenset(
    {"time", "timestamp", "ts", "date", "datetime", "at", "year", "month", "day", "hour", "step"}
)
_NO_END_WORDS = TIME_WORDS | {
    *(
        "amount",
        "weight",
        "strength",
        "value",
        "rating",
        "score",
        "count",
        "price",
        "quantity",
        "type",
        "label",
    ),
    *("txn", "tx", "transaction", "edge", "index", "row", "seq", "currency", "status", "sign", "distance"),
}


def header_names(options: Options, usual: Sequence[str], *keys: str) -> list[str]:
    """Return the names by which to know a header: the usual ones, and those that the options `keys` give."""
    given = [name for key in keys for name in (*options.as_list(key), *options.trained_name(key))]
    return [*usual, *(name for name in given if isinstance(name, str))]


def given_column(table: BaseTable, options: Options, option: str, may_lack: bool = False) -> int | None:
    """Return the column that the user named, or else the one that had this role in training."""
    if (wanted := getattr(options, option)) is None:
        return table.find(options.trained_name(option))
    if option == "label_column":
        wanted, *more = options.names(option, [table]) or [""]
        if more:
            return None
    # The option may come from the checkpoint, and the new graph be of another kind.
    if may_lack or (options.predicting and options.trained_name(option) == [wanted]):
        return table.lookup(wanted)
    return table.column(wanted, f"data.{option}")


def is_id_name(name: str) -> bool:
    words = name_words(name)
    return column_key(name) in map(column_key, ID_NAMES) or bool(words and words[-1] in _ID_WORDS)


def is_label_name(name: str) -> bool:
    return column_key(name) in map(column_key, (*LABEL_NAMES, *OTHER_LABEL_NAMES))


def id_column(
    table: BaseTable,
    taken: Collection[int | None],
    known: Callable[[list[str]], float],
    hint: Sequence[str] = (),
) -> int | None:
    """Return the column of ids: the first of those that the rest of the graph refers to most.

    `known` gives the share of the references that a column's cells answer. `hint` are the words by which the
    edges name their ends: from_user_id means the column user_id, even beside one called id.
    """
    header = table.header or []
    for words in (hint, [*hint, "id"]) if hint else ():
        named = [c for c, name in enumerate(header) if name_words(name) == list(words) and c not in taken]
        if named and _all_differ(table, named[0]) and known(table.cells(named[0])) >= 0.5:
            return named[0]
    usual = [found for name in ID_NAMES if (found := table.find([name])) is not None and found not in taken]
    free = [column for column in range(min(table.width, 50)) if column not in (*taken, *usual)]
    likely = [c for c in free if is_id_name(header[c])][:6] + [c for c in free if not header[c]][:1]
    # A small number in any column may happen to be an id, so the others count only if nothing else fits.
    for columns in (usual + likely, [column for column in free if column not in likely][:6]):
        columns = [c for c in columns if c in usual or c in likely[:1] or _all_differ(table, c)]
        if columns == usual and len(usual) == 1 and table.width <= 2:
            return usual[0]
        shares = [known(table.cells(column)) for column in columns]
        if max(shares, default=0) >= 0.5 and (columns[0] in usual + likely or not usual or max(shares) == 1):
            return columns[int(np.argmax(shares))]
    return next(iter(usual + likely), None)


def _all_differ(table: BaseTable, column: int) -> bool:
    return len({row[column] for row in table.sample}) == len(table.sample)


def label_column(table: BaseTable, taken: Collection[int | None], options: Options) -> int | None:
    """Return a column with a usual name whose values can be classes: Gephi's `Label` is a caption, and cannot."""

    def find_named(names: Sequence[str]) -> list[int]:
        found = dict.fromkeys(table.find([name]) for name in names)
        return [column for column in found if column is not None and column not in taken]

    if options.unencoded:
        return next(iter(find_named((*LABEL_NAMES, "category", "y"))), None)
    sizes = {column: _classes_in(table, column) for column in find_named((*LABEL_NAMES, *OTHER_LABEL_NAMES))}
    sure, others = (
        [column for column in find_named(its) if sizes[column]] for its in (LABEL_NAMES, OTHER_LABEL_NAMES)
    )
    # Graph databases call a node's type its label.
    types = [column for column in sure if _holds_node_types(table, column) or sizes[column] == 1]
    sure = [column for column in sure if column not in types or not others]
    # An empty column of labels is that of a graph to classify, unless another has the labels.
    empty = [column for column in find_named(LABEL_NAMES) if sizes[column] == 0]
    if len(sure + others) > 1 and sure and table.heading(sure[0]).lower() == "label":
        is_gephi = {"Id", "Label", "timeset"} <= set(table.header or ())
        if is_gephi or (sizes[sure[0]] or 0) > max(8, len(table.lines) / 5):
            sure.pop(0)
    if sure:
        return sure[0]
    if len(others) > 1 and not options.predicting:
        names = [table.heading(column) for column in others]
        raise LitGuardError(
            f"{table.header_place}: {' or '.join(names)} may be the label. Choose with --data.label_column=NAME."
        )
    kinds = [column for column in find_named([":LABEL"]) if (_classes_in(table, column) or 0) > 1]
    return next(iter(others + kinds + empty), None)


def _holds_node_types(table: BaseTable, column: int) -> bool:
    """Return whether a column has Neo4j's `:Account` or `["Account"]`, or is Neptune's `~label`."""
    cells = {row[column] for row in table.sample} - {""}
    is_listed = table.heading(column) == "labels" and all(re.fullmatch(r"\[.*\]", cell) for cell in cells)
    return (
        is_listed
        or table.heading(column) == "~label"
        or all(re.fullmatch(r"(:\w+)+", cell) for cell in cells)
    )


def _classes_in(table: BaseTable, column: int) -> int | None:
    """Return the number of different labels in a column; None if they are too many to be classes."""
    codes, texts = table.distinct(column)
    counts = np.bincount(codes, minlength=len(texts))[[bool(text.strip()) for text in texts]]
    too_many = len(counts) == counts.sum() > 2 or len(counts) > max(8, 0.8 * counts.sum())
    return None if too_many and not find_separator(texts[:_LISTS_TRIED]) else len(counts)


def no_label_error(table: BaseTable, taken: Collection[int | None]) -> LitGuardError:
    free = [column for column in range(min(table.width, 200)) if column not in taken]
    sizes = {column: len({row[column] for row in table.sample} - {""}) for column in free}
    few = sorted(
        (c for c in free if 2 <= sizes[c] <= max(2, min(20, len(table.sample) / 3))), key=sizes.__getitem__
    )
    caption = table.find(LABEL_NAMES)
    cause = f"no column is named label among {format_list(table.header or [], 12)}"
    if caption is not None and caption not in taken:
        cause = f"{table.name(caption)} differs in nearly every row, so it holds captions and no classes"
    hint = f" These have few values: {format_list(list(map(table.heading, few)))}." if few else ""
    return LitGuardError(f"{table.header_place}: {cause}. Name yours with --data.label_column=NAME.{hint}")


def named_ends(names: Sequence[str]) -> list[list[int]]:
    """Return the columns whose names suggest a source, and those that suggest a target."""
    words = [{*name_words(name), *(name[:1].lower() if name[1:2] == "." else ())} for name in names]
    every = set().union(*words)
    # These mean something only as a pair.
    pair = next((its for its in ("01", "12", "ab", "uv") if every.issuperset(its)), ("", ""))
    signs = [known | {sign} for known, sign in zip(_END_WORDS, pair, strict=True)]
    sides: list[list[int]] = [[], []]
    for side, other in ((0, 1), (1, 0)):
        usual = set(map(column_key, END_NAMES[side]))
        for column, its in enumerate(words):
            if column_key(names[column]) in usual or (
                its & signs[side] and not its & (signs[other] | TIME_WORDS)
            ):
                sides[side].append(column)
    return sides


def end_stem(name: str) -> list[str]:
    """Return the words of an end's name that do not say which end it is: user and id for from_user_id."""
    words = name_words(name)
    return [
        its
        for its in words
        if len(its) > 1 and not its.isdecimal() and not any(its in side for side in _END_WORDS)
    ]


def _same_ends_twice(table: BaseTable, sides: list[list[int]]) -> list[int] | None:
    """Return the first pair of columns, if the others name the same nodes in another way."""
    if len(sides[0]) != len(sides[1]) or len(sides[0]) < 2:
        return None
    pairs = list(zip(*sides, strict=True))
    if any(end_stem(table.heading(source)) != end_stem(table.heading(target)) for source, target in pairs):
        return None
    nodes = {tuple(row[column] for column in side) for row in table.sample for side in sides}
    return (
        list(pairs[0]) if all(len(set(names)) == len(nodes) for names in zip(*nodes, strict=True)) else None
    )


def end_columns(
    table: BaseTable, given: list[int | None], taken: Collection[int | None], ids: Collection[str] | None
) -> list[int]:
    """Return the source and target columns. `given` are the user's choices; `ids` those of any node table."""
    has_index = table.header is not None and not table.header[0] and table.width > 2
    free = [column for column in range(has_index, table.width) if column not in (*taken, *given)]
    if len(free) < given.count(None):
        raise LitGuardError(f"{table.source}: has no columns for the source and the target. Add them.")

    def fits(column: int) -> bool:
        cells = [row[column] for row in table.sample]
        return ids is None or 2 * sum(id_key(cell) in ids for cell in cells) >= len(cells)

    header = table.header or []
    usual = [[column for column in [table.find(names)] if column in free] for names in END_NAMES]
    named = [[column for column in side if column in free] for side in named_ends(header)]
    possible = [c for c in free if header and _may_be_end(header[c])] or free[: given.count(None)] * (
        not header
    )
    ends = list(given)
    # From the surest evidence to the weakest. A side is settled by the first that leaves it one column.
    for test in (fits, lambda _: True):
        for sides in (usual, named):
            for side, columns in enumerate(sides):
                found = [c for c in columns if c is not None and c not in ends and test(c)]
                ends[side] = found[0] if ends[side] is None and len(found) == 1 else ends[side]
        rest = [column for column in possible if column not in ends and test(column)]
        rest = rest if len(rest) == ends.count(None) else [c for c in free if c not in ends]
        if len(rest) == ends.count(None):
            return [rest.pop(0) if column is None else column for column in ends]
        if None not in ends:
            return [column for column in ends if column is not None]
        if ids is not None and sum(map(fits, possible)) > 2:
            break
    if ends == [None, None] and (
        pair := _same_ends_twice(table, [list(filter(fits, side)) for side in named])
    ):
        return pair
    wanted = [
        f"--data.{its}_column=NAME" for side, its in enumerate(("source", "target")) if ends[side] is None
    ]
    raise LitGuardError(
        f"{table.header_place}: cannot tell which of {format_list([table.heading(c) for c in free], 12)} are an edge's "
        f"ends. Give {' and '.join(wanted)}."
    )


def _may_be_end(name: str) -> bool:
    return column_key(name) not in ("id", ":id", ":type") and _NO_END_WORDS.isdisjoint(name_words(name))
