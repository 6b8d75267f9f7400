"""Writes a run's checkpoint every few minutes, and when it is interrupted or requeued."""

import io
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lit_guard._utils.files import atomic_path
from lit_guard.callbacks.history import History
from lit_guard.errors import Interrupted, Requeued
from lit_guard.tasks.checkpoints import read_checkpoint


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Through memory, as torch's own writer does not say that the disk is full.
        torch.save(checkpoint, content := io.BytesIO())
        with atomic_path(Path(path)) as temporary:
            temporary.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class Checkpointing(Callback):
    """Saves between epochs only, so that a resumed run is the same as an unbroken one. It must come last.

    `about` goes into the checkpoint: the config, the job and its graph's hash. `requeue_asked` is given under SLURM.
    """

    def __init__(
        self,
        path: Path | None,
        about: dict[str, Any],
        history: History,
        seconds: float,
        requeue_asked: Callable[[], bool] | None = None,
    ) -> None:
        self._requeue_asked = requeue_asked
        self._path, self._about, self._history, self._seconds = path, about, history, seconds
        self._stop_asked = False
        self._handlers: dict[int, Any] = {}
        self._random_state: dict[str, torch.Tensor] = {}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._saved_at = time.monotonic()
        if threading.current_thread() is threading.main_thread():
            self._handlers = {
                kind: signal.signal(kind, self._ask_to_stop) for kind in (signal.SIGINT, signal.SIGTERM)
            }
        if "cpu" in self._random_state:
            torch.set_rng_state(self._random_state["cpu"])
        if "cuda" in self._random_state and pl_module.device.type == "cuda":
            torch.cuda.set_rng_state(self._random_state["cuda"], pl_module.device)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        stop = trainer.strategy.reduce_boolean_decision(self._stop_asked, all=False)
        requeue = self._requeue_asked and trainer.strategy.reduce_boolean_decision(
            self._requeue_asked(), all=False
        )
        due = time.monotonic() - self._saved_at >= self._seconds
        if stop or requeue or trainer.strategy.reduce_boolean_decision(due, all=False):
            self.save(trainer)
        if requeue:
            raise Requeued
        if stop:
            raise Interrupted

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._restore_handlers()
        if self._stop_asked:
            raise Interrupted

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._restore_handlers()

    def save(self, trainer: Trainer) -> None:
        if self._path is not None:
            trainer.save_checkpoint(self._path, weights_only=False)
        self._saved_at = time.monotonic()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        random_state = {"cpu": torch.get_rng_state()}
        if (device := trainer.strategy.root_device).type == "cuda":
            random_state["cuda"] = torch.cuda.get_rng_state(device)
        resumption = {"random_state": random_state, "history": self._history.rows}
        checkpoint["lit_guard"] = self._about | resumption

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._random_state = checkpoint["lit_guard"].get("random_state", {})
        self._history.rows = checkpoint["lit_guard"].get("history", [])

    def _ask_to_stop(self, *_: object) -> None:
        if self._stop_asked:  # asked twice: do not wait for the epoch
            raise Interrupted
        self._stop_asked = True

    def _restore_handlers(self) -> None:
        for kind, handler in self._handlers.items():
            signal.signal(kind, handler)
        self._handlers = {}
