"""The one way from a config's entry to an object. jsonargparse checks the values against the constructor's types."""

import copy
import inspect
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache, partial
from typing import Any, NamedTuple

import yaml
from jsonargparse import ArgumentParser, Namespace

from lit_guard._utils.class_lookup import find_class, shipped_classes, slot_of
from lit_guard._utils.descriptions import OPAQUE, class_name, constructors_of, describe, is_plain
from lit_guard._utils.parser_errors import short_errors
from lit_guard.errors import LitGuardError, nearest

#: What a task hands to an optimizer or a scheduler.
_FROM_THE_TASK = frozenset({"params", "optimizer"})


@dataclass(frozen=True, eq=False)
class Held:
    """A graph in memory, which may be a dict or a tuple but is never merged."""

    graph: Any


class Parsed(NamedTuple):
    """A checked part of a config: its `description` in JSON values, and a function to `build` it."""

    description: Any
    build: Callable[[], Any]


@cache
def arguments_of(kind: Any) -> tuple[str, ...]:
    """Return the keys that a class takes, with those that it hands to its base class."""
    if not inspect.isclass(kind):
        return tuple(inspect.signature(kind).parameters)
    added = ArgumentParser().add_class_arguments(kind, fail_untyped=False)
    return tuple(dict.fromkeys(key.split(".")[0] for key in added))


def defaults_of(kind: type) -> dict[str, Any]:
    return parser_of("its", kind, frozenset()).get_defaults().as_dict().get("its", {})


@cache
def parser_of(key: str, kind: type, skip: frozenset[str]) -> ArgumentParser:
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--config", action="config")
    parser.add_class_arguments(kind, key, skip=set(skip), instantiate=False, fail_untyped=False)
    return parser


def class_of(key: str, entry: dict[str, Any]) -> Any:
    """Return the class of an entry, which may have only arguments."""
    default = "GraphFiles" if key == "data" and "path" in entry.get("init_args", ()) else slot_of(key).default  # type: ignore[union-attr]
    if (name := entry.get("class_path") or default) is None:
        raise LitGuardError(f"{key}: has arguments but no class. Name one with --{key}=NAME or class_path.")
    return find_class(key, name)


def instantiate(key: str, entry: Any) -> Any:
    """Build what a name, a class, or a class_path with init_args stands for. An object or None is returned as it is."""
    return parse_entry(key, entry).build() if isinstance(entry, str | type | dict) else entry


def parse_entry(key: str, entry: Any) -> Parsed:
    """Check the value of a slot. A factory, such as an optimizer, builds to a function that awaits its arguments."""
    is_factory = getattr(slot_of(key), "is_factory", False)
    if is_factory and isinstance(entry, partial) and not entry.args:
        entry = {"class_path": entry.func, "init_args": entry.keywords}
    elif isinstance(entry, str | type) or (is_factory and inspect.isfunction(entry)):
        entry = {"class_path": entry}
    if not isinstance(entry, dict):
        return Parsed(describe(entry), partial(copy.deepcopy, entry))  # it may keep notes on itself
    kind, given = class_of(key, entry), entry.get("init_args") or {}
    _require_known_arguments(key, kind, given)
    if inspect.isclass(kind):
        arguments = parse_arguments(key, kind, given, is_factory=is_factory)
    else:
        arguments = Parsed(describe(given), given.copy)
    shipped = is_factory and dict(shipped_classes(key)).get(kind.__name__) is kind
    description = {"class_path": kind.__name__ if shipped else class_name(kind)}
    if arguments.description:
        description["init_args"] = arguments.description

    def build() -> Any:
        with short_errors(key):
            return partial(kind, **arguments.build()) if is_factory else kind(**arguments.build())

    return Parsed(description, build)


def parse_arguments(
    key: str, kind: type, given: dict[str, Any], options: Sequence[str] = (), is_factory: bool = False
) -> Parsed:
    """Check a constructor's arguments and fill in its defaults. `options` are applied last, as on a command line."""
    names = [name for name in arguments_of(kind) if not (is_factory and name in _FROM_THE_TASK)]
    apart = {
        name: _parse_apart(f"{key}.{name}", given[name] if name in given else default_of(kind, name))
        for name in names
        if slot_of(f"{key}.{name}") or not is_plain(given.get(name))
    }
    parser = parser_of(key, kind, frozenset(apart) | (_FROM_THE_TASK if is_factory else frozenset()))
    plain = {name: value for name, value in given.items() if name not in apart}
    with short_errors():
        parsed = parser.parse_args(
            [f"--config={yaml.safe_dump({key: plain})}", *options] if plain else list(options)
        )
    # A factory's defaults would override the task's own lr and weight_decay.
    kept = [name for name in names if name in given or not is_factory]
    values = json.loads(json.dumps(parsed.get(key) or {}, default=_as_json))
    values |= {name: its.description for name, its in apart.items()}

    def build() -> dict[str, Any]:
        with short_errors():
            made = vars(parser.instantiate(parsed).get(key) or Namespace())
        return {name: apart[name].build() if name in apart else made[name] for name in kept if name in values}

    return Parsed({name: values[name] for name in kept if name in values}, build)


def _parse_apart(key: str, value: Any) -> Parsed:
    """For what the parser never sees: another slot's entry, or an object."""
    if isinstance(value, Held):
        return Parsed(f"{type(value.graph).__name__}{OPAQUE}", lambda: value.graph)
    if (slot := slot_of(key)) is None or key == "model.backbone":
        return Parsed(describe(value), lambda: value)
    parsed = parse_entry(key, value)
    return parsed._replace(build=lambda: value) if slot.is_factory else parsed


def default_of(kind: type, name: str) -> Any:
    found = (inspect.signature(constructor).parameters.get(name) for constructor in constructors_of(kind))
    return next((its.default for its in found if its and its.default is not its.empty), None)


def _require_known_arguments(key: str, kind: Any, given: dict[str, Any]) -> None:
    for name in given.keys() - arguments_of(kind):
        takers = [other for other, its in shipped_classes(key) if name in arguments_of(its)]
        fix = nearest(name, [*arguments_of(kind), "class_path", "init_args"])
        if takers:
            fix = f"It is a key of {', '.join(takers[:3])}: add --{key}={takers[0]}, or remove it."
        raise LitGuardError(f"{key}.{name}: {kind.__name__} has no such key. {fix}")


def _as_json(value: object) -> object:
    if isinstance(value, Namespace):
        return value.as_dict()
    return value.name if isinstance(value, Enum) else str(value)
