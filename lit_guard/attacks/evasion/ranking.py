"""The attacker of a model that is judged by its ranking: of links, or of the nodes for each label."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.ranking import ranking_scores
from lit_guard.attacks.evasion.objectives import Objective
from lit_guard.attacks.evasion.threat import NodeThreat
from lit_guard.backbones.link_decoder import pair_logits
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.errors import LitGuardError

#: Each prediction is compared with this many quantiles of the other kind, or fewer to bound the memory.
_MOST_RIVALS, _FEWEST_RIVALS, _MOST_ENTRIES = 32, 2, 2**23


class Misranking(Objective):
    """Have positives score lower than negatives, in each of C columns. The metric is the mean ROC AUC.

    Args:
        logits_of: From the model's outputs to the logits [n, C].
        clean: Its outputs on the clean graph.
        labels: True or guessed, [n, C]. Those of -1 count for nothing.
        ends: The nodes at which each row is predicted, [any, n].
    """

    def __init__(
        self, logits_of: Callable[[Tensor], Tensor], clean: Tensor, labels: Tensor, ends: Tensor
    ) -> None:
        self._logits_of, self._labels = logits_of, labels
        self._kinds = torch.stack([labels == 0, labels == 1])
        counts = self._kinds.sum(1, keepdim=True)
        weights = (self._kinds / counts.clamp_min(1) * (counts > 0).all(0)).sum(0).flatten()
        self.weights = weights / weights.sum().clamp_min(1e-12)
        rows = torch.arange(labels.numel())
        self.incidence = torch.stack([rows.repeat(len(ends)), ends[:, rows // labels.size(1)].flatten()])
        self._signs, self._clean = torch.where(labels == 1, 1.0, -1.0), clean
        self._threshold = self._quantiles(logits_of(clean), 1).mean(0)

    def margins(self, scores: Tensor) -> Tensor:
        return (self._signs * (self._logits_of(scores) - self._threshold)).flatten()

    def wrongness(self, margins: Tensor, sharpness: float) -> Tensor:
        """Return the share of the other kind that outranks each prediction. So a flip past the threshold still pays."""
        own = margins.view_as(self._labels)
        count = min(_MOST_RIVALS, max(_FEWEST_RIVALS, _MOST_ENTRIES // own.numel()))
        negatives, positives = self._quantiles(own.detach(), count)[:, :, None]
        rivals = torch.where(self._labels == 1, negatives, positives)
        return (-sharpness * (own + rivals)).sigmoid().mean(0).flatten()

    def metric(self, scores: Tensor) -> float:
        return float(ranking_scores(self._logits_of(scores), self._labels, ["roc_auc"])["roc_auc"].nanmean())

    def promise(self, scores: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
        """A source hurts by as much as its outputs point the way in which the target's would do most harm."""
        if getattr(self, "_promised", (None,))[0] is not scores:
            with torch.enable_grad():
                outputs = scores.detach().clone().requires_grad_()
                (slope,) = torch.autograd.grad(self.weights @ self.margins(outputs), outputs)
            self._promised = scores, F.normalize(-slope), F.normalize(scores - scores.mean(0))
        _, wanted, offered = self._promised
        columns = zip(sources.reshape(len(sources), -1).T, targets.reshape(len(targets), -1).T, strict=True)
        return torch.stack([(wanted[its] * offered[source]).sum(1) for source, its in columns], 1).view_as(
            sources
        )

    def _quantiles(self, values: Tensor, count: int) -> Tensor:
        """Return evenly spaced quantiles [2, count, C] of the negatives' values and of the positives'."""
        ordered = values.masked_fill(~self._kinds, torch.inf).sort(1).values
        places = ((torch.arange(count)[:, None] + 0.5) / count * self._kinds.sum(1, keepdim=True)).long()
        return ordered.gather(1, places).nan_to_num(posinf=0)


@dataclass(frozen=True)
class LabelThreat(NodeThreat):
    """The attacker of a model that gives nodes several labels. Unless it knows them, it takes the top ones for true."""

    @property
    def metric(self) -> str:
        return "roc_auc"

    def targets(self, graph: Graph) -> Tensor:
        """Return the test examples' labels, which may be hidden."""
        if self.target_class is not None:
            raise LitGuardError(
                f"target_class: an attack on {graph.kind} lowers the ROC AUC of all. Leave it out."
            )
        return graph.examples("test")[1]

    def objective(self, graph: Graph, logits: Tensor, balanced: bool = False) -> Objective:
        self.targets(graph)
        nodes, labels = graph.examples("test")

        def logits_of(outputs: Tensor) -> Tensor:
            return self.readout(outputs, nodes) if self.readout else outputs.index_select(0, nodes)

        if not self.knows_labels:
            seen = graph.examples("train")[1]
            labels = _guess_labels(
                logits_of(logits), (seen == 1).sum(0) / (seen != UNLABELLED).sum(0).clamp_min(1)
            )
        return Misranking(logits_of, logits, labels, nodes[None])


@dataclass(frozen=True)
class LinkThreat(LabelThreat):
    """The attacker of a link predictor. It knows which pairs are asked about, and that half of them are links."""

    examples: ClassVar[str] = "pairs"

    def objective(self, graph: Graph, logits: Tensor, balanced: bool = False) -> Objective:
        self.targets(graph)
        pairs, labels = graph.examples("test")

        def logits_of(outputs: Tensor) -> Tensor:
            return (self.readout or pair_logits)(outputs, pairs)[:, None]

        labels = (
            labels[:, None] if self.knows_labels else _guess_labels(logits_of(logits), torch.tensor([0.5]))
        )
        return Misranking(logits_of, logits, labels, pairs)


def _guess_labels(logits: Tensor, shares: Tensor) -> Tensor:
    """Return 1 for the top `shares` [C] of each column of logits [n, C], and 0 for the others."""
    ranks = logits.argsort(dim=0, descending=True, stable=True).argsort(0)
    return (ranks < (shares * len(logits)).round().clamp(1, max(1, len(logits) - 1))).long()
