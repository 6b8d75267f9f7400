"""PRBCD through the trained model itself, after training."""

from typing import Any

from torch import Tensor

from lit_guard.attacks.common.options import require_within
from lit_guard.attacks.evasion.ascent import ascend
from lit_guard.attacks.evasion.base import EvasionAttack
from lit_guard.attacks.evasion.distillation import Distillation
from lit_guard.attacks.evasion.gradients import find_gradient
from lit_guard.attacks.evasion.problem import Problem
from lit_guard.attacks.evasion.proposals import Neighbourhoods
from lit_guard.data.kinds import EVERY_KIND
from lit_guard.defenses.victim import Victim


class WhiteBoxPRBCD(EvasionAttack):
    """Gradient descent on the edges, through the trained model and its defense. It needs evasion.

    It knows the weights and the training labels, and tries to change the test nodes' predicted classes. It finds its
    way past rounded weights and saturated outputs, and where no gradient is left it attacks a distilled copy.

    Args:
        rate: The most flips, as a share of the clean graph's edges, rounded down.
        num_flips: The most flips, as a number. If given, `rate` is ignored.
        epochs: Gradient steps.
        block_size: The new pairs drawn at each step. By default 10,000, or three for each flip if that is more.
        step: How far the best pairs move in a step, where a whole flip is 1.
        knows_labels: It knows the test labels too, and spends nothing on nodes that are wrong already.
        target_class: Have this class missed, with flips only at its test nodes.
        max_degree_share: The most flips at any node, as a share of its degree, rounded down.

    Example:
        >>> import lit_guard
        >>> attack = WhiteBoxPRBCD(epochs=5, block_size=500)
        >>> lit_guard.train(data="Synthetic", nodes=100, attack=attack, attack_time="evasion", runs=1, max_epochs=5)
    """

    serves = EVERY_KIND
    revision = 2

    def __init__(
        self,
        rate: float = 0.2,
        num_flips: int | None = None,
        epochs: int = 50,
        block_size: int | None = None,
        step: float = 0.1,
        knows_labels: bool | None = None,
        target_class: str | int | None = None,
        max_degree_share: float | None = None,
    ) -> None:
        super().__init__(rate, num_flips, knows_labels, target_class, max_degree_share)
        require_within(self, 1, epochs=epochs)
        require_within(self, 1e-9, step=step)
        require_within(self, 1, 10**7, block_size=block_size)
        self.epochs, self.block_size, self.step = epochs, block_size, float(step)

    def solve(self, problem: Problem, victim: Victim, near: Neighbourhoods) -> tuple[Tensor, dict[str, Any]]:
        relaxation, detour = find_gradient(problem, victim, near) or (
            Distillation(victim.graph, problem.predict, near).fit(),
            "from a distilled copy of the model",
        )
        trial = ascend(problem, relaxation, near, self.epochs, self.block_size, self.step)
        return trial.pairs, {} if detour is None else {"detour": detour}
