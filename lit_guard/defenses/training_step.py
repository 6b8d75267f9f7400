"""What a defense gets when it owns the training."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn
from torch.optim import Optimizer

from lit_guard.data.graph import Batch, Graph


@dataclass(frozen=True)
class TrainingStep:
    """One step of training, for `Defense.training_step`. All of it is on the model's device.

    Attributes:
        model: What `wrap` made.
        batch: The prepared `graph`, or a sample of it, with the `nodes` to learn from and their `labels`.
        epoch: Counted from 0.
        optimizers: Those of `Defense.configure_optimizers`, or else the user's one.

    Example:
        >>> from dataclasses import replace
        >>> import torch
        >>> from lit_guard.defenses import Defense
        >>> class Noisy(Defense):
        ...     def training_step(self, step: TrainingStep):
        ...         noisy = replace(step.graph, x=step.graph.x + 0.1 * torch.randn_like(step.graph.x))
        ...         return step.update(step.loss() + step.loss(noisy))
    """

    model: nn.Module
    batch: Batch
    epoch: int
    optimizers: list[Optimizer]
    _forward: Callable[[Graph], Tensor]
    _loss: Callable[[Graph], Tensor]
    _update: Callable[[Tensor, Optimizer], None]

    @property
    def graph(self) -> Graph:
        """The batch's graph. Derive others from it with `dataclasses.replace`."""
        return self.batch.graph

    def forward(self, graph: Graph | None = None) -> Tensor:
        """Return the model's outputs for every node of the step's graph, or of a changed one."""
        return self._forward(graph or self.graph)

    def loss(self, graph: Graph | None = None) -> Tensor:
        """Return the task's loss with any penalty, on the step's graph or on a changed one with the same nodes."""
        return self._loss(graph or self.graph)

    def update(self, loss: Tensor, optimizer: Optimizer | None = None) -> Tensor:
        """Take a step down `loss`, by default with the first optimizer, and return the loss."""
        self._update(loss, optimizer or self.optimizers[0])
        return loss.detach()
