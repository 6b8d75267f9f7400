"""DeepRobust's own Metattack and Nettack, run from a config, for comparison with earlier work."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_matrix, triu

from lit_guard._utils.console import say
from lit_guard.attacks.common.budget import BudgetedAttack
from lit_guard.attacks.common.options import require_option
from lit_guard.attacks.common.surrogate import HIDDEN, fork_seed, held_out_nodes, training_nodes
from lit_guard.attacks.deeprobust.loader import deeprobust_class, quiet_deeprobust
from lit_guard.attacks.structure.mettack import Variant
from lit_guard.attacks.targeted.targets import ProtocolAttack
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.errors import LitGuardError

MAX_DENSE_NODES = 5_000
INFLUENCERS = 5


def scipy_inputs(graph: Graph) -> tuple[csr_matrix, csr_matrix, np.ndarray]:
    """Features, unweighted adjacency and labels as DeepRobust takes them. Unknown labels become class 0."""
    # In single precision, rounding decides DeepRobust's degree test for flips near its cutoff.
    ones = np.ones(graph.edge_index.size(1), dtype=np.float64)
    adjacency = csr_matrix((ones, tuple(graph.edge_index.numpy())), shape=(graph.num_nodes, graph.num_nodes))
    return csr_matrix(graph.x.numpy()), adjacency, graph.y.clamp(min=0).numpy()


def deeprobust_surrogate(graph: Graph, seed: int) -> Any:
    """DeepRobust's linear GCN, fitted to the training labels."""
    with fork_seed(seed), quiet_deeprobust():
        model = deeprobust_class("GCN")(
            graph.x.size(1),
            HIDDEN,
            graph.num_classes,
            dropout=0,
            with_relu=False,
            with_bias=False,
            device="cpu",
        )
        model.fit(*scipy_inputs(graph), training_nodes(graph))
    return model


class DeepRobustMetattack(BudgetedAttack):
    """DeepRobust's Metattack, with no degree constraint. It is dense and slow: `Mettack` is the same attack.

    Args:
        rate: The number of steps, as a share of the clean graph's edges, rounded down.
        num_flips: An exact number of steps. If given, `rate` is ignored.
        variant: `self` (Meta-Self, DeepRobust's lambda_=0) or `train` (Meta-Train, lambda_=1).

    Example:
        >>> from datamodules import Synthetic
        >>> data = Synthetic(nodes=100, attack=DeepRobustMetattack(num_flips=2))
    """

    def __init__(self, rate: float = 0.2, num_flips: int | None = None, variant: Variant = "self") -> None:
        super().__init__(rate, num_flips)
        self.variant = require_option(self, "variant", variant, Variant)

    def flips(self, graph: Graph, seed: int) -> Flips:
        metattack, budget = deeprobust_class("Metattack"), self.budget(graph)
        _require_undirected(self, graph, "Mettack")
        if graph.num_nodes > MAX_DENSE_NODES:
            raise LitGuardError(
                f"{type(self).__name__} holds many N×N matrices, so it takes at most {MAX_DENSE_NODES:,} "
                f"nodes, not {graph.num_nodes:,}. Use Mettack."
            )
        features, adjacency, labels = scipy_inputs(graph)
        surrogate = deeprobust_surrogate(graph, seed)
        with fork_seed(seed), quiet_deeprobust():
            attack = metattack(surrogate, graph.num_nodes, lambda_=int(self.variant == "train"))
            nodes = training_nodes(graph), held_out_nodes(graph)
            attack.attack(features, adjacency.toarray(), labels, *nodes, budget, ll_constraint=False)
        return _difference(adjacency, csr_matrix(attack.modified_adj.numpy()), budget)


class DeepRobustNettack(ProtocolAttack):
    """DeepRobust's Nettack on the edges, with the same targets and budgets as `NettackDirect`.

    Args:
        num_targets: How many test nodes to pick by the paper's protocol.
        targets: The ids of the nodes to attack instead.
        num_flips: The flips for each target, instead of the protocol's budget.
        direct: If false, the influence attack. DeepRobust pads its five influencers with non-neighbours.
        skip_outliers: As the paper's authors do, pick no node unless most of its labelled neighbours share its class.

    Example:
        >>> from datamodules import Synthetic
        >>> data = Synthetic(nodes=100, attack=DeepRobustNettack(num_targets=2))
    """

    def __init__(
        self,
        num_targets: int = 40,
        targets: list[str | int] | None = None,
        num_flips: int | None = None,
        direct: bool = True,
        skip_outliers: bool | None = None,
    ) -> None:
        super().__init__(num_targets, targets, num_flips, skip_outliers)
        self.direct = direct

    def flips(self, graph: Graph, target: int, seed: int) -> Flips:
        nettack, name = deeprobust_class("Nettack"), f"{type(self).__name__} on node {graph.node_id(target)}"
        _require_undirected(self, graph, "NettackDirect or NettackInfluence")
        features, adjacency, labels = scipy_inputs(graph)
        degrees = np.diff(adjacency.indptr)
        if degrees.min() == 0:
            raise LitGuardError(
                f"{type(self).__name__} reads the wrong edges if a node has none, as node "
                f"{graph.node_id(int(degrees.argmin()))} does. Use NettackDirect or NettackInfluence."
            )
        surrogate = deeprobust_surrogate(graph, seed)

        def run(budget: int) -> Any:
            attack = nettack(surrogate, graph.num_nodes)
            try:
                with fork_seed(seed), quiet_deeprobust():
                    attack.attack(features, adjacency, labels, target, budget, self.direct, INFLUENCERS)
            except (AssertionError, IndexError, ValueError) as error:
                raise LitGuardError(
                    f"{name}: DeepRobust found no flip to make ({error}). Lower num_flips, or use "
                    "NettackDirect or NettackInfluence."
                ) from error
            return attack

        budget = self.num_flips
        if budget is None:
            # DeepRobust tells its influencers only once it has run. Only real neighbours count.
            attackers = (
                [target]
                if self.direct
                else np.intersect1d(run(1).influencer_nodes, adjacency[target].indices)
            )
            budget = int(degrees[attackers].sum())
        flips = _difference(adjacency, run(budget).modified_adj.tocsr() if budget else adjacency, budget)
        return Flips(
            flips.pairs, (target,), {"degree": int(degrees[target]), "budget": budget, **flips.notes}
        )


def _require_undirected(attack: object, graph: Graph, instead: str) -> None:
    if graph.directed:
        raise LitGuardError(f"{type(attack).__name__} needs an undirected graph. Use {instead}.")
    if graph.edge_weight is not None:
        say(f"{type(attack).__name__} ignores the edge weights.")


def _difference(clean: csr_matrix, poisoned: csr_matrix, budget: int) -> Flips:
    """Return the flips between two adjacencies. DeepRobust may undo one, which wastes two of the budget."""
    pairs = torch.from_numpy(np.stack(triu(clean != poisoned, k=1).nonzero())).long()
    return Flips(pairs, notes={"unspent": budget - pairs.size(1)})
