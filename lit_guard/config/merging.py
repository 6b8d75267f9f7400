"""Merges configs and overrides into one, resolving short names, and offers the nearest for a wrong name or key."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser

from lit_guard import attacks, defenses
from lit_guard._utils.class_lookup import find_class, shipped_classes
from lit_guard._utils.datasets import named_datasets
from lit_guard._utils.descriptions import class_name, require_rebuildable
from lit_guard.config.yaml_files import parse_yaml
from lit_guard.data import sampling
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.errors import LitGuardError, nearest

# The keys whose value is a class with its arguments: where its short names live, and its base.
_SLOTS: dict[str, tuple[list[ModuleType], type]] = {
    "data": ([named_datasets()], GraphDataModule),
    "attack": ([attacks, named_datasets()], attacks.Attack),
    "defense": ([defenses], defenses.Defense),
    "sampler": ([sampling], sampling.RandomWalkSampler),
}
# What a slot holds when only its arguments are given.
_DEFAULT_CLASSES = {"data": "Cora", "defense": "GNNGuard", "sampler": "RandomWalkSampler"}
_FREE_FORM = ("backbone_args", "trainer", "class_weights")


@dataclass(frozen=True, eq=False)
class Held:
    """A graph in memory, which may be a dict or a tuple but is never merged."""

    graph: Any


@cache
def arguments_of(kind: type) -> tuple[str, ...]:
    """The keys that a class takes, those it hands to its base class included."""
    return tuple(dict.fromkeys(key.split(".")[0] for key in ArgumentParser().add_class_arguments(kind)))


@cache
def defaults_of(kind: type) -> dict[str, Any]:
    parser = ArgumentParser()
    parser.add_class_arguments(kind)
    return parser.get_defaults().as_dict()


def short_names(key: str) -> list[str]:
    packages, base = _SLOTS[key.rpartition(".")[2]]
    return sorted(shipped_classes(packages, base))


def class_named(key: str, name: str) -> type:
    return find_class(key, name, *_SLOTS[key.rpartition(".")[2]])


def class_of(key: str, entry: dict[str, Any]) -> type:
    return class_named(key, entry["class_path"])


def _short_or(kind: type, given: str) -> str:
    return given if "." in class_name(kind) else class_name(kind)


def merge(base: dict[str, Any], update: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """`base` with `update` laid over it. Keys may be dotted, and may leave out `init_args`."""
    result = dict(base)
    for dotted, value in update.items():
        key, _, rest = str(dotted).partition(".")
        if rest:
            value = {rest: value}
        value = _plain_if_possible(value)
        path, before = f"{prefix}{key}", result.get(key)
        free = any(part in _FREE_FORM for part in prefix.split("."))
        if key in _SLOTS and not free and (key == "data") == (prefix == ""):
            result[key] = _merged_slot(before, value, path)
        elif path == "model.backbone" and isinstance(value, dict):
            value = merge({}, value, "backbone_args.")
            named = {"backbone": value.pop("class_path")} if "class_path" in value else {}
            result = merge(
                result, named | {"backbone_args": (value.pop("init_args", None) or {}) | value}, prefix
            )
        elif isinstance(value, dict):
            result[key] = merge(before if isinstance(before, dict) else {}, value, f"{path}.")
        else:
            result[key] = value
    return result


def _plain_if_possible(value: Any) -> Any:
    """Python's callers give paths, and NumPy's numbers."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value) in (list, tuple):
        return [_plain_if_possible(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _merged_slot(before: Any, value: Any, path: str) -> Any:
    slot = path.rpartition(".")[2]
    base = _SLOTS[slot][1]
    if isinstance(value, base):
        return value
    if isinstance(value, type) and issubclass(value, base):
        value = class_name(value)
    if isinstance(before, base):
        if isinstance(value, dict) and not value.get("class_path"):
            raise LitGuardError(
                f"{path} is an object, so its settings are its own. Give them when you make it."
            )
        before = None
    if isinstance(value, str):
        value = parse_yaml(value, path)
    if value is None or (isinstance(value, str) and value.lower() == "none"):
        return None
    if not isinstance(value, str | dict):
        raise LitGuardError(
            f"{path} is {value!s:.60}, but must be a name, null, or class_path with init_args."
        )
    update = {"class_path": value} if isinstance(value, str) else dict(value)
    name = update.pop("class_path", None) or (before or {}).get("class_path")
    inner = update.pop("init_args", None) or {}
    if not isinstance(inner, dict):
        raise LitGuardError(f"{path}.init_args is {inner}, but must hold `key: value` lines.")
    update = inner | {str(key).removeprefix("init_args."): item for key, item in update.items()}
    arguments = (before or {}).get("init_args", {})
    if name is not None:
        require_rebuildable("The config", path.removeprefix("model."), name)
        kind = find_class(path, str(name), *_SLOTS[slot])
        name = _short_or(kind, name)
        if before and before["class_path"] not in (None, name):
            arguments = {key: item for key, item in arguments.items() if key in arguments_of(kind)}
    return {"class_path": name, "init_args": merge(arguments, update, f"{path}.")}


def complete_slot(entry: dict[str, Any] | None, path: str) -> dict[str, Any] | None:
    """A slot with its keys checked and its class named in full, as jsonargparse takes it."""
    if entry is None:
        return None
    slot, arguments = path.rpartition(".")[2], entry["init_args"]
    packages, base = _SLOTS[slot]
    name = entry["class_path"] or ("GraphFiles" if "path" in arguments else _DEFAULT_CLASSES.get(slot))
    if name is None:
        raise LitGuardError(f"{path}: has arguments but no class. Name one with --{path}=NAME or class_path.")
    kind = find_class(path, name, packages, base)
    for key in arguments:
        if key not in arguments_of(kind):
            takers = [
                other for other, its in shipped_classes(packages, base).items() if key in arguments_of(its)
            ]
            fix = nearest(key, [*arguments_of(kind), "class_path", "init_args"])
            if takers:
                fix = f"It is a key of {', '.join(takers[:3])}: add --{path}={takers[0]}, or remove it."
            raise LitGuardError(f"{path}.{key}: {kind.__name__} has no such key. {fix}")
    return {
        "class_path": name if "." in name else f"{kind.__module__}.{name}",
        "init_args": complete_slots(arguments, f"{path}."),
    }


def complete_slots(section: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {
        key: complete_slot(value, f"{prefix}{key}") if key in _SLOTS and key != "data" else value
        for key, value in section.items()
    }


def shorten(value: Any, key: str = "") -> Any:
    """A resolved config with shipped classes under their short names, which no later release will move."""
    if not isinstance(value, dict) or key in _FREE_FORM:
        return value
    result = {name: shorten(item, name) for name, item in value.items()}
    if key in _SLOTS and "class_path" in value:
        result["class_path"] = _short_or(class_of(key, value), value["class_path"])
    return result


def require_known_keys(
    section: dict[str, Any], known: Iterable[str], prefix: str, elsewhere: Iterable[str]
) -> None:
    """`elsewhere` are the dotted keys of other sections, for a key that was put in the wrong one."""
    known = list(known)
    for key in section:
        if key not in known:
            moved = [other for other in elsewhere if other.endswith(f".{key}")]
            fix = f"Did you mean {moved[0]}?" if moved else nearest(key, known)
            raise LitGuardError(f"{prefix}{key}: there is no such key. {fix}")
