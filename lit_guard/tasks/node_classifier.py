"""The task of giving each node one class."""

import copy
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import Batch, Graph
from lit_guard.defenses.recipe import Recipe
from lit_guard.tasks import metrics
from lit_guard.tasks.base import Task
from lit_guard.tasks.learner import task_recipe


class NodeClassifier(Task):
    """Classifies nodes with any backbone under any defense. It takes its sizes from the graph.

    Example:
        >>> from lightning import Trainer
        >>> from datamodules import Synthetic
        >>> model = NodeClassifier("GIN", optimizer="AdamW")
        >>> Trainer(max_epochs=5, logger=False, enable_checkpointing=False).fit(model, datamodule=Synthetic(nodes=200))
    """

    @property
    def default_monitor(self) -> str:
        return "macro_f1" if self.minds_rare_classes else "accuracy"

    def defend_batch(self, batch: Batch) -> Batch:
        """A defense may add labels of its own, or distrust some. Its word counts where it changed the graph's."""
        graph, defended = batch.graph, self.prepare(batch.graph)
        changed = (defended.train_mask != graph.train_mask) | (defended.train_mask & (defended.y != graph.y))
        asked = torch.zeros_like(changed).index_fill(0, batch.nodes, True)
        mask = defended.train_mask.where(changed, asked)
        y = defended.y.where(changed, defended.y.index_put((batch.nodes,), batch.labels))
        if self.sampler and not (mask.equal(defended.train_mask) and y.equal(defended.y)):
            defended = replace(defended, y=y, train_mask=mask)  # the sampler reads them there
        return Batch(defended, mask.nonzero().view(-1), y[mask])

    def current_recipe(self) -> Recipe:
        """Return how the attached Trainer would train this module, for an attack that follows the victim."""
        trainer: Any = self.trainer
        stoppers = [its for its in trainer.callbacks if hasattr(its, "patience")]
        patience, monitor = (stoppers[0].patience, stoppers[0].monitor) if stoppers else (None, None)
        schedule = trainer.min_epochs, trainer.max_epochs, patience, monitor and monitor.removeprefix("val/")
        return task_recipe(
            partial(copy.deepcopy, copy.deepcopy(self)), trainer.datamodule.is_users_graph, *schedule
        )

    def default_loss(self, predictions: Tensor, labels: Tensor, **options: Any) -> Tensor:
        return F.cross_entropy(predictions, labels, **options)

    def training_scores(self, predictions: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return {"accuracy": predictions.argmax(1).eq(labels).sum() / max(len(labels), 1)}

    def compute_metrics(
        self, predictions: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None
    ) -> dict[str, float]:
        return metrics.scores_of(predictions, labels, graph, wanted)

    def probabilities(self, predictions: Tensor) -> Tensor:
        return predictions.softmax(1)
