"""The state shared by the global adaptive attacks: the nodes to misclassify, and estimated labels."""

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

Aim = Literal["test", "held_out"]


class Attacker:
    """An attacker's view of a defended graph. Seed torch first.

    Attributes:
        graph: The clean graph. With the aim `held_out`, its validation nodes are the attacker's own draw.
        victim: The defended model on it.
        soft_labels: The attacker's class probabilities, [N, classes].
        nodes: The nodes to misclassify.
        spared: The validation nodes, if the attacker knows them.
    """

    def __init__(self, defense: Defense, graph: Graph, aim: Aim, seed: int) -> None:
        self.defense = defense
        self.graph = graph = graph if aim == "test" else _redraw_validation(graph)
        self.victim = DefendedGCN(defense, graph)
        on_test = aim == "test" and graph.test_mask.any()
        self.nodes = (
            graph.test_mask.nonzero().view(-1) if on_test else torch.from_numpy(held_out_nodes(graph))
        )
        self.spared = graph.val_mask.nonzero().view(-1) if on_test else self.nodes[:0]
        # A defense may cost accuracy or add some, so neither model's guess is the better one every time.
        plain = train_surrogate(graph, seed)(graph.x, graph.edge_index, graph.edge_weight).softmax(1)
        self.soft_labels = (plain + self.victim.probabilities) / 2
        # The defense may check itself on the validation nodes, so they get the estimated labels.
        self.labelled = replace(graph, y=self.soft_labels.argmax(1).where(graph.val_mask, graph.y))

    def choose_most_harmful(self, name: str, found: list[Tensor], budget: int) -> Flips:
        retrained = (DefendedGCN(self.defense, self.labelled.flipped(pairs)) for pairs in found)
        accuracies = [self.accuracy_of(victim.probabilities) for victim in retrained]
        pairs = found[accuracies.index(min(accuracies))]
        if unspent := budget - pairs.size(1):
            say(f"{name}: finds a use for only {pairs.size(1):,} of {budget:,} flips.")
        return Flips(
            pairs, notes={"unspent": unspent, "guessed_accuracies": [round(a, 4) for a in accuracies]}
        )

    def accuracy_of(self, scores: Tensor) -> float:
        return float(self.soft_labels[self.nodes, scores[self.nodes].argmax(1)].mean())


def _redraw_validation(graph: Graph) -> Graph:
    held_out = (graph.val_mask | graph.test_mask).nonzero().view(-1)
    drawn = torch.zeros_like(graph.val_mask)
    drawn[held_out[torch.randperm(len(held_out))[: int(graph.val_mask.sum())]]] = True
    return replace(graph, val_mask=drawn, test_mask=(graph.val_mask | graph.test_mask) & ~drawn)
