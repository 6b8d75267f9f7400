"""The paper's targeted protocol: which nodes to attack."""

from abc import ABC
from collections import Counter

import numpy as np
import torch

from lit_guard._utils.console import say
from lit_guard.attacks.base import TargetedAttack
from lit_guard.attacks.common.surrogate import train_surrogate
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.errors import LitGuardError, require_range


class ProtocolAttack(TargetedAttack, ABC):
    """A targeted attack on the nodes that the paper's protocol picks, or on those that the user names.

    Args:
        num_targets: How many test nodes to pick among those that a GCN gets right on the clean graph:
            a quarter with the largest margins, a quarter with the smallest, and the rest at random.
        targets: The ids of the nodes to attack instead.
        num_flips: The flips for each target, instead of the protocol's budget.
        skip_outliers: As the paper's authors do, pick no node unless most of its labelled neighbours share its class.
    """

    def __init__(
        self,
        num_targets: int = 40,
        targets: list[str | int] | None = None,
        num_flips: int | None = None,
        skip_outliers: bool | None = None,
    ) -> None:
        name = type(self).__name__
        require_range(f"{name}'s num_targets", num_targets, 1)
        if num_flips is not None:
            require_range(f"{name}'s num_flips", num_flips, 0)
        self.num_targets = num_targets
        self.targets = None if targets is None else [str(target) for target in targets]
        self.num_flips, self.skip_outliers = num_flips, skip_outliers
        if skip_outliers and targets is not None:
            raise LitGuardError(
                f"{name}'s skip_outliers is for picking targets, but they are named. Drop one."
            )
        if self.targets == []:
            raise LitGuardError(f"{name}'s targets is empty. Name some nodes, or set it to null.")
        for target, count in Counter(self.targets or []).items():
            if count > 1:
                raise LitGuardError(f"{name}'s targets names node {target} {count} times. Name it once.")

    def choose_targets(self, graph: Graph, seed: int) -> list[int]:
        if self.targets is None:
            return self._choose_by_margin(graph, seed)
        index = {graph.node_id(node): node for node in range(graph.num_nodes)}
        return [self._check_target(graph, index.get(target), target) for target in self.targets]

    def _check_target(self, graph: Graph, node: int | None, target: str) -> int:
        if node is None:
            cause = "is not in the graph"
        elif graph.y[node] == UNLABELLED:
            cause = "has no label to get wrong"
        elif graph.train_mask[node]:
            cause = "is a training node, so the model is told its label"
        else:
            return node
        examples = ", ".join(graph.node_id(other) for other in graph.test_mask.nonzero()[:3, 0].tolist())
        raise LitGuardError(
            f"{type(self).__name__}'s targets: node {target} {cause}. Name test nodes, such as {examples}."
        )

    def _choose_by_margin(self, graph: Graph, seed: int) -> list[int]:
        name = type(self).__name__
        eligible, kind = graph.test_mask & (graph.y != UNLABELLED), "test node"
        if self.skip_outliers:
            eligible, kind = eligible & _homophilous_nodes(graph), "test node that skip_outliers leaves"
        nodes = eligible.nonzero().view(-1)
        logits = train_surrogate(graph, seed)(graph.x, graph.edge_index, graph.edge_weight)
        # Double precision keeps the most confident nodes from tying at a margin of 1.
        probabilities, labels = logits[nodes].double().softmax(1), graph.y[nodes, None]
        margins = probabilities.gather(1, labels).view(-1) - probabilities.scatter(1, labels, 0).amax(1)
        ranked = nodes[margins > 0][torch.argsort(-margins[margins > 0], stable=True)].tolist()
        if not ranked:
            raise LitGuardError(f"{name}: a GCN gets no {kind} right, so none qualifies. Name the targets.")
        if len(ranked) < self.num_targets:
            say(f"{name}: {len(ranked)} targets, not {self.num_targets}: a GCN gets no other {kind} right.")
            return ranked
        quarter = self.num_targets // 4
        end = len(ranked) - quarter
        drawn = np.random.default_rng(seed).choice(ranked[quarter:end], self.num_targets - 2 * quarter, False)
        return [*ranked[:quarter], *ranked[end:], *drawn.tolist()]


def _homophilous_nodes(graph: Graph) -> torch.Tensor:
    """Return a mask [N] of the nodes with neighbours, most of whose labelled ones (if any) share their class."""
    source, target = graph.edge_index
    ends = target, target[graph.y[source] != UNLABELLED], target[graph.y[source] == graph.y[target]]
    degree, labelled, alike = (nodes.bincount(minlength=graph.num_nodes) for nodes in ends)
    return (degree > 0) & ((2 * alike > labelled) | (labelled == 0))
