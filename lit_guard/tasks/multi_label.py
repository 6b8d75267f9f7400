"""The task of giving each node any number of labels."""

from collections.abc import Collection
from itertools import compress
from typing import Any, ClassVar

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.console import format_list
from lit_guard._utils.ranking import as_floats, ranking_scores
from lit_guard.data.frames import ids_of
from lit_guard.data.graph import UNLABELLED, Batch, Graph
from lit_guard.data.kinds import LABELS
from lit_guard.data.label_sets import AsLabelSets
from lit_guard.errors import LitGuardError
from lit_guard.tasks.base import Task
from lit_guard.tasks.metrics import weights_by_name
from lit_guard.tasks.tables import Query, probability_columns

_CLEAR_MARGIN = 0.03


class MultiLabelClassifier(Task):
    """Gives each node a probability for each label. `train` picks it for a graph whose nodes have several.

    ROC AUC and average precision are means over the labels. With `class_weights`, balanced weighs the nodes that have
    a label as much as those that lack it; equal is the default.

    Example:
        >>> import lit_guard, torch
        >>> from torch_geometric.datasets import KarateClub
        >>> data = KarateClub()[0]
        >>> data.y, data.train_mask = torch.stack([data.y < 2, data.y % 2 == 0], dim=1), None
        >>> lit_guard.train(data=data, runs=1, max_epochs=10).metrics["test/micro_f1"].mean
    """

    kind: ClassVar[str] = LABELS
    headline: ClassVar[str] = "roc_auc"

    @property
    def framing(self) -> AsLabelSets:
        return AsLabelSets()

    @property
    def default_monitor(self) -> str:
        """ROC AUC, unless no label is on some validation nodes and off others."""
        return "roc_auc" if "val/roc_auc" in self.scores or "val/loss" not in self.scores else "loss"

    def default_loss(self, predictions: Tensor, labels: Tensor, **options: Any) -> Tensor:
        known, reduction = labels != UNLABELLED, options.pop("reduction", "mean")
        losses = known * F.binary_cross_entropy_with_logits(
            predictions, (labels == 1).to(predictions.dtype), reduction="none", **options
        )
        return losses.mean(1) if reduction == "none" else losses.sum() / known.sum().clamp_min(1)

    def compute_loss(self, predictions: Tensor, batch: Batch) -> Tensor:
        labels = batch.labels
        if self.criterion is not None:
            if self.weighs_classes:
                raise LitGuardError(
                    f"model.class_weights: with {LABELS}, give your model.loss its own weights."
                )
            return self._users_loss(predictions, batch)
        options: dict[str, Any] = {"reduction": "mean" if batch.shares is None else "none"}
        if self.class_weights == "balanced":
            options["pos_weight"] = (labels == 0).sum(0).clamp_min(1) / (labels == 1).sum(0).clamp_min(1)
        elif isinstance(self.class_weights, dict):
            options["weight"] = weights_by_name(self.class_weights, batch.graph).to(predictions)
        losses = self.default_loss(predictions, labels, **options)
        return losses if batch.shares is None else (losses * batch.shares).sum()

    def _users_loss(self, predictions: Tensor, batch: Batch) -> Tensor:
        """Call it with [n, C] floats or, if some labels are unknown, with the known ones in a row."""
        known, labels, shares = batch.labels != UNLABELLED, batch.labels.to(predictions.dtype), batch.shares
        if not known.all():
            shares = None if shares is None else (shares[:, None] / known.size(1)).expand_as(known)[known]
            predictions, labels = predictions[known], labels[known]
        return super().compute_loss(predictions, Batch(batch.graph, batch.nodes, labels, shares=shares))

    def probabilities(self, predictions: Tensor) -> Tensor:
        return predictions.sigmoid()

    def decide(self, probabilities: Tensor) -> Tensor:
        return (probabilities > 0.5).long()

    def compute_metrics(
        self, predictions: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None
    ) -> dict[str, float]:
        loss = float(self.default_loss(predictions, labels))
        return {"loss": loss} | label_scores(predictions, labels, graph, wanted)

    def tabulate(self, graph: Graph, rows: Tensor, query: Query) -> dict[str, Any]:
        """Return each node's `labels` from a probability of 0.5, joined by |, and the probability of every label."""
        query.refuse_pairs(self.kind)
        probabilities = self.predict_step(Batch(graph, rows, graph.y[rows])).double()
        sets, index = self.decide(probabilities).unique(dim=0, return_inverse=True)
        texts = np.array(["|".join(compress(graph.class_names, its)) for its in sets.tolist()], dtype=object)
        columns = {"id": ids_of(graph)[rows.numpy()], "labels": texts[index.numpy()]}
        return columns | probability_columns(probabilities, graph)

    def find_warnings(self, graph: Graph, scores: dict[str, float]) -> list[str]:
        found = []
        if unscored := [name for name in graph.class_names if f"test/roc_auc/{name}" not in scores]:
            found.append(
                f"ROC AUC leaves out {format_list(unscored, 5)}: all test nodes have the label, or none has."
            )
        if untrained := [name for name, count in graph.count_examples("train").items() if not count]:
            found.append(
                f"No training node has {format_list(untrained, 5)}. Label more, or use --data.split_shares."
            )
        if scores.get("test/roc_auc", 1.0) < 0.5 + _CLEAR_MARGIN:
            found.append(
                "The test ROC AUC is no better than chance. Check that the features tell the labels apart."
            )
        elif scores.get("test/micro_f1") == 0 and not self.weighs_classes:
            found.append(
                "No label is given rightly at a probability of 0.5. Try --model.class_weights=balanced."
            )
        return found


def label_scores(
    logits: Tensor, labels: Tensor, graph: Graph, wanted: Collection[str] | None
) -> dict[str, float]:
    """Return F1 at a probability of 0.5 and the `wanted` rankings; with None, each label's scores too."""
    given, true = (logits > 0) & (labels != UNLABELLED), labels == 1
    hits, guessed, present = (given & true).sum(0), given.sum(0), true.sum(0)
    scores = {
        "micro_f1": 2 * hits.sum() / (guessed + present).sum().clamp_min(1),
        "macro_f1": (2 * hits / (guessed + present)).nanmean(),
    }
    rankings = ranking_scores(logits, labels, wanted)
    scores |= {name: values.nanmean() for name, values in rankings.items()}
    if wanted is None:
        by_label = {
            "roc_auc": rankings["roc_auc"],
            "precision": hits / guessed.clamp_min(1),
            "recall": hits / present,
        }
        for metric, values in by_label.items():
            scores |= {f"{metric}/{name}": its for name, its in zip(graph.class_names, values, strict=True)}
    return as_floats(scores)
