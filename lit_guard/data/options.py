"""What the user can say about their graph."""

import codecs
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from lit_guard.data.kinds import LABELS
from lit_guard.data.tables import BaseTable, column_key
from lit_guard.data.tables.numbers import GAPS
from lit_guard.errors import LitGuardError, nearest, require_range

Name = int | str
Names = list[int | str] | int | str | None

KIND_OPTIONS = {"category_columns": "category", "number_columns": "number", "date_columns": "date"}
#: The options that need a table of nodes, a table of edges, columns of either, and a text file.
FOR_NODES = frozenset(
    {
        "id_column",
        "label_column",
        "label_separator",
        "split_column",
        "ignore_columns",
        "feature_columns",
        "time_column",
    }
)
FOR_EDGES = frozenset(
    {
        "source_column",
        "target_column",
        "weight_column",
        "edge_feature_columns",
        "unknown_nodes",
        "edge_time_column",
    }
)
FOR_COLUMNS = frozenset({*KIND_OPTIONS, "unscaled_columns", "no_value", "day_first", "decimal"})
FOR_TEXT = frozenset({"encoding", "decimal"})
_EXCLUSIVE_SPLITS = {
    "split_shares": {"split", "split_column", "split_index", "split_dates"},
    "time_column": {"split", "split_column", "split_index"},
}
_CHOICES = {"decimal": ("point", "comma"), "unknown_nodes": ("error", "drop", "add")}


@dataclass(frozen=True)
class Options:
    """See `GraphFiles`. The last four are not the user's.

    Attributes:
        stored: The encoding of the checkpoint that the graph is read for.
        unencoded: Read it for a checkpoint that has no encoding: numbers as they are, and no file unasked.
        read_for: The kind of task that the model is for, unless that is node classification or left to the graph.
    """

    split: str | Path | None = None
    directed: bool | None = None
    largest_component: bool = False
    id_column: Name | None = None
    label_column: Names = None
    label_separator: str | None = None
    split_column: Name | None = None
    source_column: Name | None = None
    target_column: Name | None = None
    weight_column: Name | None = None
    edge_feature_columns: Names = None
    ignore_columns: Names = None
    no_label: Names = None
    encoding: str | None = None
    decimal: str | None = None
    unknown_nodes: str | None = None
    feature_columns: Names = None
    category_columns: Names = None
    number_columns: Names = None
    date_columns: Names = None
    unscaled_columns: Names = None
    scale: bool | None = None
    no_value: Names = None
    day_first: bool | None = None
    split_shares: Sequence[float] | str | None = None
    split_index: int | None = None
    time_column: Name | None = None
    edge_time_column: Name | None = None
    split_dates: Sequence[Any] | str | None = None
    types: bool | None = None
    node_type_column: Name | None = None
    edge_type_column: Name | None = None
    target_type: str | None = None
    graph_column: Name | None = None
    folds: int | None = None
    needs_labels: bool = True
    stored: dict[str, Any] | None = field(default=None, repr=False)
    unencoded: bool = False
    read_for: str | None = None

    def __post_init__(self) -> None:
        try:
            codecs.getincrementaldecoder(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise LitGuardError(
                f"data.encoding: {self.encoding} is unknown. Name one such as cp1252."
            ) from None
        if self.folds is not None:
            require_range("data.folds", self.folds, 3, 1000)
            if self.split_shares is not None:
                raise LitGuardError("data.folds and data.split_shares each choose the split. Give only one.")
        for option, choices in _CHOICES.items():
            if (value := getattr(self, option)) not in (None, *choices):
                raise LitGuardError(f"data.{option} is {value!r}, but must be {' or '.join(choices)}.")
        if self.label_separator == "":
            raise LitGuardError("data.label_separator is empty. Give a character such as |, or none.")
        _ = self.shares  # refuse bad ones before any file is read
        given = {name for name, value in vars(self).items() if value is not None}
        for name in sorted(given & {"edge_time_column", "split_dates"}) if "time_column" not in given else ():
            raise LitGuardError(
                f"data.{name} is for a split by time. Name the nodes' times too, with --data.time_column."
            )
        for one, others in _EXCLUSIVE_SPLITS.items():
            if one in given and (both := sorted(given & others)):
                raise LitGuardError(f"data.{one} and data.{both[0]} each choose the split. Give only one.")

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        known = [its.name for its in fields(cls)]
        for name in given.keys() - known:
            raise LitGuardError(f"data.{name}: there is no such option. {nearest(name, known)}")
        return cls(**given)

    @property
    def predicting(self) -> bool:
        """Whether the graph is read for a checkpoint, whose options may name what it rightly lacks."""
        return not self.needs_labels and (self.unencoded or self.stored is not None)

    @property
    def wants_label_sets(self) -> bool:
        """Whether the model gives a node several labels, so that the source need not show that by itself."""
        return self.read_for == LABELS

    @property
    def mark(self) -> str | None:
        return {None: None, "point": ".", "comma": ","}[self.decimal]

    @property
    def _trained_steps(self) -> list[dict[str, Any]]:
        return [step for key in ("columns", "edge_columns") for step in (self.stored or {}).get(key, ())]

    @property
    def trained_mark(self) -> str | None:
        """The decimal mark of the file that the checkpoint was trained on, if it had one."""
        return next((step["decimal"] for step in self._trained_steps if "decimal" in step), None)

    def trained_step(self, name: str) -> dict[str, Any] | None:
        """Return how the checkpoint encodes a column, if it has one of this name."""
        return next(
            (step for step in self._trained_steps if column_key(step["name"]) == column_key(name)), None
        )

    @property
    def gaps(self) -> frozenset[str]:
        stored = (self.stored or {}).get("no_value", ())
        return GAPS | {word.strip().lower() for word in (*self.words("no_value"), *stored)}

    @property
    def shares(self) -> tuple[float, ...] | None:
        """The shares of training, validation and test, with a sum of 1."""
        if (given := self.split_shares) is None:
            return None
        try:
            shares = list(
                map(float, re.split(r"[,/: ]+", given.strip()) if isinstance(given, str) else given)
            )
        except (TypeError, ValueError):
            shares = []
        total = sum(shares)
        if (
            len(shares) != 3
            or min(shares) <= 0
            or not any(math.isclose(total, its, rel_tol=0.011) for its in (1, 100))
        ):
            raise LitGuardError(
                f"data.split_shares is {given}, but must be three positive shares that add up to 1 or 100, "
                "for training, validation and test, as in --data.split_shares=60,20,20."
            )
        return tuple(share / total for share in shares)

    def as_list(self, option: str) -> list[Name]:
        given = getattr(self, option)
        return [given] if isinstance(given, int | str) else [] if given is None else list(given)

    def words(self, option: str) -> tuple[str, ...]:
        """Return an option's values as text. One with commas also stands for its parts."""
        given = list(map(str, self.as_list(option)))
        return tuple(dict.fromkeys([*given, *(part.strip() for its in given for part in its.split(","))]))

    def names(self, option: str, tables: Sequence[BaseTable]) -> list[Name]:
        """Return the columns that an option lists. `a,b` is two, unless a column is called so."""
        names: list[Name] = []
        for name in self.as_list(option):
            if isinstance(name, int) or "," not in name or any(name in (its.header or ()) for its in tables):
                names.append(name)
            else:
                parts = filter(None, map(str.strip, name.split(",")))
                names += [int(part) if re.fullmatch(r"-?\d{1,9}", part) else part for part in parts]
        return names

    def trained_name(self, option: str) -> list[str]:
        """Return the name that the column of an option such as `id_column` had in training, if it is known."""
        name = (self.stored or {}).get("roles", {}).get(option)
        return [] if name is None else [name]

    def unused(self, taken: Collection[str]) -> list[str]:
        """Return the options given that are not among those that the source takes."""
        wanted = (FOR_NODES | FOR_EDGES | FOR_COLUMNS | FOR_TEXT) - set(taken)
        return [] if self.predicting else sorted(name for name in wanted if self.as_list(name))
