"""Validation without Lightning's evaluation loop, which costs more than a small graph's whole epoch."""

from typing import Any

from lightning import Callback
from torch import nn

from lit_guard.callbacks.best_epoch import BestEpoch


class InlineValidation(Callback):
    """Scores the validation nodes after each epoch and logs the epoch's scores. It must be the first callback,
    and the Trainer's own validation must be off."""

    def __init__(self, best: BestEpoch) -> None:
        self._best = best

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        pl_module.logs_scores = False
        (self._batch,) = trainer.datamodule.val_dataloader()
        self._modules = [module for module in pl_module.modules() if module.training]
        self._has_own_modes = any(type(module).train is not nn.Module.train for module in pl_module.modules())

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        pl_module.logs_scores = True

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        scores = {name: value for name, value in pl_module.scores.items() if name.startswith("train/")}
        if (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0:
            self._set_training(pl_module, False)
            with trainer.precision_plugin.val_step_context():
                pl_module.score("val", self._batch, with_f1=False, also=[self._best.metric(pl_module)])
            self._set_training(pl_module, True)
            scores = pl_module.scores
        for logger in trainer.loggers:
            logger.log_metrics(scores | {"epoch": trainer.current_epoch}, trainer.global_step)

    def _set_training(self, pl_module: Any, training: bool) -> None:
        if self._has_own_modes:  # a module that overrides `train` must hear of it
            pl_module.train(training)
            for module in set(pl_module.modules()).difference(self._modules):
                module.training = False
        for module in self._modules:
            vars(module)["training"] = training  # `train` would search and check every module first
