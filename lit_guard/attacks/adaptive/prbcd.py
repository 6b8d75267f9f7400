"""PRBCD through the defended model.

PyG's PRBCD draws its block from all pairs alike, most of which a defense would drop, and rounds once at the
end. This one draws by trust and rounds in stages, so the defense can be asked again about the flips made so far.
"""

from collections.abc import Callable
from itertools import cycle, islice

import torch
from torch import Tensor

from lit_guard._utils.console import progress, silence
from lit_guard.attacks.adaptive.attacker import Aim, Attacker
from lit_guard.attacks.adaptive.block import Block
from lit_guard.attacks.adaptive.knowledge import TrustTable
from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.attacks.common.options import require_option, require_within
from lit_guard.attacks.common.strategies import STRATEGIES, Strategy
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Defense
from lit_guard.defenses.repair.relaxed import typical_margin
from lit_guard.errors import LitGuardError

MIN_BLOCK = 30_000
BLOCK_PER_FLIP = 5
ROUNDS = 5
#: The share of the epochs before the first round.
WARM_UP = 0.3


class AdaptivePRBCD(BudgetedAttack):
    """Gradient descent on the edges, through the defense. It knows the defense and the training labels.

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

    Example:
        >>> from datamodules import Synthetic
        >>> from lit_guard.defenses import AnchorGuard
        >>> attack = AdaptivePRBCD(AnchorGuard(), rate=0.1, attempts=1, epochs=5, block_size=500)
        >>> flips = attack.flips(Synthetic(nodes=100, features=40).known_graph, seed=0)
    """

    revision = 2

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
    ) -> None:
        super().__init__(rate, num_flips)
        require_within(self, 1, attempts=attempts, epochs=epochs)
        require_within(self, 1e-9, step=step)
        require_within(self, 1, 10**7, block_size=block_size)
        self.defense = defense or Defense()
        self.attempts, self.epochs, self.block_size = attempts, epochs, block_size
        self.step, self.aim = float(step), require_option(self, "aim", aim, Aim)

    @one_thread()
    def flips(self, graph: Graph, seed: int) -> Flips:
        budget, name = self.budget(graph), type(self).__name__
        if budget == 0:
            return Flips()
        with fork_seed(seed), progress(what=name, unit="step", total=self.attempts * self.epochs) as bar:
            trust = TrustTable(self.defense, graph)
            attacker = Attacker(self.defense, graph, self.aim, seed)
            strategies = islice(cycle(STRATEGIES), self.attempts)
            found = [self._ascend(attacker, trust, its, budget, bar.update) for its in strategies]
            return attacker.choose_most_harmful(name, found, budget)

    def _ascend(
        self,
        attacker: Attacker,
        trust: TrustTable,
        strategy: Strategy,
        budget: int,
        tick: Callable[[], object],
    ) -> Tensor:
        graph = attacker.graph
        block, size = Block(graph, budget), self.block_size or max(MIN_BLOCK, BLOCK_PER_FLIP * budget)
        with silence():
            relaxed = self.defense.relaxed(attacker.victim.model, graph, attacker.victim.graph)
        settled_by = {
            max(1, round(self.epochs * (WARM_UP + (1 - WARM_UP) * done / ROUNDS))): budget * done // ROUNDS
            for done in range(1, ROUNDS + 1)
        }
        unit = None
        for epoch in range(1, self.epochs + 1):
            block.redraw(min(size, graph.num_nodes**2), trust)
            amount = block.amount.clone().requires_grad_()
            logits = relaxed(*block.edges(amount, trust))
            if getattr(logits, "shape", None) != attacker.soft_labels.shape:
                raise self._relaxed_error(f"must give logits of shape {list(attacker.soft_labels.shape)}")
            unit = unit or typical_margin(logits[attacker.nodes])
            harm = strategy.harm(logits / unit, attacker.soft_labels, attacker.nodes, attacker.spared)
            block.ascend(self._gradient(harm, amount), self.step)
            if epoch in settled_by:
                block.settle(settled_by[epoch])
                if epoch < self.epochs:
                    trust = TrustTable(self.defense, graph.flipped(block.flips))
            tick()
        return block.flips

    def _gradient(self, loss: Tensor, amount: Tensor) -> Tensor:
        gradient = torch.autograd.grad(loss, amount, allow_unused=True)[0] if loss.requires_grad else None
        if gradient is None:
            raise self._relaxed_error("passes no gradient to edge_weight")
        if not gradient.isfinite().all():
            raise self._relaxed_error("gave a gradient that is not finite")
        return gradient

    def _relaxed_error(self, cause: str) -> LitGuardError:
        return LitGuardError(
            f"{type(self).__name__}: {type(self.defense).__name__}.relaxed() {cause}. "
            "Fix it, or use AdaptiveMettack."
        )
