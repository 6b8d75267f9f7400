"""Constraints on an attack's flips: Nettack's degree test, and a subclass's own restriction."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError

#: From node indices [R] to a mask [R, N]: may an edge from each node to each of these be added?
Restriction = Callable[[Tensor], Tensor]

MIN_DEGREE = 2
MAX_LIKELIHOOD_RATIO = 0.004
MAX_CACHED_BYTES = 2**26


class Restrictable:
    """An attack that a subclass can keep to certain new edges, such as those that a defense would trust."""

    def allowed(self, graph: Graph) -> Restriction | None:
        """Return the edges that may be added to `graph`, or None for all. Removals are never restricted.

        `graph` is clean and has the training labels alone. The answer must not change from call to call, and
        must be symmetric if the graph is undirected.
        """
        return None


class RememberedRestriction:
    """A restriction whose rows are cached, up to a fixed amount of memory."""

    def __init__(self, restriction: Restriction, num_nodes: int) -> None:
        self._restriction, self._num_nodes = restriction, num_nodes
        self._bits: dict[int, np.ndarray] = {}

    def __call__(self, nodes: np.ndarray) -> np.ndarray:
        wanted = nodes.tolist()
        if len(self._bits) * self._num_nodes > 8 * MAX_CACHED_BYTES:
            self._bits.clear()
        if new := [node for node in wanted if node not in self._bits]:
            mask = self._restriction(torch.tensor(new))
            if mask.shape != (len(new), self._num_nodes) or mask.dtype != torch.bool:
                raise LitGuardError(
                    f"The attack's allowed() gave {mask.dtype} of shape {list(mask.shape)}, but must give "
                    f"torch.bool of shape {[len(new), self._num_nodes]}."
                )
            self._bits.update(zip(new, np.packbits(mask.cpu().numpy(), axis=1), strict=True))
        bits = np.stack([self._bits[node] for node in wanted])
        return np.unpackbits(bits, axis=1, count=self._num_nodes).view(bool)


def restriction_of(attack: Restrictable, graph: Graph) -> RememberedRestriction | None:
    own = restriction = attack.allowed(graph)
    if graph.has_node_types:

        def restriction(rows: Tensor) -> Tensor:
            fits = graph.may_flip(
                torch.stack(torch.meshgrid(rows, torch.arange(graph.num_nodes), indexing="ij"))
            )
            return fits if own is None else fits & own(rows)

    return None if restriction is None else RememberedRestriction(restriction, graph.num_nodes)


class DegreeTest:
    """Likelihood-ratio test that clean and poisoned degrees share a power law (Zügner et al. 2018, eqs. 6-10).

    A flip of the entry (row, column) changes the row's degree and, if undirected, the column's.
    """

    def __init__(self, degrees: np.ndarray, directed: bool) -> None:
        self._degrees, self._directed = degrees.copy(), directed
        self._clean = self._current = _statistics(degrees).sum(-1)

    def passes(self, rows: np.ndarray, columns: np.ndarray, change: int) -> np.ndarray:
        """Return for each pair whether the test passes after adding it (`change` 1) or removing it (-1)."""
        return self._passes(self._degrees[rows], self._degrees[columns], change)

    def passes_adding_to(self, rows: np.ndarray) -> np.ndarray:
        """Return `passes` for an addition to every column, [R, N]. Nodes of one degree share an answer."""
        present = np.bincount(self._degrees) > 0
        table = self._passes(self._degrees[rows, None], np.flatnonzero(present)[None], 1)
        return table.take((present.cumsum() - 1)[self._degrees], axis=1)

    def record(self, row: int, column: int, change: int) -> None:
        ends = [row] if self._directed else [row, column]
        self._current = self._current + _shift(self._degrees[ends], change).sum(-1)
        self._degrees[ends] += change

    def _passes(self, row_degrees: np.ndarray, column_degrees: np.ndarray, change: int) -> np.ndarray:
        shift = _shift(row_degrees, change) + _shift(column_degrees, 0 if self._directed else change)
        count, log_sum = self._current[0] + shift[0], self._current[1] + shift[1]
        apart = _log_likelihood(*self._clean) + _log_likelihood(count, log_sum)
        together = _log_likelihood(count + self._clean[0], log_sum + self._clean[1])
        return 2 * (apart - together) < MAX_LIKELIHOOD_RATIO


def _statistics(degrees: np.ndarray) -> np.ndarray:
    """Return each node's terms of the count and of the sum of log degrees, stacked."""
    counted = degrees >= MIN_DEGREE
    return np.stack([counted, np.log(np.where(counted, degrees, 1))])


def _shift(degrees: np.ndarray, change: int) -> np.ndarray:
    return _statistics(degrees + change) - _statistics(degrees)


def _log_likelihood(count: np.ndarray, log_sum: np.ndarray) -> np.ndarray:
    # Nettack also asks about removing pairs that it has removed, where the count can fall below 0.
    alpha = 1 + np.maximum(count, 0) / np.maximum(log_sum - count * math.log(MIN_DEGREE - 0.5), 1e-9)
    return count * np.log(alpha) + count * alpha * math.log(MIN_DEGREE) - (alpha + 1) * log_sum
