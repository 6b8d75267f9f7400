"""A graph as a reader found it, before it is cleaned and split."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lit_guard.data.read_log import ReadLog
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame

    from lit_guard.data.tables.column import Column


@dataclass(frozen=True)
class EdgeRows:
    """The user's table of edges, read again when it is asked for, and each row's nodes [2, rows] or -1."""

    frame: "Callable[[], DataFrame]"
    ends: np.ndarray


@dataclass
class FeatureOrigin:
    """Where the features come from.

    Attributes:
        columns: The columns that become the features, if there is no matrix. `edge_columns` likewise.
        time: The column with the nodes' times, for a split by time. `edge_time` likewise.
        encoded: Whether the matrix is a model's input already, and not raw values.
        is_ours: Whether lit-guard wrote it, so that no encoding is to be applied again.
        derived: Whether the source says that it was derived from the edges.
    """

    columns: "list[Column]" = field(default_factory=list)
    edge_columns: "list[Column]" = field(default_factory=list)
    time: "Column | None" = None
    edge_time: "Column | None" = None
    encoded: bool = False
    is_ours: bool = False
    derived: bool = False


@dataclass
class TableUse:
    """How the source's tables were read.

    Attributes:
        roles: The names of the columns that were taken as the id, the label and so on, by option.
        options: The options for tables that the source has a use for.
        has_node_rows: Whether the nodes are a table's rows, whose ids may be numbers in another order.
        guessed_ends: Which table and columns gave the edges, unless the user or the format named them.
    """

    roles: dict[str, str] = field(default_factory=dict)
    options: set[str] = field(default_factory=set)
    has_node_rows: bool = False
    guessed_ends: str | None = None
    edge_rows: EdgeRows | None = None


class LabelSets(NamedTuple):
    """The labels' `names`, and a `matrix` [N, C]: 1 where a node has one, 0 where not, and -1 where that is unknown."""

    matrix: np.ndarray
    names: tuple[str, ...]


@dataclass(frozen=True)
class Structure:
    """What makes the parts more than a plain graph.

    Attributes:
        name: What they are, for messages.
        finish: Makes the subclass of `Graph` from the plain one.
        encoding: How the features were made, if that is done already.
    """

    name: str
    finish: Callable[[Any], Any]
    encoding: dict[str, Any] | None = None


@dataclass
class GraphParts:
    """The arrays that a reader found.

    Attributes:
        source: The file or object, for messages.
        edges: Sources and targets, [2, E], in any order, perhaps with repeats and self-loops.
        labels: Indices into `class_names`, [N]; -1 for no label.
        directed: Whether the edges have a direction, if the source says.
        splits: The source's splits, each the nodes for training, validation and test. The first is used.
        targets: The nodes that an attack aimed at, if a split file names them.
        held_out: Pairs for link prediction, [4, P]: their two nodes, their label, and 1 for a test pair.
        label_sets: Where a node has several labels, those. `labels` then only serve to draw an even split.
    """

    source: str
    edges: np.ndarray
    labels: np.ndarray
    class_names: tuple[str, ...]
    features: np.ndarray | None = None
    weights: np.ndarray | None = None
    edge_features: np.ndarray | None = None
    node_ids: tuple[str, ...] | None = None
    directed: bool | None = None
    splits: list[list[np.ndarray]] = field(default_factory=list)
    targets: np.ndarray | None = None
    held_out: np.ndarray | None = None
    label_sets: LabelSets | None = None
    log: ReadLog = field(default_factory=ReadLog)
    origin: FeatureOrigin = field(default_factory=FeatureOrigin)
    tables: TableUse = field(default_factory=TableUse)
    structure: Structure | None = None

    def __post_init__(self) -> None:
        self.set_labels(self.labels, self.class_names)

    def set_labels(self, labels: np.ndarray, names: tuple[str, ...]) -> None:
        """Take class indices [N], or a matrix [N, C] of several labels a node."""
        if labels.ndim == 2:
            self.label_sets, has = LabelSets(labels, names), labels == 1
            # A split is drawn within each node's rarest label, so that every label comes to train.
            order = has.sum(0).argsort(kind="stable")
            rarest = order[has[:, order].argmax(1)] if names else -1
            labels = np.where(has.any(1), rarest, np.where((labels == 0).any(1), len(names), -1))
            names = (*(f"label {name}" for name in names), "no label")
        self.labels, self.class_names = labels, names

    @property
    def num_nodes(self) -> int:
        return len(self.labels)

    def node_id(self, node: int) -> str:
        return str(node) if self.node_ids is None else self.node_ids[node]

    def set_node_ids(self, ids: Iterable[object]) -> None:
        self.node_ids = tuple(map(str, ids))
        if not len(set(self.node_ids)) == len(self.node_ids) == self.num_nodes:
            raise LitGuardError(
                f"{self.source}: node_ids does not name each node once. Give one id for each."
            )

    def set_classes(self, indices: np.ndarray, names: Iterable[object]) -> None:
        """Take labels that are indices into `names` already."""
        self.class_names = tuple(map(str, names))
        if self.label_sets is not None:
            if len(set(self.class_names)) != len(self.label_sets.names):
                raise LitGuardError(
                    f"{self.source}: class_names does not name each label once. Give one a column."
                )
            self.set_labels(self.label_sets.matrix, self.class_names)
            return
        if indices.ndim == 2 and indices.shape[1] == len(self.class_names) > 1:  # one-hot rows
            indices = np.where(indices.any(1), indices.argmax(1), -1)
        indices = np.where(indices == -100, -1, indices)
        if indices.size != self.num_nodes or not np.isin(indices, range(-1, len(self.class_names))).all():
            raise LitGuardError(
                f"{self.source}: its labels are not indices into class_names. Give a name for each class."
            )
        self.labels = indices.reshape(-1).astype(np.int64)

    def drop_classes(self, names: Collection[str]) -> None:
        """Leave the nodes of these classes without a label."""
        if self.label_sets is not None and (dropped := np.isin(self.label_sets.names, list(names))).any():
            matrix, kept_names = (
                self.label_sets.matrix,
                tuple(its for its in self.label_sets.names if its not in names),
            )
            unknown = (matrix[:, dropped] == 1).any(1, keepdims=True)
            self.set_labels(np.where(unknown, -1, matrix[:, ~dropped]).astype(np.int8), kept_names)
            return
        kept = np.array([name not in names for name in self.class_names], dtype=bool)
        self.labels = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[self.labels]
        self.class_names = tuple(name for name in self.class_names if name not in names)
