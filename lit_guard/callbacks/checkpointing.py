"""Writes a run's checkpoint every few minutes and when it is interrupted, and reads checkpoints safely."""

import signal
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lit_guard.callbacks.history import History
from lit_guard.errors import LitGuardError
from lit_guard.files import atomic_path, require_format

FORMAT = 1


class Interrupted(Exception):
    """Ctrl-C or SIGTERM during training. Lightning would turn a KeyboardInterrupt into an exit of its own."""


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load tensors and plain values only: a file that holds any other object is refused."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise LitGuardError(
            f"{path}: {error.strerror}. Name a .ckpt file in a run's checkpoints folder."
        ) from None
    except Exception:  # torch raises many kinds for a damaged file
        raise LitGuardError(
            f"{path}: damaged, or not a lit-guard checkpoint (one holds tensors and plain values only). "
            "Use another checkpoint, or delete it to train that run again."
        ) from None
    require_format(path, checkpoint.get("lit_guard") if isinstance(checkpoint, dict) else None, FORMAT)
    return checkpoint


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(Path(path)) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class Checkpointing(Callback):
    """Saves between epochs only, so that a resumed run is the same as an unbroken one. It must come last.

    `about` goes into the checkpoint: what `lit-guard predict` needs to rebuild the model and the graph.
    """

    def __init__(self, path: Path | None, about: dict[str, Any], history: History, seconds: float) -> None:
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
        due = time.monotonic() - self._saved_at >= self._seconds
        if stop or trainer.strategy.reduce_boolean_decision(due, all=False):
            self.save(trainer)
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
        checkpoint["lit_guard"] = {"format": FORMAT, **self._about, **resumption}

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._random_state = checkpoint["lit_guard"]["random_state"]
        self._history.rows = checkpoint["lit_guard"]["history"]

    def _ask_to_stop(self, *_: object) -> None:
        if self._stop_asked:  # asked twice: do not wait for the epoch
            raise Interrupted
        self._stop_asked = True

    def _restore_handlers(self) -> None:
        for kind, handler in self._handlers.items():
            signal.signal(kind, handler)
        self._handlers = {}
