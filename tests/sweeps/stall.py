"""A callback that holds a sweep still at a known moment, for a test to kill it there."""

import time
from pathlib import Path

from lightning import Callback


class Stall(Callback):
    """Counts the epochs of all runs in the marker file, and sleeps in one of them."""

    def __init__(self, marker: str, after_epochs: int):
        self.marker, self.after_epochs = Path(marker), after_epochs

    def on_train_batch_start(self, *_):
        with self.marker.open("a") as file:
            file.write(".")
        if self.marker.stat().st_size == self.after_epochs:
            time.sleep(600)
