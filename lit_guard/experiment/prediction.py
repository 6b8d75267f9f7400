"""Classifies a graph's nodes with a checkpoint's weights."""

from typing import Any

import pandas as pd
import torch
from lightning import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment

from lit_guard._utils.console import say
from lit_guard.data.frames import as_given, ids_of
from lit_guard.data.graph import Batch, Graph
from lit_guard.errors import LitGuardError
from lit_guard.experiment.plan import Experiment
from lit_guard.experiment.testing import radii_and_warnings
from lit_guard.experiment.trainers import quiet_lightning, trainer_errors
from lit_guard.tasks import Task


def classify(
    experiment: Experiment, checkpoint: dict[str, Any], source: object, same_graph: bool, per_class: bool
) -> pd.DataFrame:
    """A row for each node. `same_graph` says that the caller named no other graph."""
    data, classes = experiment.data, tuple(checkpoint["lit_guard"]["classes"])
    select_graph(experiment, checkpoint, source, same_graph)
    if data.aims_at_model:
        data.aim_at(restore_module(experiment, checkpoint, data.known_graph))
    graph = data.tested_graph.with_classes(classes)
    module = restore_module(experiment, checkpoint, graph)
    with quiet_lightning(), trainer_errors():
        options = {key: experiment.trainer_options[key] for key in ("accelerator", "precision")}
        fabric = Fabric(**options, devices=1, plugins=[LightningEnvironment()])
    with fabric.autocast():
        every_node = Batch(graph, torch.arange(graph.num_nodes), graph.y)
        probabilities = module.to(fabric.device).eval().predict_step(every_node).double()
    confidence, predicted = probabilities.max(1)
    columns = {
        "id": ids_of(graph),
        "class": as_given(graph.class_names)[predicted.numpy()],
        "confidence": confidence.numpy().round(6),
    }
    defended = module.prepare(graph)
    radii, warnings = radii_and_warnings(module.defense, module.model, defended, experiment.data.scenario)
    for warning in [*experiment.data.warnings, *warnings]:
        say(f"warning: {warning}")
    if radii is not None:
        columns["radius"] = radii.cpu().numpy()
    if per_class:
        names = (f"probability_{name}" for name in graph.class_names)
        columns |= dict(zip(names, probabilities.numpy().round(6).T, strict=True))
    return pd.DataFrame(columns)


def restore_module(experiment: Experiment, checkpoint: dict[str, Any], graph: Graph) -> Task:
    module = experiment.make_module()
    module.restore(checkpoint, graph)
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
    if "graph" in about and data.training_scenario.graph.fingerprint() != about["graph"]:
        say("This is not the graph that the checkpoint was trained on; its features must mean the same.")
    if graph.x.size(1) != about["features"]:
        raise LitGuardError(
            f"{source}: was trained on {about['features']} features, but this graph has {graph.x.size(1)}. "
            "Give a graph with the same features."
        )
    return task or data.tasks()[0]
