"""An attack that needs no gradient, so that a model cannot look strong by hiding its own."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from lit_guard.attacks.cache import cached_flips
from lit_guard.attacks.common.options import require_within
from lit_guard.attacks.common.surrogate import train_surrogate
from lit_guard.attacks.common.task_surrogate import needs_task_surrogate, train_task_surrogate
from lit_guard.attacks.evasion.base import EvasionAttack
from lit_guard.attacks.evasion.problem import Problem
from lit_guard.attacks.evasion.proposals import Neighbourhoods
from lit_guard.attacks.evasion.search import evolve
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import EVERY_KIND
from lit_guard.data.scenario import Flips
from lit_guard.data.threat import DEFAULT_CONTEXT, AttackContext
from lit_guard.defenses.base import Defense
from lit_guard.defenses.victim import Victim


class Evolutionary(EvasionAttack):
    """Evolves a set of flips by the model's scores alone: mutants are tried, and their better flips are kept.

    Under evasion it queries the trained model and its defense. Under poisoning it queries a GCN of its own, and the
    victim trains on the result. It knows the training labels.

    Args:
        rate: The most flips, as a share of the clean graph's edges, rounded down.
        num_flips: The most flips, as a number. If given, `rate` is ignored.
        queries: How many graphs it shows the model, each within the budget.
        knows_labels: It knows the test labels too, and spends nothing on nodes that are wrong already.
        target_class: Have this class missed, with flips only at its test nodes.
        max_degree_share: The most flips at any node, as a share of its degree, rounded down.

    Example:
        >>> import lit_guard
        >>> attack = Evolutionary(rate=0.1, queries=10)
        >>> lit_guard.train(data="Synthetic", nodes=100, attack=attack, attack_time="evasion", runs=1, max_epochs=5)
    """

    serves = EVERY_KIND
    can_poison = True

    def __init__(
        self,
        rate: float = 0.2,
        num_flips: int | None = None,
        queries: int = 400,
        knows_labels: bool | None = None,
        target_class: str | int | None = None,
        max_degree_share: float | None = None,
    ) -> None:
        super().__init__(rate, num_flips, knows_labels, target_class, max_degree_share)
        require_within(self, 2, queries=queries)
        self.queries = queries

    def solve(self, problem: Problem, victim: Victim, near: Neighbourhoods) -> tuple[Tensor, dict[str, Any]]:
        return evolve(problem, near, self.queries).pairs, {}

    def flips_for(self, graph: Graph, seed: int, context: AttackContext = DEFAULT_CONTEXT) -> Flips:
        if context.victim is not None:
            return super().flips_for(graph, seed, context)

        def attack_a_surrogate() -> Flips:
            known = replace(graph.with_labels_of(graph.train_mask), edge_attr=None)
            if needs_task_surrogate(graph):
                victim = train_task_surrogate(graph, seed)
            else:
                victim = Victim.of(Defense(), train_surrogate(known, seed), known, known)
            return self.flips(graph.with_labels_of(self.visible_labels(graph)), victim, seed)

        return cached_flips(self, graph, [seed, graph.class_names], attack_a_surrogate, context.cached)
