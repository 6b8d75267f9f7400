"""What the user sees while work goes on. It all goes to standard error; results go to standard output."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_silent = False


@contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    """Keep quiet, as a worker must while another process speaks for the job."""
    global _silent
    before, _silent = _silent, silent or _silent
    try:
        yield
    finally:
        _silent = before


def say(message: str) -> None:
    if not _silent:
        tqdm.write(message, file=sys.stderr)


def progress(items: Iterable[Any] | None = None, *, what: str, unit: str, total: int | None = None) -> tqdm:
    """A bar with the time left. It appears only if the work lasts, and is rarely redrawn in a log file."""
    pause = 0.2 if sys.stderr.isatty() else 15.0
    return tqdm(
        items, desc=what, unit=unit, total=total, delay=2, mininterval=pause, leave=False, disable=_silent
    )
