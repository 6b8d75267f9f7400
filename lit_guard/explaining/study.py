"""Trains three models, to follow one node when clean, attacked and defended."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lit_guard._utils.console import say
from lit_guard.attacks import TargetedAttack
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.kinds import NODES, TYPES
from lit_guard.data.provider import choose_task
from lit_guard.data.scenario import Scenario
from lit_guard.errors import LitGuardError
from lit_guard.experiment.plan import Experiment, Job
from lit_guard.experiment.results import labels_of, title_of
from lit_guard.experiment.training import train_alone
from lit_guard.explaining.case_study import CaseStudy, Neighbour
from lit_guard.gnnguard import GuardedModel
from lit_guard.sparse.edges import Edges, pick
from lit_guard.tasks import Task

_READABLE_DEGREES = range(3, 9)
#: The edges [2, E] that a layer was given, and its weight on each.
_Layer = tuple[Tensor, Tensor]


def study(defended: Experiment, task: str | None, node_id: str | None) -> CaseStudy:
    data, labels = defended.data, labels_of(defended.config)
    for label, example in (("attack", "data.attack=NettackDirect"), ("defense", "model.defense=GNNGuard")):
        if labels[label] == "none":
            raise LitGuardError(
                f"explain compares with and without the {label}. Name one, as in --{example}."
            )
    task = choose_task(data, task)
    if (kind := TYPES if data.clean(task).has_node_types else data.clean(task).kind) != NODES:
        raise LitGuardError(
            f"explain follows one node's class, so it does not serve {kind}. Use evaluate or audit."
        )
    if data.aims_at_model:
        raise LitGuardError(
            f"explain shows two models on one graph, but {labels['attack']} makes a graph for each. Use PRBCD."
        )
    node = _choose_node(data, task, node_id)
    job = Job(
        task, node if isinstance(data.attack, TargetedAttack) else None, defended.config["seed_everything"]
    )
    scenario = data.select(task, job.target)

    bare = replace(defended, make_module=partial(defended.make_module, defense=None))
    stages = {
        "clean": (replace(bare, data=data.with_attack(None)), job._replace(target=None)),
        "attacked": (bare, job),
        "defended": (defended, job),
    }
    probabilities = {}
    for stage, (experiment, stage_job) in stages.items():
        say(f"Training: {stage}")
        logits, layers = _evaluate(train_alone(experiment, stage_job), experiment.data)
        probabilities[stage] = dict(
            zip(scenario.graph.class_names, logits[node].softmax(0).tolist(), strict=True)
        )
    setting = title_of(labels).replace(f" with {labels['defense']}", "", 1)
    neighbours, graph = _neighbours(scenario, node, layers), scenario.graph
    return CaseStudy(
        graph.node_id(node), _label(graph, node), setting, labels["defense"], neighbours, probabilities
    )


def _choose_node(data: GraphDataModule, task: str, node_id: str | None) -> int:
    """Return the node to study. The default depends on the graph alone, never on the models' results."""
    clean = data.clean(task)
    if node_id is not None:
        return _find_node(clean, node_id, isinstance(data.attack, TargetedAttack))
    degree = clean.edge_index[1].bincount(minlength=clean.num_nodes).tolist()
    candidates = data.targets(task)
    if not candidates:
        flips = data.select(task).flips
        hits = flips.pairs.reshape(-1).bincount(minlength=clean.num_nodes).tolist()
        candidates = sorted(
            flips.targets or clean.test_mask.nonzero().view(-1).tolist(), key=lambda at: -hits[at]
        )
    return next((node for node in candidates if degree[node] in _READABLE_DEGREES), candidates[0])


def _find_node(graph: Graph, node_id: str, as_target: bool) -> int:
    node = next((node for node in range(graph.num_nodes) if graph.node_id(node) == node_id), None)
    if node is not None and not (as_target and (graph.y[node] == UNLABELLED or graph.train_mask[node])):
        return node
    cause = "is not in the graph" if node is None else "is unlabelled or a training node, so it is no target"
    examples = ", ".join(graph.node_id(other) for other in graph.test_mask.nonzero()[:3, 0].tolist())
    raise LitGuardError(f"--node: {node_id} {cause}. Name a test node, such as {examples}.")


def _evaluate(module: Task, data: GraphDataModule) -> tuple[Tensor, list[_Layer]]:
    """Return the logits, and each layer's weighted edges: the guard's coefficients, or else the model's input."""
    given: list[_Layer] = []

    def record(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        given.append((args[1], kwargs.get("edge_weight", torch.ones(args[1].size(1)))))

    graph, unseen = data.tested_graph, data.tested_graph is not data.known_graph
    model = module.model_for(graph, unseen)
    with model.register_forward_pre_hook(record, with_kwargs=True):
        logits = module.evaluate(graph, unseen, every_coefficient=True)
    guard = next((inner for inner in model.modules() if isinstance(inner, GuardedModel)), None)
    return logits, given if guard is None else [
        (layer.edge_index, layer.edges) for layer in guard.coefficients
    ]


def _neighbours(scenario: Scenario, node: int, layers: list[_Layer]) -> list[Neighbour]:
    graph = scenario.graph
    merged = [Edges.merged(edge_index.cpu(), weight.cpu(), graph.num_nodes) for edge_index, weight in layers]

    def sources(edge_index: Tensor, target: int) -> set[int]:
        return set(edge_index[0, edge_index[1] == target].tolist()) - {target}

    def coefficients(source: int, target: int) -> list[float]:
        pair = torch.tensor([source]), torch.tensor([target])
        return [
            float(pick(edges.weight, edges.locate(*pair))) for edges in merged if edges.weight is not None
        ]

    before, after = sources(scenario.clean.edge_index, node), sources(graph.edge_index, node)
    kinds = {
        (True, True): "real",
        (False, True): "forged",
        (True, False): "removed",
        (False, False): "suggested",
    }
    forged = graph.edge_index[:, scenario.forged(graph.edge_index)]
    return [
        Neighbour(
            graph.node_id(other),
            _label(graph, other),
            kinds[other in before, other in after],
            coefficients(other, node),
            [coefficients(far, other)[0] for far in sorted(sources(forged, other) - {node})],
        )
        for other in sorted(before | after | sources(layers[0][0].cpu(), node))
    ]


def _label(graph: Graph, node: int) -> str | None:
    return None if graph.y[node] == UNLABELLED else graph.class_names[int(graph.y[node])]
