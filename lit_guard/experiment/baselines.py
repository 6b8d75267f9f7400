"""Cheap baselines that a trained model should not lose to on the validation nodes."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.defenses.anchor.edge_free import has_identity_features
from lit_guard.defenses.auto import scoring, trees
from lit_guard.defenses.auto.committee import draw_nodes
from lit_guard.defenses.auto.members import propagate_labels
from lit_guard.defenses.propagation import Adjacency
from lit_guard.errors import LitGuardError
from lit_guard.tasks.metrics import class_counts, has_rare_classes

#: A loss is clear from this size on, and from this many standard errors.
_CLEAR_LOSS, _STANDARD_ERRORS = 0.05, 3.0
#: A larger graph may not fit in memory as a whole.
_MAX_EDGES = 4_000_000
_MIN_VALIDATION, _RIDGE_ROWS = 30, 1000
#: The trees are tried between these numbers of labels and of input cells, where they are good and quick.
_TREE_LABELS, _TREE_CELLS = 500, 2**25
_baselines: WeakKeyDictionary[Graph, dict[str, Tensor]] = WeakKeyDictionary()


class Defeat(NamedTuple):
    """A baseline that does clearly better than the model on the validation nodes, and the metric that shows it."""

    baseline: str
    metric: str


def find_defeat(graph: Graph, probabilities: Tensor) -> Defeat | None:
    """Compare a model's `probabilities` [N, classes] with the baselines, which are fitted once for each graph."""
    if max(graph.edge_index.size(1), 10 * graph.num_nodes) > _MAX_EDGES or graph.x.layout != torch.strided:
        return None
    nodes = draw_nodes(graph.val_mask & ~graph.train_mask & (graph.y >= 0), graph)
    if len(nodes) < _MIN_VALIDATION or not graph.train_mask.any():
        return None
    if graph not in _baselines:
        _baselines[graph] = {name: logits.softmax(1) for name, logits in _fit_baselines(graph, nodes)}
    names, labels = list(_baselines[graph]), graph.y[nodes]
    candidates = torch.stack([probabilities[nodes].float(), *_baselines[graph].values()])
    scores = scoring.score_members(candidates, labels, has_rare_classes(graph))
    best = 1 + int(scores.values[1:].argmax())
    own, other = scores.values[[0, best]].tolist()
    if scores.metric == "accuracy":
        hits = (candidates[[0, best]].argmax(2) == labels).float()
        variance = float((hits[1] - hits[0]).var())
    else:
        variance = own * (1 - own) + other * (1 - other)
    if other - own < max(_CLEAR_LOSS, _STANDARD_ERRORS * math.sqrt(variance / scores.size)):
        return None
    return Defeat(names[best - 1], scores.metric)


def _fit_baselines(graph: Graph, nodes: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Yield each baseline's name and its logits for `nodes`. None sees a label outside the training set."""
    graph = graph.with_labels_of(graph.train_mask)
    weight = torch.ones(graph.edge_index.size(1)) if graph.edge_weight is None else graph.edge_weight
    weight = weight / weight.mean()
    adjacency = Adjacency(graph.edge_index, weight, graph.num_nodes, graph.directed)
    yield "label propagation", propagate_labels(adjacency, graph.y, graph.num_classes)[nodes]
    if not graph.x.size(1) or has_identity_features(graph):
        return
    yield "a linear model of the features", _ridge_scores(graph, nodes)
    columns = trees.table_columns(graph)
    if graph.train_mask.sum() >= _TREE_LABELS and 0 < graph.num_nodes * int(columns.sum()) <= _TREE_CELLS:
        inputs = trees.tree_inputs(graph.x[:, columns], graph.edge_index, weight, graph.directed)
        with suppress(LitGuardError):  # a check must not stop a run that does not need LightGBM
            model = trees.fit_trees(inputs, graph, _class_weights(graph), quick=True)
            yield "boosted trees", trees.predict_trees(model, inputs[nodes])


def _ridge_scores(graph: Graph, nodes: Tensor) -> Tensor:
    train = (graph.y != UNLABELLED).nonzero().view(-1)
    train = train[:: 1 + len(train) // _RIDGE_ROWS]
    mean = graph.x[train].mean(0)
    x, asked = (F.normalize(graph.x[its] - mean) for its in (train, nodes))
    targets = F.one_hot(graph.y[train], graph.num_classes) * _class_weights(graph)
    solved = torch.linalg.solve(x @ x.T + torch.eye(len(x)), targets - targets.mean(0))
    return asked @ (x.T @ solved) + targets.mean(0)


def _class_weights(graph: Graph) -> Tensor:
    counts = class_counts(graph, graph.train_mask).clamp_min(1)
    return (counts.max() / counts) ** (0.5 if has_rare_classes(graph) else 0)
