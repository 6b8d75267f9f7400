"""Finds the class that a config names, by its short name or its class path."""

import inspect
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

from lit_guard.errors import LitGuardError, nearest


def shipped_classes(packages: Sequence[ModuleType], base: type) -> dict[str, type]:
    """The classes that some packages offer under short names."""
    return {
        name: value
        for package in packages
        for name, value in inspect.getmembers(package, inspect.isclass)
        if issubclass(value, base) and not inspect.isabstract(value)
    }


def find_class(key: str, name: str, packages: Sequence[ModuleType], base: type) -> Any:
    """The subclass of `base` that the config entry `key` names."""
    if "." not in name:
        shipped = shipped_classes(packages, base)
        if name not in shipped:
            raise LitGuardError(f"{key}: there is no {name!r}. {nearest(name, shipped)}")
        return shipped[name]
    module_name, _, class_name = name.rpartition(".")
    try:
        module = import_module(module_name)
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        raise LitGuardError(
            f"{key}: cannot import {module_name} ({error}). Put it in the current folder or on PYTHONPATH."
        ) from None
    found = getattr(module, class_name, None)
    if found is None:
        choices = shipped_classes([module], base)
        raise LitGuardError(f"{key}: {module_name} has no {class_name}. {nearest(class_name, choices)}")
    if not (inspect.isclass(found) and issubclass(found, base)):
        raise LitGuardError(f"{key}: {name} is no subclass of {base.__name__}. Name one that is.")
    return found
