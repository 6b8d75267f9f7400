"""Checks a config and fills in its defaults, and builds what it describes.

A resolved config is plain JSON with every default filled in. Results and checkpoints store it.
"""

import copy
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lit_guard._utils.building import Parsed, arguments_of, class_of, default_of, parse_arguments, parse_entry
from lit_guard._utils.descriptions import class_name, is_plain
from lit_guard._utils.parser_errors import short_errors
from lit_guard.config.layers import Config, merge_layers
from lit_guard.config.schema import (
    OPTIONS,
    SECTIONS,
    TRAINER_DEFAULTS,
    VERBATIM,
    options_parser,
    section_classes,
)
from lit_guard.errors import LitGuardError, nearest, require_range
from lit_guard.experiment.plan import Experiment
from lit_guard.tasks import NodeClassifier, Task
from lit_guard.tasks.learner import task_recipe
from lit_guard.tasks.metrics import check_monitor
from lit_guard.tasks.restoring import data_section

_GUARD = {"class_path": "GNNGuard", "init_args": {}}


def resolve(config: Config) -> Config:
    """Return the config with its defaults. It may use short names and dotted keys."""
    return _parse(config)[0]


def build(config: Config) -> Experiment:
    """Return the resolved config with its objects. No data is loaded yet."""
    resolved, parts, given = _parse(config)
    make_module = partial(
        _make_module, task_class=class_of("model", given["model"]), **parts["model"].build()
    )
    module = make_module()  # so that its checks run before any long work
    options = parts["trainer"].build() | {"devices": resolved["trainer"]["devices"]}
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # Lightning would take Apple's MPS, which lacks the sparse kernels
    objects = _objects_in(given)
    data = parts["data"].build()
    data.frame(module.framing)
    if hasattr(data.attack, "against") and isinstance(module, NodeClassifier):
        schedule = options["min_epochs"], options["max_epochs"], resolved["patience"], resolved["monitor"]
        recipe = partial(task_recipe, make_module, data.is_users_graph, *schedule)
        data.attack = data.attack.against(module.defense, recipe)
    return Experiment(resolved, data, make_module, options, resolved["monitor"], objects)


def _make_module(task_class: type[Task], **arguments: Any) -> Task:
    """A model that came built stays as it is: each run starts from a copy."""
    built: Config = {
        name: copy.deepcopy(value) for name, value in arguments.items() if isinstance(value, nn.Module)
    }
    module = task_class(**arguments | built)
    module.remember_arguments(arguments)
    return module


def _parse(config: Config) -> tuple[Config, dict[str, Parsed], Config]:
    """Return the resolved config, its parsed sections, and the config as it was given."""
    config = merge_layers([config], {"data": {"class_path": None, "init_args": {}}})
    verbatim = config.pop(VERBATIM, [])
    kinds = _check_keys(config)
    if hasattr(kinds["model"], "default_runs"):
        config.setdefault("runs", kinds["model"].default_runs)
    with short_errors():
        resolved = options_parser().parse_object({k: v for k, v in config.items() if k in OPTIONS}).as_dict()
    if isinstance(data := config["data"], dict):
        parts = {"data": parse_entry("data", data)}
    else:
        parts = {"data": Parsed(data_section(data), lambda: data.with_attack(data.attack))}
    for name, kind in kinds.items():
        arguments = {key: value for key, value in config[name].items() if key != "class_path"}
        if name == "trainer":
            parts[name] = parse_arguments(name, kind, TRAINER_DEFAULTS | arguments, verbatim)
        else:
            parts[name] = parse_arguments(name, kind, arguments)
    resolved |= {name: part.description for name, part in parts.items()}
    if kinds["model"] is NodeClassifier:
        resolved["monitor"] = check_monitor(resolved["monitor"])
    else:
        resolved["model"] = {"class_path": class_name(kinds["model"])} | resolved["model"]
    _make_paths_absolute("data", data, resolved["data"])
    _make_paths_absolute("model.defense", config["model"].get("defense"), resolved["model"].get("defense"))
    if str(devices := resolved["trainer"]["devices"]).isdigit():
        resolved["trainer"]["devices"] = int(devices)
    _require_ranges(resolved)
    return resolved, parts, config


def _check_keys(config: Config) -> dict[str, type]:
    """Refuse unknown keys, fill in the defenses that go without saying, and return the sections' classes."""
    for name in SECTIONS:
        if not isinstance(section := config.get(name) or {}, dict):
            raise LitGuardError(f"{name} is {section!s:.60}, but must hold keys, as `key: value` lines.")
        config[name] = dict(section)
    kinds = section_classes(config)
    known = {f"{name}.": arguments_of(kind) for name, kind in kinds.items()}
    dotted = [f"{prefix}{key}" for prefix, keys in known.items() for key in keys]
    dotted += ["data.attack", "data.attack.rate", "data.path", "data.root"]
    for prefix, keys in {"": (*OPTIONS, *SECTIONS, "data"), **known}.items():
        for key in config[prefix[:-1]] if prefix else config:
            if key not in keys and f"{prefix}{key}" != "model.class_path":
                moved = [other for other in dotted if other.endswith(f".{key}")]
                fix = f"Did you mean {moved[0]}?" if moved else nearest(key, keys)
                raise LitGuardError(f"{prefix}{key}: there is no such key. {fix}")
    if config["data"] is None:
        raise LitGuardError("data is null, but must name a dataset, such as --data=Cora.")
    if kinds["model"].__module__.startswith("lit_guard."):
        config["model"].setdefault("defense", _GUARD)
    if defense := config["model"].get("defense"):
        kind = class_of("model.defense", defense) if isinstance(defense, dict) else defense
        defaults = getattr(kind, "model_defaults", {})
        config["model"] = {key: its for key, its in defaults.items() if key in known["model."]} | config[
            "model"
        ]
    attack = config["data"]["init_args"].get("attack") if isinstance(config["data"], dict) else None
    # An attack that knows a defense knows the model's, unless the config names another.
    if isinstance(attack, dict) and "defense" in arguments_of(class_of("data.attack", attack)):
        attack["init_args"].setdefault(
            "defense", config["model"].get("defense", default_of(kinds["model"], "defense"))
        )
    return kinds


def _objects_in(section: Config, prefix: str = "") -> Config:
    """Return the values that came as Python objects, under their dotted keys."""
    found: Config = {}
    for key, value in section.items():
        if isinstance(value, dict) and key != "backbone_args":
            found |= _objects_in(value, f"{prefix}{key}.")
        elif not is_plain(value):
            found[f"{prefix}{key}"] = value
    return found


def _make_paths_absolute(key: str, given: Any, resolved: Any) -> None:
    """So that a checkpoint finds its graph from any folder."""
    if isinstance(given, dict):
        arguments = resolved.get("init_args", {})
        for name in ("root", *getattr(class_of(key, given), "path_arguments", ())):
            if isinstance(value := arguments.get(name), str) and Path(value).expanduser().exists():
                arguments[name] = str(Path(value).expanduser().absolute())


def _require_ranges(config: dict[str, Any]) -> None:
    for key, (kind, _, _) in OPTIONS.items():
        if kind in (int, float) and config[key] is None:
            raise LitGuardError(f"{key} is null, but must be a number.")
    require_range("runs", config["runs"], 1, 10_000)
    require_range("seed_everything", config["seed_everything"], 0, 2**32 - 1 - config["runs"])
    require_range("patience", config["patience"], 1)
    require_range("checkpoint_seconds", config["checkpoint_seconds"], 0)
    if config["trainer"]["devices"] == 0:
        require_range("trainer.devices", 0, 1)
    if config["trainer"]["max_epochs"] not in (None, -1):
        require_range("trainer.max_epochs", config["trainer"]["max_epochs"], 1)
