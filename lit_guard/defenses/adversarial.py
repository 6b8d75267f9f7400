"""Adversarial training on the edges (after Xu et al., IJCAI 2019, and Gosch et al., NeurIPS 2023)."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.kinds import GRAPHS, NODES, TYPES
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.defenses.base import Defense
from lit_guard.defenses.training_step import TrainingStep
from lit_guard.errors import LitGuardError, require_range

_CANDIDATES_PER_FLIP = 10
#: An edge of weight 0 would get no gradient.
_LEAST_WEIGHT = 1e-6


class AdversarialTraining(Defense):
    """Trains the backbone on a graph that is attacked anew at each step (Xu et al., 2019).

    The attack flips the pairs with the largest gradients, among all edges and a random block of others. On that
    graph the model learns the training labels, and its own predictions for the graph as given. It is made for
    evasion: it takes the given graph for clean.

    Args:
        rate: The flips at each step, as a share of the edges; in a set of graphs, of each graph's.
        attack_steps: The gradients that an attack takes, each for an equal part of its flips.
        self_training: The weight in the loss of the distance from the model's own predictions.

    Example:
        >>> import lit_guard
        >>> lit_guard.train(data="Synthetic", nodes=100, defense=AdversarialTraining(rate=0.1), runs=1, max_epochs=5)
    """

    serves = (NODES, GRAPHS, TYPES)

    def __init__(self, rate: float = 0.2, attack_steps: int = 1, self_training: float = 1.0) -> None:
        require_range("model.defense.rate", rate, 0, 1)
        require_range("model.defense.attack_steps", attack_steps, 1, 1000)
        require_range("model.defense.self_training", self_training, 0)
        self.rate, self.attack_steps, self.self_training = rate, attack_steps, self_training

    def training_step(self, step: TrainingStep) -> Tensor:
        step.model.eval()
        with torch.no_grad():
            own = step.forward().float().softmax(1)
        graph, budget = step.graph, int(self.rate * step.graph.num_edges)
        for done in range(self.attack_steps):
            if count := budget * (done + 1) // self.attack_steps - budget * done // self.attack_steps:
                graph = _flip_steepest(step, graph, own.argmax(1, keepdim=True), count)
        step.model.train()
        distance = F.kl_div(step.forward(graph).float().log_softmax(1), own, reduction="batchmean")
        return step.update(step.loss(graph) + self.self_training * distance)


def _flip_steepest(step: TrainingStep, graph: Graph, labels: Tensor, count: int) -> Graph:
    """Return the graph with the `count` flips that most lower the margins of `labels`, to first order."""
    edges, size, copies = graph.edge_index, graph.num_nodes, 1 if graph.directed else 2
    once = torch.ones_like(edges[0], dtype=torch.bool) if graph.directed else edges[0] < edges[1]
    nodes = torch.randint(size, (_CANDIDATES_PER_FLIP * count,), device=edges.device)
    drawn = torch.stack([nodes, graph.draw_partners(nodes)])
    keys = graph.pair_keys(drawn if graph.directed else drawn.sort(0).values).unique()
    drawn = torch.stack([keys // size, keys % size])
    drawn = drawn[:, (drawn[0] != drawn[1]) & ~graph.has_edges(drawn) & graph.may_flip(drawn)]
    pairs, real = torch.cat([edges[:, once], drawn], dim=1), graph.with_edges(once)
    weight = (
        torch.ones_like(real.edge_index[0], dtype=torch.float)
        if real.edge_weight is None
        else real.edge_weight
    )
    change = torch.cat([-weight, weight.new_ones(drawn.size(1))])
    weight = F.pad(weight, (0, drawn.size(1)), value=_LEAST_WEIGHT).requires_grad_()
    attr = real.edge_attr
    if attr is not None:
        attr = torch.cat([attr, attr.mean(0).expand(drawn.size(1), -1)]).repeat(copies, 1)
    if isinstance(graph, TypedGraph) and attr is not None:  # the way back is another relation
        attr[pairs.size(1) :] = attr[: pairs.size(1), [its.reverse for its in graph.schema.relations]]
    both = pairs if graph.directed else torch.cat([pairs, pairs.flip(0)], dim=1)
    logits = step.forward(
        replace(graph, edge_index=both, edge_weight=weight.repeat(copies), edge_attr=attr)
    ).float()
    margins = logits.gather(1, labels)[:, 0] - logits.scatter(1, labels, -torch.inf).amax(1)
    harm = -(margins / margins.detach().abs().mean().clamp_min(1e-12)).tanh().sum()
    (gradient,) = torch.autograd.grad(harm, weight, allow_unused=True)
    if gradient is None:
        raise LitGuardError(
            "model.defense: AdversarialTraining needs a gradient in the edge weights, and this backbone gives none. "
            "Let its forward() take edge_weight, or use another defense."
        )
    if isinstance(graph, GraphSet):
        return graph.flipped(graph.take_first(pairs[:, (gradient * change).argsort(descending=True)], count))
    return graph.flipped(pairs[:, (gradient * change).topk(min(count, len(change))).indices])
