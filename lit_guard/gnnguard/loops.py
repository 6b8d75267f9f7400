"""`equations.py` as compiled loops over float32 arrays. Each does the nodes or edges from `start` to `stop`.

`indices` [3, E] holds each edge's target, its source and its reverse's position. Unsigned indices are used
throughout, as Numba checks any other for a sign.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from lit_guard.sparse.compiling import Array, compile_loop

_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-12)
_EDGES_AHEAD = 16


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    """Ask for memory before it is read. A large graph's time goes into waiting for its neighbours' rows."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), number(0), number(3), number(1)])
        return context.get_dummy_value()

    return numba.void(numba.intp), generate


@compile_loop
def dots(start: int, stop: int, indices: Array, left: Array, right: Array, out: Array) -> None:
    """⟨left[u], right[v]⟩ for each edge v → u."""
    row, col = indices[0], indices[1]
    for edge in range(np.uintp(start), np.uintp(stop)):
        ahead = col[min(int(np.intp(edge)) + _EDGES_AHEAD, stop - 1)]
        _prefetch(np.intp(right.ctypes.data) + np.intp(ahead) * right.strides[0])
        u, v, total = row[edge], col[edge], _ZERO
        for feature in range(left.shape[1]):
            total += left[u, feature] * right[v, feature]
        out[edge] = total


@compile_loop
def inverse_lengths(start: int, stop: int, h: Array, out: Array) -> None:
    for node in range(np.uintp(start), np.uintp(stop)):
        total = _ZERO
        for feature in range(h.shape[1]):
            total += h[node, feature] * h[node, feature]
        out[node] = _ONE / max(np.sqrt(total), _TINY)


@compile_loop
def importance(
    start: int,
    stop: int,
    indices: Array,
    pointer: Array,
    h: Array,
    inverse: Array,
    weight: Array,
    alive: Array,
    floor: np.float32,
    alpha: Array,
    own: Array,
) -> None:
    """α_uv and α_uu of these nodes, from the cosines of `h`. An edge on which `alive` is 0 counts as dissimilar."""
    row, col = indices[0], indices[1]
    first, last, offset = np.uintp(pointer[start]), np.uintp(pointer[stop]), np.uintp(start)
    dots(pointer[start], pointer[stop], indices, h, h, alpha)
    # Edge by edge: a loop over each node's few edges would mispredict its end every time.
    neighbours, scale = np.zeros(stop - start, np.float32), np.zeros(stop - start, np.float32)
    for edge in range(first, last):
        u = row[edge]
        similarity = alpha[edge] * inverse[u] * inverse[col[edge]]
        share = weight[edge] * np.float32((similarity > floor) & (alive[edge] != 0))
        alpha[edge] = abs(similarity * share)  # no -0.0
        neighbours[u - offset] += share
        scale[u - offset] += alpha[edge]
    for place in range(np.uintp(stop - start)):
        own[offset + place] = _ONE / (neighbours[place] + _ONE)
        total = scale[place] if scale[place] != 0 else _ONE
        scale[place] = neighbours[place] * own[offset + place] / total
    for edge in range(first, last):
        alpha[edge] *= scale[row[edge] - offset]


@compile_loop
def reverse(start: int, stop: int, indices: Array, alpha: Array, back: Array) -> None:
    """α_vu for each edge, and 0 where there is no reverse edge."""
    position = indices[2]
    for edge in range(np.uintp(start), np.uintp(stop)):
        back[edge] = alpha[position[edge]] if position[edge] < len(alpha) else _ZERO


@compile_loop
def prune_and_remember(
    start: int, stop: int, alpha: Array, back: Array, previous: Array, learned: Array, out: Array
) -> None:
    """ω_uv = β `previous` + (1 − β) α̂_uv. `learned` holds W, the bias, the logit of P₀, and β."""
    of_forth, of_back, bias, limit, beta = learned
    for edge in range(np.uintp(start), np.uintp(stop)):
        current = alpha[edge] * np.float32(of_forth * alpha[edge] + of_back * back[edge] + bias >= limit)
        out[edge] = current + beta * (previous[edge] - current)


@compile_loop
def _sigmoid_slope(logit: np.float32) -> np.float32:
    """σ′, to five digits, in arithmetic that runs in vector registers as `exp` would not."""
    x = min(abs(logit), np.float32(40)) * np.float32(-1 / 32)
    small = _ONE
    for order in range(6, 0, -1):
        small = _ONE + x * small * np.float32(1 / order)
    for _ in range(5):
        small *= small
    return small / ((_ONE + small) * (_ONE + small))


@compile_loop
def gradients(
    start: int, stop: int, alpha: Array, back: Array, previous: Array, learned: Array, gradient: Array
) -> Array:
    """The gradient of `prune_and_remember` in W, the bias and β. It passes straight through the comparison."""
    of_forth, of_back, bias, limit, beta = learned
    in_forth = in_back = in_bias = in_beta = _ZERO
    for edge in range(np.uintp(start), np.uintp(stop)):
        logit = of_forth * alpha[edge] + of_back * back[edge] + bias
        in_logit = gradient[edge] * (_ONE - beta) * alpha[edge] * _sigmoid_slope(logit)
        in_forth += in_logit * alpha[edge]
        in_back += in_logit * back[edge]
        in_bias += in_logit
        in_beta += gradient[edge] * (previous[edge] - alpha[edge] * np.float32(logit >= limit))
    return np.array((in_forth, in_back, in_bias, in_beta))
