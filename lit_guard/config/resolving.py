"""From command-line arguments to a resolved config, and from that to an experiment.

A resolved config is plain JSON with every default filled in. Results and checkpoints store it.
"""

import copy
import json
import re
import sys
from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentParser, Namespace
from lightning import Trainer

from datamodules import GraphDataModule
from lit_guard.config import merging
from lit_guard.config.parser_errors import short_errors
from lit_guard.config.yaml_files import FORMAT, parse_yaml, read_config
from lit_guard.errors import LitGuardError, require_range
from lit_guard.experiment.plan import Experiment
from lit_guard.experiment.tracking import WandbOptions
from lit_guard.module import NodeClassifier

_SECTIONS = {"model": NodeClassifier, "trainer": Trainer, "wandb": WandbOptions}
_OPTIONS: dict[str, tuple[Any, Any, str]] = {
    "runs": (int, 5, "Train this many times, with seeds from seed_everything on."),
    "seed_everything": (int, 0, "The first seed of the model's weights. The graph follows data.seed."),
    "patience": (int, 10, "Stop when validation accuracy has not risen for this many epochs."),
    "out": (
        str | None,
        None,
        "The folder to write; by default a new one in runs/. An unfinished run resumes.",
    ),
    "ckpt_path": (str | None, None, "Continue one run from this checkpoint, in a new folder."),
    "checkpoint_seconds": (float, 180.0, "The time between checkpoints during a run."),
}
_GUARD = {"class_path": "GNNGuard", "init_args": {}}
# Patience alone often stops a model before it has started to learn.
_TRAINER_DEFAULTS = {"max_epochs": 200, "min_epochs": 100, "devices": 1}


@cache
def _parser(command: str = "train", description: str = "") -> ArgumentParser:
    parser = ArgumentParser(prog=f"lit-guard {command}", description=description, exit_on_error=False)
    parser.add_argument(
        "--config", action="config", help="A YAML file, or the name of a shipped one. Repeatable."
    )
    for name, (kind, default, text) in _OPTIONS.items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=text)
    parser.add_subclass_arguments(GraphDataModule, "data")
    parser.add_class_arguments(NodeClassifier, "model", instantiate=False)
    parser.add_class_arguments(WandbOptions, "wandb", instantiate=False)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    parser.set_defaults({f"trainer.{name}": value for name, value in _TRAINER_DEFAULTS.items()})
    # A default class would lend its settings to any other with keys of the same names.
    parser.set_defaults({"model.defense": None})
    return parser


def parse(
    command: str, description: str, arguments: Sequence[str], base: dict[str, Any] | None = None
) -> dict[str, Any]:
    """The resolved config of `--config` files and `--key=value` overrides, laid over `base` in their order.

    With `--help` or `--print_config` it prints and exits.
    """
    config, for_jsonargparse, prints = merging.merged({}, base or {}), [], False
    for key, value in _options(arguments):
        if key == "help" or key.endswith(".help"):
            with short_errors():
                _parser(command, description).parse_args([f"--{key}={value}" if value else f"--{key}"])
        elif key == "print_config":
            prints = True
        elif value is None:
            raise LitGuardError(f"--{key} needs a value, as in --{key}=VALUE.")
        elif key == "config":
            config = merging.merged(config, read_config(value))
        elif re.match(r"trainer\.\w+[.+]", key):  # such as --trainer.callbacks+=..., which is jsonargparse's
            for_jsonargparse.append(f"--{key}={value}")
        else:
            typed = "backbone_args" in key or "model.backbone." in key or value.startswith(("{", "["))
            config = merging.merged(config, {key: parse_yaml(value, f"--{key}") if typed else value})
    resolved = resolve(config, for_jsonargparse)
    if prints:
        print(yaml.safe_dump({"format": FORMAT} | resolved, sort_keys=False, allow_unicode=True), end="")
        sys.exit(0)
    return resolved


def _options(arguments: Sequence[str]) -> Iterator[tuple[str, str | None]]:
    pending = [{"-h": "--help", "-c": "--config"}.get(argument, argument) for argument in reversed(arguments)]
    while pending:
        argument = pending.pop()
        if not argument.startswith("--"):
            raise LitGuardError(f"{argument}: not an option. Write --config FILE or --key=value.")
        key, equals, value = argument[2:].partition("=")
        follows = not equals and pending and not pending[-1].startswith("--")
        yield key, value if equals else pending.pop() if follows else None


def _in_full(config: dict[str, Any]) -> dict[str, Any]:
    """A config with its keys checked, in the long form that jsonargparse takes."""
    config = merging.merged({"data": {"class_path": None, "init_args": {}}}, copy.deepcopy(config))
    dotted = [f"{name}.{key}" for name, kind in _SECTIONS.items() for key in merging.arguments_of(kind)]
    dotted += ["data.attack", "data.attack.rate", "data.path", "data.root", "data.seed"]
    merging.require_known_keys(config, [*_OPTIONS, *_SECTIONS, "data"], "", dotted)
    for name, kind in _SECTIONS.items():
        section = config[name] = config.get(name) or {}
        if not isinstance(section, dict):
            raise LitGuardError(
                f"{name} is {section}, but must hold keys, such as {name}.{merging.arguments_of(kind)[0]}."
            )
        merging.require_known_keys(section, merging.arguments_of(kind), f"{name}.", dotted)
    if config["data"] is None:
        raise LitGuardError("data is null, but must name a dataset, such as --data=Cora.")
    model = {"defense": _GUARD} | config["model"]
    _aim_at(model["defense"], config["data"]["init_args"].get("attack"))
    config["data"] = merging.completed(config["data"], "data")
    config["model"] = merging.with_completed_slots(model, "model.")
    return config


def _aim_at(defense: dict[str, Any] | None, attack: dict[str, Any] | None) -> None:
    """An attack that knows a defense knows the model's, unless the config names another."""
    if (
        attack
        and attack["class_path"]
        and "defense" in merging.arguments_of(merging.class_of("attack", attack))
    ):
        attack["init_args"].setdefault("defense", defense)


def resolve(config: dict[str, Any], more_arguments: Sequence[str] = ()) -> dict[str, Any]:
    """Check a config, which may use short names and dotted keys, and fill in its defaults."""
    with short_errors():
        parsed = _parser().parse_args([f"--config={yaml.safe_dump(_in_full(config))}", *more_arguments])
    parsed.pop("config")
    resolved = merging.shortened(json.loads(json.dumps(parsed, default=_as_json)))
    _make_paths_absolute(resolved["data"], "data")
    _make_paths_absolute(resolved["model"]["defense"], "defense")
    if str(devices := resolved["trainer"]["devices"]).isdigit():
        resolved["trainer"]["devices"] = int(devices)
    _require_ranges(resolved)
    return resolved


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
    for key, (kind, _, _) in _OPTIONS.items():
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


def build(config: dict[str, Any]) -> Experiment:
    """The objects of a resolved config. No data is loaded yet."""
    with short_errors():
        objects = _parser().instantiate(_parser().parse_object(_in_full(config)))
    make_module = partial(NodeClassifier, **vars(objects.model))
    make_module()  # so that its checks run before any long work
    options = vars(objects.trainer)
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # Lightning would take Apple's MPS, which lacks the sparse kernels
    return Experiment(config, objects.data, make_module, options)
