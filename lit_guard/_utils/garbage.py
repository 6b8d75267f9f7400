"""Frees finished runs. A Trainer and its model refer to each other, and Python may not look for minutes."""

import gc
import time

# A search takes a few tenths of a second, which would show in a small graph's runs.
_SECONDS_BETWEEN_SEARCHES = 15.0
_searched_at = time.monotonic()


def free_finished_runs() -> None:
    global _searched_at
    if time.monotonic() - _searched_at >= _SECONDS_BETWEEN_SEARCHES:
        gc.collect()
        _searched_at = time.monotonic()
