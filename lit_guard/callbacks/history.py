"""A logger that keeps one row an epoch in memory."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from lightning.pytorch.loggers import Logger

#: Numbers, and histograms as lists of counts in equal bins from 0 to 1.
Row = dict[str, Any]
# Rows cost less in a burst than one by one between epochs.
_SECONDS_BETWEEN_SENDS = 2.0


class History(Logger):
    """The rows of one run. `on_row` is handed each row, soon after it is complete."""

    def __init__(self, on_row: Callable[[Row], None] | None = None) -> None:
        super().__init__()
        self.rows: list[Row] = []
        self.recording = True
        self._on_row, self._sent, self._sent_at = on_row, 0, time.monotonic()

    @property
    def name(self) -> str:
        return "history"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing: the result holds the whole config."""

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if not self.recording or "epoch" not in metrics:
            return
        if not self.rows or self.rows[-1]["epoch"] != metrics["epoch"]:
            if time.monotonic() - self._sent_at >= _SECONDS_BETWEEN_SENDS:
                self._send()
            self.rows.append({"epoch": int(metrics["epoch"])})
        self.rows[-1] = {**metrics, **self.rows[-1]}

    def close(self) -> None:
        """Stop recording: what is logged after training belongs to no epoch."""
        self._send()
        self.recording = False

    def _send(self) -> None:
        if self._on_row is not None:
            for row in self.rows[self._sent :]:
                self._on_row(row)
        self._sent, self._sent_at = len(self.rows), time.monotonic()
