"""What the global attacks that retrain the defense share: whom they aim at, and a guess at the labels."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from lit_guard._utils.console import say
from lit_guard.attacks.adaptive.knowledge import DefendedGCN
from lit_guard.attacks.common.surrogate import held_out_nodes, train_surrogate
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Defense
from lit_guard.errors import LitGuardError, nearest

Aim = Literal["test", "held_out"]


def checked_aim(attack: object, aim: Aim) -> Aim:
    if aim not in ("test", "held_out"):
        raise LitGuardError(f"{type(attack).__name__} has no aim {aim}. {nearest(aim, ['test', 'held_out'])}")
    return aim


class Attacker:
    """Seed torch first.

    Attributes:
        graph: The clean graph. With the aim `held_out`, its validation nodes are the attacker's own draw.
        victim: The defended model on it.
        belief: The attacker's class probabilities, [N, classes].
        nodes: The nodes to turn.
        spared: The validation nodes, if the attacker knows them.
    """

    def __init__(self, defense: Defense, graph: Graph, aim: Aim, seed: int) -> None:
        self.defense = defense
        self.graph = graph = graph if aim == "test" else _with_unknown_validation(graph)
        self.victim = DefendedGCN(defense, graph)
        on_test = aim == "test" and graph.test_mask.any()
        self.nodes = (
            graph.test_mask.nonzero().view(-1) if on_test else torch.from_numpy(held_out_nodes(graph))
        )
        self.spared = graph.val_mask.nonzero().view(-1) if on_test else self.nodes[:0]
        # A defense may cost accuracy or add some, so neither model's guess is the better one every time.
        plain = train_surrogate(graph, seed)(graph.x, graph.edge_index, graph.edge_weight).softmax(1)
        self.belief = (plain + self.victim.probabilities) / 2

    def most_harmful(self, name: str, found: list[Tensor], budget: int) -> Flips:
        accuracies = [self._accuracy_after(pairs) for pairs in found]
        pairs = found[accuracies.index(min(accuracies))]
        if unspent := budget - pairs.size(1):
            say(f"{name}: finds a use for only {pairs.size(1):,} of {budget:,} flips.")
        return Flips(
            pairs, notes={"unspent": unspent, "guessed_accuracies": [round(a, 4) for a in accuracies]}
        )

    def _accuracy_after(self, pairs: Tensor) -> float:
        """Of the real defense, retrained on the flipped graph, if the attacker's guess at the labels is right."""
        graph = self.graph.flipped(pairs)
        # The defense may check itself on the validation nodes, so they get the guessed labels.
        graph = replace(graph, y=self.belief.argmax(1).where(graph.val_mask, graph.y))
        predicted = DefendedGCN(self.defense, graph).probabilities.argmax(1, keepdim=True)
        return float(self.belief.gather(1, predicted)[self.nodes].mean())


def _with_unknown_validation(graph: Graph) -> Graph:
    held_out = (graph.val_mask | graph.test_mask).nonzero().view(-1)
    drawn = torch.zeros_like(graph.val_mask)
    drawn[held_out[torch.randperm(len(held_out))[: int(graph.val_mask.sum())]]] = True
    return replace(graph, val_mask=drawn, test_mask=(graph.val_mask | graph.test_mask) & ~drawn)
