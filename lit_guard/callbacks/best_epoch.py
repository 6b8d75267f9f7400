"""Early stopping that ends on the best epoch's weights."""

import math
from typing import Any

from lightning import Callback, Trainer
from torch import Tensor

from lit_guard.errors import LitGuardError, nearest, require_range
from lit_guard.tasks.metrics import RANKINGS


class BestEpoch(Callback):
    """Stops when a validation metric has not improved for `patience` epochs, but not before the Trainer's `min_epochs`.

    The best weights stay in memory and are put back when training ends. A checkpoint holds them as its
    `state_dict`, and the latest ones beside them, to resume from.

    Args:
        patience: The epochs to wait for a better score.
        monitor: accuracy, balanced_accuracy, macro_f1, loss or, with two classes, roc_auc or average_precision;
            or a metric of the task's own, of which more is better.
            By default the task's: for nodes accuracy, or macro_f1 with rare classes. Except for accuracy,
            a tie goes to the lower loss, averaged by class: a few rare nodes give few distinct scores.

    Example:
        >>> from lightning import Trainer
        >>> trainer = Trainer(min_epochs=100, max_epochs=200, callbacks=[BestEpoch(monitor="macro_f1")])
    """

    def __init__(self, patience: int = 10, monitor: str | None = None) -> None:
        require_range("patience", patience, 1)
        self.patience, self.monitor = patience, monitor and monitor.removeprefix("val/")
        #: The validation accuracy and the number of the best epoch.
        self.accuracy, self.epoch = -1.0, -1
        self._best_score = [-math.inf]
        self._best: dict[str, Tensor] = {}
        self._latest: dict[str, Tensor] = {}

    def metric(self, pl_module: Any) -> str:
        """Return the metric that picks the epoch for this module."""
        return self.monitor or pl_module.default_monitor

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
        if not was_validated(trainer, pl_module):
            return
        # Rank 0 decides, so that rounding on another device cannot make the ranks disagree.
        score = trainer.strategy.broadcast(self._sort_key(pl_module))
        if score > self._best_score:
            self.accuracy, self.epoch, self._best_score = (
                pl_module.scores.get("val/accuracy", -1.0),
                epoch,
                score,
            )
            self._best = _copy_weights(pl_module)
        self._stop_if_stale(trainer, epoch)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._best:
            self._latest = _copy_weights(pl_module)
            pl_module.load_state_dict(self._best)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        latest = self._latest or checkpoint["state_dict"]
        checkpoint["best_epoch"] = {"accuracy": self.accuracy, "epoch": self.epoch, "latest": latest}
        checkpoint["best_epoch"] |= {"metric": self.metric(pl_module), "merit": self._best_score}
        checkpoint["state_dict"] = self._best or checkpoint["state_dict"]

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if state := checkpoint.get("best_epoch"):
            self.accuracy, self.epoch, self._latest = state["accuracy"], state["epoch"], state["latest"]
            self._best = checkpoint["state_dict"] if self.epoch >= 0 else {}
            if state.get("metric", "accuracy") == self.metric(pl_module):
                self._best_score = state.get("merit", [self.accuracy])

    def _sort_key(self, pl_module: Any) -> list[float]:
        """Return the epoch's sort key: higher is better, and later values break ties."""
        metric, scores = self.metric(pl_module), pl_module.scores
        if f"val/{metric}" not in scores:
            if metric in RANKINGS:
                raise LitGuardError(
                    f"monitor is {metric}, which needs two classes, both among the validation nodes. Use macro_f1."
                )
            known = [name.removeprefix("val/") for name in scores if name.startswith("val/")]
            known += [pl_module.headline] * (pl_module.headline not in known)
            raise LitGuardError(f"monitor: there is no metric {metric!r}. {nearest(metric, known)}")
        if metric in ("accuracy", "loss"):
            return [scores["val/accuracy"] if metric == "accuracy" else -scores["val/loss"]]
        return [scores[f"val/{metric}"], -scores.get("val/balanced_loss", scores["val/loss"])]

    def _stop_if_stale(self, trainer: Trainer, epoch: int) -> None:
        if self._best and epoch - self.epoch >= self.patience and epoch + 1 >= (trainer.min_epochs or 0):
            trainer.should_stop = True


def was_validated(trainer: Trainer, module: Any) -> bool:
    """Whether the epoch that is ending has validation scores."""
    due = (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
    return due and "val/loss" in module.scores


def _copy_weights(module: Any) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in module.state_dict().items()}
