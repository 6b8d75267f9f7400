"""How predictions are scored, and how a rare class is given its due."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torchmetrics.functional.classification import binary_auroc, binary_average_precision

from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError, nearest, require_range

#: What can pick the best epoch.
MONITORS = ("accuracy", "balanced_accuracy", "macro_f1", "micro_f1", "roc_auc", "average_precision", "loss")
#: From this share of the labels in one class, plain accuracy rewards a model that ignores the others.
MAJORITY = 0.75
RANKINGS: dict[str, Callable[..., Tensor]] = {
    "roc_auc": binary_auroc,
    "average_precision": binary_average_precision,
}


def class_counts(graph: Graph, mask: Tensor) -> Tensor:
    return graph.y[mask & (graph.y >= 0)].bincount(minlength=graph.num_classes)


def majority_share(graph: Graph) -> float:
    """Return the test accuracy of always naming the commonest class of the test nodes."""
    counts = class_counts(graph, graph.test_mask)
    return int(counts.max()) / max(int(counts.sum()), 1)


def has_rare_classes(graph: Graph) -> bool:
    if graph.y.dim() > 1:
        return False
    counts = class_counts(graph, graph.train_mask | graph.val_mask)
    return bool(counts.sum() > 0 and counts.max() >= MAJORITY * counts.sum())


def positive_class(graph: Graph) -> int:
    """Of two classes, the one with fewer training nodes, or the second if they have as many."""
    first, second = class_counts(graph, graph.train_mask).tolist()
    return int(second <= first)


def check_monitor(given: str | None) -> str | None:
    name = given and given.removeprefix("val/")
    if name is not None and name not in MONITORS:
        raise LitGuardError(f"monitor: there is no metric {given!r}. {nearest(name, MONITORS)}")
    return name


def check_weights(given: Any) -> str | dict[str, float] | None:
    if isinstance(given, dict):
        for name, weight in given.items():
            require_range(f"model.class_weights.{name}", weight, 1e-12)
        return {str(name): float(weight) for name, weight in given.items()}
    if given not in (None, "balanced", "equal"):
        raise LitGuardError(
            f"model.class_weights is {given}, but must be balanced, equal or weights by class."
        )
    return given


def weights_by_name(wanted: dict[str, float], graph: Graph) -> Tensor:
    for name in wanted:
        if name not in graph.class_names:
            raise LitGuardError(
                f"model.class_weights: there is no class {name!r}. {nearest(name, graph.class_names)}"
            )
    return torch.tensor([float(wanted.get(name, 1)) for name in graph.class_names])


def loss_weights(wanted: str | dict[str, float], graph: Graph) -> Tensor:
    """Each class's weight. Their mean over the training nodes is 1, so that weight decay keeps its strength."""
    counts = class_counts(graph, graph.train_mask).float()
    weights = 1 / counts.clamp_min(1) if isinstance(wanted, str) else weights_by_name(wanted, graph)
    return weights * counts.sum().clamp_min(1) / (weights @ counts).clamp_min(1e-30)


def scores_of(
    logits: Tensor,
    labels: Tensor,
    graph: Graph,
    wanted: Collection[str] | None,
    predicted: Tensor | None = None,
) -> dict[str, float]:
    """The loss, the accuracy and the `wanted` metrics; with None, all that apply. One read from the device.

    A class's precision is 0 if it is never predicted. It has no recall if none of the nodes is in it.
    """
    predicted, size = logits.argmax(1) if predicted is None else predicted, graph.num_classes
    right = (predicted == labels).float()
    losses = F.cross_entropy(logits, labels, reduction="none")
    scores = {"loss": losses.mean(), "accuracy": right.sum() / max(len(labels), 1)}
    by_class = []
    if wanted is None or set(wanted) - scores.keys():
        ones, zeros = torch.ones_like(right), right.new_zeros(size)
        hits, true, guessed, lost = (
            zeros.index_add(0, *pair)
            for pair in ((labels, right), (labels, ones), (predicted, ones), (labels, losses.float()))
        )
        present, involved = (true > 0).sum(), (true + guessed > 0).sum()
        scores["macro_f1"] = (2 * hits / (true + guessed).clamp_min(1)).sum() / involved
        scores["balanced_accuracy"] = (hits / true.clamp_min(1)).sum() / present
        scores["balanced_loss"] = (lost / true.clamp_min(1)).sum() / present
        by_class = [hits / guessed.clamp_min(1), hits / true] if wanted is None else []
    rankings = [name for name in RANKINGS if wanted is None or name in wanted]
    if size == 2 and rankings and 0 < int(labels.sum()) < len(labels):
        positive = positive_class(graph)
        # Double precision keeps confident nodes from tying at 1.
        probabilities = logits.double().softmax(1)[:, positive]
        for name in rankings:
            scores[name] = RANKINGS[name](probabilities, (labels == positive).long(), validate_args=False)
    names = [
        *scores,
        *(f"{kind}/{name}" for kind in ("precision", "recall") if by_class for name in graph.class_names),
    ]
    values = torch.cat([torch.stack([value.float() for value in scores.values()]), *by_class]).tolist()
    return {
        name: value
        for name, value in zip(names, values, strict=True)
        if value == value or not name.startswith("recall/")
    }
