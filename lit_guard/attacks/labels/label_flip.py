"""Wrong training labels, chosen on a linear surrogate whose training has a closed form (after Zhang et al. 2020)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.console import progress
from lit_guard.attacks.base import GlobalAttack
from lit_guard.attacks.common.adjacency import adjacency_of, normalise, times
from lit_guard.attacks.common.options import require_within
from lit_guard.attacks.common.strategies import sure_margins
from lit_guard.attacks.common.surrogate import fork_seed, held_out_nodes, train_surrogate, training_nodes
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.repair.relaxed import typical_margin
from lit_guard.errors import LitGuardError

_MAX_ROUNDS = 50
#: The ridge penalty, as a share of the mean squared norm of a training node's input.
_RIDGE = 1.0
#: A soft loss spreads the flips and a sharp one concentrates them. Each is tried.
_SHARPNESSES = (0.5, 1.0, 2.0)


class LabelFlip(GlobalAttack):
    """Gives wrong labels to the training nodes where they do most harm. Edges, features and other labels stay.

    Args:
        rate: The number of labels to change, as a share of the training nodes, rounded down.
        num_flips: An exact number of labels. If given, `rate` is ignored.
        knows_labels: Know every label, the test nodes' too. Otherwise it knows the training labels.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> int((LabelFlip(num_flips=2).flips(graph, seed=0).applied_to(graph).y != graph.y).sum())
        2
    """

    def __init__(self, rate: float = 0.2, num_flips: int | None = None, knows_labels: bool = False) -> None:
        require_within(self, 0, 1, rate=rate)
        require_within(self, 0, num_flips=num_flips)
        self.rate, self.num_flips, self.knows_labels = float(rate), num_flips, knows_labels

    @property
    def knows_all_labels(self) -> bool:  # type: ignore[override]
        return self.knows_labels

    def for_evasion(self) -> GlobalAttack:
        raise LitGuardError(
            f"data.attack: {type(self).__name__} changes training labels, so it must come before training. "
            "Remove attack_time=evasion."
        )

    @one_thread()
    def flips(self, graph: Graph, seed: int) -> Flips:
        train = torch.from_numpy(training_nodes(graph))
        if (budget := self._budget(len(train))) == 0:
            return Flips()
        nodes = (
            graph.test_mask.nonzero().view(-1)
            if graph.test_mask.any()
            else torch.from_numpy(held_out_nodes(graph))
        )
        with fork_seed(seed):
            soft_labels = train_surrogate(graph, seed)(graph.x, graph.edge_index, graph.edge_weight).softmax(
                1
            )[nodes]
            if self.knows_labels:
                known = graph.y[nodes] >= 0
                soft_labels[known] = F.one_hot(graph.y[nodes][known], graph.num_classes).float()
            predict, true = _ridge_regression(graph, train, nodes), graph.y[train]
            found = [_choose_labels(predict, true, soft_labels, budget, its) for its in _SHARPNESSES]

        def accuracy(labels: Tensor) -> float:
            predicted = predict(F.one_hot(labels, graph.num_classes).float()).argmax(1, keepdim=True)
            return float(soft_labels.gather(1, predicted).mean())

        labels = min(found, key=accuracy)
        return Flips(labels=torch.stack([train, labels])[:, labels != true], notes={"changed_labels": budget})

    def _budget(self, available: int) -> int:
        name = type(self).__name__
        budget = math.floor(self.rate * available + 1e-6) if self.num_flips is None else self.num_flips
        if budget > available:
            raise LitGuardError(f"{name}: there are only {available:,} training labels. Lower num_flips.")
        if self.num_flips is None and self.rate > 0 and budget == 0:
            raise LitGuardError(
                f"{name}: a rate of {self.rate:g} of {available:,} training labels is less than one. "
                "Raise it, or give num_flips."
            )
        return budget


def _ridge_regression(graph: Graph, train: Tensor, nodes: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the scores of `nodes` as a function of the training nodes' one-hot labels, for the inputs Â²X."""
    norm = normalise(adjacency_of(graph))
    inputs = torch.from_numpy(times(norm, times(norm, graph.x.numpy())))
    inputs = inputs - inputs[train].mean(0)
    fitted, scored = inputs[train], inputs[nodes]
    is_wide = len(fitted) <= fitted.size(1)
    moments = (fitted @ fitted.T if is_wide else fitted.T @ fitted).double()
    moments.diagonal().add_(_RIDGE * moments.trace() / len(fitted) + 1e-12)
    solved = torch.linalg.solve(moments, (fitted if is_wide else fitted.T).double()).float()
    solution = solved.T if is_wide else solved
    return lambda labels: scored @ (solution @ labels) + labels.mean(0)


def _choose_labels(
    predict: Callable[[Tensor], Tensor], true: Tensor, soft_labels: Tensor, budget: int, sharpness: float
) -> Tensor:
    """Change the labels with the largest gradients, a few a round, and return all the training labels."""
    labels, classes, rounds = true.clone(), soft_labels.size(1), min(budget, _MAX_ROUNDS)
    unit = typical_margin(predict(F.one_hot(true, classes).float()))
    for done in progress(range(rounds), what="LabelFlip", unit="round"):
        one_hot = F.one_hot(labels, classes).float().requires_grad_()
        (gradient,) = torch.autograd.grad(
            sure_margins(sharpness * predict(one_hot) / unit, soft_labels), one_hot
        )
        gain, wrong = (
            (gradient - gradient.gather(1, true[:, None])).scatter(1, true[:, None], -torch.inf).max(1)
        )
        count = budget * (done + 1) // rounds - budget * done // rounds
        chosen = gain.masked_fill(labels != true, -torch.inf).topk(count).indices
        labels[chosen] = wrong[chosen]
    return labels
