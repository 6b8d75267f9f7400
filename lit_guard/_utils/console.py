"""What the user sees while work goes on. It all goes to standard error; results go to standard output."""

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_silent = _bars_hidden = False


@contextmanager
def silence(silent: bool = True, keep_progress: bool = False) -> Iterator[None]:
    """Keep quiet, as a worker must while another process speaks for the job."""
    global _silent, _bars_hidden
    before = _silent, _bars_hidden
    _silent, _bars_hidden = silent or _silent, (silent and not keep_progress) or _bars_hidden
    try:
        yield
    finally:
        _silent, _bars_hidden = before


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_list(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(f"{name:.60}" for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def say(message: str) -> None:
    if not _silent:
        (tqdm.write if sys.stderr.isatty() else print)(message, file=sys.stderr)


class _LoggedProgress(tqdm):
    """For a log file: whole lines, with no redrawing."""

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if msg is None:
            print(self, file=sys.stderr)

    def close(self) -> None:
        self.delay = math.inf  # tqdm then has nothing to wipe
        super().close()


def progress(items: Iterable[Any] | None = None, *, what: str, unit: str, total: int | None = None) -> tqdm:
    """A bar with the time left. It appears only if the work lasts."""
    kind, delay, pause = (tqdm, 2.0, 0.2) if sys.stderr.isatty() else (_LoggedProgress, 15.0, 15.0)
    return kind(
        items,
        desc=what,
        unit=unit,
        total=total,
        delay=delay,
        mininterval=pause,
        maxinterval=60,
        leave=False,
        disable=_bars_hidden,
    )
