"""Signs that a run went wrong, each with its likely fix. They only report: nothing is chosen by them."""

import math
from typing import Any

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.gnnguard import GuardedModel
from lit_guard.tasks import Task
from lit_guard.tasks.metrics import class_counts, majority_share

_NEARLY_ALL = 0.9
#: Nine in ten of the similarities lie within this of one another.
_ALIKE = 0.02
_CLEAR_MARGIN = 0.05


def diagnose(module: Task, graph: Graph, predicted: Tensor, record: dict[str, Any]) -> list[str]:
    """`graph` has every label, and `predicted` is each node's class."""
    scores = record["metrics"]
    found = [
        *module.find_warnings(graph, scores),
        *_of_predictions(module, graph, predicted, scores),
        *_of_guard(module, graph),
    ]
    found += _of_edge_features(module, graph)
    solved = scores.get("test/balanced_accuracy", scores.get(f"test/{module.headline}", 0)) >= _NEARLY_ALL
    if module.learns and record["best_epoch"] == 0 < record["epochs"] - 1 and not solved:
        found.append(
            "The first epoch won on validation, so the tested model is all but untrained. Try "
            "--monitor=loss, another --model.lr, or more validation labels."
        )
    return found


def _of_predictions(module: Task, graph: Graph, predicted: Tensor, scores: dict[str, float]) -> list[str]:
    if (
        "test/accuracy" not in scores
        or (present := int(class_counts(graph, graph.test_mask).count_nonzero())) < 2
    ):
        return []
    share, size = majority_share(graph), int(graph.test_mask.sum())
    weights = "" if module.weighs_classes or share < 0.6 else "--model.class_weights=balanced, "
    advice = (
        f"Try {weights}--model.defense=null or more labels, and check that the features tell classes apart."
    )
    if len(classes := predicted[graph.test_mask].unique()) == 1:
        return [
            f"One class, {graph.class_names[int(classes)]!r:.40}, is predicted for every test node. {advice}"
        ]
    margin = min(2 * math.sqrt(share * (1 - share) / size), _CLEAR_MARGIN)
    # A model that finds a rare class may well be less accurate than one that never names it.
    finds_the_others = share >= 0.6 and scores["test/balanced_accuracy"] > 1 / present + 3 * _CLEAR_MARGIN
    if scores["test/accuracy"] <= share + margin and not finds_the_others:
        return [f"The test accuracy is no better than the majority class's share, {share:.3f}. {advice}"]
    return []


def _of_guard(module: Task, graph: Graph) -> list[str]:
    guard = next(
        (inner for inner in module.evaluated_model.modules() if isinstance(inner, GuardedModel)), None
    )
    if guard is None or not guard.coefficients:
        return []
    first = guard.coefficients[0]
    proper = first.edge_index[0] != first.edge_index[1]
    if not proper.any():
        return []
    if (first.edges[proper] == 0).float().mean() >= _NEARLY_ALL:
        return [
            "The guard pruned nearly every edge, so the model ignores the graph. Linked nodes are not alike by "
            "these features: try --model.defense.floor=0, another --model.defense.similarity or --model.defense=null."
        ]
    if first.similarity is None or graph.derived_features:
        return []
    ranked = first.similarity[proper].float().sort().values
    low, high = ranked[torch.tensor([len(ranked) // 20, -1 - len(ranked) // 20])].tolist()
    if high - low < _ALIKE and _all_pairs_alike(graph):
        return [
            f"The similarities are all alike (about {high:.2f}), so the guard cannot tell edges apart. "
            "One column may swamp the others: scale the features, or leave that column out."
        ]
    return []


def _of_edge_features(module: Task, graph: Graph) -> list[str]:
    if graph.edge_attr is None or not graph.num_edges or module.reads_edge_features():
        return []
    return [
        "The model does not use the edge features: its output is the same with others. Leave them out, make one "
        "the --data.weight_column, or train a backbone that reads them, such as --model.backbone=GAT with "
        f"--model.backbone_args.edge_dim={graph.edge_attr.size(1)}."
    ]


def _all_pairs_alike(graph: Graph) -> bool:
    """If random pairs differ, then edges that are all alike are just all trustworthy."""
    pairs = torch.randint(graph.num_nodes, (2, 1000), generator=torch.Generator().manual_seed(0))
    ranked = torch.cosine_similarity(graph.x[pairs[0]].to_dense(), graph.x[pairs[1]].to_dense()).sort().values
    return bool(ranked[-50] - ranked[50] < 5 * _ALIKE)
