"""Many targets in one graph, as in Pro-GNN (Jin et al. 2020)."""

from typing import Literal

import numpy as np

from lit_guard._utils.console import say
from lit_guard.attacks.base import GlobalAttack
from lit_guard.attacks.targeted.nettack import NettackDirect
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.scenario import Flips
from lit_guard.errors import LitGuardError, require_range

#: Pro-GNN's targets have more than ten neighbours.
MIN_DEGREE = 11
_MIN_TARGETS = 20


class MultiTargetNettack(GlobalAttack):
    """Direct Nettack on one target after another, all in one graph, so that a model trains once for all of them.

    It knows the training labels and the targets'.

    Args:
        num_flips: The flips for each target.
        min_degree: The targets are the test nodes with at least this many neighbours. By default 11, lowered on
            a sparse graph until there are 20 targets.
        num_targets: The most targets. If more qualify, they are drawn at random.
        targets: The ids of the nodes to attack instead.
        degree_constraint: Each target's flips must pass the test of the degree distribution.
        perturb: What to flip: edges (the default), binary features, or both out of one budget.

    Example:
        >>> from datamodules import Synthetic
        >>> data = Synthetic(nodes=100, features=40, attack=MultiTargetNettack(num_flips=1, num_targets=3))
        >>> data.scenario.flips.targets
    """

    knows_all_labels = True

    def __init__(
        self,
        num_flips: int = 5,
        min_degree: int | None = None,
        num_targets: int = 500,
        targets: list[str | int] | None = None,
        degree_constraint: bool = True,
        perturb: Literal["edges", "features", "both"] | None = None,
    ) -> None:
        require_range(f"{type(self).__name__}'s min_degree", min_degree or 0, 0)
        self.num_flips, self.min_degree, self.num_targets = num_flips, min_degree, num_targets
        self.targets, self.degree_constraint, self.perturb = targets, degree_constraint, perturb
        self._build_nettack()

    def flips(self, graph: Graph, seed: int) -> Flips:
        nettack = self._build_nettack()
        targets = (
            self._choose_by_degree(graph, seed)
            if self.targets is None
            else nettack.choose_targets(graph, seed)
        )
        return nettack.flips_in_one_graph(graph, targets, seed)

    def _build_nettack(self) -> NettackDirect:
        # Under this class's name, which its messages then give.
        kind = type(type(self).__name__, (NettackDirect,), {})
        return kind(self.num_targets, self.targets, self.num_flips, self.degree_constraint, self.perturb)

    def _choose_by_degree(self, graph: Graph, seed: int) -> list[int]:
        name, nodes = type(self).__name__, np.flatnonzero((graph.test_mask & (graph.y != UNLABELLED)).numpy())
        if not len(nodes):
            raise LitGuardError(f"{name}: the graph has no labelled test node to aim at. Name the targets.")
        degrees = graph.edge_index[1].bincount(minlength=graph.num_nodes).numpy()[nodes]
        least = self.min_degree
        if (
            least is None
            and (least := min(MIN_DEGREE, int(np.sort(degrees)[-_MIN_TARGETS:][0]))) < MIN_DEGREE
        ):
            say(
                f"{name}: few test nodes have over ten neighbours, so the targets are those with {least} or more."
            )
        if not len(nodes := nodes[degrees >= least]):
            raise LitGuardError(
                f"{name}'s min_degree is {least}, but no test node has over {degrees.max()} neighbours. Lower it."
            )
        return np.sort(np.random.default_rng(seed).permutation(nodes)[: self.num_targets]).tolist()
