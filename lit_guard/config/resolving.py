"""Checks a config and fills in its defaults, in one pass of the parser, and builds what it describes.

A resolved config is plain JSON with every default filled in. Results and checkpoints store it.
"""

import copy
import json
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from torch import nn

from lit_guard.config import merging
from lit_guard.config.layers import Config, merge_layers
from lit_guard.config.objects import describe_objects, place_objects, without_objects
from lit_guard.config.parser_errors import short_errors
from lit_guard.config.schema import OPTIONS, SECTIONS, VERBATIM, parser
from lit_guard.errors import LitGuardError, require_range
from lit_guard.experiment.plan import Experiment
from lit_guard.tasks.metrics import check_monitor
from lit_guard.tasks.node_classifier import NodeClassifier

_GUARD = {"class_path": "GNNGuard", "init_args": {}}


def resolve(config: Config) -> Config:
    """`config` may use short names and dotted keys."""
    return _parse(config)[0]


def build(config: Config) -> Experiment:
    """The resolved config with its objects. No data is loaded yet."""
    resolved, parsed, objects = _parse(config)
    place_objects(parsed, objects)
    with short_errors():
        made = parser().instantiate(parsed)
    sections = {name: dict(vars(made[name])) for name in ("model", "trainer")}
    for dotted, value in objects.items():
        section, _, key = dotted.partition(".")
        if section in sections and "." not in key and key != "defense":
            sections[section][key] = value
    make_module = partial(_module, **sections["model"])
    make_module()  # so that its checks run before any long work
    options = sections["trainer"]
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # Lightning would take Apple's MPS, which lacks the sparse kernels
    data = objects["data"].with_attack(objects["data"].attack) if "data" in objects else made.data
    return Experiment(resolved, data, make_module, options, resolved["monitor"], objects)


def _module(backbone: Any, **arguments: Any) -> NodeClassifier:
    """A model that came built stays as it is: each run starts from a copy."""
    return NodeClassifier(
        copy.deepcopy(backbone) if isinstance(backbone, nn.Module) else backbone, **arguments
    )


def _parse(config: Config) -> tuple[Config, Namespace, Config]:
    config = merge_layers([config], {"data": {"class_path": None, "init_args": {}}})
    verbatim = config.pop(VERBATIM, [])
    plain, objects = without_objects(_checked(config))
    if "data" in objects:
        plain["data"] = {"class_path": None, "init_args": {}}
    plain["data"] = merging.complete_slot(plain["data"], "data")
    plain["model"] = merging.complete_slots(plain["model"], "model.")
    with short_errors():
        parsed = parser().parse_args([f"--config={yaml.safe_dump(plain)}", *verbatim])
    parsed.pop("config")
    resolved = merging.shorten(json.loads(json.dumps(parsed, default=_as_json)))
    _make_paths_absolute(resolved["data"], "data")
    _make_paths_absolute(resolved["model"]["defense"], "defense")
    describe_objects(resolved, objects)
    if str(devices := resolved["trainer"]["devices"]).isdigit():
        resolved["trainer"]["devices"] = parsed["trainer.devices"] = int(devices)
    resolved["monitor"] = check_monitor(resolved["monitor"])
    _require_ranges(resolved)
    return resolved, parsed, objects


def _checked(config: Config) -> Config:
    """With its keys checked, and the defenses that go without saying filled in."""
    dotted = [f"{name}.{key}" for name, kind in SECTIONS.items() for key in merging.arguments_of(kind)]
    dotted += ["data.attack", "data.attack.rate", "data.path", "data.root", "data.seed"]
    merging.require_known_keys(config, [*OPTIONS, *SECTIONS, "data"], "", dotted)
    for name, kind in SECTIONS.items():
        section = config[name] = config.get(name) or {}
        if not isinstance(section, dict):
            raise LitGuardError(
                f"{name} is {section!s:.60}, but must hold keys, such as {name}.{merging.arguments_of(kind)[0]}."
            )
        merging.require_known_keys(section, merging.arguments_of(kind), f"{name}.", dotted)
    if config["data"] is None:
        raise LitGuardError("data is null, but must name a dataset, such as --data=Cora.")
    config["model"] = {"defense": _GUARD} | config["model"]
    attack = config["data"]["init_args"].get("attack") if isinstance(config["data"], dict) else None
    # An attack that knows a defense knows the model's, unless the config names another.
    named = isinstance(attack, dict) and attack["class_path"]
    if attack and named and "defense" in merging.arguments_of(merging.class_of("attack", attack)):
        attack["init_args"].setdefault("defense", config["model"]["defense"])
    return config


def _as_json(value: object) -> object:
    if isinstance(value, Namespace):
        return value.as_dict()
    return value.name if isinstance(value, Enum) else str(value)


def _make_paths_absolute(entry: dict[str, Any] | None, slot: str) -> None:
    """So that a checkpoint finds its graph from any folder."""
    if entry is not None:
        arguments = entry.get("init_args", {})
        for name in ("root", *getattr(merging.class_of(slot, entry), "path_arguments", ())):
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
