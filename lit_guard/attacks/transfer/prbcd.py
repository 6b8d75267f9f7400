"""PyG's PRBCD as a poisoning attack: it attacks a trained surrogate, and the victim trains on the result."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import nn

from lit_guard._utils.console import progress
from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.attacks.common.options import require_within
from lit_guard.attacks.common.surrogate import (
    fork_seed,
    guessed_labels,
    held_out_nodes,
    train_blended_surrogate,
    train_surrogate,
)
from lit_guard.attacks.common.task_surrogate import needs_task_surrogate, train_task_surrogate
from lit_guard.attacks.evasion.white_box import WhiteBoxPRBCD
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import EVERY_KIND
from lit_guard.data.scenario import Flips
from lit_guard.errors import LitGuardError

MIN_BLOCK = 100_000
BLOCK_PER_FLIP = 5
#: The share of the test nodes left alone. The least sure are often wrong already, and turning them puts some right.
_SPARED = 0.4
_MARGIN = 3.0


class PRBCD(BudgetedAttack):
    """Gradient descent on a random block of pairs (Geisler et al. 2021). It knows the training labels.

    For links and for several labels it lowers a surrogate's ROC AUC, and takes no `loss` or `lr`.

    Args:
        rate: The most flips, as a share of the clean graph's edges, rounded down.
        num_flips: The most flips, as a number. If given, `rate` is ignored.
        block_size: The pairs searched at a time. By default 100,000, or five for each flip if that is more.
        epochs: Gradient steps. The block is redrawn in the first four fifths of them.
        loss: What to raise on the validation and test nodes, as PyG names it.
        lr: PyG's learning rate, which it scales by the flips a node.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> poisoned = graph.flipped(PRBCD(rate=0.05, epochs=5, block_size=500).flips(graph, seed=0).pairs)
    """

    serves = EVERY_KIND

    def __init__(
        self,
        rate: float = 0.2,
        num_flips: int | None = None,
        block_size: int | None = None,
        epochs: int = 125,
        loss: Literal["prob_margin", "tanh_margin", "margin", "masked"] = "prob_margin",
        lr: float = 1000.0,
    ) -> None:
        super().__init__(rate, num_flips)
        require_within(self, 2, block_size=block_size)
        require_within(self, 1, epochs=epochs)
        require_within(self, 1e-9, lr=lr)
        self.block_size = block_size
        self.epochs = epochs
        self.loss = loss
        self.lr = float(lr)

    def surrogate(self, graph: Graph, seed: int) -> nn.Module:
        """The trained model to attack. A subclass may return another, such as a defended one.

        It is called as `model(x, edge_index, edge_weight)`, returns logits, and must be differentiable in the
        weights, which lie in [0, 1]. Torch's generator is seeded here, and is restored after the attack.
        """
        return train_surrogate(graph, seed)

    def for_evasion(self) -> "PRBCD":
        # A subclass has a surrogate of its own.
        return EvadingPRBCD(**vars(self)) if type(self) is PRBCD else self

    def flips(self, graph: Graph, seed: int) -> Flips:
        budget = self.budget(graph)
        if budget == 0:
            return Flips()
        if needs_task_surrogate(graph):
            return self._attack_task(graph.with_validation_as_test(), seed)
        block_size = self._block_size(graph, budget)
        with fork_seed(seed):
            model = self.surrogate(graph, seed).eval()
            attack = _attack_class(type(self).__name__)(
                model,
                block_size,
                epochs=self.epochs,
                epochs_resampling=self.epochs * 4 // 5,
                loss=self.loss,
                lr=self.lr,
                is_undirected=not graph.directed,
                log=False,
            )
            scored = torch.from_numpy(held_out_nodes(graph))
            _, pairs = attack.attack(graph.x, graph.edge_index, guessed_labels(graph, model), budget, scored)
        return Flips(pairs, notes={"block_size": block_size, "unspent": budget - pairs.size(1)})

    def _attack_task(self, graph: Graph, seed: int) -> Flips:
        """Lower the ROC AUC of a surrogate's test examples, by the ascent that goes through a task's objective."""
        for name, default in (("loss", "prob_margin"), ("lr", 1000.0)):
            if getattr(self, name) != default:
                raise LitGuardError(f"data.attack.{name} is for node classification alone. Leave it out.")
        if type(self).surrogate not in (PRBCD.surrogate, EvadingPRBCD.surrogate):
            raise LitGuardError(
                f"data.attack: {type(self).__name__}'s own surrogate does not serve {graph.kind}."
            )
        ascent = WhiteBoxPRBCD(self.rate, self.num_flips, self.epochs, self.block_size)
        return ascent.flips(graph, train_task_surrogate(graph, seed), seed)

    def _block_size(self, graph: Graph, budget: int) -> int:
        pairs = graph.num_nodes * (graph.num_nodes - 1) // (1 if graph.directed else 2)
        if 2 * budget > pairs:
            raise self.too_many(budget, f"it can flip at most half of the {pairs:,} pairs of nodes")
        if self.block_size is not None and self.block_size < 2 * budget:
            raise LitGuardError(
                f"{type(self).__name__}'s block_size is {self.block_size:,}, but must be at least twice the "
                f"{budget:,} flips. Raise it, or set it to null."
            )
        # The block is drawn with replacement, and four draws a pair find nearly all of them.
        return min(self.block_size or max(MIN_BLOCK, BLOCK_PER_FLIP * budget), 4 * pairs)


def _attack_class(name: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Importing contrib warns that it is experimental.
        from torch_geometric.contrib.nn import PRBCDAttack

    class WithProgress(PRBCDAttack):
        def _prepare(self, budget: int) -> Iterable[int]:
            return progress(super()._prepare(budget), what=name, unit="step")

    return WithProgress


class EvadingPRBCD(PRBCD):
    """PRBCD for evasion. With no retraining it must misclassify each node itself, in a model that may stop early."""

    serves = PRBCD.serves
    _model: nn.Module

    def surrogate(self, graph: Graph, seed: int) -> nn.Module:
        return self._model

    def flips(self, graph: Graph, seed: int) -> Flips:
        if needs_task_surrogate(graph):
            return self._attack_task(graph, seed)
        graph = replace(graph, val_mask=torch.zeros_like(graph.val_mask))
        nodes = torch.from_numpy(held_out_nodes(graph))
        self._model = train_blended_surrogate(graph, seed, _MARGIN)
        logits = self._model(graph.x, graph.edge_index, graph.edge_weight)
        first, second = logits[nodes].topk(2).values.T
        aimed_at = torch.zeros_like(graph.test_mask)
        aimed_at[nodes[(first - second).argsort(stable=True)[int(_SPARED * len(nodes)) :]]] = True
        return super().flips(replace(graph, test_mask=aimed_at), seed)
