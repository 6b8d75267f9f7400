"""The attacker's copy of the victim: trained by the victim's recipe, and differentiable in the edges."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from lit_guard._utils.console import silence
from lit_guard.attacks.adaptive.block import Block
from lit_guard.attacks.adaptive.trust import PairTrust
from lit_guard.attacks.common.edge_weights import add_edge_weights
from lit_guard.attacks.common.surrogate import training_nodes
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Relaxed
from lit_guard.defenses.recipe import Recipe
from lit_guard.errors import LitGuardError
from lit_guard.sparse.calls import UnguardableLayer

#: Pairs of weight near 0 may change this share of the predictions, before the weights count as ignored.
_MAX_CHANGED = 0.05


class TrainedVictim:
    """A model trained by a recipe. Seed torch first.

    Attributes:
        graph: The prepared graph.
        model: The trained model, frozen.
        probabilities: Its class probabilities, [N, classes].
        epoch: The epoch that was kept, from 1.
    """

    def __init__(self, recipe: Recipe, graph: Graph, watch: Callable[[Tensor], object] | None = None) -> None:
        training_nodes(graph)
        with silence():
            learner = recipe.start(recipe.defense.prepare(graph))
        with silence(keep_progress=True):
            self.epoch = recipe.train(learner, watch)
        self.graph, self.model = learner.graph, learner.model.requires_grad_(False)
        self.probabilities = learner.predict().softmax(1)


def relax(defense: Defense, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
    """Return `defense.relaxed`, with a plain error if its logits are of the wrong shape."""
    with silence():
        relaxed = defense.relaxed(model, graph, prepared)

    def check(edge_index: Tensor, edge_weight: Tensor, trust: Tensor) -> Tensor:
        logits, shape = relaxed(edge_index, edge_weight, trust), (graph.num_nodes, graph.num_classes)
        if getattr(logits, "shape", None) != shape:
            raise relaxed_error(defense, f"must give logits of shape {list(shape)}")
        return logits

    return check


def relaxed_error(defense: Defense, cause: str) -> LitGuardError:
    return LitGuardError(f"data.attack: {type(defense).__name__}.relaxed() {cause}. Fix it, or remove it.")


def follows_weights(defense: Defense, victim: TrainedVictim, graph: Graph, trust: PairTrust) -> bool:
    """Whether new edges of weight near 0 leave the predictions alone, and get a gradient.

    A defense that has its own `relaxed` is taken at its word.
    """
    if type(defense).relaxed is not Defense.relaxed:
        return True
    block, count = Block(graph, 1), graph.num_edges
    block.refill(graph.pair_keys(trust.draw(max(count, 100))))
    amount = block.amount.clone().requires_grad_()
    try:
        relaxed = relax(defense, add_edge_weights(victim.model, victim.graph), graph, victim.graph)
        logits = relaxed(*block.edges(amount, trust))
        with torch.no_grad():
            bare = Block(graph, 1)
            before = relaxed(*bare.edges(bare.amount, trust))
    except UnguardableLayer:
        return False
    if not logits.requires_grad or (logits.argmax(1) != before.argmax(1)).float().mean() > _MAX_CHANGED:
        return False
    (gradient,) = torch.autograd.grad(logits.square().sum(), amount, materialize_grads=True)
    new = gradient[count:] if len(gradient) > count else gradient
    return bool(gradient.isfinite().all() and new.any())


class FilteredGCN(Defense):
    """Stands in for a victim that passes no gradient: the edges are weighted by its trust."""

    def __init__(self, trust: PairTrust) -> None:
        self._trust = trust

    def prepare(self, graph: Graph) -> Graph:
        shares = self._trust.of_pairs(graph.edge_index)
        weight = shares if graph.edge_weight is None else shares * graph.edge_weight
        return replace(graph, edge_weight=weight).with_edges(shares > 0)
