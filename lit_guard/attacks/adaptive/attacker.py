"""The state shared by the global adaptive attacks: the victim's recipe, the nodes to misclassify, and their labels."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard._utils.console import say
from lit_guard._utils.descriptions import describe
from lit_guard.attacks.adaptive.knowledge import FilteredGCN, TrainedVictim, follows_weights
from lit_guard.attacks.adaptive.trust import PairTrust
from lit_guard.attacks.base import GlobalAttack
from lit_guard.attacks.common.surrogate import held_out_nodes, train_surrogate
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Defense
from lit_guard.defenses.recipe import Recipe

Aim = Literal["test", "held_out"]


class FollowsVictim:
    """Mixin for an attack with a `defense`. If that is the model's, the attack follows the model's whole recipe."""

    defense: Defense
    _recipe: Recipe | None = None

    @property
    def recipe(self) -> Recipe:
        """The victim's recipe or, for another defense or with no model at hand, a GCN's."""
        return replace(self._recipe, defense=self.defense) if self._recipe else Recipe(self.defense)

    @property
    def awaits_victim(self) -> bool:
        return "_recipe" not in vars(self)

    def against(self, defense: Defense, make_recipe: Callable[[], Recipe | None]) -> Self:
        """Return a copy that knows the model which it is used on."""
        attack = copy.copy(self)
        is_own = type(defense) is type(self.defense) and describe(defense) == describe(self.defense)
        attack._recipe = make_recipe() if is_own else None
        return attack


class Attacker:
    """An attacker's view of a defended graph. Seed torch first.

    Attributes:
        graph: The clean graph, with the training labels. With the aim `held_out`, its validation nodes are the
            attacker's own draw.
        labelled: The same with validation labels, true or estimated, for the victim to choose by.
        victim: The model trained on it.
        soft_labels: The attacker's class probabilities, [N, classes]. They are one-hot if it knows the labels.
        nodes: The nodes to misclassify.
        spared: The validation nodes, if the attacker knows them.
    """

    def __init__(self, attack: GlobalAttack, recipe: Recipe, graph: Graph, aim: Aim, seed: int) -> None:
        self.name, self.recipe, labels = type(attack).__name__, recipe, graph.y
        graph = graph.with_labels_of(graph.train_mask)
        self.graph = graph = graph if aim == "test" else _redraw_validation(graph)
        self.victim = TrainedVictim(recipe, graph)
        on_test = aim == "test" and graph.test_mask.any()
        self.nodes = (
            graph.test_mask.nonzero().view(-1) if on_test else torch.from_numpy(held_out_nodes(graph))
        )
        self.spared = graph.val_mask.nonzero().view(-1) if on_test else self.nodes[:0]
        # A defense may cost accuracy or add some, so neither model's guess is the better one every time.
        plain = train_surrogate(graph, seed)(graph.x, graph.edge_index, graph.edge_weight).softmax(1)
        self.soft_labels = (plain + self.victim.probabilities) / 2
        if attack.knows_all_labels:
            self.soft_labels[labels >= 0] = F.one_hot(labels[labels >= 0], graph.num_classes).float()
        self.labelled = replace(graph, y=self.soft_labels.argmax(1).where(graph.val_mask, graph.y))
        self.notes: dict[str, Any] = {}
        self._accuracies: dict[Tensor, float] = {}

    @cached_property
    def trust(self) -> PairTrust:
        return PairTrust(self.recipe.defense, self.graph, self.victim.model)

    def find_differentiable(self) -> tuple[Recipe, TrainedVictim]:
        """Return the victim if a gradient reaches its edges, and otherwise a stand-in."""
        if follows_weights(self.recipe.defense, self.victim, self.graph, self.trust):
            return self.recipe, self.victim
        self.fall_back("the model passes no usable gradient to the edges", "a GCN on the edges that it keeps")
        recipe = Recipe(FilteredGCN(self.trust))
        return recipe, TrainedVictim(recipe, self.graph)

    def fall_back(self, cause: str, instead: str) -> None:
        """Tell the user, and the result, that the attack is not what its name says."""
        sentence = f"{cause}, so it aims at {instead}."
        self.notes["fallback"] = f"{self.notes.get('fallback', '')} {self.name}: {sentence}".strip()
        say(f"{self.name}: {sentence}")

    def choose_most_harmful(self, found: list[Tensor], budget: int) -> Flips:
        accuracies = list(map(self.accuracy_after, found))
        pairs = found[accuracies.index(min(accuracies))]
        if unspent := budget - pairs.size(1):
            say(f"{self.name}: finds a use for only {pairs.size(1):,} of {budget:,} flips.")
        notes = {"unspent": unspent, "guessed_accuracies": [round(its, 4) for its in accuracies]}
        return Flips(pairs, notes=notes | self.notes)

    def accuracy_after(self, pairs: Tensor) -> float:
        """Return the expected accuracy of the real victim, retrained on the flipped graph."""
        if pairs not in self._accuracies:
            victim = TrainedVictim(self.recipe, self.labelled.flipped(pairs))
            self._accuracies[pairs] = self.accuracy_of(victim.probabilities)
        return self._accuracies[pairs]

    def accuracy_of(self, scores: Tensor) -> float:
        return float(self.soft_labels[self.nodes, scores[self.nodes].argmax(1)].mean())


def _redraw_validation(graph: Graph) -> Graph:
    held_out = (graph.val_mask | graph.test_mask).nonzero().view(-1)
    drawn = torch.zeros_like(graph.val_mask)
    drawn[held_out[torch.randperm(len(held_out))[: int(graph.val_mask.sum())]]] = True
    return replace(graph, val_mask=drawn, test_mask=(graph.val_mask | graph.test_mask) & ~drawn)
