"""Finds the flips with the largest meta-gradient without scoring every pair."""

import numpy as np
from scipy.sparse import csr_array

from lit_guard.attacks.common.adjacency import edge_counts, entry_rows, neighbour_counts, toggle
from lit_guard.attacks.common.constraints import DegreeTest, RememberedRestriction
from lit_guard.attacks.structure.meta_gradient import BLOCK_ENTRIES, MetaGradient

#: Candidates kept for each flip of a step, since taking one can rule out others.
SPARE = 3
FIRST_BLOCK = 32


class _Best:
    """The `size` best entries so far."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.scores = np.empty(0)
        self.entries = np.empty((2, 0), dtype=np.int64)

    @property
    def threshold(self) -> float:
        return float(self.scores[-1]) if len(self.scores) == self._size else -np.inf

    def offer(self, scores: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        top = _largest(scores, self._size)
        scores = np.concatenate([self.scores, scores[top]])
        order = np.argsort(-scores, kind="stable")[: self._size]
        self.scores = scores[order]
        self.entries = np.hstack([self.entries, [rows[top], columns[top]]])[:, order]


class FlipSearch:
    """The graph under attack. No pair is flipped twice, and no node loses its last edge.

    Attributes:
        adjacency: The poisoned A + I.
        flipped: The (row, column) of each flip so far.
    """

    def __init__(
        self, adjacency: csr_array, directed: bool, degree_test: bool, allowed: RememberedRestriction | None
    ) -> None:
        self.adjacency = self._clean = adjacency
        self.flipped = np.empty((2, 0), dtype=np.int64)
        self._directed, self._allowed = directed, allowed
        self._degree_test = DegreeTest(neighbour_counts(adjacency), directed) if degree_test else None
        self._edge_counts = edge_counts(adjacency, directed)
        self._added = np.empty((2, 0), dtype=np.int64)

    def step(self, gradient: MetaGradient, count: int) -> int:
        """Make up to `count` flips, best first, and return how many."""
        # The gradient holds for small changes only. Unchecked, a whole step would go to one or two nodes.
        room = np.maximum(1, self._edge_counts // 2)
        best = _Best(1 if count == 1 else SPARE * count)
        self._offer_removals(gradient, best)
        self._offer_additions(gradient, best, room)
        if not len(best.scores):
            return 0
        changes = np.where(self.adjacency[best.entries[0], best.entries[1]] > 0, -1, 1)
        taken: list[int] = []
        for index, (ends, change) in enumerate(zip(best.entries.T, changes.tolist(), strict=True)):
            if len(taken) < count and room[ends].all() and self._take(ends, change):
                room[ends] -= 1
                taken.append(index)
        entries = best.entries[:, taken]
        self.flipped = np.hstack([self.flipped, entries])
        self._added = np.hstack([self._added, entries[:, changes[taken] > 0]])
        self.adjacency = toggle(self.adjacency, entries[0], entries[1], self._directed)
        return len(taken)

    def _take(self, ends: np.ndarray, change: int) -> bool:
        if self._degree_test is not None:
            if not self._degree_test.passes(ends[:1], ends[1:], change)[0]:
                return False
            self._degree_test.record(ends[0], ends[1], change)
        self._edge_counts[ends] += change
        return True

    def _offer_removals(self, gradient: MetaGradient, best: _Best) -> None:
        adjacency, size = self.adjacency, self.adjacency.shape[0]
        rows, columns = entry_rows(adjacency), adjacency.indices
        spare = self._edge_counts > 1
        removable = (rows != columns if self._directed else rows < columns) & spare[rows] & spare[columns]
        added = self._added if self._directed else np.sort(self._added, axis=0)
        removable[np.searchsorted(rows * size + columns, np.sort(added[0] * size + added[1]))] = False
        if self._degree_test is not None:
            removable[removable] = self._degree_test.passes(rows[removable], columns[removable], -1)
        chosen = np.flatnonzero(removable)
        best.offer(-gradient.at_entries[chosen] * adjacency.data[chosen], rows[chosen], columns[chosen])

    def _offer_additions(self, gradient: MetaGradient, best: _Best, room: np.ndarray) -> None:
        """Score rows from the highest upper bound down, until no row that is left can beat what was found."""
        size = len(room)
        order = np.argsort(-gradient.upper_bound, kind="stable")
        start, height = 0, FIRST_BLOCK
        while start < size and gradient.upper_bound[order[start]] > best.threshold:
            nodes = order[start : start + height]
            scores = gradient.rows(nodes)
            for edges in (self.adjacency[nodes], self._clean[nodes]):
                scores[entry_rows(edges), edges.indices] = -np.inf
            if self._allowed is not None:
                scores[~self._allowed(nodes)] = -np.inf
            if self._degree_test is not None:
                scores[~self._degree_test.passes_adding_to(nodes)] = -np.inf
            for index in np.flatnonzero(scores.max(1) > best.threshold):
                row, node = scores[index], nodes[index]
                if not self._directed:
                    row[order[: start + index]] = -np.inf  # These pairs stood in earlier rows.
                columns = np.flatnonzero(row > best.threshold)
                columns = columns[_largest(row[columns], room[node])]
                best.offer(row[columns], np.full(len(columns), node), columns)
            start, height = start + height, min(2 * height, max(FIRST_BLOCK, BLOCK_ENTRIES // size))


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    return np.arange(len(scores)) if len(scores) <= count else np.argpartition(scores, -count)[-count:]
