"""A task's optimizers, schedulers and training loss, as the user or the defense chose them."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lit_guard._utils.building import parse_entry
from lit_guard._utils.descriptions import opaque_part, require_rebuildable
from lit_guard._utils.parser_errors import short_errors
from lit_guard.data.graph import Batch
from lit_guard.errors import LitGuardError
from lit_guard.gnnguard import GuardedModel

# Lightning stores the schedulers but never reaches a step of them: it would step after a checkpoint is written.
_STEPPED_BY_US = {"frequency": 2**62, "monitor": "val/loss"}


class Optimization:
    """It is no Module, and holds no state but the schedulers. `module` is always the task that it belongs to."""

    def __init__(self, optimizer: Any, lr_scheduler: Any, loss: Any) -> None:
        given = {"optimizer": optimizer, "lr_scheduler": lr_scheduler, "loss": loss}
        #: What a checkpoint could not rebuild. It is missed only in training.
        self._missing = {name: value for name, value in given.items() if opaque_part(value)}
        self.descriptions, self._factories = dict(self._missing), dict.fromkeys(given)
        for name in given.keys() - self._missing.keys():
            if not (given[name] is None or callable(given[name]) or isinstance(given[name], str | dict)):
                raise LitGuardError(
                    f"model.{name} is a built {type(given[name]).__name__}, but each run needs its own. Give its class."
                )
            parsed = parse_entry(f"model.{name}", given[name])
            self.descriptions[name], self._factories[name] = parsed.description, parsed.build()
        self._schedulers: list[Any] = []

    def make_loss(self) -> Callable[..., Tensor] | None:
        loss: Any = self._factories["loss"]
        with short_errors("model.loss"):
            return loss() if inspect.isclass(getattr(loss, "func", None)) else loss

    def configure(self, module: Any) -> Any:
        for name, description in self._missing.items():
            require_rebuildable("The checkpoint", name, description)
        if not any(parameter.requires_grad for parameter in module.parameters()):
            return []
        make = partial(self._make_optimizer, module)
        optimizers = module.defense.configure_optimizers(module.model, make) or [make(module.parameters())]
        if (factory := self._factories["lr_scheduler"]) is None:
            return optimizers[0] if len(optimizers) == 1 else optimizers
        with short_errors("model.lr_scheduler"):
            self._schedulers = list(map(factory, optimizers))
        options = _STEPPED_BY_US if module.automatic_optimization else {}
        return optimizers, [{"scheduler": scheduler, **options} for scheduler in self._schedulers]

    def _make_optimizer(self, module: Any, parameters: Iterable[nn.Parameter], **options: Any) -> Optimizer:
        parameters = list(parameters)
        guards = [its.estimator for its in module.modules() if isinstance(its, GuardedModel)]
        undecayed = {parameter for guard in guards for parameter in guard.parameters()}
        groups: list[dict[str, Any]] = [{"params": [its for its in parameters if its not in undecayed]}]
        if others := [its for its in parameters if its in undecayed]:
            groups.append({"params": others, "weight_decay": 0.0})
        # Lightning cannot clip the gradients of a fused optimizer under mixed precision.
        clips = module._trainer is not None and bool(module.trainer.gradient_clip_val)
        factory = self._factories["optimizer"] or partial(torch.optim.Adam, fused=not clips)
        takes = inspect.signature(factory).parameters
        shared = {name: getattr(module, name) for name in ("lr", "weight_decay") if name in takes}
        options = shared | getattr(factory, "keywords", {}) | options
        with short_errors("model.optimizer"):
            return factory(groups if "weight_decay" in takes else parameters, **options)

    def step_schedulers(self, module: Any) -> None:
        for scheduler in self._schedulers if module.current_epoch else ():
            if not isinstance(scheduler, ReduceLROnPlateau):
                scheduler.step()
            else:
                loss = module.scores.get("val/loss", module.scores.get("train/loss"))
                scheduler.step(module.trainer.strategy.broadcast(loss))

    def hand_over(self, module: Any) -> None:
        """Ready the Trainer for a defense that trains the model itself, or that has nothing to train."""
        trainer = module.trainer
        if not module.learns:
            trainer.fit_loop.min_epochs, trainer.fit_loop.max_epochs = 0, 1
        elif trainer.accumulate_grad_batches != 1:
            raise LitGuardError(
                f"trainer.accumulate_grad_batches: {type(module.defense).__name__} makes its own steps. Remove it."
            )
        if not any(parameter.requires_grad for parameter in module.parameters()):
            trainer.strategy.configure_ddp = lambda: None  # DDP refuses a model with no gradient to share

    def optimizers_of(self, module: Any) -> list[Optimizer]:
        found = module.optimizers()
        return found if isinstance(found, list) else [found]

    def update(self, module: Any, loss: Tensor, optimizer: Any) -> None:
        optimizer.zero_grad()
        module.manual_backward(self.reach_all_parameters(module, loss))
        if (limit := module.trainer.gradient_clip_val) and module.trainer.precision != "16-mixed":
            module.clip_gradients(optimizer, limit, module.trainer.gradient_clip_algorithm)
        elif limit:
            raise LitGuardError(
                "trainer.gradient_clip_val: a defense's own steps need bf16-mixed or 32 bits for it."
            )
        optimizer.step()

    def count_step(self, module: Any) -> None:
        """Lightning counts an optimizer's steps, and its ModelCheckpoint saves nothing until there is one."""
        if module._trainer is not None and not module.trainer.optimizers and module.trainer.training:
            module.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.increment_completed()

    def reach_all_parameters(self, module: Any, loss: Tensor) -> Tensor:
        """DDP wants a gradient for every parameter, and a one-layer model leaves β unused."""
        if module._trainer is None or module.trainer.world_size == 1:
            return loss
        return loss + 0 * sum(parameter.sum() for parameter in module.parameters())

    def users_loss(self, criterion: Any, predictions: Tensor, batch: Batch, weights: Tensor | None) -> Tensor:
        """Class weights and a sampler's shares need a loss for each label, which torch's losses can give."""
        if (weights is not None or batch.shares is not None) and hasattr(criterion, "reduction"):
            criterion.reduction = "none"
        try:
            losses = criterion(predictions, batch.labels)
        except (TypeError, RuntimeError, ValueError) as error:
            raise LitGuardError(
                f"model.loss is called with predictions {list(predictions.shape)} and labels "
                f"{list(batch.labels.shape)}, and failed: {str(error).splitlines()[0]}"
            ) from error
        if losses.dim() == 0 and weights is not None:
            raise LitGuardError("model.class_weights needs a model.loss that returns a value for each label.")
        if losses.dim() == 0:
            return losses
        losses = losses.reshape(len(losses), -1).mean(1) * (1 if weights is None else weights[batch.labels])
        return losses.mean() if batch.shares is None else (losses * batch.shares).sum()
