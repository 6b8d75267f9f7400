"""Runs every attack on one model, and scores each graph that they make with the real model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from lit_guard.attacks.common.flip_space import FlipSpace, orient
from lit_guard.attacks.evasion.ascent import STEPS, Relaxation, ascend
from lit_guard.attacks.evasion.base import NodeThreat
from lit_guard.attacks.evasion.distillation import Distillation
from lit_guard.attacks.evasion.gradients import Gradient, find_gradient
from lit_guard.attacks.evasion.graph_search import combine_trials
from lit_guard.attacks.evasion.oracle import Oracle
from lit_guard.attacks.evasion.problem import Problem, Trial
from lit_guard.attacks.evasion.proposals import Neighbourhoods, draw_by_weight
from lit_guard.attacks.evasion.search import evolve
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.victim import Victim
from lit_guard.experiment.attack_checks import Family
from lit_guard.tasks import metrics

QUERIES = 100
#: A random model's figures are the means of this many calls, made after the search.
SCORING_DRAWS = 16
#: Above this many edges the attacks take fewer and larger steps.
_FULL_EFFORT_EDGES = 100_000


class Row(NamedTuple):
    """One attacked graph, and the real model's metrics on it."""

    attack: str
    rate: float
    budget: int
    pairs: Tensor
    metrics: dict[str, float]
    family: Family = "other"


@dataclass(eq=False)
class Suite:
    """The attacks on one model. What they learn about it serves every rate. Seed torch first.

    Attributes:
        victim: The model.
        graph: The clean graph, with every label.
        threat: What the attacker wants, knows and may do.
        measure: From the model's scores to the task's metrics.
        queries: The graphs that the search tries at each rate, if not the default.
    """

    victim: Victim
    graph: Graph
    threat: NodeThreat
    measure: Callable[[Tensor], dict[str, float]]
    queries: int | None = None

    def __post_init__(self) -> None:
        self.oracle = Oracle(self.victim.predict)
        self._effort = min(1.0, max(0.4, (_FULL_EFFORT_EDGES / max(self.graph.num_edges, 1)) ** 0.5))
        self._gradient: list[Gradient | None] = []

    @property
    def metric(self) -> str:
        """The metric that the attacker lowers."""
        return self.threat.metric

    @property
    def gradient(self) -> Gradient | None:
        """How the model's gradient was taken, once an attack has run; None if it has none."""
        return next(iter(self._gradient), None)

    def score(self, pairs: Tensor) -> dict[str, float]:
        """Return the metrics of the test nodes on the graph with these flips."""
        draws = list(
            map(self.measure, self.oracle.sample(pairs, SCORING_DRAWS if self.oracle.is_random else 1))
        )
        return {name: fmean(draw[name] for draw in draws) for name in draws[0]}

    @cached_property
    def ignores_edges(self) -> bool:
        return self.oracle.ignores_edges(self.victim.graph, self._near)

    def attack(self, rate: float, budget: int, earlier: Sequence[Row]) -> Iterator[Row]:
        """Yield a row for each attack. The search goes on from the best graph so far, at any rate up to this."""
        space = self.threat.space(self.graph, budget)
        pairs = _random_flips(space)
        yield Row("Random", rate, budget, pairs, self.score(pairs), "random")
        if self.ignores_edges:
            return
        counts = self.graph.count_examples("test").values()
        # Where one class is most of the nodes, the attack on accuracy may spare the others.
        is_skewed = self.metric == "accuracy" and max(counts) >= metrics.MAJORITY * sum(counts)
        for balanced in (False, True) if is_skewed else (False,):
            objective = self.threat.objective(self.graph, self.oracle(Flips().pairs), balanced)
            problem = Problem(space, objective, self.oracle, self.oracle.draws)
            starts = [row.pairs for row in earlier if row.family == "search"]
            for name, family, trial in self._solve(problem, starts[-2:]):
                name += ", balanced" * balanced
                yield Row(
                    name, rate, budget, trial.pairs, self.score(trial.pairs), "other" if balanced else family
                )

    def _solve(self, problem: Problem, starts: list[Tensor]) -> Iterator[tuple[str, Family, Trial]]:
        self._gradient = self._gradient or [find_gradient(problem, self.victim, self._near)]
        relaxations: list[tuple[str, Family, Relaxation]] = [
            (f"Transfer ({kind})", "transfer", surrogate) for kind, surrogate in self._surrogates.items()
        ]
        if self.gradient is not None:
            relaxations.insert(0, ("WhiteBoxPRBCD", "gradient", self.gradient.relaxation))
        trials = [problem.try_flips(pairs) for pairs in starts]
        for name, family, relaxation in relaxations:
            steps = round(STEPS * self._effort)
            trials.append(ascend(problem, relaxation, self._near, steps, step_size=0.12 / self._effort))
            yield name, family, trials[-1]
        start = min(trials, key=lambda trial: trial.metric)
        start = start if problem.space.groups is None else combine_trials(problem, trials)
        effort = self._effort * (1 if self.gradient else 2) / self.oracle.draws**0.5
        queries = self.queries or round(QUERIES * effort)
        yield "Evolutionary", "search", evolve(problem, self._near, queries, start)

    @cached_property
    def _near(self) -> Neighbourhoods:
        return Neighbourhoods(self.graph)

    @cached_property
    def _surrogates(self) -> dict[str, Relaxation]:
        distillation = Distillation(self.victim.graph, self.oracle, self._near, self._effort)
        return {"distilled": distillation.fit(), "defended": distillation.fit(defended=True)}


def _random_flips(space: FlipSpace) -> Tensor:
    graph = space.graph
    weights = torch.ones(graph.num_nodes) if space.controlled is None else space.controlled.float()
    nodes = draw_by_weight(weights, 4 * space.budget + 16)
    pairs = orient(graph, torch.stack([space.draw_partners(nodes), nodes]))
    return pairs[:, space.select(pairs)]
