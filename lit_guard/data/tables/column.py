"""A column that is to become features, and its values."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lit_guard.data.tables.base import BaseTable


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
        return isinstance(self.matrix, np.ndarray)

    def of_nodes(self, nodes: np.ndarray | None, count: int) -> "Values":
        """Return a row for each of `count` nodes, given each row's node. A node with no row gets a gap."""
        size = self.matrix.shape[0]
        if nodes is None and size == count:
            return self
        nodes = np.arange(size) if nodes is None else nodes
        rows = np.flatnonzero(nodes >= 0)
        if not self.is_dense:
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
