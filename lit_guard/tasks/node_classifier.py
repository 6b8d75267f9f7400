"""The task of giving each node one class."""

import copy
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.frames import as_given
from lit_guard.data.graph import Batch, Graph
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.defenses import Defense
from lit_guard.defenses.recipe import Recipe
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError
from lit_guard.tasks import metrics
from lit_guard.tasks.base import Task
from lit_guard.tasks.decision import Decision
from lit_guard.tasks.learner import task_recipe
from lit_guard.tasks.tables import Query


class NodeClassifier(Task):
    """Classifies nodes with any backbone under any defense. It takes its sizes from the graph.

    Example:
        >>> from lightning import Trainer
        >>> from datamodules import Synthetic
        >>> model = NodeClassifier("GIN", optimizer="AdamW")
        >>> Trainer(max_epochs=5, logger=False, enable_checkpointing=False).fit(model, datamodule=Synthetic(nodes=200))
    """

    calibrates = True

    @property
    def decision(self) -> Decision | None:
        """The calibration and the threshold, if either was asked for and the model is built."""
        return getattr(self, "fitted_decision", None)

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

    def member_scores(self, outputs: Tensor, batch: Batch, wanted: Collection[str]) -> dict[str, float]:
        """Without the calibration and the threshold, which were fitted to the whole ensemble."""
        return metrics.scores_of(outputs[batch.nodes], batch.labels, batch.graph, wanted)

    def baseline_scores(self, graph: Graph) -> dict[str, float]:
        return {"test/majority_share": metrics.majority_share(graph)}

    def tabulate(self, graph: Graph, rows: Tensor, query: Query) -> dict[str, Any]:
        """On a graph with several types of node, only the types that were classified in training get a row."""
        if not (isinstance(graph, TypedGraph) and graph.has_node_types):
            return super().tabulate(graph, rows, query)
        rows = rows[torch.isin(graph.node_type[rows], torch.tensor(graph.schema.classified))]
        columns = super().tabulate(graph, rows, query) | {
            "id": as_given(graph.own_ids()[rows.numpy()].astype(str))
        }
        names = np.array([its.name for its in graph.schema.node_types])
        return columns | {"type": names[graph.node_type[rows].numpy()]}

    def training_scores(self, predictions: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return {"accuracy": predictions.argmax(1).eq(labels).sum() / max(len(labels), 1)}

    def compute_metrics(
        self, predictions: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None
    ) -> dict[str, float]:
        # The best epoch is chosen by the plain scores: the decision is fitted to the very nodes that choose.
        if self.decision is None or self._is_fitting:
            return metrics.scores_of(predictions, labels, graph, wanted)
        logits, predicted = self.decision.calibrate(predictions), self.decision(predictions).argmax(1)
        scores = metrics.scores_of(logits, labels, graph, wanted, predicted)
        return scores | ({"threshold": self.decision.threshold} if self._wanted.has_threshold else {})

    def probabilities(self, predictions: Tensor) -> Tensor:
        return (predictions if self.decision is None else self.decision.calibrate(predictions)).softmax(1)

    def decide(self, probabilities: Tensor) -> Tensor:
        if self.decision is None:
            return probabilities.argmax(1)
        return self.decision.apply_threshold(probabilities.double().clamp_min(1e-300).log()).argmax(1)

    def victim(self, graph: Graph) -> Victim:
        victim = super().victim(graph)
        return victim if self.decision is None else victim.with_head(copy.deepcopy(self.decision).cpu())

    def on_train_end(self) -> None:
        """Fit the decision to the final weights, which need not be those of a validated epoch."""
        if self.decision is None:
            return
        self.eval()
        self.decision.fit(*self._predict_validation())
        self.warnings += self.decision.find_warnings(self._placed.data.known_graph.class_names)

    def _predict_validation(self) -> tuple[Tensor, Tensor]:
        graph = self._placed.data.known_graph
        if not len(nodes := (graph.val_mask & (graph.y >= 0)).nonzero().view(-1)):
            raise LitGuardError(
                "A calibration or a threshold is fitted to the validation nodes, and there are none."
            )
        return self._predict(Batch(graph, nodes, graph.y[nodes]))

    def _make_model(self, defended: Graph) -> None:
        super()._make_model(defended)
        if self._wanted:
            self.fitted_decision = Decision(self._wanted, defended)

    def _record_metrics(
        self, split: str, predictions: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None
    ) -> None:
        # At every validation, so that any epoch's checkpoint holds a decision that fits its weights.
        if self.decision is not None and split == "val" and self._is_fitting:
            shows_a_part = type(self.defense).choosing_epoch is not Defense.choosing_epoch
            self.decision.fit(*self._predict_validation() if shows_a_part else (predictions, labels))
        super()._record_metrics(split, predictions, labels, graph, wanted)
