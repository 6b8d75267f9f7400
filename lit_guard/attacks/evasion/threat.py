"""What an attacker of a node classifier wants, knows and may do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from lit_guard.attacks.common.flip_space import FlipSpace
from lit_guard.attacks.common.surrogate import held_out_nodes
from lit_guard.attacks.evasion.objectives import Misclassification, Objective
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.defenses.repair.relaxed import typical_margin
from lit_guard.errors import LitGuardError, nearest


@dataclass(frozen=True)
class NodeThreat:
    """What an attacker of a node classifier wants, knows and may do, apart from the budget."""

    knows_labels: bool = False
    target_class: str | int | None = None
    max_degree_share: float | None = None
    #: From the model's outputs and what it is asked about to its logits, where the task decides that.
    readout: Callable[[Tensor, Tensor], Tensor] | None = None
    #: What the model is asked about.
    examples: ClassVar[str] = "nodes"

    @property
    def metric(self) -> str:
        """The metric that the attacker lowers."""
        return "accuracy" if self.target_class is None else f"recall/{self.target_class}"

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

    def objective(self, graph: Graph, logits: Tensor, balanced: bool = False) -> Objective:
        """Return the objective. With `balanced`, every class is worth the same, however few nodes it has."""
        nodes = self.targets(graph)
        if self.knows_labels or self.target_class is not None:
            weights, labels = torch.ones(len(nodes)), graph.y[nodes]
        else:
            # A changed prediction gains if it was right, and loses if its rival is. Models differ in their scale.
            best = (3 * logits[nodes] / typical_margin(logits[nodes])).softmax(1).topk(2)
            weights, labels = best.values[:, 0] - best.values[:, 1] + 1e-3, best.indices[:, 0]
        return Misclassification(nodes, labels, weights / labels.bincount()[labels] if balanced else weights)


@dataclass(frozen=True)
class GraphThreat(NodeThreat):
    """The attacker of a graph classifier. Any node of a graph bears on its prediction."""

    examples: ClassVar[str] = "graphs"

    def space(self, graph: Graph, budget: int) -> FlipSpace:
        assert isinstance(graph, GraphSet)
        space = FlipSpace.of(graph, budget, None, self.max_degree_share)
        aimed_at = torch.isin(graph.first_nodes, self.targets(graph))
        return replace(space, budgets=space.budgets * aimed_at)

    def objective(self, graph: Graph, logits: Tensor, balanced: bool = False) -> Objective:
        assert isinstance(graph, GraphSet)
        own: Any = super().objective(graph, logits, balanced)
        return _GraphMisclassification(graph, own.nodes, own.labels, own.weights)


class _GraphMisclassification(Misclassification):
    def __init__(self, graphs: GraphSet, first_nodes: Tensor, labels: Tensor, weights: Tensor) -> None:
        super().__init__(first_nodes, labels, weights)
        chosen = graphs.graph_index[first_nodes]
        predictions = torch.repeat_interleave(graphs.node_pointer.diff()[chosen])
        self.incidence = torch.stack([predictions, graphs.nodes_of(chosen)])

    def wrongness(self, margins: Tensor, sharpness: float) -> Tensor:
        """Each graph has a budget of its own, so none is given up for being far from the boundary."""
        return (-margins / (1 + margins.detach().abs())).sigmoid()
