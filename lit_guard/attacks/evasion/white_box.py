"""PRBCD through the trained model itself, after training."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lit_guard._utils.console import progress, say, silence
from lit_guard.attacks.adaptive.block import Block
from lit_guard.attacks.adaptive.candidates import Candidates
from lit_guard.attacks.evasion.edge_weights import add_edge_weights
from lit_guard.attacks.base import WhiteBoxAttack
from lit_guard.attacks.common.budget import FlipBudget
from lit_guard.attacks.common.strategies import expected_error
from lit_guard.attacks.common.surrogate import fork_seed, held_out_nodes
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.repair.relaxed import typical_margin
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError, require_range
from lit_guard.sparse.calls import UnguardableLayer

MIN_BLOCK = 30_000
BLOCK_PER_FLIP = 5
#: The flips are made for good in equal parts, at these shares of the epochs.
ROUNDS = (0.5, 0.625, 0.75, 0.875, 1.0)
_SHARPNESS = 4.0


class WhiteBoxPRBCD(FlipBudget, WhiteBoxAttack):
    """Gradient descent on the edges, through the trained model and its defense. It needs evasion.

    It knows the weights and the training labels, and tries to change the test nodes' predicted classes.

    Args:
        rate: The most flips, as a share of the clean graph's edges, rounded down.
        num_flips: The most flips, as a number. If given, `rate` is ignored.
        epochs: Gradient steps.
        block_size: The new pairs drawn at each step. By default 30,000, or five for each flip if that is more.
        step: How far the best pairs move in a step, where a whole flip is 1.

    Example:
        >>> import lit_guard
        >>> attack = WhiteBoxPRBCD(epochs=5, block_size=500)
        >>> lit_guard.train(data="Synthetic", nodes=100, attack=attack, attack_time="evasion", runs=1, max_epochs=5)
    """

    def __init__(
        self,
        rate: float = 0.2,
        num_flips: int | None = None,
        epochs: int = 50,
        block_size: int | None = None,
        step: float = 0.1,
    ) -> None:
        super().__init__(rate, num_flips)
        name = type(self).__name__
        require_range(f"{name}'s epochs", epochs, 1)
        require_range(f"{name}'s step", step, 1e-9)
        if block_size is not None:
            require_range(f"{name}'s block_size", block_size, 1, 10**7)
        self.epochs, self.block_size, self.step = epochs, block_size, float(step)

    @one_thread()
    def flips(self, graph: Graph, victim: Victim, seed: int) -> Flips:
        budget, pairs = self.budget(graph), Flips().pairs
        if budget and all(getattr(part, "uses_edges", True) for part in victim.model.children()):
            try:
                with fork_seed(seed):
                    pairs = self._ascend(graph, victim, budget)
            except UnguardableLayer as error:
                cause = str(error).removeprefix("Cannot guard ")
                raise LitGuardError(f"{type(self).__name__} cannot weigh the edges of {cause}") from None
        if unspent := budget - pairs.size(1):
            say(f"{type(self).__name__}: finds a use for only {pairs.size(1):,} of {budget:,} flips.")
        return Flips(pairs, notes={"unspent": unspent})

    def _ascend(self, graph: Graph, victim: Victim, budget: int) -> Tensor:
        tested = graph.test_mask.nonzero().view(-1)
        nodes = tested if len(tested) else torch.from_numpy(held_out_nodes(graph))
        clean = victim.logits[nodes]
        # Changing a prediction is worth the probability that it was right.
        confidence, label = clean.softmax(1).max(1, keepdim=True)
        belief = torch.zeros_like(clean).scatter_(1, label, confidence)
        candidates: Any = Candidates(victim)
        block = Block(graph, budget)
        size = min(self.block_size or max(MIN_BLOCK, BLOCK_PER_FLIP * budget), graph.num_nodes**2)
        with silence():
            relaxed = replace(victim, model=add_edge_weights(victim.model, victim.prepared)).relaxed()
        settled_by = {
            max(1, round(self.epochs * share)): budget * done // len(ROUNDS)
            for done, share in enumerate(ROUNDS, start=1)
        }
        unit = None
        for epoch in progress(range(1, self.epochs + 1), what=type(self).__name__, unit="step"):
            block.refill(candidates.draw(size))
            amount = block.amount.clone().requires_grad_()
            logits = relaxed(*block.edges(amount, candidates))[nodes]
            unit = unit or typical_margin(logits)
            loss = expected_error(_SHARPNESS * logits / unit, belief)
            block.ascend(self._gradient(loss, amount), self.step)
            if epoch in settled_by:
                block.settle(settled_by[epoch])
        return block.flips

    def _gradient(self, loss: Tensor, amount: Tensor) -> Tensor:
        gradient = torch.autograd.grad(loss, amount, allow_unused=True)[0] if loss.requires_grad else None
        if gradient is None or not gradient.isfinite().all():
            raise LitGuardError(
                f"{type(self).__name__}: the model passes no finite gradient to the edges. Build it from PyG's "
                "MessagePassing layers or let it take edge_weight, or use --data.attack=PRBCD."
            )
        return gradient
