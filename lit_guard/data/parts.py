"""A graph as a reader found it, before it is cleaned and split."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lit_guard.data.io.tables.grid import MAX_CELLS
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame

    from lit_guard.data.encoding.columns import Column

MAX_NODES = 100_000_000
MAX_FEATURES = 1_000_000
MAX_CLASSES = 10_000
SPLIT_NAMES = ("train", "val", "test")
_SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), 0),
    **dict.fromkeys(("val", "valid", "validation", "dev"), 1),
    **dict.fromkeys(("test", "testing"), 2),
    **dict.fromkeys(("", "-", "none", "na", "nan", "unused", "unlabelled", "unlabeled"), -1),
}


class Problems(list[str]):
    """What is wrong with a source, gathered so that the user hears of it all at once."""

    MOST_SHOWN = 20

    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except LitGuardError as error:
            self.append(str(error))

    def raise_any(self) -> None:
        found = list(dict.fromkeys(self))
        if len(found) > 1:
            more = [f"and {len(found) - self.MOST_SHOWN:,} more"] * (len(found) > self.MOST_SHOWN)
            raise LitGuardError("\n- ".join([f"{len(found):,} problems:", *found[: self.MOST_SHOWN], *more]))
        if found:
            raise LitGuardError(found[0])


@dataclass(frozen=True)
class EdgeRows:
    """The user's table of edges, read again when it is asked for, and each row's nodes [2, rows] or -1."""

    frame: "Callable[[], DataFrame]"
    ends: np.ndarray


@dataclass
class GraphParts:
    """What a reader found.

    Attributes:
        source: The file or object, for messages.
        edges: Sources and targets, [2, E], in any order, perhaps with repeats and self-loops.
        labels: Indices into `class_names`, [N]; -1 for no label.
        features: [N, D], or None.
        split: The nodes for training, validation and test, if the source names them.
        directed: Whether the edges have a direction, if the source says.
        remarks: What the reader dropped or assumed, for the summary line.
        notes: Which files and columns were used, and how: a line each.
        warnings: Doubts that belong in the result.
        problems: What is wrong. The reader went on to find the rest.
        splits: All the source's splits, if it has several to choose from.
        targets: The nodes that an attack aimed at, if a split file names them.
        columns: What becomes the features, in place of `features`. `edge_columns` likewise.
        encoded: Whether `features` are a model's input already, and not raw values.
        is_ours: Whether lit-guard wrote them, so that no encoding is to be applied again.
        derived: Whether the source says that they were derived from its edges.
        roles: The names of the columns that were taken as the id, the label and so on, by option.
        takes: The options for tables that the source has a use for.
        from_table: Whether the nodes are a table's rows, whose ids may be numbers in another order.
        kept: The number that each node had in the source, if some were dropped.
    """

    source: str
    edges: np.ndarray
    labels: np.ndarray
    class_names: tuple[str, ...]
    features: np.ndarray | None = None
    weights: np.ndarray | None = None
    edge_features: np.ndarray | None = None
    node_ids: tuple[str, ...] | None = None
    split: list[np.ndarray] | None = None
    directed: bool | None = None
    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: Problems = field(default_factory=Problems)
    splits: list[list[np.ndarray]] = field(default_factory=list)
    targets: np.ndarray | None = None
    columns: "list[Column]" = field(default_factory=list)
    edge_columns: "list[Column]" = field(default_factory=list)
    encoded: bool = False
    is_ours: bool = False
    derived: bool = False
    roles: dict[str, str] = field(default_factory=dict)
    takes: set[str] = field(default_factory=set)
    from_table: bool = False
    edge_rows: EdgeRows | None = None
    kept: np.ndarray | None = None

    @property
    def num_nodes(self) -> int:
        return len(self.labels)

    def node_id(self, node: int) -> str:
        return str(node) if self.node_ids is None else self.node_ids[node]


def nodes_of_rows(ids: Sequence[str]) -> np.ndarray | None:
    """For an array beside a table whose ids are 0..N-1 in another order: the node of each of its rows."""
    numbers = list(map(str, range(len(ids))))
    if list(ids) == numbers or set(ids) != set(numbers):
        return None
    return np.array(list(map(int, ids))).argsort()


def listing(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(f"{name:.60}" for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def split_part(word: str) -> int | None:
    """The index in `SPLIT_NAMES` of what a word names; -1 for no split, None if it is unknown."""
    return _SPLIT_WORDS.get(word.strip().lower())


def split_from_names(words: Sequence[str], place: Callable[[int], str]) -> list[np.ndarray] | None:
    """The split that a word for each node gives, if any. `place` says where a node's word stands."""
    known = {word: split_part(word) for word in dict.fromkeys(words)}
    for word, part in known.items():
        if part is None:
            raise LitGuardError(
                f"{place(words.index(word))}: the split {word!r:.40} is unknown. "
                "Use train, val or test, or leave it empty."
            )
    parts = np.array([known[word] for word in words])
    return [np.flatnonzero(parts == index) for index in range(3)] if (parts >= 0).any() else None


def require_size(source: object, nodes: int, width: int = 1) -> None:
    """Refuse a declared size before any memory is taken for it."""
    if not (0 <= nodes <= MAX_NODES and width >= 0 and nodes * width <= MAX_CELLS):
        raise LitGuardError(
            f"{source}: declares {nodes:,} nodes{f' with {width:,} values each' if width != 1 else ''}, but "
            f"the limit is {MAX_NODES:,} nodes and {MAX_CELLS:,} values. Check the file."
        )


def dense_features(source: object, features: Any) -> np.ndarray:
    """A float32 matrix from a dense or sparse array."""
    if features.ndim == 1:
        features = features.reshape(-1, 1)
    if features.ndim != 2 or features.dtype.kind not in "biuf":
        raise LitGuardError(
            f"{source}: the features are {features.dtype} of shape {features.shape}. "
            "Give numbers, one row a node."
        )
    require_size(source, *features.shape)
    if features.shape[1] > MAX_FEATURES:
        raise LitGuardError(
            f"{source}: declares {features.shape[1]:,} features, but the limit is {MAX_FEATURES:,}."
        )
    with np.errstate(over="ignore"):  # What overflows is refused later, as infinite.
        features = features.astype(np.float32)
    return features.toarray() if hasattr(features, "toarray") else features


def encode_labels(
    source: object, labels: Any, missing: Collection[str] = ()
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Class indices and names from numbers, text or one-hot rows.

    By default NaN, "" and -1 mean no label, except that -1 and 1 alone are two classes.
    """
    labels = dense_features(source, labels) if hasattr(labels, "toarray") else np.asarray(labels)
    if labels.ndim == 2 and 1 in labels.shape:
        labels = labels.reshape(-1)
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) <= 1).all():
        labels = np.where(labels.any(1), labels.argmax(1), np.nan)
    if labels.ndim != 1 or labels.dtype.kind not in "biufSUO":
        raise LitGuardError(
            f"{source}: the labels are {labels.dtype} of shape {labels.shape}. Give one class for each node."
        )
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "replace")
    if labels.dtype == object:
        # Not np.unique: as fixed-width text, one long label would take its width for every node.
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(label, len(seen)) for label in labels], dtype=np.int64)
        values = list(seen)
    else:
        distinct, codes = np.unique(labels, return_inverse=True)
        values = distinct.tolist()
    texts = [_class_name(source, value) for value in values]
    missing = missing or (() if set(texts) - {""} == {"-1", "1"} else ("-1",))
    names = sorted({text for text in texts if text and text not in missing}, key=numbers_first)
    if len(names) > MAX_CLASSES:
        raise LitGuardError(
            f"{source}: has {len(names):,} different labels, but the limit is {MAX_CLASSES:,} classes. "
            "Check that the labels are classes."
        )
    index = {name: position for position, name in enumerate(names)}
    return np.array([index.get(text, -1) for text in texts], dtype=np.int64)[codes], tuple(names)


def _class_name(source: object, label: Any) -> str:
    if not isinstance(label, float):
        return "" if label is None else str(label)
    if not (np.isnan(label) or label.is_integer()):
        raise LitGuardError(f"{source}: the label {label} is no class. Give whole numbers or text.")
    return "" if np.isnan(label) else str(int(label))


def numbers_first(name: str) -> tuple[bool, int, str]:
    """Classes 0..10 get the same indices whether they come as numbers or as text."""
    is_number = name.isdecimal() and len(name) < 20
    return not is_number, int(name) if is_number else 0, name
