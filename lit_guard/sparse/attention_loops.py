"""`attention.py` as compiled loops over float32 arrays, on edges in CSR order."""

import numpy as np

from lit_guard.sparse.compiling import Array, compile_loop

_ZERO, _ONE = np.float32(0), np.float32(1)


@compile_loop
def exponents(
    pointer: Array,
    col: Array,
    as_source: Array,
    as_target: Array,
    omega: Array,
    slope: np.float32,
    limit: np.float32,
    peak: Array,
) -> Array:
    """Return each edge's score less its row's `peak`, which comes in as the own score and is raised in place."""
    out = np.empty_like(omega)
    for node in range(len(peak)):
        first, last, highest = np.uintp(pointer[node]), np.uintp(pointer[node + 1]), peak[node]
        for edge in range(first, last):
            score = as_source[np.uintp(col[edge])] + as_target[node]
            out[edge] = score = max(score, _ZERO) + slope * min(score, _ZERO)
            highest = max(highest, score if omega[edge] != 0 else highest)
        peak[node] = highest
        for edge in range(first, last):
            out[edge] = min(out[edge] - highest, limit)
    return out


@compile_loop
def weigh(pointer: Array, omega: Array, exponential: Array) -> tuple[Array, Array]:
    """Return ω · exp for each edge, and each row's sum of it."""
    weights, totals = np.empty_like(omega), np.empty(len(pointer) - 1, np.float32)
    for node in range(len(totals)):
        total = _ZERO
        for edge in range(np.uintp(pointer[node]), np.uintp(pointer[node + 1])):
            weights[edge] = omega[edge] * exponential[edge]
            total += weights[edge]
        totals[node] = total
    return weights, totals


@compile_loop
def gradients(
    pointer: Array,
    col: Array,
    as_source: Array,
    as_target: Array,
    omega: Array,
    slope: np.float32,
    exponential: Array,
    in_weights: Array,
    in_totals: Array,
) -> tuple[Array, Array, Array]:
    """Return the gradients in `as_source`, `as_target` and `omega`."""
    in_source, in_target, in_omega = np.zeros_like(as_source), np.empty_like(as_target), np.empty_like(omega)
    for node in range(len(in_target)):
        total = _ZERO
        for edge in range(np.uintp(pointer[node]), np.uintp(pointer[node + 1])):
            source = np.uintp(col[edge])
            in_omega[edge] = (in_weights[edge] + in_totals[node]) * exponential[edge]
            rises = np.float32(as_source[source] + as_target[node] > 0)
            in_score = in_omega[edge] * omega[edge] * (rises + slope * (_ONE - rises))
            in_source[source] += in_score
            total += in_score
        in_target[node] = total
    return in_source, in_target, in_omega
