"""Compiled loops, and the tensors that they can read. Numba takes half a second to import, so it comes late."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Array = np.ndarray[Any, Any]
_PLAIN = (Tensor, nn.Parameter)


def compile_loop(function: Callable[..., Any]) -> Any:
    import numba

    # Reordering lets sums use vector registers. NaN and infinity keep their meaning.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can hold the cache
        return numba.njit(**options)(function)


@cache
def import_loops(module: str) -> Any:
    """Return a module of loops, or None if Numba refuses the installed NumPy."""
    try:
        return import_module(module)
    except ImportError:
        return None


def are_plain_floats(*tensors: Tensor | None) -> bool:
    """Return whether NumPy can read each as float32."""
    for its in tensors:
        if its is not None and not (
            type(its) in _PLAIN and its.dtype is torch.float32 and its.is_cpu and its.layout is torch.strided
        ):
            return False
    return True


def as_array(tensor: Tensor) -> Array:
    return np.ascontiguousarray((tensor.detach() if tensor.requires_grad else tensor).numpy())
