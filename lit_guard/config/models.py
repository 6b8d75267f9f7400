"""The trained model and the labelled graph that `evaluate` is given, in any of their forms."""

import copy
import os
from pathlib import Path
from typing import Any

from torch import nn
from torch_geometric.data import Data

from lit_guard._utils.building import arguments_of, instantiate
from lit_guard._utils.class_lookup import find_class
from lit_guard.config.graphs import choose_graph
from lit_guard.config.resolving import build
from lit_guard.config.stored import config_to_predict
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.provider import GraphProvider, choose_task
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.errors import LitGuardError
from lit_guard.evaluation.job import ExtraAttack
from lit_guard.evaluation.subjects import Subject
from lit_guard.experiment.prediction import restore_module, select_graph
from lit_guard.experiment.result import Result
from lit_guard.tasks import Task
from lit_guard.tasks.checkpoints import read_checkpoint


def choose_subject(
    model: Any, data: Any, task: str | None, config: Any, keywords: dict[str, Any]
) -> tuple[Subject, Path | None]:
    """Return what to evaluate, and the folder that was named."""
    if keywords.keys() & {"attack", "data.attack"}:
        raise LitGuardError("attack: evaluate brings its own attacks. Add yours as attacks=[...].")
    if isinstance(model, Result | dict | str | os.PathLike):
        return _choose_stored(model, data, task, config, keywords)
    if isinstance(model, type) or not callable(model):
        raise LitGuardError(
            f"model: a {'class' if isinstance(model, type) else type(model).__name__} cannot be evaluated. Give a "
            "trained module, a checkpoint, a result of train, or a function from a Data to scores."
        )
    if data is None and not config and "path" not in keywords:
        raise LitGuardError(
            "data: a module or a function has no graph of its own. Give one: evaluate(model, data)."
        )
    source, _, out = choose_graph("An evaluation", data, config, keywords)
    if isinstance(model, Task):
        source.frame(model.framing)
    source.needs_labels = False
    if not isinstance(model, Task):
        graph = _served_graph(source, choose_task(source, task))
        return Subject(model, graph, source, data, str(keywords.get("label") or "y")), out
    if not model.is_built:
        raise LitGuardError(f"model: this {type(model).__name__} has no weights yet. Train it first.")
    if (about := model.trained_on).get("encoding") is not None:
        source.use_encoding(about["encoding"])
    graph = _served_graph(source, choose_task(source, task))
    return Subject(
        _copy_task(model),
        graph,
        source,
        data,
        classes=about.get("classes"),
        trained_on=about,
    ), out


def _choose_stored(
    model: Any, data: Any, task: str | None, config: Any, keywords: dict[str, Any]
) -> tuple[Subject, Path | None]:
    stored, objects = (model.checkpoint, model.objects) if isinstance(model, Result) else (model, {})
    name = "The result" if isinstance(stored, dict) else stored
    stored = stored if isinstance(stored, dict) else read_checkpoint(Path(stored).expanduser())
    if "lit_guard" not in stored:
        raise LitGuardError(
            "model: this dict is no checkpoint of lit-guard. Load it into your module, and give that."
        )
    chosen, same_graph = config_to_predict(name, stored, objects, data, config, keywords)
    experiment = build(chosen)
    source, about = experiment.data, stored["lit_guard"]
    own_task = select_graph(experiment, stored, name, same_graph)
    if task not in (None, own_task):
        raise LitGuardError(
            f"task: this checkpoint was trained on the task {own_task!r}. Leave the task out."
        )
    graph = source.clean(own_task) if source.evades else source.scenario.graph
    classes = tuple(about["classes"])
    known = graph.with_classes(classes).as_known()
    given = getattr(source, "_object", None) if isinstance(graph, GraphSet | TypedGraph) else None
    given = data if isinstance(data, Data) else given
    module = restore_module(experiment, stored, known)
    subject = Subject(module, graph, source, given, classes=classes, trained_on=about)
    return subject, Path(out).expanduser() if (out := experiment.config["out"]) else None


def _served_graph(source: GraphProvider, task: str) -> Graph:
    """Return the graph that a model of this source has learned from: the poisoned one, if it is poisoned."""
    return source.clean(task) if source.evades else source.select(task).graph


def _copy_task(module: Task) -> nn.Module:
    return copy.deepcopy(module, {id(module._trainer): None} if module._trainer else {})


def parse_attacks(attacks: Any) -> list[ExtraAttack]:
    """Return the user's attacks. One that is given by name or class is built for each rate, if it takes one."""
    entries = attacks if isinstance(attacks, list | tuple) else [] if attacks is None else [attacks]
    return [_parse_attack(entry) if isinstance(entry, str | type | dict) else entry for entry in entries]


def _parse_attack(entry: Any) -> ExtraAttack:
    entry = entry if isinstance(entry, dict) else {"class_path": entry}
    arguments = entry.get("init_args", {})
    takes_rate = "rate" in arguments_of(find_class("attack", entry.get("class_path", "")))
    if not takes_rate or arguments.keys() & {"rate", "num_flips"}:
        return instantiate("attack", entry)
    return lambda rate: instantiate("attack", entry | {"init_args": arguments | {"rate": rate}})
