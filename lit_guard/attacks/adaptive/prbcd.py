"""PRBCD through the defended model.

PyG's PRBCD draws its block from all pairs alike, most of which a defense would drop, and rounds once at the
end. This one draws by trust and rounds in stages, so the defense can be asked again about the flips made so far.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lit_guard._utils.console import progress
from lit_guard.attacks.adaptive.attacker import Aim, Attacker, FollowsVictim
from lit_guard.attacks.adaptive.block import Block
from lit_guard.attacks.adaptive.knowledge import TrainedVictim, relax, relaxed_error
from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.attacks.common.edge_weights import add_edge_weights
from lit_guard.attacks.common.options import require_option, require_within
from lit_guard.attacks.common.strategies import STRATEGIES
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Defense
from lit_guard.defenses.recipe import Recipe
from lit_guard.defenses.repair.relaxed import typical_margin

MIN_BLOCK = 30_000
BLOCK_PER_FLIP = 5
ROUNDS = 5
#: The share of the epochs before the first round.
WARM_UP = 0.3


class AdaptivePRBCD(FollowsVictim, BudgetedAttack):
    """Gradient descent on the edges, through a trained copy of the victim. It knows the training labels.

    Args:
        defense: The defense to get past. In a config, the model's unless given.
        rate: The most flips, as a share of the clean graph's edges, rounded down.
        num_flips: The most flips, as a number. If given, `rate` is ignored.
        attempts: How often to start afresh, each time with another loss. The attacker retrains its defended model
            on each result, and keeps the one that does most harm by its own guess at the labels.
        epochs: Gradient steps in each attempt.
        block_size: The new pairs drawn at each step. By default 30,000, or five for each flip if that is more.
        step: How far the best pairs move in a step, where a whole flip is 1.
        aim: `test` knows the validation nodes and spares them. `held_out` cannot tell them from the test nodes.
        knows_labels: Know every label, the test nodes' too.

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.defenses import AnchorGuard
        >>> attack = AdaptivePRBCD(AnchorGuard(), rate=0.1, attempts=1, epochs=5, block_size=500)
        >>> flips = attack.flips(Synthetic(nodes=100, features=40).known_graph, seed=0)
    """

    revision = 3

    def __init__(
        self,
        defense: Defense | None,
        rate: float = 0.2,
        num_flips: int | None = None,
        attempts: int = 4,
        epochs: int = 50,
        block_size: int | None = None,
        step: float = 0.1,
        aim: Aim = "test",
        knows_labels: bool | None = None,
    ) -> None:
        super().__init__(rate, num_flips)
        require_within(self, 1, attempts=attempts, epochs=epochs)
        require_within(self, 1e-9, step=step)
        require_within(self, 1, 10**7, block_size=block_size)
        self.defense, self.knows_labels = defense or Defense(), knows_labels
        self.attempts, self.epochs, self.block_size = attempts, epochs, block_size
        self.step, self.aim = float(step), require_option(self, "aim", aim, Aim)

    @property
    def knows_all_labels(self) -> bool:  # type: ignore[override]
        return bool(self.knows_labels)

    @one_thread()
    def flips(self, graph: Graph, seed: int) -> Flips:
        if (budget := self.budget(graph)) == 0:
            return Flips()
        with fork_seed(seed):
            attacker = Attacker(self, self.recipe, graph, self.aim, seed)
            found = self.ascend(attacker, *attacker.find_differentiable(), budget, range(self.attempts))
            return attacker.choose_most_harmful(found, budget)

    def ascend(
        self, attacker: Attacker, recipe: Recipe, victim: TrainedVictim, budget: int, attempts: Sequence[int]
    ) -> list[Tensor]:
        """Return the flips of each attempt on a trained victim. An attempt's number picks its loss."""
        graph, defense, found = attacker.graph, recipe.defense, []
        size = min(self.block_size or max(MIN_BLOCK, BLOCK_PER_FLIP * budget), graph.num_nodes**2)
        schedule = settling_schedule(self.epochs, budget)
        with progress(what=attacker.name, unit="step", total=len(attempts) * self.epochs) as bar:
            for number in attempts:
                block, trust, unit = Block(graph, budget), attacker.trust, None
                strategy = STRATEGIES[number % len(STRATEGIES)]
                relaxed = relax(defense, add_edge_weights(victim.model, victim.graph), graph, victim.graph)
                for epoch in range(1, self.epochs + 1):
                    block.refill(graph.pair_keys(trust.draw(size)))
                    amount = block.amount.clone().requires_grad_()
                    logits = relaxed(*block.edges(amount, trust))
                    unit = unit or typical_margin(logits[attacker.nodes])
                    harm = strategy.harm(logits / unit, attacker.soft_labels, attacker.nodes, attacker.spared)
                    block.ascend(_gradient(defense, harm, amount), self.step)
                    if epoch in schedule:
                        block.settle(schedule[epoch])
                        trust = (
                            trust.after_flips(graph.flipped(block.flips)) if epoch < self.epochs else trust
                        )
                    bar.update()
                found.append(block.flips)
        return found


def settling_schedule(epochs: int, budget: int) -> dict[int, int]:
    """Return the epochs at which flips are fixed, each with the number that are fixed by then."""
    return {
        max(1, round(epochs * (WARM_UP + (1 - WARM_UP) * done / ROUNDS))): budget * done // ROUNDS
        for done in range(1, ROUNDS + 1)
    }


def _gradient(defense: Defense, loss: Tensor, amount: Tensor) -> Tensor:
    gradient = torch.autograd.grad(loss, amount, allow_unused=True)[0] if loss.requires_grad else None
    if gradient is None:
        raise relaxed_error(defense, "passes no gradient to edge_weight")
    if not gradient.isfinite().all():
        raise relaxed_error(defense, "gave a gradient that is not finite")
    return gradient
