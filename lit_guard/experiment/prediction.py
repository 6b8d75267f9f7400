"""Predicts on a graph with a checkpoint's weights."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from lightning import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment

from lit_guard._utils.console import say
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import LABELS, NODES
from lit_guard.data.named_nodes import find_nodes
from lit_guard.errors import LitGuardError
from lit_guard.experiment.exports import graph_to_classify
from lit_guard.experiment.plan import Experiment
from lit_guard.experiment.testing import radii_and_warnings
from lit_guard.experiment.trainers import quiet_lightning, trainer_errors
from lit_guard.tasks import Task
from lit_guard.tasks.decision import Wanted
from lit_guard.tasks.tables import Query


def classify(
    experiment: Experiment, checkpoint: dict[str, Any], source: object, same_graph: bool, query: Query
) -> pd.DataFrame:
    """Return the task's table of predictions. `same_graph` says that the caller named no other graph."""
    data, module = experiment.data, _make_module(experiment, checkpoint)
    data.holds_out = same_graph
    select_graph(experiment, checkpoint, source, same_graph)
    if data.aims_at_model:
        data.aim_at(restore_module(experiment, checkpoint, data.known_graph))
    graph, rows = graph_to_classify(data, checkpoint, module.defense)
    if query.ids is not None:
        if graph.kind not in (NODES, LABELS):
            raise LitGuardError(f"ids names nodes to classify, but this checkpoint is for {graph.kind}.")
        rows = find_nodes(query.ids, graph)
    module.restore(checkpoint, graph)
    if not module.learns and (known := int(graph.train_mask.sum())) > int(data.tested_graph.train_mask.sum()):
        say(f"The model reads {known:,} known labels, so its classes for those nodes are no test of it.")
    with quiet_lightning(), trainer_errors():
        options = {key: experiment.trainer_options[key] for key in ("accelerator", "precision")}
        fabric = Fabric(**options, devices=1, plugins=[LightningEnvironment()])
    with fabric.autocast(), torch.no_grad():
        columns = (
            module.to(fabric.device).eval().tabulate(graph, rows, replace(query, whole=data.scenario.graph))
        )
    defended = module.prepare(graph)
    radii, warnings = radii_and_warnings(module, module.model, defended, data.scenario)
    for warning in [*data.warnings, *warnings]:
        say(f"warning: {warning}")
    table = pd.DataFrame(columns)
    if radii is not None:
        table.insert(3, "radius", radii.cpu()[rows].numpy())
    return table


def restore_module(experiment: Experiment, checkpoint: dict[str, Any], graph: Graph) -> Task:
    module = _make_module(experiment, checkpoint)
    module.restore(checkpoint, graph)
    return module


def _make_module(experiment: Experiment, checkpoint: dict[str, Any]) -> Task:
    module = experiment.make_module()
    for name in vars(Wanted()):
        if module.settings().get(name) != checkpoint["hyper_parameters"].get(name):
            raise LitGuardError(
                f"model.{name} is fitted in training, and the checkpoint keeps it. Give it to train, or choose from "
                "--probabilities yourself."
            )
    return module


def select_graph(experiment: Experiment, checkpoint: dict[str, Any], source: object, same_graph: bool) -> str:
    """Have the datamodule serve a graph that fits the checkpoint, and return the name of its task."""
    data, about = experiment.data, checkpoint["lit_guard"]
    data.needs_labels = False
    data.use_encoding(about["encoding"])
    job = about.get("job", {})
    task = job.get("task") if job.get("task") in data.tasks() else None
    data.choose(task, job.get("target") if same_graph else None)
    graph = data.known_graph
    if "graph" not in about and same_graph and graph.fingerprint() != about["known_graph"]:
        raise LitGuardError(
            f"{source}: its graph cannot be made again as it was. Name it, as data= or --data.path."
        )
    if graph.x.size(1) != about["features"]:
        raise LitGuardError(
            f"{source}: was trained on {about['features']} features, but this graph has {graph.x.size(1)}. "
            "Give a graph with the same features."
        )
    return task or data.tasks()[0]
