"""Nettack: greedy flips that lower one node's margin in a linear surrogate (Zügner et al. 2018)."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from scipy.sparse import csc_array, csr_array

from lit_guard._utils.console import progress, say, silence
from lit_guard.attacks.common.adjacency import adjacency_of, edge_counts, neighbour_counts, toggle
from lit_guard.attacks.common.columns import Columns
from lit_guard.attacks.common.constraints import (
    DegreeTest,
    RememberedRestriction,
    Restrictable,
    restriction_of,
)
from lit_guard.attacks.common.surrogate import train_surrogate
from lit_guard.attacks.common.threads import one_thread
from lit_guard.attacks.targeted.nettack_features import BinaryFeatures, FeatureFlips
from lit_guard.attacks.targeted.target_margins import TargetMargins
from lit_guard.attacks.targeted.targets import ProtocolAttack
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses.base import Trust
from lit_guard.errors import LitGuardError, nearest, require_range

#: A larger budget is spent several flips to a scoring.
MAX_SCORINGS = 256

Perturb = Literal["edges", "features", "both"] | None
SurrogateKind = Literal["linear", "relu"] | None
#: Pairs as (source, attacker), and features as (node, column, new value).
_Pairs = list[tuple[int, int]]
_Cells = list[tuple[int, int, int]]


@dataclass(frozen=True)
class _SharedState:
    """The surrogate and the constraints, which all targets of one graph and seed share."""

    graph: Graph
    seed: int
    adjacency: csr_array
    values: np.ndarray
    allowed: RememberedRestriction | None
    trust: Trust | None
    words: BinaryFeatures | None

    def matches(self, graph: Graph, seed: int) -> bool:
        ours, theirs = self.graph.tensors(), graph.tensors()
        return (
            (self.seed, self.graph.directed, ours.keys()) == (seed, graph.directed, theirs.keys())
            and all(ours[name] is theirs[name] for name in ours if name != "y")
            and torch.equal(self.graph.y, graph.y)
        )


class Nettack(ProtocolAttack, Restrictable):
    """Base class of the two Nettacks, which differ in whose edges they flip. They document the arguments."""

    _shared_state: _SharedState | None = None

    def __init__(
        self,
        num_targets: int = 40,
        targets: list[str | int] | None = None,
        num_flips: int | None = None,
        degree_constraint: bool = True,
        perturb: Perturb = None,
        skip_outliers: bool | None = None,
        surrogate: SurrogateKind = None,
    ) -> None:
        super().__init__(num_targets, targets, num_flips, skip_outliers)
        name = type(self).__name__
        if perturb not in (None, *(choices := ["edges", "features", "both"])):
            raise LitGuardError(f"{name} cannot perturb {perturb}. {nearest(str(perturb), choices)}")
        if surrogate not in (None, "linear", "relu"):
            raise LitGuardError(f"{name}'s surrogate is {surrogate}, but must be linear or relu.")
        self.degree_constraint, self.perturb, self.surrogate = degree_constraint, perturb, surrogate

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_shared_state"}

    def surrogate_weights(self, graph: Graph, seed: int) -> torch.Tensor:
        """Return W [D, C] of the surrogate Â²XW, trained on the clean graph."""
        # The authors' GCN trains with its ReLU and biases, and no regulariser. Nettack then leaves them out.
        linear = self.surrogate != "relu"
        model = train_surrogate(graph, seed, linear, regularised=linear)
        return model.first @ model.second

    def _trust(self, graph: Graph) -> Trust | None:
        """Return the trust that scales each flip's effect, if any. No pair of trust 0 is flipped."""
        return None

    @abstractmethod
    def _attackers(self, margins: TargetMargins, target: int) -> np.ndarray:
        """Return the nodes whose edges may be flipped."""

    @one_thread()
    def flips(self, graph: Graph, target: int, seed: int) -> Flips:
        name, label = f"{type(self).__name__} on node {graph.node_id(target)}", int(graph.y[target])
        if label == UNLABELLED:
            raise LitGuardError(f"{name}: the node has no label to get wrong. Choose a test node.")
        shared = self._shared_state_for(graph.with_labels_of(graph.train_mask), seed)
        degrees = neighbour_counts(shared.adjacency)
        margins = TargetMargins(shared.adjacency, shared.values, target, label, graph.directed)
        attackers = self._attackers(margins, target)
        budget = int(degrees[attackers].sum()) if self.num_flips is None else self.num_flips
        pairs, cells, _ = self._flip_greedily(shared, target, label, attackers, budget, [])
        spent = len(pairs) + len(cells)

        notes: dict[str, Any] = {
            "degree": int(degrees[target]),
            "budget": budget,
            "unspent": budget - spent,
        }
        if target not in attackers:
            notes["influencers"] = [graph.node_id(node) for node in attackers.tolist()]
        if not spent and degrees[target] == 0:
            notes["remark"] = "it has no neighbours, so nothing was flipped"
        elif spent < budget:
            notes["remark"] = f"the constraints allow only {spent:,} of {budget:,} flips"
        if "remark" in notes:
            say(f"{name}: {notes['remark']}.")
        return _as_flips(pairs, cells, [target], notes)

    @one_thread()
    def flips_in_one_graph(self, graph: Graph, targets: list[int], seed: int) -> Flips:
        """Flip `num_flips` times at each target itself, in the graph as the earlier targets' flips left it."""
        shared = self._shared_state_for(graph.with_labels_of(graph.train_mask), seed)
        budget = self.num_flips or 0
        pairs: _Pairs = []
        cells: _Cells = []
        for target in progress(targets, what=type(self).__name__, unit="target"):
            taken = [] if graph.directed else [attacker for source, attacker in pairs if source == target]
            with silence():
                more = self._flip_greedily(
                    shared, target, int(graph.y[target]), np.array([target]), budget, taken
                )
            pairs, cells, shared = pairs + more[0], cells + more[1], more[2]
        return _as_flips(pairs, cells, targets, {"unspent": budget * len(targets) - len(pairs) - len(cells)})

    def _shared_state_for(self, graph: Graph, seed: int) -> _SharedState:
        kept, flips_words = self._shared_state, self.perturb in ("features", "both")
        if kept is None or not kept.matches(graph, seed) or flips_words != (kept.words is not None):
            weights = self.surrogate_weights(graph, seed)
            values = (graph.x @ weights).double().numpy()
            words = self._binary_features(graph, weights) if flips_words else None
            adjacency = adjacency_of(graph, np.float64)
            allowed, trust = restriction_of(self, graph), self._trust(graph)
            kept = self._shared_state = _SharedState(graph, seed, adjacency, values, allowed, trust, words)
        return kept

    def _binary_features(self, graph: Graph, weights: torch.Tensor) -> BinaryFeatures:
        if not (binary := Columns(self, graph).binary).any():
            raise LitGuardError(
                f"{type(self).__name__}'s perturb: no feature is binary, so none can be flipped. Use FeatureAttack."
            )
        present = csc_array(graph.x[:, binary].numpy())
        return BinaryFeatures(np.flatnonzero(binary.numpy()), present, weights[binary].double().numpy())

    def _flip_greedily(
        self,
        shared: _SharedState,
        target: int,
        label: int,
        attackers: np.ndarray,
        budget: int,
        taken: list[int],
    ) -> tuple[_Pairs, _Cells, _SharedState]:
        """Return the flips, and the shared state after them. No pair with a node in `taken` is flipped."""
        adjacency, directed, size = shared.adjacency, shared.graph.directed, shared.graph.num_nodes
        if budget >= (size + (len(shared.words.columns) if shared.words else 0)) * max(1, len(attackers)):
            raise LitGuardError(
                f"{type(self).__name__} on node {shared.graph.node_id(target)}: cannot make {budget:,} flips "
                f"among {size:,} nodes. Lower num_flips."
            )
        if not len(attackers):
            return [], [], shared
        words = shared.words and FeatureFlips(shared.words, shared.values, attackers, target, label)
        values = words.values if words else shared.values
        edges = edge_counts(adjacency, directed)
        degree_test = DegreeTest(neighbour_counts(adjacency), directed)
        is_edge = adjacency[attackers].toarray() > 0
        # A pair is flipped once at most, so the clean graph says which are additions.
        untried = np.ones_like(is_edge) if shared.allowed is None else is_edge | shared.allowed(attackers)
        trust = None if shared.trust is None else shared.trust(torch.from_numpy(attackers).long()).numpy()
        if trust is not None:
            untried &= trust > 0
        untried &= self.perturb != "features"
        untried[:, [target, *taken]] = untried[np.arange(len(attackers)), attackers] = False
        owner, neighbour = np.nonzero(is_edge & untried)
        pairs: list[tuple[int, int]] = []
        # Each scoring reads the whole graph, and beside a hub the budget grows with the graph too.
        each, spent = -(-budget // MAX_SCORINGS), 0
        for due in progress(range(budget), what=type(self).__name__, unit="flip"):
            if due < spent:
                continue
            removable = (edges[attackers[owner]] > 1) & (edges[neighbour] > 1)
            possible = untried.copy()
            if self.degree_constraint:
                possible &= is_edge | degree_test.passes_adding_to(attackers)
                removable &= degree_test.passes(attackers[owner], neighbour, -1)
            possible[owner, neighbour] &= removable
            lead, *word = words.best(adjacency) if words else (np.inf, 0, 0)
            if not possible.any() and lead == np.inf:
                break
            margins = TargetMargins(adjacency, values, target, label, directed)
            scores = np.stack([margins.after_flips(node) for node in attackers])
            if trust is not None:
                scores, lead = (scores - margins.current) * trust, lead - margins.current
            scores = np.where(possible, scores, np.inf)
            if words and lead <= scores.min():
                words.flip(*word)
                spent += 1
                continue
            made = len(pairs)
            for place in _least(scores.ravel(), min(each, budget - spent)):
                index, other = divmod(place, size)
                attacker, change = int(attackers[index]), -1 if is_edge[index, other] else 1
                if len(pairs) > made and not (  # the flips just made may rule this one out
                    untried[index, other]
                    and (change > 0 or min(edges[attacker], edges[other]) > 1)
                    and (
                        not self.degree_constraint
                        or degree_test.passes(attackers[[index]], np.array([other]), change)
                    )
                ):
                    continue
                pairs.append((other, attacker))
                untried[index, other] = False
                if not directed:
                    untried[attackers == other, attacker] = False
                edges[[attacker, other]] += change
                degree_test.record(attacker, other, change)
            spent += len(pairs) - made
            sources, ends = np.array(pairs[made:]).T
            adjacency = toggle(adjacency, ends, sources, directed)
        return pairs, words.made if words else [], replace(shared, adjacency=adjacency, values=values)


def _least(scores: np.ndarray, count: int) -> list[int]:
    """Return the indices of the `count` least finite scores, the least first."""
    if count == 1:
        return [int(scores.argmin())]
    found = np.argpartition(scores, min(count, len(scores) - 1))[:count]
    return sorted(found[np.isfinite(scores[found])].tolist(), key=lambda place: (scores[place], place))


def _as_flips(pairs: _Pairs, cells: _Cells, targets: list[int], notes: dict[str, Any]) -> Flips:
    ends = torch.tensor(pairs, dtype=torch.long).view(-1, 2).T.contiguous()
    changes = torch.tensor(cells, dtype=torch.long).view(-1, 3).T.contiguous()
    return Flips(ends, tuple(targets), notes, changes[:2], changes[2].float())


class NettackDirect(Nettack):
    """Flips the target's own edges, as many as its degree. It knows the training labels and the target's.

    Args:
        num_targets: How many test nodes to pick by the paper's protocol.
        targets: The ids of the nodes to attack instead.
        num_flips: The flips for each target, instead of its degree.
        degree_constraint: Make only flips that pass the test of the degree distribution.
        perturb: What to flip: edges (the default), binary features, or both out of one budget.
        skip_outliers: As the paper's authors do, pick no node unless most of its labelled neighbours share its class.
        surrogate: linear (the default), or relu for the weaker attack of the GNNGuard authors' code.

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
        perturb: What to flip: edges (the default), binary features, or both out of one budget.
        skip_outliers: As the paper's authors do, pick no node unless most of its labelled neighbours share its class.
        surrogate: linear (the default), or relu for the weaker attack of the GNNGuard authors' code.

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
        perturb: Perturb = None,
        skip_outliers: bool | None = None,
        surrogate: SurrogateKind = None,
    ) -> None:
        super().__init__(
            num_targets, targets, num_flips, degree_constraint, perturb, skip_outliers, surrogate
        )
        require_range(f"{type(self).__name__}'s num_influencers", num_influencers, 1)
        self.num_influencers = num_influencers

    def _attackers(self, margins: TargetMargins, target: int) -> np.ndarray:
        neighbours = np.setdiff1d(np.flatnonzero(margins.row(target)), [target])
        order = np.argsort(margins.after_flips(target)[neighbours], kind="stable")
        return neighbours[order[: self.num_influencers]]
