"""Nettack's flips of binary features (Zügner et al. 2018, equations 12 and 14)."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from lit_guard.attacks.common.adjacency import normalise


class BinaryFeatures(NamedTuple):
    """The binary features of a graph.

    Attributes:
        columns: Their indices in `x`, [B].
        present: Their values, [N, B].
        weights: Their rows of the surrogate's W, [B, C].
    """

    columns: np.ndarray
    present: csc_array
    weights: np.ndarray

    def unnoticeable(self, own: np.ndarray) -> np.ndarray:
        """Return the words that a node with the words `own` [B] may gain, by the test of co-occurrence.

        One step from its own words, along words that some node has together, must reach the new one with over
        half of the highest possible probability.
        """
        indices = np.flatnonzero(own)
        together = (self.present[:, indices].T @ self.present).toarray() > 0
        together[np.arange(len(indices)), indices] = False
        probabilities = 1 / (together.sum(1) + 1e-8)
        return probabilities @ together > 0.5 * probabilities.sum()


class FeatureFlips:
    """The attackers' binary features (words), as the flips change them. No word is flipped twice.

    Attributes:
        values: XW [N, C], with the flips so far.
        made: Each flip's node, column and new value.
    """

    def __init__(
        self, words: BinaryFeatures, values: np.ndarray, attackers: np.ndarray, target: int, label: int
    ) -> None:
        self._words, self._attackers, self._target, self._label = words, attackers, target, label
        self._own = words.present[attackers].toarray() > 0
        self._open = self._own | np.stack([words.unnoticeable(own) for own in self._own])
        self.values = values.copy()
        self.made: list[tuple[int, int, int]] = []

    def best(self, adjacency: csr_array) -> tuple[float, int, int]:
        """Return the lowest margin that one flip can leave the target, with the attacker's and the word's index."""
        norm, weights = normalise(adjacency), self._words.weights
        reach = (norm[[self._target]] @ norm).toarray()[0]
        logits = reach @ self.values
        rival = np.where(np.arange(len(logits)) == self._label, -np.inf, logits).argmax()
        change = (
            reach[self._attackers, None] * (weights[:, self._label] - weights[:, rival]) * (1 - 2 * self._own)
        )
        change = np.where(self._open & (change != 0), change, np.inf)
        index, word = divmod(int(change.argmin()), change.shape[1])
        return float(logits[self._label] - logits[rival] + change[index, word]), index, word

    def flip(self, index: int, word: int) -> None:
        node, value = int(self._attackers[index]), int(not self._own[index, word])
        self._open[index, word] = False
        self.values[node] += (2 * value - 1) * self._words.weights[word]
        self.made.append((node, int(self._words.columns[word]), value))
