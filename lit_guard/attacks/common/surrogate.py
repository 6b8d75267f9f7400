"""The attacker's own model: a two-layer GCN, trained on the training labels alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from lit_guard.attacks.common.adjacency import adjacency_of, features_of, normalise, times, two_hops
from lit_guard.attacks.common.threads import one_thread
from lit_guard.data.graph import Graph
from lit_guard.defenses.fitting import adam_epochs
from lit_guard.defenses.repair.relaxed import typical_margin
from lit_guard.errors import LitGuardError

HIDDEN = 16
EPOCHS, EARLY_EPOCHS = 200, 10


@contextmanager
def fork_seed(seed: int) -> Iterator[None]:
    """Seed torch and turn gradients on for the block, then put the caller's state back."""
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        yield


class Surrogate(nn.Module):
    """Â relu(ÂXW₁ + b₁) W₂ + b₂ or, if `linear`, Â²XW₁W₂. Differentiable in the edge weights."""

    def __init__(self, num_features: int, num_classes: int, linear: bool, dropout: float = 0.5) -> None:
        super().__init__()
        self.linear, self._dropout = linear, dropout
        self.first = nn.Parameter(nn.init.xavier_uniform_(torch.empty(num_features, HIDDEN)))
        self.second = nn.Parameter(nn.init.xavier_uniform_(torch.empty(HIDDEN, num_classes)))
        self.first_bias = nn.Parameter(torch.zeros(HIDDEN), requires_grad=not linear)
        self.second_bias = nn.Parameter(torch.zeros(num_classes), requires_grad=not linear)

    def between_hops(self, hidden: Tensor) -> Tensor:
        if not self.linear:
            hidden = functional.dropout((hidden + self.first_bias).relu(), self._dropout, self.training)
        return hidden @ self.second

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        source, target = edge_index
        weight = x.new_ones(len(source)) if edge_weight is None else edge_weight
        scale = x.new_ones(len(x)).index_add(0, target, weight).rsqrt()

        def hop(values: Tensor) -> Tensor:
            # A channel at a time, since torch scatters vectors much faster than rows.
            channels = (values.T * scale).contiguous()
            summed = [own.scatter_add(0, target, own.gather(0, source) * weight) for own in channels]
            return (torch.stack(summed) * scale).T

        return hop(self.between_hops(hop(x @ self.first))) + self.second_bias


@one_thread()
def train_surrogate(graph: Graph, seed: int, linear: bool = False, regularised: bool = True) -> Surrogate:
    """Train with the paper's optimiser, on just the nodes that the training nodes' logits depend on."""
    train = training_nodes(graph)
    norm = normalise(adjacency_of(graph))
    near = np.unique(norm[train].indices)
    last_hop = norm[train][:, near].tocoo()
    with fork_seed(seed):
        inputs = torch.from_numpy(times(norm[near], graph.x.numpy()))
        entries = torch.from_numpy(np.stack([last_hop.row, last_hop.col])).long()
        gather = torch.sparse_coo_tensor(
            entries, torch.from_numpy(last_hop.data), last_hop.shape, check_invariants=False
        ).coalesce()
        model = Surrogate(graph.x.size(1), graph.num_classes, linear, dropout=0.5 * regularised)

        def loss() -> Tensor:
            logits = torch.sparse.mm(gather, model.between_hops(inputs @ model.first)) + model.second_bias
            return functional.cross_entropy(logits, graph.y[train])

        list(adam_epochs(model, loss, EPOCHS, "The surrogate", fused=False, weight_decay=5e-4 * regularised))
    return model.eval().requires_grad_(False)


@one_thread()
def train_blended_surrogate(graph: Graph, seed: int, margin: float) -> Surrogate:
    """Â²XW, with W [D, classes] as its `first`. In each half, `margin` is the median lead of a node's best logit.

    Validation often picks one of the first epochs, whose model weighs the features much more evenly than one that
    has converged. What just turns the one may leave the other unmoved, so this is the mean of the two.
    """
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


def training_nodes(graph: Graph) -> np.ndarray:
    if graph.num_classes < 2 or not graph.train_mask.any():
        raise LitGuardError(
            "data.attack: this attack trains a model, so it needs training nodes and at least two classes. "
            "Label more nodes, or use --data.attack=Random."
        )
    return np.flatnonzero(graph.train_mask.numpy())


def held_out_nodes(graph: Graph) -> np.ndarray:
    """The nodes that a global attack aims at: the validation and test nodes or, with none, every node."""
    held_out = np.flatnonzero((graph.val_mask | graph.test_mask).numpy())
    return held_out if len(held_out) else np.arange(graph.num_nodes)


def guessed_labels(graph: Graph, model: nn.Module) -> Tensor:
    """The training labels, and the model's predictions for all other nodes."""
    weight = torch.ones(graph.edge_index.size(1)) if graph.edge_weight is None else graph.edge_weight
    with torch.no_grad():
        return graph.y.where(graph.train_mask, model(graph.x, graph.edge_index, weight).argmax(1))
