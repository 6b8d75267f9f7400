"""Validation of an attack's options."""

import math
from typing import Any, TypeVar, get_args

from lit_guard.errors import LitGuardError, nearest, require_range

T = TypeVar("T", bound=str)


def require_option(attack: object, key: str, value: T, literal: Any) -> T:
    """Return `value` if the `Literal` type allows it."""
    if value not in (allowed := get_args(literal)):
        raise LitGuardError(f"{type(attack).__name__} has no {key} {value}. {nearest(value, allowed)}")
    return value


def require_within(attack: object, low: float, high: float = math.inf, **options: float | None) -> None:
    """Refuse any of the `options` that is set and lies outside [low, high]."""
    for key, value in options.items():
        if value is not None:
            require_range(f"{type(attack).__name__}'s {key}", value, low, high)
