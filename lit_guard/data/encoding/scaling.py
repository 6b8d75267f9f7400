"""Brings columns to one scale, so that none decides every similarity alone."""

import math

import numpy as np

#: For a table of a few columns: how far the largest may exceed the small ones, and 1, before all are scaled.
MAX_RATIO = 10
MAX_SIZE = 20
MIN_SIZE = 1e-3
#: A normal distribution has 3, and an exponential one 9.
HEAVY_KURTOSIS = 6
#: No scaled value exceeds this, so that one outlier in a new graph cannot drown its neighbours.
CLIP = 10.0
#: Rare values get the weight of a z-score, but their typical size no more than this, to stay under the clip.
MAX_RARE = 5
_MAX_READ = 2**26

#: A centre and a unit for the logarithm (0 for none), then a shift and a spread.
Scaling = list[float]


def sizes_of(matrix: np.ndarray) -> np.ndarray:
    """Return each column's root mean square of the values that are neither 0 nor gaps."""
    # Evenly spread rows tell as much as all, of a matrix that is too large to be read into memory.
    matrix = matrix[:: 1 + matrix.size // _MAX_READ] if isinstance(matrix, np.memmap) else matrix
    squares, counts = np.zeros((2, matrix.shape[1]))
    step = max(1, 2**22 // max(1, matrix.shape[1]))
    for start in range(0, len(matrix), step):
        block = matrix[start : start + step].astype(np.float64)
        block[~np.isfinite(block)] = 0
        squares += np.einsum("ij,ij->j", block, block)
        counts += np.count_nonzero(block, axis=0)
    return np.sqrt(squares / counts.clip(1))


def differ_widely(sizes: np.ndarray) -> bool:
    if not (sizes := sizes[sizes > 0]).size:
        return False
    # Among many columns it takes more for one to outweigh the rest.
    room = max(1, math.sqrt(len(sizes)) / 3)
    small = np.quantile(sizes, 0.1, method="lower")
    return not MIN_SIZE <= sizes.max() <= room * min(MAX_SIZE, MAX_RATIO * small)


def fit_scaling(column: np.ndarray) -> Scaling | None:
    """Fit a scaling, or None for a column of 0 and 1. A column that is mostly 0 keeps its zeros."""
    values = np.sort(column[np.isfinite(column)].astype(np.float64))
    if ((values == 0) | (values == 1)).all():
        return None
    if values[0] == values[-1]:
        return [0.0, 0.0, float(values[0]), float(abs(values[0]))]
    nonzero = values[values != 0]
    is_sparse = 2 * len(nonzero) < len(values)
    centre, unit = _logarithm(nonzero if is_sparse else values, keep_zero=is_sparse)
    if is_sparse:
        size = np.sqrt(np.mean(_compress(nonzero, centre, unit) ** 2))
        return [centre, unit, 0.0, float(size * max(math.sqrt(len(nonzero) / len(values)), 1 / MAX_RARE))]
    compressed = _compress(values, centre, unit)
    return [centre, unit, float(compressed.mean()), float(compressed.std()) or 1.0]


def scale_column(column: np.ndarray, scaling: Scaling) -> np.ndarray:
    centre, unit, shift, spread = scaling
    return ((_compress(column.astype(np.float64), centre, unit) - shift) / spread).clip(-CLIP, CLIP)


def _compress(values: np.ndarray, centre: float, unit: float) -> np.ndarray:
    """Compress the tails: linear near the centre, and logarithmic far from it on either side."""
    return np.arcsinh((values - centre) / unit) if unit else values


def _logarithm(values: np.ndarray, keep_zero: bool) -> tuple[float, float]:
    """Return the centre and unit that tame a heavy tail best: about 0, as for money, or about the median."""
    if _kurtosis(values) < HEAVY_KURTOSIS:
        return 0.0, 0.0
    choices = []
    for centre, share in ((0.0, 0.1), (float(np.median(values)), 0.5))[: 2 - keep_zero]:
        distances = np.abs(values[values != centre] - centre)
        choices.append((centre, float(np.quantile(distances, share))))
    return min(choices, key=lambda choice: _kurtosis(_compress(values, *choice)))


def _kurtosis(values: np.ndarray) -> float:
    squares = (values - values.mean()) ** 2
    return float(np.mean((squares / squares.mean()) ** 2)) if squares.mean() > 0 else 0.0
