"""Training steps that pass by Lightning's hooks where nothing listens: on a small graph they cost a sixth more."""

from collections.abc import Callable
from functools import partial
from typing import Any

import lightning
from lightning import Callback
from lightning.pytorch.plugins.precision import Precision
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor

from lit_guard.data.graph import Batch
from lit_guard.tasks.lean import NoProfiler

# This reaches into Lightning's loop, so any version that the tests have not compared it with takes its own.
_COMPARED_VERSION = "2.6."
_TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


class DirectSteps(Callback):
    """Calls the task and the optimizer itself. It is for a Trainer whose callbacks have no hook within a step."""

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if _has_plain_steps(trainer, pl_module):
            loop = trainer.fit_loop.epoch_loop
            loop.advance = partial(_advance, loop, loop.advance, pl_module, trainer.optimizers[0])


def _has_plain_steps(trainer: Any, module: Any) -> bool:
    return (
        lightning.__version__.startswith(_COMPARED_VERSION)
        and type(module).__module__.startswith("lit_guard.")  # a user's task may have hooks, or log in a step
        and module.automatic_optimization
        and not any(is_overridden(hook, trainer.datamodule) for hook in _TRANSFER_HOOKS)
        and type(trainer.strategy) is SingleDeviceStrategy
        and type(trainer.precision_plugin) is Precision
        and type(trainer.profiler) is NoProfiler
        and trainer.accumulate_grad_batches == 1
        and not trainer.gradient_clip_val
        and not any(type(callback).__module__.startswith("lightning") for callback in trainer.callbacks)
    )


def _advance(loop: Any, lightnings: Callable[[Any], None], module: Any, optimizer: Any, fetcher: Any) -> None:
    if loop.restarting:
        return lightnings(fetcher)
    batch, index = next(fetcher)[0], loop.batch_idx + 1
    if not isinstance(batch, Batch):  # which the task moves itself
        batch = loop.trainer.strategy.batch_to_device(batch)
    # Checkpoints hold these counts, and a resumed run goes by them.
    counts = loop.automatic_optimization.optim_progress.optimizer

    def closure() -> Tensor:
        loss = module.training_step(batch, index)
        optimizer.zero_grad()
        counts.zero_grad.increment_by(1)
        loss.backward()
        return loss

    optimizer.step(closure=closure)
    counts.step.increment_by(1)
    return loop.batch_progress.increment_by(1, is_last_batch=fetcher.done)
