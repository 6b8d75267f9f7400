"""Early stopping that ends on the best epoch's weights."""

import math
from typing import Any

from lightning import Callback, Trainer
from torch import Tensor

from lit_guard.errors import LitGuardError, require_range


class BestEpoch(Callback):
    """Stops when validation accuracy has not risen for `patience` epochs, but not before the Trainer's `min_epochs`.

    The best weights stay in memory and are put back when training ends. A checkpoint holds them as its
    `state_dict`, and the latest ones beside them, to resume from.
    """

    def __init__(self, patience: int = 10) -> None:
        require_range("patience", patience, 1)
        self.patience = patience
        self.accuracy, self.epoch = -1.0, -1
        self._best: dict[str, Tensor] = {}
        self._latest: dict[str, Tensor] = {}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self._latest:
            pl_module.load_state_dict(self._latest)
            self._latest = {}
            self._stop_if_stale(trainer, trainer.current_epoch - 1)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        epoch = trainer.current_epoch
        loss = trainer.strategy.reduce(pl_module.scores.get("train/loss", 0.0))
        if trainer.strategy.reduce_boolean_decision(not math.isfinite(loss), all=False):
            raise LitGuardError(
                f"The training loss became {loss} in epoch {epoch}. Lower model.lr, or scale the features down."
            )
        if "val/accuracy" not in pl_module.scores or (epoch + 1) % (trainer.check_val_every_n_epoch or 1):
            return
        # Rank 0 decides, so that rounding on another device cannot make the ranks disagree.
        accuracy = trainer.strategy.broadcast(pl_module.scores["val/accuracy"])
        if accuracy > self.accuracy:
            self.accuracy, self.epoch, self._best = accuracy, epoch, _copy_of_weights(pl_module)
        self._stop_if_stale(trainer, epoch)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._best:
            self._latest = _copy_of_weights(pl_module)
            pl_module.load_state_dict(self._best)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        latest = self._latest or checkpoint["state_dict"]
        checkpoint["best_epoch"] = {"accuracy": self.accuracy, "epoch": self.epoch, "latest": latest}
        checkpoint["state_dict"] = self._best or checkpoint["state_dict"]

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if state := checkpoint.get("best_epoch"):
            self.accuracy, self.epoch, self._latest = state["accuracy"], state["epoch"], state["latest"]
            self._best = checkpoint["state_dict"] if self.epoch >= 0 else {}

    def _stop_if_stale(self, trainer: Trainer, epoch: int) -> None:
        if self._best and epoch - self.epoch >= self.patience and epoch + 1 >= (trainer.min_epochs or 0):
            trainer.should_stop = True


def _copy_of_weights(module: Any) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in module.state_dict().items()}
