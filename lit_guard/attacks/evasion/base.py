"""What the attacks on a trained model share: their threat, and how it becomes a `Problem`."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lit_guard.attacks.base import WhiteBoxAttack
from lit_guard.attacks.common.budget import FlipBudget
from lit_guard.attacks.common.options import require_within
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.attacks.common.threads import one_thread
from lit_guard.attacks.evasion.oracle import Oracle
from lit_guard.attacks.evasion.problem import Problem
from lit_guard.attacks.evasion.proposals import Neighbourhoods
from lit_guard.attacks.evasion.ranking import LabelThreat, LinkThreat
from lit_guard.attacks.evasion.threat import GraphThreat, NodeThreat
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.kinds import GRAPHS, LABELS, LINKS
from lit_guard.data.scenario import Flips
from lit_guard.defenses.victim import Victim

_THREATS: dict[str, type[NodeThreat]] = {LABELS: LabelThreat, LINKS: LinkThreat, GRAPHS: GraphThreat}


def threat_for(graph: Graph, threat: NodeThreat, victim: Victim) -> NodeThreat:
    """Return the threat with the same settings for the graph's kind of task."""
    return replace(_THREATS.get(graph.kind, NodeThreat)(**vars(threat)), readout=victim.readout)


class EvasionAttack(FlipBudget, WhiteBoxAttack):
    """An attack that solves a `Problem`. Its subclasses document the arguments."""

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
        if self.target_class is None or graph.kind in (LABELS, LINKS):
            return graph.train_mask
        return graph.train_mask.index_fill(0, self._threat.targets(graph), True)

    @abstractmethod
    def solve(self, problem: Problem, victim: Victim, near: Neighbourhoods) -> tuple[Tensor, dict[str, Any]]:
        """Return the flips, and notes for the result. Torch is seeded."""

    @one_thread()
    def flips(self, graph: Graph, victim: Victim, seed: int) -> Flips:
        if isinstance(graph, GraphSet) and len(targets := self._threat.targets(graph)) < graph.num_graphs:
            return self._flips_in(graph, graph.graph_index[targets], victim, seed)
        if (budget := self.budget(graph)) == 0:
            return Flips(notes={"unspent": 0})
        with fork_seed(seed):
            oracle, near = Oracle(victim.predict), Neighbourhoods(victim.graph)
            if oracle.ignores_edges(victim.graph, near):
                return Flips(notes={"unspent": budget, "uses_edges": False})
            threat = threat_for(graph, self._threat, victim)
            objective = threat.objective(graph, oracle(Flips().pairs))
            space = threat.space(graph, budget)
            space = replace(space, budgets=self.budgets(graph)) if isinstance(graph, GraphSet) else space
            problem = Problem(space, objective, oracle, oracle.draws)
            pairs, notes = self.solve(problem, victim, near)
        return Flips(pairs, notes={"unspent": budget - pairs.size(1), **notes})

    def _flips_in(self, graphs: GraphSet, chosen: Tensor, victim: Victim, seed: int) -> Flips:
        """Attack some graphs of a set. No other bears on their predictions, so the model runs on them alone."""
        flips = self.flips(graphs.with_graphs(chosen), victim.on_graphs(chosen), seed)
        return replace(flips, pairs=graphs.nodes_of(chosen)[flips.pairs])
