"""Mettack: greedy flips by the gradient of the attacker's loss through the surrogate's training."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch

from lit_guard._utils.console import progress, say
from lit_guard.attacks.common.adjacency import adjacency_of, features_of
from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.attacks.common.constraints import Restrictable, restriction_of
from lit_guard.attacks.common.options import require_option, require_within
from lit_guard.attacks.common.surrogate import (
    HIDDEN,
    guessed_labels,
    held_out_nodes,
    train_surrogate,
    training_nodes,
)
from lit_guard.attacks.common.threads import one_thread
from lit_guard.attacks.structure.flip_search import FlipSearch
from lit_guard.attacks.structure.meta_gradient import MetaGradient, Objective
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import NODES, TYPES
from lit_guard.data.scenario import Flips
from lit_guard.errors import LitGuardError

Variant = Literal["self", "train"]
#: The gradient at the graph that a search has reached, for two initial weights.
Gradients = Callable[[FlipSearch, np.ndarray, np.ndarray], MetaGradient]

MIN_STEPS = 100
#: What an attack may cost before it takes several flips a step: about a minute of one core.
AFFORDABLE_WORK = 6e9


class Mettack(BudgetedAttack, Restrictable):
    """Poisons the whole graph by meta-gradients (Zügner and Günnemann 2019). It knows the training labels.

    Args:
        rate: The number of flips, as a share of the clean graph's edges, rounded down.
        num_flips: An exact number of flips. If given, `rate` is ignored.
        variant: `self` (Meta-Self) raises the loss on the validation and test nodes, labelled by a surrogate.
            `train` (Meta-Train) raises the loss on the training nodes.
        degree_constraint: Make only flips that pass Nettack's test of the degree distribution.
        flips_per_step: The most flips to take from one gradient. By default 1, and more on large graphs.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> poisoned = graph.flipped(Mettack(num_flips=2).flips(graph, seed=0).pairs)
    """

    serves = (NODES, TYPES)

    def __init__(
        self,
        rate: float = 0.2,
        num_flips: int | None = None,
        variant: Variant = "self",
        degree_constraint: bool = False,
        flips_per_step: int | None = None,
    ) -> None:
        super().__init__(rate, num_flips)
        require_within(self, 1, flips_per_step=flips_per_step)
        self.variant = require_option(self, "variant", variant, Variant)
        self.degree_constraint = degree_constraint
        self.flips_per_step = flips_per_step

    @one_thread()
    def flips(self, graph: Graph, seed: int) -> Flips:
        budget, name = self.budget(graph), type(self).__name__
        if budget == 0:
            return Flips()
        per_step = self.flips_per_step or _automatic_flips_per_step(graph, budget)
        if per_step > 1:
            say(f"{name}: taking up to {per_step:,} flips a step. Set flips_per_step to change that.")
        gradient_at, random = self._gradients(graph, seed), np.random.default_rng(seed)
        allowed = restriction_of(self, graph)
        search = FlipSearch(adjacency_of(graph), graph.directed, self.degree_constraint, allowed)
        steps = 0
        with progress(what=name, unit="flip", total=budget) as bar:
            while (done := search.flipped.shape[1]) < budget:
                first = _initial_weights(random, graph.x.size(1), HIDDEN)
                second = _initial_weights(random, HIDDEN, graph.num_classes)
                gradient = gradient_at(search, first, second)
                if not np.isfinite(gradient.upper_bound).all():
                    raise LitGuardError(
                        f"{name}: the gradient overflowed. Scale the features or weights down."
                    )
                taken = search.step(gradient, min(per_step, budget - done))
                if not taken:
                    raise self.too_many(budget, f"its constraints allow none after the first {done:,}")
                steps += 1
                bar.update(taken)
        pairs = torch.from_numpy(search.flipped).flip(0)
        return Flips(pairs, notes={"flips_per_step": per_step, "steps": steps})

    def _gradients(self, graph: Graph, seed: int) -> Gradients:
        objective = self._objective(graph, seed)
        return lambda search, first, second: MetaGradient(objective, search.adjacency, first, second)

    def _objective(self, graph: Graph, seed: int) -> Objective:
        train = training_nodes(graph)
        if self.variant == "train":
            labels, scored = graph.y, train
        else:
            labels, scored = guessed_labels(graph, train_surrogate(graph, seed)), held_out_nodes(graph)
        return Objective(features_of(graph), labels.numpy(), train, scored, graph.directed)


def _initial_weights(random: np.random.Generator, fan_in: int, fan_out: int) -> np.ndarray:
    return (2 * random.random((fan_in, fan_out), dtype=np.float32) - 1) / math.sqrt(fan_out)


def _automatic_flips_per_step(graph: Graph, budget: int) -> int:
    """Choose the flips a step from the graph's size, not the clock, so that every machine takes the same steps."""
    work_per_step = 1e6 + graph.num_nodes * int(graph.train_mask.sum()) + 45 * graph.edge_index.size(1)
    return math.ceil(budget / max(MIN_STEPS, AFFORDABLE_WORK // work_per_step))
