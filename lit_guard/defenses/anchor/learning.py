"""Class scores from features and training labels alone.

Six members' scores are added up, with weights chosen by cross-validation on the training nodes.
EdgeFree's docstring lists them.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.console import progress
from lit_guard.data.graph import UNLABELLED
from lit_guard.defenses.anchor import network
from lit_guard.defenses.anchor.vectors import Vectors, append_column
from lit_guard.defenses.repair.embedding import unit

FOLDS = 5
#: Further folds are skipped once this many nodes have been held out.
_MAX_HELD_OUT = 2000
#: The largest system that a regression solves.
_MAX_SIDE = 4096
_RIDGE, _TAUGHT_RIDGE = 4.0, 20.0
_SELF_TRAININGS, _SHARPENING = 2, 3
_SELF_TRAINING_ALPHA, _ALPHA = 0.8, 0.7
#: The standard deviation of a regression's scores.
_SCORE_STD = 1.5
#: Where the cross-validation says little, the weights stay near these.
_PRIOR_MIX = (0.3, 0.1, 0.4, 0.6, 0.1, 0.0)
_PRIOR_STRENGTH, _SHARES_ONLY = 20.0, torch.eye(len(_PRIOR_MIX))[0]


class Classifier(NamedTuple):
    """The classes' shares [C], the regressions [D + 3, C] and [components, C], the network, and the weights [6]."""

    shares: Tensor
    direct: Tensor
    taught: Tensor
    first: Tensor
    second: Tensor
    mix: Tensor

    @classmethod
    def blank(cls, vectors: Vectors, num_classes: int) -> "Classifier":
        widths = (vectors.full.size(1) + 1, vectors.main.size(1))
        direct, taught = (torch.zeros(width, num_classes) for width in widths)
        layers = network.blank_layers(vectors.plain.size(1), num_classes)
        return cls(torch.zeros(num_classes), direct, taught, *layers, torch.zeros(len(_PRIOR_MIX)))

    @classmethod
    def fit(cls, vectors: Vectors, labels: Tensor, num_classes: int) -> "Classifier":
        """Fit to `labels` [N], which are -1 outside the training nodes."""
        if not (labels >= 0).any():
            return cls.blank(vectors, num_classes)
        learner = _Learner(vectors, labels, num_classes)
        full = vectors.full
        if isinstance(full, Tensor) and not full.any(0)[:-1].any() and full[:, -1].std(correction=0) == 0:
            return cls.blank(vectors, num_classes)._replace(shares=learner.shares, mix=_SHARES_ONLY)
        nodes = (labels >= 0).nonzero().view(-1)
        nodes = nodes[torch.randperm(len(nodes), generator=torch.Generator().manual_seed(0))]
        nodes = nodes[labels[nodes].argsort(stable=True)]
        folds = [nodes[start::FOLDS] for start in range(min(FOLDS, len(nodes)))]
        folds = folds[: 1 + _MAX_HELD_OUT // len(folds[0])]
        member_scores = []
        for fold in progress(folds, what="The edge-free model", unit="fold"):
            rest = labels.index_fill(0, fold, UNLABELLED)
            member_scores.append(learner.fit(rest).member_scores(vectors, rest)[fold])
        return learner.fit(labels)._replace(mix=_fit_mix(torch.cat(member_scores), labels[torch.cat(folds)]))

    def scores(self, vectors: Vectors, labels: Tensor) -> Tensor:
        """Return log probabilities [N, C]."""
        return (self.member_scores(vectors, labels) @ self.mix).log_softmax(1)

    def member_scores(self, vectors: Vectors, labels: Tensor) -> Tensor:
        """Return the six members' scores, [N, C, 6]."""
        given, taught = _one_hot(labels, len(self.shares)), vectors.main @ self.taught
        probabilities = vectors.spread(_with_labels(taught.softmax(1), given), _ALPHA)
        nearby = vectors.spread(given, _ALPHA) / self.shares
        member_scores = [
            self.shares.log().expand_as(taught),
            vectors.full @ self.direct[:-1] + self.direct[-1],
            taught,
            (probabilities + 1e-3).log(),
            (nearby + 0.1 * nearby.mean() + 1e-6).log(),
            network.network_scores(vectors.plain, self.first, self.second),
        ]
        return torch.stack(member_scores, dim=2)


class _Learner:
    """Fits the regressions and the network. It holds what the folds share."""

    def __init__(self, vectors: Vectors, labels: Tensor, num_classes: int) -> None:
        self._vectors, self._num_classes = vectors, num_classes
        self.shares = F.normalize(_one_hot(labels, num_classes).sum(0) + 0.5, p=1, dim=0)
        self._fits_network = int((labels >= 0).sum()) >= network.MIN_LABELS
        self._smoothed = unit(vectors.spread(vectors.main, 0.5, steps=3))
        self._moments = vectors.main.T @ vectors.main + _TAUGHT_RIDGE * torch.eye(vectors.main.size(1))

    def fit(self, labels: Tensor) -> Classifier:
        vectors, known, given = self._vectors, labels >= 0, _one_hot(labels, self._num_classes)
        targets = given[known] - self.shares
        scores = self._smoothed @ _ridge(self._smoothed[known], targets)
        scores *= _scale_of(scores)
        for _ in range(_SELF_TRAININGS):
            probabilities = vectors.spread(_with_labels(scores.softmax(1), given), _SELF_TRAINING_ALPHA)
            guessed = _with_labels(F.normalize(probabilities**_SHARPENING, p=1), given)
            taught = torch.linalg.solve(self._moments, vectors.main.T @ (guessed - guessed.mean(0)))
            taught *= _scale_of(vectors.main @ taught)
            scores = vectors.main @ taught
        direct = _ridge(append_column(vectors.full[known], torch.ones(len(targets), 1)), targets)
        direct *= _scale_of(vectors.full @ direct[:-1] + direct[-1])
        layers = network.blank_layers(vectors.plain.size(1), self._num_classes)
        if self._fits_network:
            layers = network.fit_layers(vectors.plain[known], labels[known], self._num_classes)
        return Classifier(self.shares, direct, taught, *layers, torch.tensor(_PRIOR_MIX))


def _one_hot(labels: Tensor, num_classes: int) -> Tensor:
    """Return one-hot rows, and zeros for a node with no label."""
    return F.one_hot(labels + 1, num_classes + 1)[:, 1:].float()


def _with_labels(probabilities: Tensor, given: Tensor) -> Tensor:
    return given.where(given.any(1, keepdim=True), probabilities)


def _scale_of(scores: Tensor) -> float:
    spread = float(scores.std(correction=0))
    return _SCORE_STD / spread if spread > 1e-6 else 0.0


def _ridge(x: Tensor, targets: Tensor) -> Tensor:
    """Return the weights [D, C], solved through whichever side of `x` is shorter."""
    if x.size(1) <= min(len(x), _MAX_SIDE):
        return torch.linalg.solve(x.T @ x + _RIDGE * torch.eye(x.size(1)), x.T @ targets)
    x, targets = (part[:: 1 + len(part) // _MAX_SIDE] for part in (x, targets))
    return x.T @ torch.linalg.solve(x @ x.T + _RIDGE * torch.eye(len(x)), targets)


def _fit_mix(member_scores: Tensor, labels: Tensor) -> Tensor:
    """Return the non-negative weights that maximise the likelihood of held-out `member_scores` [n, C, 6]."""
    member_scores, prior = member_scores.double(), np.array(_PRIOR_MIX)
    truth = F.one_hot(labels, member_scores.size(1)).double()

    def loss(mix: np.ndarray) -> tuple[float, np.ndarray]:
        scores = (member_scores @ torch.from_numpy(mix)).log_softmax(1)
        gradient = torch.einsum("nc,nco->o", scores.exp() - truth, member_scores).numpy()
        pull = _PRIOR_STRENGTH * (mix - prior)
        return float(-(scores * truth).sum()) + pull @ (mix - prior) / 2, gradient + pull

    found = minimize(loss, prior, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(prior))
    return torch.from_numpy(found.x).float()
