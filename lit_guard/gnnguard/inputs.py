"""The node features among a model's arguments, and which of their rows a hidden tensor stands for."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData

from lit_guard.sparse.features import as_sparse_rows

#: Arguments of these names hold labels, some of which the model may have to keep hidden.
LABELS = ("y", "label", "labels", "y_true")
_MAX_NESTING = 3
# Enough for any graph's relations, and a bound for a method that loops over epochs.
MAX_HISTORY = 1024


class Rows:
    """A set of nodes: all the rows of one of the model's inputs, or some picked from another set.

    `rank` orders the inputs, for a tensor that derives from several. `kind` is the node type, if known.
    """

    def __init__(self, source: Tensor, rank: int, kind: object = None) -> None:
        self.source, self.rank, self.kind = source, rank, kind
        self.count = source.size(0)
        self.picks: tuple[Any, ...] = ()
        self._root: Rows | None = None
        #: The guard's memory of the edges into these nodes. It goes when they do.
        self.estimates: deque[Any] = deque(maxlen=MAX_HISTORY)

    @property
    def root(self) -> "Rows":
        return self._root or self

    def pick(self, pick: Any, count: int) -> "Rows":
        rows = Rows(self.source, self.rank, self.kind)
        rows.count, rows.picks, rows._root = count, (*self.picks, pick), self.root
        return rows

    def of(self, table: Tensor) -> Tensor:
        """Select these nodes' rows from a table with a row for each row of the input."""
        if self.picks:
            table = table.detach() if table.layout is torch.strided else as_sparse_rows(table)
        for pick in self.picks:
            table = table[pick.to(table.device) if isinstance(pick, Tensor) else pick]
        return table


def named_values(
    name: str, value: Any, key: object = None, nesting: int = 0
) -> Iterator[tuple[str, object, Any]]:
    """Flatten an argument into (name, node type or relation, value)."""
    if isinstance(value, Tensor) or nesting > _MAX_NESTING:
        yield name, key, value
    elif isinstance(value, Data):
        yield from ((field, key, inner) for field, inner in value.items())
    elif isinstance(value, HeteroData):
        for kind, store in (*value.node_items(), *value.edge_items()):
            yield from ((field, kind, inner) for field, inner in store.items())
    elif isinstance(value, Mapping):
        # x_dict is keyed by type, where a batch that is a dict is keyed by field.
        fields = "x" in value or "edge_index" in value
        for its, inner in value.items():
            its_name, its_key = (str(its), key) if fields else (name.removesuffix("_dict"), its)
            yield from named_values(its_name, inner, its_key, nesting + 1)
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from named_values(name, inner, key, nesting + 1)
    elif isinstance(data := getattr(value, "data", None), Data | HeteroData):  # a loader
        yield from named_values(name, data, key, nesting + 1)
    else:
        yield name, key, value


def is_named_as_features(name: str) -> bool:
    return name.partition("_")[0].rstrip("0123456789") in ("x", "h") or "feat" in name


def could_be_features(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.dim() >= 2
