"""What an attacker wants of a model's scores. The searches know a task through this alone."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Objective(ABC):
    """A set of predictions to make wrong: of nodes, of links, of whole graphs or of single labels.

    Attributes:
        weights: What each prediction is worth, [K]. They sum to 1.
        incidence: Columns (prediction, node) [2, M] that name the nodes at which each prediction is made.
    """

    weights: Tensor
    incidence: Tensor

    @abstractmethod
    def margins(self, scores: Tensor) -> Tensor:
        """Return each prediction's margin [K], positive while it is right, and differentiable in the scores."""

    def wrongness(self, margins: Tensor, sharpness: float) -> Tensor:
        """Return how far each prediction is wrong [K], from 0 to 1: a step that is smooth at a low `sharpness`."""
        return (-sharpness * margins).sigmoid()

    def metric(self, scores: Tensor) -> float:
        """Return the figure to lower: by default the weighted share of the predictions that are right."""
        return float(self.weights @ (self.margins(scores) > 0).float())

    def promise(self, scores: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
        """Guess, from the scores alone, how much a message from each source would hurt its target's predictions."""
        return torch.zeros(sources.shape)


class Misclassification(Objective):
    """Have nodes put in another class than their label.

    Args:
        nodes: The nodes to aim at, [K].
        labels: Their classes, true or guessed, [K].
        weights: What each is worth [K], in any unit. By default all the same.
    """

    def __init__(self, nodes: Tensor, labels: Tensor, weights: Tensor | None = None) -> None:
        self.nodes, self.labels = nodes, labels
        weights = torch.ones(len(nodes)) if weights is None else weights.float()
        self.weights = weights / weights.sum()
        self.incidence = torch.stack([torch.arange(len(nodes)), nodes])

    def margins(self, scores: Tensor) -> Tensor:
        own, labels = scores.index_select(0, self.nodes), self.labels[:, None]
        return own.gather(1, labels).view(-1) - own.scatter(1, labels, -torch.inf).amax(1)

    def metric(self, scores: Tensor) -> float:
        return float(self.weights @ (scores[self.nodes].argmax(1) == self.labels).float())

    def promise(self, scores: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
        """A source hurts by as much as it prefers the target's likeliest wrong classes to the right one."""
        scores = (scores - scores.mean(1, keepdim=True)) / scores.std(1).mean().clamp_min(1e-12)
        labels = self.labels[:, None]
        wanted = (4 * scores[self.nodes]).scatter(1, labels, -torch.inf).softmax(1).scatter(1, labels, -1)
        wanted = torch.zeros_like(scores).index_copy_(0, self.nodes, wanted)
        chunks = torch.stack([targets.flatten(), sources.flatten()]).split(2**22 // scores.size(1), dim=1)
        return torch.cat([(wanted[to] * scores[by]).sum(1) for to, by in chunks]).view(sources.shape)
