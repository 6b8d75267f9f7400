"""What the attacks on a trained node classifier share: their threat, and how it becomes a `Problem`."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lit_guard.attacks.base import WhiteBoxAttack
from lit_guard.attacks.common.budget import FlipBudget
from lit_guard.attacks.common.flip_space import FlipSpace
from lit_guard.attacks.common.options import require_within
from lit_guard.attacks.common.surrogate import fork_seed, held_out_nodes
from lit_guard.attacks.common.threads import one_thread
from lit_guard.attacks.evasion.objectives import Misclassification
from lit_guard.attacks.evasion.oracle import Oracle
from lit_guard.attacks.evasion.problem import Problem
from lit_guard.attacks.evasion.proposals import Neighbourhoods
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.repair.relaxed import typical_margin
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError, nearest


@dataclass(frozen=True)
class NodeThreat:
    """What an attacker of a node classifier wants, knows and may do, apart from the budget."""

    knows_labels: bool = False
    target_class: str | int | None = None
    max_degree_share: float | None = None

    def targets(self, graph: Graph) -> Tensor:
        """Return the nodes to misclassify: the test nodes, or those of them in the target class."""
        nodes = graph.test_mask.nonzero().view(-1)
        nodes = nodes if len(nodes) else torch.from_numpy(held_out_nodes(graph))
        if self.target_class is None:
            labelled = nodes[graph.y[nodes] != UNLABELLED]
            if self.knows_labels and not len(labelled):
                raise LitGuardError("knows_labels: no test node has a label. Label some, or leave it out.")
            return labelled if self.knows_labels else nodes
        if (name := str(self.target_class)) not in graph.class_names:
            raise LitGuardError(
                f"target_class: there is no class {name!r}. {nearest(name, graph.class_names)}"
            )
        if not len(nodes := nodes[graph.y[nodes] == graph.class_names.index(name)]):
            raise LitGuardError(
                f"target_class: no test node is in class {name!r}. Choose another class or split."
            )
        return nodes

    def space(self, graph: Graph, budget: int) -> FlipSpace:
        controlled = None
        if self.target_class is not None:
            controlled = torch.zeros_like(graph.test_mask).index_fill_(0, self.targets(graph), True)
        return FlipSpace.of(graph, budget, controlled, self.max_degree_share)

    def objective(self, graph: Graph, logits: Tensor, balanced: bool = False) -> Misclassification:
        """Return the objective. With `balanced`, every class is worth the same, however few nodes it has."""
        nodes = self.targets(graph)
        if self.knows_labels or self.target_class is not None:
            weights, labels = torch.ones(len(nodes)), graph.y[nodes]
        else:
            # A changed prediction gains if it was right, and loses if its rival is. Models differ in their scale.
            best = (3 * logits[nodes] / typical_margin(logits[nodes])).softmax(1).topk(2)
            weights, labels = best.values[:, 0] - best.values[:, 1] + 1e-3, best.indices[:, 0]
        return Misclassification(nodes, labels, weights / labels.bincount()[labels] if balanced else weights)


class EvasionAttack(FlipBudget, WhiteBoxAttack):
    """An attack that solves a `Problem`. Its subclasses document the arguments."""

    later_settings = ("knows_labels", "target_class", "max_degree_share")

    def __init__(
        self,
        rate: float,
        num_flips: int | None,
        knows_labels: bool | None,
        target_class: str | int | None,
        max_degree_share: float | None,
    ) -> None:
        super().__init__(rate, num_flips)
        require_within(self, 0, max_degree_share=max_degree_share)
        self.knows_labels, self.target_class = knows_labels, target_class
        self.max_degree_share = max_degree_share

    @property
    def _threat(self) -> NodeThreat:
        return NodeThreat(bool(self.knows_labels), self.target_class, self.max_degree_share)

    def visible_labels(self, graph: Graph) -> Tensor:
        if self.knows_labels:
            return torch.ones_like(graph.train_mask)
        if self.target_class is None:
            return graph.train_mask
        return graph.train_mask.index_fill(0, self._threat.targets(graph), True)

    @abstractmethod
    def solve(self, problem: Problem, victim: Victim, near: Neighbourhoods) -> tuple[Tensor, dict[str, Any]]:
        """Return the flips, and notes for the result. Torch is seeded."""

    @one_thread()
    def flips(self, graph: Graph, victim: Victim, seed: int) -> Flips:
        if (budget := self.budget(graph)) == 0:
            return Flips(notes={"unspent": 0})
        with fork_seed(seed):
            oracle, near = Oracle(victim.predict), Neighbourhoods(victim.graph)
            if oracle.ignores_edges(victim.graph, near):
                return Flips(notes={"unspent": budget, "uses_edges": False})
            objective = self._threat.objective(graph, oracle(Flips().pairs))
            problem = Problem(self._threat.space(graph, budget), objective, oracle, oracle.draws)
            pairs, notes = self.solve(problem, victim, near)
        return Flips(pairs, notes={"unspent": budget - pairs.size(1), **notes})
