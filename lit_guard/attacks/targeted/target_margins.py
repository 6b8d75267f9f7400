"""The exact effect of each candidate flip on one target's logits in the linear surrogate.

With Ã = A + I, degrees d and P = D^-½XW, the target u has the logits d_u^-½ Σ_k c_k M_k, where M = ÃP and
c_k = Ã_uk / d_k. Flipping (m, n) changes P and c only at m and n, so one pass scores every n.
"""

import numpy as np
from scipy.sparse import csr_array


class TargetMargins:
    """The surrogate's margin at `target`: its logit for `label` less its best other logit.

    Args:
        adjacency: A + I.
        values: XW, [N, C].
    """

    def __init__(
        self, adjacency: csr_array, values: np.ndarray, target: int, label: int, directed: bool
    ) -> None:
        self._adjacency, self._target, self._directed = adjacency, target, directed
        self._degrees = adjacency @ np.ones(adjacency.shape[0])
        # A margin needs only the lead over each other class. Classes come first, so rows are contiguous.
        self._values = np.ascontiguousarray(values[:, label] - np.delete(values, label, axis=1).T)
        self._scaled = self._values / np.sqrt(self._degrees)
        self._summed = np.stack([adjacency @ channel for channel in self._scaled])
        self._target_row = self.row(target)
        self._shares = self._target_row / self._degrees
        near = np.flatnonzero(self._shares)
        self._reach = self._shares[near] @ adjacency[near]
        self._total = (self._summed @ self._shares)[:, None]

    @property
    def current(self) -> float:
        """The margin with no further flip."""
        return float(self._total.min() / np.sqrt(self._degrees[self._target]))

    def row(self, node: int) -> np.ndarray:
        """Return Ã[node], dense."""
        stored = slice(*self._adjacency.indptr[node : node + 2])
        row = np.zeros(len(self._degrees))
        row[self._adjacency.indices[stored]] = self._adjacency.data[stored]
        return row

    def after_flips(self, m: int) -> np.ndarray:
        """Return the margin after flipping (m, n), for each n. It means nothing where n is m or the target."""
        weight, direct = self.row(m), m == self._target
        reverse_weight = self._adjacency[:, [m]].toarray()[:, 0] if self._directed else weight
        change = np.where(weight > 0, -weight, 1)
        mirrored = 0 if self._directed else change
        degree_m, degree_n = self._degrees[m] + change, self._degrees + mirrored
        # The lower bound is for n = m, where the "removal" of the self-loop may leave no degree.
        degree_m, degree_n = np.maximum(degree_m, 1), np.maximum(degree_n, 1)
        share_m = self._target_row[m] / degree_m
        share_n = (self._target_row + change * direct) / degree_n
        gain_m, gain_n = share_m - self._shares[m], share_n - self._shares
        # How much of the change in P_m, and of that in P_n, gets to the target.
        reach_m = self._reach[m] + gain_m + gain_n * reverse_weight
        reach_n = self._reach + gain_n + gain_m * weight
        of_m = (reach_m + share_n * mirrored) / np.sqrt(degree_m) - reach_m / np.sqrt(self._degrees[m])
        of_n = (reach_n + share_m * change) / np.sqrt(degree_n) - reach_n / np.sqrt(self._degrees)
        total = self._total + of_m * self._values[:, m, None] + of_n * self._values
        total += gain_m * self._summed[:, m, None] + gain_n * self._summed
        return total.min(0) / np.sqrt(degree_m if direct else self._degrees[self._target])
