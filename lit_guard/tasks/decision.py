"""From logits to calibrated probabilities and to classes, as fitted on the validation nodes."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor, nn

from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError, nearest, require_range
from lit_guard.tasks import metrics

#: The standard deviation of the prior on the log scale and the biases. It keeps a few separable nodes from
#: giving certainty, and a class that no validation node has from vanishing.
_PRIOR_STD = 2.0
_FEW_POSITIVES = 20


@dataclass(frozen=True)
class Wanted:
    """What the user asked of the predictions. See `NodeClassifier`."""

    calibrate: bool | None = None
    min_precision: float | None = None
    min_recall: float | None = None
    positive_class: bool | str | int | None = None

    def __post_init__(self) -> None:
        for name in ("min_precision", "min_recall"):
            if (value := getattr(self, name)) is not None:
                require_range(f"model.{name}", value, 0.001, 1)
        if self.min_precision and self.min_recall:
            raise LitGuardError(
                "model.min_precision and model.min_recall each set the threshold. Give only one."
            )
        if self.positive_class is not None and not self.has_threshold:
            raise LitGuardError(
                "model.positive_class is for a threshold. Add model.min_precision or min_recall."
            )

    def __bool__(self) -> bool:
        return bool(self.calibrate or self.has_threshold)

    @property
    def has_threshold(self) -> bool:
        return bool(self.min_precision or self.min_recall)

    def positive_index(self, graph: Graph) -> int:
        names, name = graph.class_names, str(self.positive_class)
        if self.positive_class is None and len(names) == 2:
            return metrics.positive_class(graph)
        if self.positive_class is None:
            raise LitGuardError(
                f"A threshold is for one class, and there are {len(names)}. Name it, as in "
                f"--model.positive_class={names[-1]:.40}."
            )
        # YAML reads true and True as one value.
        matches = [index for index, its in enumerate(names) if its.casefold() == name.casefold()]
        if name not in names and len(matches) != 1:
            raise LitGuardError(f"model.positive_class: there is no class {name!r}. {nearest(name, names)}")
        return names.index(name) if name in names else matches[0]


class Decision(nn.Module):
    """A calibration and a threshold. They are buffers, so they go wherever the weights that they fit go.

    Attributes:
        scale: The logits' factor, the inverse of a temperature.
        bias: What is added to each class's logit. With two classes, this is Platt scaling.
        positive: The class that has a threshold.
        log_odds: The threshold, as log odds.
        reached: The validation nodes' precision and recall at the threshold, and their number in that class.
    """

    scale: Tensor
    bias: Tensor
    positive: Tensor
    log_odds: Tensor
    reached: Tensor

    def __init__(self, wanted: Wanted, graph: Graph) -> None:
        super().__init__()
        self.wanted = wanted
        self.register_buffer("scale", torch.ones(()))
        self.register_buffer("bias", torch.zeros(graph.num_classes))
        self.register_buffer(
            "positive", torch.tensor(wanted.positive_index(graph) if wanted.has_threshold else 0)
        )
        self.register_buffer("log_odds", torch.zeros(()))
        self.register_buffer("reached", torch.zeros(3))

    @property
    def threshold(self) -> float:
        """The least probability at which the positive class is predicted."""
        return float(self.log_odds.double().sigmoid())

    def calibrate(self, logits: Tensor) -> Tensor:
        return logits * self.scale.to(logits) + self.bias.to(logits)

    def forward(self, logits: Tensor) -> Tensor:
        """Return scores [N, classes] whose largest is the class decided on. Gradients pass, for an attack."""
        return self.apply_threshold(self.calibrate(logits))

    def apply_threshold(self, logits: Tensor) -> Tensor:
        """As `forward`, for logits that are calibrated already."""
        if not self.wanted.has_threshold:
            return logits
        is_positive = torch.arange(logits.size(1), device=logits.device) == self.positive.to(logits.device)
        best_other = logits.masked_fill(is_positive, -math.inf).amax(1)
        margin = self._log_odds_of(logits) - self.log_odds.to(logits)
        return (best_other + margin)[:, None].where(is_positive, logits)

    def invert(self, scores: Tensor) -> Tensor:
        """Return the logits that `forward` made these scores of."""
        if self.wanted.has_threshold:
            is_positive = torch.arange(scores.size(1), device=scores.device) == self.positive.to(
                scores.device
            )
            others = scores.masked_fill(is_positive, -math.inf)
            scores = (
                scores
                + is_positive * (others.logsumexp(1) - others.amax(1) + self.log_odds.to(scores))[:, None]
            )
        return (scores - self.bias.to(scores)) / self.scale.to(scores)

    @torch.no_grad()
    def fit(self, logits: Tensor, labels: Tensor) -> None:
        if not logits.isfinite().all():
            return  # a diverged run is reported by its loss
        logits, labels = logits.float().cpu(), labels.cpu()
        if self.wanted.calibrate:
            scale, bias = _fit_calibration(logits.double().numpy(), labels.numpy())
            self.scale.fill_(scale)
            self.bias.copy_(torch.from_numpy(bias))
        if self.wanted.has_threshold:
            self._fit_threshold(self._log_odds_of(self.calibrate(logits)), labels == int(self.positive))

    def find_warnings(self, class_names: tuple[str, ...]) -> list[str]:
        if not self.wanted.has_threshold:
            return []
        (precision, recall, count), name = self.reached.tolist(), class_names[int(self.positive)]
        if precision < (self.wanted.min_precision or 0) - 1e-6:
            return [
                f"No threshold gives class {name!r:.40} a precision of {self.wanted.min_precision:g} on the "
                f"validation nodes. The best is used: {precision:.3f}, at a recall of {recall:.3f}."
            ]
        if (hits := round(recall * count)) < _FEW_POSITIVES:
            return [
                f"The threshold rests on {hits} validation nodes of class {name!r:.40}, so it is rough. "
                "Validate on more, as with --data.split_shares=60,20,20."
            ]
        return []

    def _log_odds_of(self, logits: Tensor) -> Tensor:
        index = int(self.positive)
        return logits[:, index] - torch.cat([logits[:, :index], logits[:, index + 1 :]], dim=1).logsumexp(1)

    def _fit_threshold(self, log_odds: Tensor, is_positive: Tensor) -> None:
        """Take the most recall at the wanted precision, or the most precision at the wanted recall."""
        if not is_positive.any():
            raise LitGuardError(
                "No validation node is of the positive class, so no threshold can be chosen. Validate on more "
                "nodes, as with --data.split_shares=60,20,20."
            )
        levels, level, counts = (-log_odds).unique(return_inverse=True, return_counts=True)
        hits = level[is_positive].bincount(minlength=len(levels)).cumsum(0).double()
        precision, recall = hits / counts.cumsum(0), hits / hits[-1]
        if self.wanted.min_recall:
            merit = precision.where(recall >= self.wanted.min_recall - 1e-9, -1)
        else:
            merit = (1 + recall).where(precision >= (self.wanted.min_precision or 0) - 1e-9, precision)
        best = int(merit.argmax())
        # Halfway to the next node, so that rounding moves none across.
        following = levels[best + 1] if best + 1 < len(levels) else levels[best] + 2
        self.log_odds.fill_(-float(levels[best] + following) / 2)
        self.reached.copy_(torch.stack([precision[best], recall[best], hits[-1]]))


def _fit_calibration(logits: np.ndarray, labels: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the likeliest scale and biases (bias-corrected temperature scaling, Alexandari et al. 2020)."""
    rows = np.arange(len(labels))

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = np.exp(parameters[0]) * logits
        log_probabilities = log_softmax(scaled + parameters[1:], axis=1)
        error = np.exp(log_probabilities)
        error[rows, labels] -= 1
        pull = parameters / _PRIOR_STD**2
        value = parameters @ pull / 2 - log_probabilities[rows, labels].sum()
        return value, np.append((error * scaled).sum(), error.sum(0)) + pull

    bounds = [(-10, 10)] + [(None, None)] * logits.shape[1]
    found = minimize(loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds).x
    return math.exp(found[0]), found[1:]
