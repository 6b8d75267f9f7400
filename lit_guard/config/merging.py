"""Merges configs and overrides into one, under the short names of shipped classes."""

import os
from typing import Any

import numpy as np

from lit_guard._utils.building import arguments_of
from lit_guard._utils.class_lookup import base_of, find_class, short_name, slot_of
from lit_guard._utils.descriptions import require_rebuildable
from lit_guard.config.yaml_files import parse_yaml
from lit_guard.errors import LitGuardError

_FREE_FORM = ("backbone_args", "trainer", "class_weights")


def merge(base: dict[str, Any], update: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return `base` with `update` laid over it. Keys may be dotted, and may leave out `init_args`."""
    result = dict(base)
    for dotted, value in update.items():
        key, _, rest = str(dotted).partition(".")
        if rest:
            value = {rest: value}
        value = _plain_if_possible(value)
        path, before = f"{prefix}{key}", result.get(key)
        free = any(part in _FREE_FORM for part in prefix.split("."))
        if path == "model" and value is not None:
            result[key] = merge(before or {}, _model_section(value), "model.")
        elif slot_of(path) and not free and path not in ("model", "model.backbone"):
            result[key] = _merge_slot(before, value, path)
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


def _model_section(value: Any) -> dict[str, Any]:
    """The task's class stands among its arguments, since the default task needs no name."""
    if isinstance(value, dict):
        inner = value.get("init_args") or {}
        own = {str(key).removeprefix("init_args."): item for key, item in value.items() if key != "init_args"}
        return (inner if isinstance(inner, dict) else {"init_args": inner}) | own
    if isinstance(value, str | type):
        return {"class_path": value}
    raise LitGuardError(
        f"model is a {type(value).__name__}, but must be a task's class or name. Give a network as backbone=..."
    )


def _merge_slot(before: Any, value: Any, path: str) -> Any:
    is_function = (
        callable(value) and not isinstance(value, type) and getattr(slot_of(path), "is_factory", False)
    )
    if is_function or isinstance(value, base_of(path)):
        return value
    if not isinstance(before, dict | None):
        if isinstance(value, dict) and not value.get("class_path"):
            raise LitGuardError(
                f"{path} is an object, so its settings are its own. Give them when you make it."
            )
        before = None
    if isinstance(value, str):
        value = parse_yaml(value, path)
    if value is None or (isinstance(value, str) and value.lower() == "none"):
        return None
    if not isinstance(value, str | type | dict):
        raise LitGuardError(
            f"{path} is {value!s:.60}, but must be a name, null, or class_path with init_args."
        )
    update = dict(value) if isinstance(value, dict) else {"class_path": value}
    name = update.pop("class_path", None) or (before or {}).get("class_path")
    inner = update.pop("init_args", None) or {}
    if not isinstance(inner, dict):
        raise LitGuardError(f"{path}.init_args is {inner}, but must hold `key: value` lines.")
    update = inner | {str(key).removeprefix("init_args."): item for key, item in update.items()}
    arguments = (before or {}).get("init_args", {})
    if name is not None:
        require_rebuildable("The config", path.removeprefix("model."), name)
        kind = find_class(path, name)
        name = short_name(kind) or name
        if before and before["class_path"] not in (None, name):
            arguments = {key: item for key, item in arguments.items() if key in arguments_of(kind)}
    return {"class_path": name, "init_args": merge(arguments, update, f"{path}.")}
