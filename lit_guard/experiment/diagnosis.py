"""Signs that a run went wrong, each with its likely fix. They only report: nothing is chosen by them."""

import math
from typing import Any

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.data.kinds import GRAPHS, NODES
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.experiment.baselines import find_defeat
from lit_guard.gnnguard import GuardedModel
from lit_guard.tasks import Task
from lit_guard.tasks.metrics import class_counts, majority_share

_NEARLY_ALL = 0.9
#: Nine in ten of the similarities lie within this of one another.
_ALIKE = 0.02
_CLEAR_MARGIN = 0.05
#: From this share of the majority class on, accuracy is the wrong metric to compare with it.
_SKEWED = 0.6
_TITLES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "roc_auc": "ROC AUC",
    "macro_f1": "macro F1",
}


def diagnose(module: Task, graph: Graph, probabilities: Tensor, record: dict[str, Any]) -> list[str]:
    """Return the warnings for a run. `graph` has every label, and `probabilities` are the model's on it."""
    scores = record["metrics"]
    # AutoGuard's findings say how its members do, and none of them has to do well.
    alone = not any(name.startswith("members/") for name in scores)
    found = [
        *module.find_warnings(graph, scores),
        *_of_predictions(module, graph, probabilities, scores),
        *(_of_guard(module, graph) if alone else ()),
        *(_of_baselines(graph, probabilities) if alone and record["target"] is None else ()),
        *_of_edge_features(module, graph),
    ]
    solved = scores.get("test/balanced_accuracy", scores.get(f"test/{module.headline}", 0)) >= _NEARLY_ALL
    if alone and module.learns and record["best_epoch"] == 0 < record["epochs"] - 1 and not solved:
        found.append(
            "The first epoch won on validation, so the tested model is all but untrained. Try "
            "--monitor=loss, another --model.lr, or more validation labels."
        )
    return found


def _of_predictions(module: Task, graph: Graph, probabilities: Tensor, scores: dict[str, float]) -> list[str]:
    if (
        "test/accuracy" not in scores
        or (present := int(class_counts(graph, graph.test_mask).count_nonzero())) < 2
    ):
        return []
    share, counts = majority_share(graph), class_counts(graph, graph.test_mask)
    weights = "" if module.weighs_classes or share < _SKEWED else "--model.class_weights=balanced, "
    advice = (
        f"Try {weights}--model.defense=null or more labels, and check that the features tell classes apart."
    )
    if (
        len(classes := module.decide(probabilities)[graph.test_mask[graph.examples("predict")[0]]].unique())
        == 1
    ):
        name, noun = graph.class_names[int(classes)], "graph" if graph.kind == GRAPHS else "node"
        return [f"One class, {name!r:.40}, is predicted for every test {noun}. {advice}"]
    # A model that finds a rare class may well be less accurate than one that never names it.
    metric, chance, size = "accuracy", share, int(counts.sum())
    if share >= _SKEWED:
        metric, chance = ("roc_auc", 0.5) if "test/roc_auc" in scores else ("balanced_accuracy", 1 / present)
        size = present * int(counts[counts > 0].min())
    if scores[f"test/{metric}"] > chance + min(2 * math.sqrt(chance * (1 - chance) / size), _CLEAR_MARGIN):
        return []
    whose = "the majority class's share" if metric == "accuracy" else "the majority class's"
    return [f"The test {_TITLES[metric]} is no better than {whose}, {chance:.3f}. {advice}"]


def _of_baselines(graph: Graph, probabilities: Tensor) -> list[str]:
    if graph.kind != NODES or graph.has_node_types or (defeat := find_defeat(graph, probabilities)) is None:
        return []
    return [
        f"On the validation nodes, the model's {_TITLES[defeat.metric]} is clearly below that of {defeat.baseline}. "
        "Try --model.defense=AutoGuard, which mixes your backbone with such models."
    ]


def _of_guard(module: Task, graph: Graph) -> list[str]:
    guard = next(
        (inner for inner in module.evaluated_model.modules() if isinstance(inner, GuardedModel)), None
    )
    if guard is None or (first := next(iter(guard.coefficients), None)) is None:
        return []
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
    if isinstance(graph, TypedGraph):
        return _of_relations(module, graph)
    if graph.edge_attr is None or not graph.num_edges or module.reads_edge_features():
        return []
    return [
        "The model does not use the edge features: its output is the same with others. Leave them out, make one "
        "the --data.weight_column, or train a backbone that reads them, such as --model.backbone=GAT with "
        f"--model.backbone_args.edge_dim={graph.edge_attr.size(1)}."
    ]


def _of_relations(module: Task, graph: TypedGraph) -> list[str]:
    parts, relations = list(module.evaluated_model.modules()), graph.schema.relations
    ends = [frozenset(relations[index][0:3:2]) for index in graph.schema.forward_relations]
    is_unaffected = any(
        getattr(its, "uses_relations", False) or not getattr(its, "uses_edges", True) for its in parts
    )
    if is_unaffected or len(set(ends)) == len(ends):
        return []
    return [
        "This model treats all relations alike. To tell them apart, use a shipped backbone or one whose forward() "
        "takes edge_type, with GNNGuard, Jaccard or no defense."
    ]


def _all_pairs_alike(graph: Graph) -> bool:
    """If random pairs differ, then edges that are all alike are just all trustworthy."""
    pairs = torch.randint(graph.num_nodes, (2, 1000), generator=torch.Generator().manual_seed(0))
    ranked = torch.cosine_similarity(graph.x[pairs[0]].to_dense(), graph.x[pairs[1]].to_dense()).sort().values
    return bool(ranked[-50] - ranked[50] < 5 * _ALIKE)
