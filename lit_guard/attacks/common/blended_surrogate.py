"""A stand-in for a model from any epoch.

Validation often picks one of the first epochs, whose model weighs the features much more evenly than one that has
converged. What just turns the one may leave the other unmoved, so this is the mean of the two.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from lit_guard.attacks.common.adjacency import adjacency_of, features_of, normalise, two_hops
from lit_guard.attacks.common.surrogate import Surrogate, fork_seed, train_surrogate, training_nodes
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.defenses.fitting import adam_epochs
from lit_guard.defenses.repair.relaxed import typical_margin

EARLY_EPOCHS = 10


@one_thread()
def blended_surrogate(graph: Graph, seed: int, margin: float) -> Surrogate:
    """Â²XW, with W [D, classes] as its `first`. In each half, `margin` is the median lead of a node's best logit."""
    model = train_surrogate(graph, seed, linear=True)
    halves = [model.first @ model.second, _early_weights(graph, seed)]
    model.second = nn.Parameter(torch.eye(graph.num_classes), requires_grad=False)
    for half in halves:
        model.first = nn.Parameter(half, requires_grad=False)
        half *= margin / typical_margin(model(graph.x, graph.edge_index, graph.edge_weight))
    model.first = nn.Parameter((halves[0] + halves[1]) / 2, requires_grad=False)
    return model


def _early_weights(graph: Graph, seed: int) -> Tensor:
    train = training_nodes(graph)
    with fork_seed(seed):
        inputs = torch.from_numpy(two_hops(normalise(adjacency_of(graph)), features_of(graph), train))
        held = nn.ParameterList([torch.zeros(graph.x.size(1), graph.num_classes)])

        def loss() -> Tensor:
            return functional.cross_entropy(inputs @ held[0], graph.y[train])

        list(adam_epochs(held, loss, EARLY_EPOCHS, "The surrogate", fused=False))
    return held[0].detach()
