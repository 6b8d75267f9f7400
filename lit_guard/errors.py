"""Errors that the user can correct, the checks that raise them, and the ways in which work is stopped."""

import difflib
import math
from collections.abc import Iterable


class LitGuardError(ValueError):
    """Bad input. The message names the file or key, the cause and the fix; the command line prints it alone.

    Example:
        >>> import lit_guard
        >>> try:
        ...     lit_guard.train(data="Cara")
        ... except lit_guard.LitGuardError as error:
        ...     print(error)
    """


class Interrupted(Exception):
    """Ctrl-C or SIGTERM during training. Lightning would turn a KeyboardInterrupt into an exit of its own."""


class Requeued(BaseException):
    """SLURM's warning that the job's time is nearly up. Like Ctrl-C, it is no failure for anyone to catch."""


def nearest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice most like `name`, or lists the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {by_lower[close[0]]}?"
    names = sorted(by_lower.values())
    return f"Choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def require_range(key: str, value: float, low: float, high: float = math.inf) -> None:
    """Refuse a value outside [low, high]; NaN and infinity are always outside."""
    if not (low <= value <= high and math.isfinite(value)):
        wanted = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise LitGuardError(f"{key} is {value}, but must be {wanted}.")
