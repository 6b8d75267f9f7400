"""Nettack: greedy flips that lower one node's margin in a linear surrogate (Zügner et al. 2018)."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array

from lit_guard.attacks.adjacency import adjacency_of, edge_counts, neighbour_counts, toggled
from lit_guard.attacks.constraints import DegreeTest, RememberedRestriction, Restrictable, restriction_of
from lit_guard.attacks.surrogate import train_surrogate
from lit_guard.attacks.target_margins import TargetMargins
from lit_guard.attacks.targets import ProtocolAttack
from lit_guard.attacks.threads import one_thread
from lit_guard.console import progress, say
from lit_guard.defenses.base import Trust
from lit_guard.errors import LitGuardError, require_range
from lit_guard.graph import UNLABELLED, Graph
from lit_guard.scenario import Flips


@dataclass(frozen=True)
class _Groundwork:
    """What all targets of one graph and seed share."""

    graph: Graph
    seed: int
    adjacency: csr_array
    values: np.ndarray
    allowed: RememberedRestriction | None
    trust: Trust | None

    def serves(self, graph: Graph, seed: int) -> bool:
        ours, theirs = self.graph.tensors(), graph.tensors()
        return (
            (self.seed, self.graph.directed, ours.keys()) == (seed, graph.directed, theirs.keys())
            and all(ours[name] is theirs[name] for name in ours if name != "y")
            and torch.equal(self.graph.y, graph.y)
        )


class Nettack(ProtocolAttack, Restrictable):
    """What the two Nettacks share. They differ in whose edges they flip.

    Args:
        num_targets: How many test nodes to pick by the paper's protocol.
        targets: The ids of the nodes to attack instead.
        num_flips: The flips for each target, instead of the protocol's budget.
        degree_constraint: Make only flips that pass the test of the degree distribution.
    """

    _groundwork: _Groundwork | None = None

    def __init__(
        self,
        num_targets: int = 40,
        targets: list[str | int] | None = None,
        num_flips: int | None = None,
        degree_constraint: bool = True,
    ) -> None:
        super().__init__(num_targets, targets, num_flips)
        self.degree_constraint = degree_constraint

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_groundwork"}

    def surrogate_weights(self, graph: Graph, seed: int) -> torch.Tensor:
        """W [D, C] of the surrogate Â²XW, trained on the clean graph."""
        model = train_surrogate(graph, seed, linear=True)
        return model.first @ model.second

    def _trust(self, graph: Graph) -> Trust | None:
        """If given, each flip's effect is scaled by it, and no pair of trust 0 is flipped."""
        return None

    @abstractmethod
    def _attackers(self, margins: TargetMargins, target: int) -> np.ndarray:
        """The nodes whose edges may be flipped."""

    @one_thread()
    def flips(self, graph: Graph, target: int, seed: int) -> Flips:
        name, label = f"{type(self).__name__} on node {graph.node_id(target)}", int(graph.y[target])
        if label == UNLABELLED:
            raise LitGuardError(f"{name}: the node has no label to get wrong. Choose a test node.")
        shared = self._groundwork_for(graph.with_labels_of(graph.train_mask), seed)
        degrees = neighbour_counts(shared.adjacency)
        margins = TargetMargins(shared.adjacency, shared.values, target, label, graph.directed)
        attackers = self._attackers(margins, target)
        budget = int(degrees[attackers].sum()) if self.num_flips is None else self.num_flips
        if budget >= graph.num_nodes * max(1, len(attackers)):
            raise LitGuardError(
                f"{name}: cannot make {budget:,} flips among {graph.num_nodes:,} nodes. Lower num_flips."
            )
        pairs = self._greedy(shared, target, label, attackers, budget) if len(attackers) else []

        notes: dict[str, Any] = {
            "degree": int(degrees[target]),
            "budget": budget,
            "unspent": budget - len(pairs),
        }
        if target not in attackers:
            notes["influencers"] = [graph.node_id(node) for node in attackers.tolist()]
        if not pairs and degrees[target] == 0:
            notes["remark"] = "it has no neighbours, so nothing was flipped"
        elif len(pairs) < budget:
            notes["remark"] = f"the constraints allow only {len(pairs):,} of {budget:,} flips"
        if "remark" in notes:
            say(f"{name}: {notes['remark']}.")
        return Flips(torch.tensor(pairs, dtype=torch.long).view(-1, 2).T.contiguous(), (target,), notes)

    def _groundwork_for(self, graph: Graph, seed: int) -> _Groundwork:
        if self._groundwork is None or not self._groundwork.serves(graph, seed):
            values = (graph.x @ self.surrogate_weights(graph, seed)).double().numpy()
            adjacency = adjacency_of(graph, np.float64)
            allowed, trust = restriction_of(self, graph), self._trust(graph)
            self._groundwork = _Groundwork(graph, seed, adjacency, values, allowed, trust)
        return self._groundwork

    def _greedy(
        self, shared: _Groundwork, target: int, label: int, attackers: np.ndarray, budget: int
    ) -> list[tuple[int, int]]:
        """The flips, each as (source, attacker)."""
        adjacency, directed = shared.adjacency, shared.graph.directed
        edges = edge_counts(adjacency, directed)
        degree_test = DegreeTest(neighbour_counts(adjacency), directed)
        is_edge = adjacency[attackers].toarray() > 0
        # A pair is flipped once at most, so the clean graph says which are additions.
        untried = np.ones_like(is_edge) if shared.allowed is None else is_edge | shared.allowed(attackers)
        trust = None if shared.trust is None else shared.trust(torch.from_numpy(attackers).long()).numpy()
        if trust is not None:
            untried &= trust > 0
        untried[:, target] = untried[np.arange(len(attackers)), attackers] = False
        owner, neighbour = np.nonzero(is_edge & untried)
        pairs = []
        for _ in progress(range(budget), what=type(self).__name__, unit="flip"):
            removable = (edges[attackers[owner]] > 1) & (edges[neighbour] > 1)
            possible = untried.copy()
            if self.degree_constraint:
                possible &= is_edge | degree_test.passes_adding_to(attackers)
                removable &= degree_test.passes(attackers[owner], neighbour, -1)
            possible[owner, neighbour] &= removable
            if not possible.any():
                break
            margins = TargetMargins(adjacency, shared.values, target, label, directed)
            scores = np.stack([margins.after_flips(node) for node in attackers])
            if trust is not None:
                scores = (scores - margins.current) * trust
            scores = np.where(possible, scores, np.inf)
            index, other = divmod(int(scores.argmin()), scores.shape[1])
            attacker, change = int(attackers[index]), -1 if is_edge[index, other] else 1
            pairs.append((other, attacker))
            untried[index, other] = False
            if not directed:
                untried[attackers == other, attacker] = False
            edges[[attacker, other]] += change
            degree_test.record(attacker, other, change)
            adjacency = toggled(adjacency, np.array([attacker]), np.array([other]), directed)
        return pairs


class NettackDirect(Nettack):
    """Flips the target's own edges, as many as its degree. It knows the training labels and the target's.

    Args:
        num_targets: How many test nodes to pick by the paper's protocol.
        targets: The ids of the nodes to attack instead.
        num_flips: The flips for each target, instead of its degree.
        degree_constraint: Make only flips that pass the test of the degree distribution.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> flips = NettackDirect().flips(graph, target=int(graph.test_mask.nonzero()[0]), seed=0)
    """

    def _attackers(self, margins: TargetMargins, target: int) -> np.ndarray:
        return np.array([target])


class NettackInfluence(Nettack):
    """Flips the edges of the target's neighbours, as many as their degrees add up to, but none of its own.

    Args:
        num_targets: How many test nodes to pick by the paper's protocol.
        targets: The ids of the nodes to attack instead.
        num_flips: The flips for each target, instead of the sum of the influencers' degrees.
        degree_constraint: Make only flips that pass the test of the degree distribution.
        num_influencers: The most neighbours to work through: those whose loss would hurt the target most.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=100, features=40).clean()
        >>> flips = NettackInfluence().flips(graph, target=int(graph.test_mask.nonzero()[0]), seed=0)
    """

    def __init__(
        self,
        num_targets: int = 40,
        targets: list[str | int] | None = None,
        num_flips: int | None = None,
        degree_constraint: bool = True,
        num_influencers: int = 5,
    ) -> None:
        super().__init__(num_targets, targets, num_flips, degree_constraint)
        require_range(f"{type(self).__name__}'s num_influencers", num_influencers, 1)
        self.num_influencers = num_influencers

    def _attackers(self, margins: TargetMargins, target: int) -> np.ndarray:
        neighbours = np.setdiff1d(np.flatnonzero(margins.row(target)), [target])
        order = np.argsort(margins.after_flips(target)[neighbours], kind="stable")
        return neighbours[order[: self.num_influencers]]
