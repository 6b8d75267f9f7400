"""A task's own model, loss and optimizers, trained with no Trainer by an attack that follows the victim."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from lit_guard.backbones.calling import total_penalty
from lit_guard.data.graph import Graph
from lit_guard.defenses import Defense
from lit_guard.defenses.recipe import Adapter, Learner, Recipe
from lit_guard.tasks import metrics
from lit_guard.tasks.base import Task

#: An attack stops here if the Trainer has no limit.
_MAX_EPOCHS = 1000


def task_recipe(
    make_module: Callable[[], Task],
    is_users_graph: bool,
    min_epochs: int | None,
    max_epochs: int | None,
    patience: int | None,
    monitor: str | None,
) -> Recipe:
    """Return the recipe of the modules that `make_module` makes. The attack supplies the defense."""
    make_learner = partial(TaskLearner, make_module, is_users_graph, monitor)
    limit = max_epochs if max_epochs and max_epochs > 0 else _MAX_EPOCHS
    return Recipe(Defense(), make_learner, min_epochs or 0, limit, patience)


class TaskLearner(Learner):
    """It trains on the whole graph, even if the task has a sampler."""

    def __init__(
        self,
        make_module: Callable[[], Task],
        is_users_graph: bool,
        monitor: str | None,
        defense: Defense,
        prepared: Graph,
        adapt: Adapter,
    ) -> None:
        self._task = task = make_module()
        task.defense, task.minds_rare_classes = defense, is_users_graph and metrics.has_rare_classes(prepared)
        self._monitor = monitor or task.default_monitor
        self._schedulers: list[Any] = []
        super().__init__(defense, prepared, adapt)
        task._placed.defended = self.batch

    def _make_model(self) -> nn.Module:
        self._task._make_model(self.graph)
        return self._task.model

    def _make_optimizers(self) -> list[Optimizer]:
        self._task.model, configured = self.model, None
        with suppress(RuntimeError):  # a subclass may ask for the Trainer
            configured = self._task.configure_optimizers()
        parts = _flatten(configured or Task.configure_optimizers(self._task))
        self._schedulers = [its for its in parts if isinstance(its, LRScheduler)]
        return [its for its in parts if isinstance(its, Optimizer)]

    def fit_loss(self, logits: Tensor) -> Tensor:
        return self._task.compute_loss(self._task.readout(logits, self.batch), self.batch)

    def penalty(self) -> Tensor | float:
        return total_penalty(self.model, self._task._recipe.kind)

    def merit(self, logits: Tensor, labels: Tensor) -> list[float]:
        scores = self._task.compute_metrics(logits, labels, self.graph, [self._monitor])
        if self._monitor == "loss" or self._monitor not in scores:
            return [-scores["loss"]]
        return [scores[self._monitor], -scores.get("balanced_loss", 0.0)]

    def end_epoch(self, loss: float) -> None:
        for scheduler in self._schedulers:
            scheduler.step(*[loss] * isinstance(scheduler, ReduceLROnPlateau))


def _flatten(configured: Any) -> list[Any]:
    """Return the parts of any of the forms that `configure_optimizers` may return."""
    if isinstance(configured, dict | list | tuple):
        parts = configured.values() if isinstance(configured, dict) else configured
        return [leaf for part in parts for leaf in _flatten(part)]
    return [configured]
