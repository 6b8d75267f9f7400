"""Settings that come as Python objects. The parser never sees them, and the resolved config describes them."""

import copy
from typing import Any

from jsonargparse import Namespace
from torch import nn

from lit_guard._utils.descriptions import OPAQUE, describe, is_plain
from lit_guard.config.merging import Held
from lit_guard.tasks.restoring import data_section

Config = dict[str, Any]


def without_objects(section: Config, prefix: str = "") -> tuple[Config, Config]:
    """The plain part of a config, and its objects under their dotted keys."""
    plain: Config = {}
    objects: Config = {}
    for key, value in section.items():
        if isinstance(value, dict) and key != "backbone_args":
            plain[key], inner = without_objects(value, f"{prefix}{key}.")
            objects |= inner
        elif is_plain(value):
            plain[key] = value
        elif isinstance(value, Held):
            plain[key], objects[f"{prefix}{key}"] = f"{type(value.graph).__name__}{OPAQUE}", value
        else:
            objects[f"{prefix}{key}"] = value
            if key == "defense":
                plain[key] = None  # or the default would be filled in
    return plain, objects


def describe_objects(resolved: Config, objects: Config) -> None:
    for dotted, value in objects.items():
        *path, key = dotted.split(".")
        section = resolved
        for part in path:
            section = section.setdefault(part, {})
        if not isinstance(value, Held):
            section[key] = data_section(value) if dotted == "data" else describe(value)


def place_objects(parsed: Namespace, objects: Config) -> None:
    """Copies, since a defense or an attack may keep notes on itself. A model is copied for each run."""
    for dotted, value in objects.items():
        if dotted.endswith((".defense", ".attack")) and not isinstance(value, nn.Module):
            parsed[dotted] = copy.deepcopy(value)
        elif dotted.startswith("data."):
            parsed[dotted] = value.graph if isinstance(value, Held) else value
