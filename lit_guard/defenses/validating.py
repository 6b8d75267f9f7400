"""Lets the validation nodes choose among graphs or settings, by a quickly trained GCN."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard._utils.console import say
from lit_guard.backbones import GCN
from lit_guard.data.graph import Graph
from lit_guard.defenses.fitting import adam_epochs, forward
from lit_guard.errors import LitGuardError
from lit_guard.sparse.interception import accelerate

T = TypeVar("T")
Wrap = Callable[[nn.Module], nn.Module]

_EPOCHS, _CHECK_EVERY = 60, 5


def validation_nodes(graph: Graph) -> Tensor:
    return (graph.val_mask & (graph.y >= 0)).nonzero().view(-1)


def paired_gain(hits: Tensor, baseline: Tensor) -> tuple[float, float]:
    """Return the mean of `hits` less `baseline`, node by node, and its standard error."""
    change = hits - baseline
    return float(change.mean()), float(change.std(correction=0)) / math.sqrt(len(change))


def right_answers(graph: Graph, nodes: Tensor, wrap: Wrap = accelerate) -> Tensor:
    """Return 1 for each of `nodes` that a quickly trained GCN gets right at its best epoch, and 0 for the others."""
    graph = replace(graph, edge_attr=None)
    train, best = graph.train_mask.nonzero().view(-1), torch.zeros(len(nodes))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        model = wrap(GCN(graph.x.size(1), max(16, graph.num_classes), 2, graph.num_classes))

        def loss() -> Tensor:
            return F.cross_entropy(forward(model, graph).index_select(0, train), graph.y[train])

        for epoch in adam_epochs(model, loss, _EPOCHS, "A check on validation", lr=0.02):
            if epoch % _CHECK_EVERY == 0:
                model.eval()
                with torch.no_grad():
                    right = (forward(model, graph)[nodes].argmax(1) == graph.y[nodes]).float()
                best = right if right.sum() > best.sum() else best
    return best


def best_setting(
    key: str, values: Sequence[T], graph: Graph, graph_for: Callable[[T], Graph], wrap: Wrap = accelerate
) -> T:
    """Return the first of the `values` of model.defense.`key` whose graph gets the most validation nodes right."""
    nodes = validation_nodes(graph)
    if not len(nodes) or not graph.train_mask.any():
        raise LitGuardError(
            f"model.defense.{key} is auto, which needs training and validation labels, and this graph lacks them. "
            "Give a number, such as the one that training printed."
        )
    best = max(values, key=lambda value: float(right_answers(graph_for(value), nodes, wrap).sum()))
    say(f"Of model.defense.{key} {', '.join(map(str, values))}, the validation nodes choose {best}.")
    return best


def require_fixed(key: str, value: float | str) -> float:
    """Refuse `auto`: an attacker has no validation labels, and a wrong guess would flatter the defense."""
    if isinstance(value, str):
        raise LitGuardError(
            f"model.defense.{key} is auto, but an attack that knows the defense needs its value. Give a number."
        )
    return value
