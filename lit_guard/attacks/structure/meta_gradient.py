"""The exact gradient of the attacker's loss in the adjacency matrix, through the surrogate's training.

It is N × N, so it is kept in factors. A term Â²V with the upstream gradient U gives Â the gradient
U(ÂV)ᵀ + (ÂᵀU)Vᵀ. There are two such terms, and their sum is called g:

- the logits, with V = XW₁W₂;
- the training inputs Z, with U the selector of the training rows and V = X(∂loss/∂Z)ᵀ.

Through the normalisation, ∂loss/∂A_ij = g_ij / √(d_i d_j) − t_i / 2d_i,
where t_i = Σ_j g_ij Â_ij + g_ji Â_ji.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from lit_guard.attacks.common.adjacency import entry_rows, normalise, times, two_hops, with_values
from lit_guard.attacks.structure.unrolled import UnrolledTraining, softmax

#: The most entries of a dense block.
BLOCK_ENTRIES = 2**21
#: The top eigenvalue of ZᵀZ/m at which the fixed learning rate works. Cora and Citeseer lie well within.
STABLE_CURVATURE = (0.25, 4.0)


@dataclass(frozen=True)
class Objective:
    """The surrogate is trained on the nodes `train`; the attacker's loss is the cross-entropy of `scored`."""

    features: csr_array | np.ndarray
    labels: np.ndarray
    train: np.ndarray
    scored: np.ndarray
    directed: bool


class MetaGradient:
    """The gradient at `adjacency` (A + I), for the initial weights `first` and `second`.

    On an undirected graph an entry and its mirror change together, so their gradients are summed.

    Attributes:
        at_entries: The gradient at each stored entry of `adjacency`.
        upper_bound: A number for each node. No pair's gradient is above the upper bounds of both its nodes.
    """

    def __init__(
        self, objective: Objective, adjacency: csr_array, first: np.ndarray, second: np.ndarray
    ) -> None:
        self._objective = objective
        self._norm = norm = normalise(adjacency)
        self._scale = scale = adjacency.sum(1) ** -0.5
        self._train_hop = norm[objective.train]
        self._to_train = self._train_hop.T.tocsr()
        self._near = np.flatnonzero(np.diff(self._to_train.indptr))
        self._near_to_train = self._to_train[self._near]
        self._train_position = np.full(len(scale), -1)
        self._train_position[objective.train] = np.arange(len(objective.train))

        left, right = self._backpropagate(first, second)
        counts, columns = np.diff(norm.indptr), norm.indices
        g = np.einsum("ec,ec->e", left.repeat(counts, axis=0), right.take(columns, axis=0))
        training_bound = self._add_training_term(g)
        weighted = with_values(norm, g * norm.data)
        offset = -(weighted.sum(1) + weighted.sum(0)) * scale**2 / 2
        self.at_entries = g * scale.repeat(counts) * scale[columns] + offset.repeat(counts)

        left, right = left * scale[:, None], right * scale[:, None]
        by_channel = np.ascontiguousarray(right.T)
        logit_bound = np.maximum(left * by_channel.max(1), left * by_channel.min(1)).sum(1)
        self.upper_bound = logit_bound + scale * training_bound + offset
        self._left = np.column_stack([left, offset])
        self._right = np.column_stack([right, np.ones_like(offset)])
        if not objective.directed:
            self.at_entries += with_values(norm, self.at_entries).T.tocsr().data
            self.upper_bound *= 2
            self._left, self._right = (
                np.hstack([self._left, self._right]),
                np.hstack([self._right, self._left]),
            )

    def _backpropagate(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Train, keep ∂loss/∂Z, and return the two factors of the logits' term of g."""
        objective, norm = self._objective, self._norm
        features, scored = objective.features, objective.scored
        inputs = two_hops(norm, features, objective.train)
        gain = stabilising_gain(inputs)
        training = UnrolledTraining(gain * inputs, objective.labels[objective.train], first, second)

        values = times(features, gain * training.first @ training.second)
        hopped = times(norm, values)
        error = softmax(times(norm, hopped)[scored].T).T
        error[np.arange(len(scored)), objective.labels[scored]] -= 1
        d_logits = np.zeros_like(values)
        d_logits[scored] = error / len(scored)
        backward = norm.T.tocsr() if objective.directed else norm
        d_hopped = times(backward, d_logits)
        d_product = gain * (features.T @ times(backward, d_hopped))
        self._d_inputs = gain * training.input_gradient(
            d_product @ training.second.T, training.first.T @ d_product
        )
        self._d_inputs_by_feature = np.ascontiguousarray(self._d_inputs.T)
        return np.hstack([d_logits, d_hopped]), np.hstack([hopped, values])

    def _add_training_term(self, g: np.ndarray) -> np.ndarray:
        """Add Z's term to `g` at the stored entries; return a bound on each row of it, columns scaled."""
        norm, train, scale = self._norm, self._objective.train, self._scale[:, None]
        counts = np.diff(norm.indptr)
        walks = counts[self._train_hop.indices].sum() // len(train)
        width = max(16, BLOCK_ENTRIES // max(len(scale), walks))
        upper_bound, largest = np.zeros_like(self._scale), []
        for start in range(0, len(train), width):
            block = slice(start, start + width)
            values = times(self._objective.features, self._d_inputs_by_feature[:, block])
            hopped = times(norm, values)
            hop = self._train_hop[block]
            position = entry_rows(hop)
            g[_entries_of_rows(norm, train[block])] += hopped[hop.indices, position]
            # One product for each walk from a training node over two entries.
            second_step, lengths = _entries_of_rows(norm, hop.indices), counts[hop.indices]
            cells = norm.indices.take(second_step) * values.shape[1] + position.repeat(lengths)
            reached = values.take(cells)
            np.add.at(g, second_step, hop.data.repeat(lengths) * reached)
            upper_bound[train[block]] = np.multiply(hopped, scale, out=hopped).max(0)
            largest.append(np.multiply(values, scale, out=values).max(0))
        return upper_bound + self._to_train @ np.concatenate(largest)

    def rows(self, nodes: np.ndarray) -> np.ndarray:
        """The gradient's rows for `nodes`, dense."""
        features, train, scale = self._objective.features, self._objective.train, self._scale
        rows = self._left[nodes] @ self._right.T
        # Z's term of g has rows only for the training nodes and their neighbours, and its mirror only columns.
        to_train, position = self._to_train[nodes], self._train_position[nodes]
        if len(near := np.flatnonzero(np.diff(to_train.indptr))):
            term = _times_transposed(times(to_train[near], self._d_inputs), features)
            if len(own := np.flatnonzero(position[near] >= 0)):
                term[own] += times(self._norm, times(features, self._d_inputs[position[near[own]]].T)).T
            term *= scale
            term *= scale[nodes[near], None]
            rows[near] += term
        if not self._objective.directed:
            weights = self._d_inputs_by_feature
            direct, hopped = times(features[nodes], weights), times(self._norm[nodes] @ features, weights)
            mirror = times(self._near_to_train, direct.T)
            mirror[np.searchsorted(self._near, train)] += hopped.T
            rows[:, self._near] += (mirror * scale[self._near, None] * scale[nodes]).T
        return rows


def _times_transposed(left: np.ndarray, right: csr_array | np.ndarray) -> np.ndarray:
    return left @ right.T if isinstance(right, np.ndarray) else np.ascontiguousarray(times(right, left.T).T)


def stabilising_gain(inputs: np.ndarray) -> float:
    """A factor for the features: 1, unless training would stall or diverge on features of their size."""
    size = float(np.abs(inputs).max())
    if size == 0:
        return 1.0
    direction, curvature = np.cos(np.arange(len(inputs), dtype=inputs.dtype)) + 1, 0.0
    for _ in range(5):
        direction = inputs @ (direction / np.linalg.norm(direction) / size @ inputs / size)
        curvature = float(np.linalg.norm(direction)) * size**2 / len(inputs)
        if curvature == 0:
            return 1.0
    return float(np.clip(curvature, *STABLE_CURVATURE) / curvature) ** 0.5


def _entries_of_rows(matrix: csr_array, rows: np.ndarray) -> np.ndarray:
    """The positions in `matrix.data` of the rows' entries, row after row."""
    starts, lengths = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    return np.arange(lengths.sum()) + (starts - (lengths.cumsum() - lengths)).repeat(lengths)
