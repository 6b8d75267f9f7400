"""Projected gradient steps on the edges, through the victim's own training (after Mujkanovic et al. 2022)."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lit_guard._utils.console import progress, silence
from lit_guard.attacks.adaptive.attacker import Aim, Attacker, FollowsVictim
from lit_guard.attacks.adaptive.block import Block
from lit_guard.attacks.adaptive.knowledge import FilteredGCN, TrainedVictim, relax
from lit_guard.attacks.adaptive.prbcd import BLOCK_PER_FLIP, AdaptivePRBCD, settling_schedule
from lit_guard.attacks.adaptive.trust import PairTrust
from lit_guard.attacks.adaptive.unrolling import Unrolling, can_unroll
from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.attacks.common.edge_weights import add_edge_weights
from lit_guard.attacks.common.options import require_option, require_within
from lit_guard.attacks.common.strategies import sure_margins
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Defense, Relaxed
from lit_guard.defenses.recipe import Learner, Recipe
from lit_guard.defenses.repair.relaxed import typical_margin

MIN_BLOCK = 15_000
#: Training leaves out the edges that are lighter than this.
_LIGHT = 1e-3
#: The share of the new pairs that are drawn at a training node, where nearly all flips end up.
_AT_TRAINING_NODES = 0.7
#: The model counts as trained once its accuracy is this close to that of the epoch which early stopping keeps.
_CLOSE = 0.01
#: How far past that epoch training is unrolled, and the least and most epochs.
_OVERSHOOT, _MIN_HORIZON, _MAX_HORIZON = 1.5, 15, 100


class MetaPGD(FollowsVictim, BudgetedAttack):
    """Poisons by the gradient through the victim's own training: its backbone, defense, optimizer and loss.

    Each step trains a fresh model on the partly flipped graph. Its loss is raised at three epochs, around the one by
    which it has learned what early stopping keeps. If that does little harm, it also tries
    `AdaptivePRBCD`'s steps. Where training cannot be differentiated, it says what it does instead, also in
    `notes.fallback`.

    Args:
        defense: The defense to get past. In a config, the model's unless given. For another defense than the
            model's, and outside a config or a Trainer, the victim is a GCN with the default recipe.
        rate: The most flips, as a share of the clean graph's edges, rounded down.
        num_flips: The most flips, as a number. If given, `rate` is ignored.
        knows_labels: Know every label, the test nodes' too. Otherwise it knows the training labels.
        epochs: Gradient steps, each through one training.
        block_size: The new pairs drawn at each step. By default 15,000, or five for each flip if that is more.
        step: How far the best pairs move in a step, where a whole flip is 1.
        aim: `test` knows the validation nodes. `held_out` cannot tell them from the test nodes.

    Example:
        >>> import lit_guard
        >>> attack = MetaPGD(None, rate=0.1, knows_labels=True, epochs=3, block_size=500)
        >>> lit_guard.train(data="Synthetic", nodes=100, defense=None, attack=attack, runs=1, max_epochs=10)
    """

    def __init__(
        self,
        defense: Defense | None = None,
        rate: float = 0.2,
        num_flips: int | None = None,
        knows_labels: bool = False,
        epochs: int = 20,
        block_size: int | None = None,
        step: float = 0.2,
        aim: Aim = "test",
    ) -> None:
        super().__init__(rate, num_flips)
        require_within(self, 1, epochs=epochs)
        require_within(self, 1e-9, step=step)
        require_within(self, 1, 10**7, block_size=block_size)
        self.defense, self.knows_labels = defense or Defense(), knows_labels
        self.epochs, self.block_size, self.step = epochs, block_size, float(step)
        self.aim = require_option(self, "aim", aim, Aim)

    @property
    def knows_all_labels(self) -> bool:  # type: ignore[override]
        return self.knows_labels

    @one_thread()
    def flips(self, graph: Graph, seed: int) -> Flips:
        if (budget := self.budget(graph)) == 0:
            return Flips()
        with fork_seed(seed):
            attacker = Attacker(self, self.recipe, graph, self.aim, seed)
            recipe, victim = attacker.find_differentiable()
            unrolled, attempts = recipe, [0]
            if cause := _find_obstacle(recipe, attacker, victim):
                attacker.fall_back(
                    cause, "the trained model, and at a GCN's training on the edges that it keeps"
                )
                unrolled, attempts = Recipe(FilteredGCN(attacker.trust)), [0, 2]
            elif recipe.defense.owns_training:
                attacker.fall_back(
                    f"{type(recipe.defense).__name__} makes its own steps", "ordinary training"
                )
            found = [self._ascend(attacker, unrolled, budget)]
            # A flip aimed at the trained model turns about one node at best, which may still be more.
            harm = attacker.accuracy_of(attacker.victim.probabilities) - attacker.accuracy_after(found[0])
            if harm * len(attacker.nodes) < budget:
                direct = AdaptivePRBCD(None, epochs=2 * self.epochs, block_size=self.block_size)
                found += direct.ascend(attacker, recipe, victim, budget, attempts)
            return attacker.choose_most_harmful(found, budget)

    def _ascend(self, attacker: Attacker, recipe: Recipe, budget: int) -> Tensor:
        graph, trust = attacker.graph, attacker.trust
        block, schedule = Block(graph, budget), settling_schedule(self.epochs, budget)
        size = min(self.block_size or max(MIN_BLOCK, BLOCK_PER_FLIP * budget), graph.num_nodes**2)
        marks, promise = _choose_marks(attacker, recipe), torch.ones(graph.num_nodes)
        attacker.notes["unrolled_epochs"] = max(marks)
        units: dict[int, float] = {}

        def harm(logits: Tensor, epoch: int) -> Tensor:
            logits = logits[attacker.nodes]
            unit = units.setdefault(epoch, typical_margin(logits))
            return sure_margins(logits / unit, attacker.soft_labels[attacker.nodes])

        for epoch in progress(range(1, self.epochs + 1), what=attacker.name, unit="step"):
            block.refill(graph.pair_keys(trust.draw(size, partial(_propose, graph, promise))))
            amount = block.amount.clone().requires_grad_()
            with silence():
                learner, relaxed = _start(recipe, _weigh_edges(attacker.labelled, block, trust), graph)
                gradient = Unrolling(learner, marks).edge_gradient(
                    harm, partial(_run, relaxed, block, amount, trust), amount
                )
            # One training in many may diverge. Its step is skipped.
            if gradient.isfinite().all():
                block.ascend(gradient, self.step)
                promise = promise.lerp(_promise_of_nodes(block.pairs, gradient, graph.num_nodes), 0.5)
            if epoch in schedule:
                block.settle(schedule[epoch])
                if epoch < self.epochs:
                    trust = trust.after_flips(graph.flipped(block.flips))
        return block.flips


def _find_obstacle(recipe: Recipe, attacker: Attacker, victim: TrainedVictim) -> str | None:
    """Return why the recipe's training cannot be differentiated, or None."""
    with silence():
        learner = recipe.start(victim.graph, partial(add_edge_weights, graph=victim.graph))
    name, block = type(recipe.defense).__name__, Block(attacker.graph, 1)
    if not learner.learns:
        return f"{name} is fitted without gradients"
    if not can_unroll(learner):
        return f"the steps of {' and '.join(type(its).__name__ for its in learner.optimizers)} cannot be unrolled"
    relaxed = relax(recipe.defense, learner.model.eval(), attacker.graph, victim.graph)
    if not relaxed(*block.edges(block.amount, attacker.trust)).requires_grad:
        return f"{name}'s relaxed() does not use the trained weights"
    return None


def _start(recipe: Recipe, weighted: Graph, graph: Graph) -> tuple[Learner, Relaxed]:
    """Return a fresh learner on the partly flipped graph, and its logits as a function of any edges."""
    prepared = recipe.defense.prepare(weighted)
    learner = recipe.start(prepared, partial(add_edge_weights, graph=prepared))
    return learner, relax(recipe.defense, learner.model, replace(weighted, y=graph.y), learner.graph)


def _run(relaxed: Relaxed, block: Block, amount: Tensor, trust: PairTrust) -> Tensor:
    return relaxed(*block.edges(amount, trust))


def _choose_marks(attacker: Attacker, recipe: Recipe) -> list[int]:
    """Return three epochs to attack. Harm to a later one alone would be undone by early stopping."""
    accuracies: list[float] = []
    kept = TrainedVictim(
        recipe, attacker.labelled, lambda its: accuracies.append(attacker.accuracy_of(its))
    ).epoch
    trained = next(epoch for epoch, its in enumerate(accuracies, 1) if its >= accuracies[kept - 1] - _CLOSE)
    horizon = min(max(_MIN_HORIZON, _OVERSHOOT * trained), _MAX_HORIZON, len(accuracies))
    return sorted({math.ceil(horizon * third / 3) for third in (1, 2, 3)})


def _weigh_edges(graph: Graph, block: Block, trust: PairTrust) -> Graph:
    """Return the graph with the block's pairs flipped as far as they are now."""
    edge_index, weight, _ = block.edges(block.amount, trust)
    edge_index, weight = edge_index[:, weight > _LIGHT], weight[weight > _LIGHT]
    new = edge_index[:, ~graph.has_edges(edge_index)]
    grown = graph.flipped(new if graph.directed else new[:, new[0] < new[1]])
    keys, order = graph.pair_keys(edge_index).sort()
    return replace(
        grown.with_edges(torch.isin(grown.pair_keys(grown.edge_index), keys)), edge_weight=weight[order]
    )


def _propose(graph: Graph, promise: Tensor, count: int) -> Tensor:
    """Draw pairs whose ends have had large gradients, most of them into a training node."""
    trained = promise * graph.train_mask
    targets = torch.lerp(promise / promise.sum(), trained / trained.sum(), _AT_TRAINING_NODES)
    return torch.stack([torch.multinomial(its, count, replacement=True) for its in (promise, targets)])


def _promise_of_nodes(pairs: Tensor, gradient: Tensor, size: int) -> Tensor:
    best = torch.zeros(size).scatter_reduce(0, pairs.flatten(), gradient.repeat(2), "amax")
    best = (best / best.max().clamp_min(1e-30)) ** 3
    return best / best.mean().clamp_min(1e-30) + 0.1
