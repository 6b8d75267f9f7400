"""A column that is to become features, and its values."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lit_guard.data.tables.base import BaseTable


def has_gaps(matrix: Any) -> bool:
    # The least value is NaN if any is, and takes no memory to find.
    return isinstance(matrix, np.ndarray) and bool(matrix.size and np.isnan(matrix.min()))


@dataclass(frozen=True)
class Values:
    """A column's values.

    Attributes:
        kind: number, date or vector, with a dense `matrix` that has NaN at gaps; category or tags, with a
            sparse one that has a column for each of `names`.
        notation: How the cells were written, for a checkpoint: their decimal, unit, day_first and last_year.
    """

    kind: str
    matrix: Any
    names: list[str] = field(default_factory=list)
    is_yes_no: bool = False
    notation: dict[str, Any] = field(default_factory=dict)

    @property
    def is_dense(self) -> bool:
        """Whether it holds numbers. A vector's matrix is sparse all the same if it is too large to be dense."""
        return isinstance(self.matrix, np.ndarray) or self.kind == "vector"

    def count_gaps(self) -> int:
        """Return how many rows of numbers have a gap. A sparse matrix can have none."""
        return int(np.isnan(self.matrix).any(1).sum()) if has_gaps(self.matrix) else 0

    def of_nodes(self, nodes: np.ndarray | None, count: int) -> "Values":
        """Return a row for each of `count` nodes, given each row's node. A node with no row gets a gap."""
        size = self.matrix.shape[0]
        if nodes is None and size == count:
            return self
        nodes = np.arange(size) if nodes is None else nodes
        rows = np.flatnonzero(nodes >= 0)
        if not isinstance(self.matrix, np.ndarray):
            moves = csr_array((np.ones(len(rows), np.float32), (nodes[rows], rows)), shape=(count, size))
            return replace(self, matrix=moves @ self.matrix)
        matrix = np.full((count, self.matrix.shape[1]), np.nan, self.matrix.dtype)
        matrix[nodes[rows]] = self.matrix[rows]
        return replace(self, matrix=matrix)


@dataclass(frozen=True)
class Column:
    """A column of a table, or the `values` of a file that holds nothing else.

    Attributes:
        nodes: The node or edge of each row, or -1. By default they are in order.
        kind: What the user says that it holds.
        wanted: The user listed it as a feature, so it is never left out.
        scaled: Whether it may be scaled.
    """

    name: str
    table: BaseTable | None = None
    index: int = 0
    values: Values | None = None
    nodes: np.ndarray | None = None
    kind: str | None = None
    wanted: bool = False
    scaled: bool = True
