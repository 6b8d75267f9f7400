"""Objects as plain values, in the form of a config, so that results and checkpoints hold no pickle."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from lit_guard._utils.class_lookup import short_name
from lit_guard.errors import LitGuardError

#: Ends the name of what plain values cannot rebuild, such as a model that came built or a graph in memory.
OPAQUE = " (object)"


def is_plain(value: Any) -> bool:
    """Whether JSON holds it as it is."""
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (str, int, float, bool)


def class_name(kind: Any) -> str:
    """Return the short name of a shipped class, and the path of any other class or function."""
    path = f"{kind.__module__}.{kind.__name__}"
    return short_name(kind) or (
        path if kind.__qualname__ == kind.__name__ != "<lambda>" else f"{path}{OPAQUE}"
    )


def settings_of(value: Any) -> Any:
    """A snapshot of an object's public attributes, to compare with another. Large values count by identity."""
    if isinstance(value, list | tuple):
        return [settings_of(item) for item in value]
    if isinstance(value, dict):
        return {key: settings_of(item) for key, item in value.items()}
    if is_plain(value) or isinstance(value, Path):
        return value
    if hasattr(value, "revision"):  # an attack, a defense or a sampler
        return type(value), settings_of({k: item for k, item in vars(value).items() if not k.startswith("_")})
    return id(value)


def constructors_of(kind: type) -> Iterator[Callable[..., None]]:
    """Its own, then those of its bases for as long as keywords are handed on."""
    for base in kind.__mro__[:-1]:
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            yield constructor
            if not any(
                its.kind is its.VAR_KEYWORD for its in inspect.signature(constructor).parameters.values()
            ):
                return


def arguments_of_object(thing: Any) -> dict[str, Any]:
    """The attributes that are named as the arguments of its constructors."""
    names = (name for its in constructors_of(type(thing)) for name in inspect.signature(its).parameters)
    return {name: getattr(thing, name) for name in names if name in vars(thing)}


def describe(value: Any) -> Any:
    """Plain values as they are, a class by its name, and an attack, defense or sampler with its arguments."""
    if is_plain(value):
        return value
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, type):
        return class_name(value)
    name = class_name(type(value)).removesuffix(OPAQUE)
    if isinstance(settings_of(value), int):
        return value.item() if getattr(value, "shape", None) == () else f"{name}{OPAQUE}"
    if name == "Defense":
        return None
    arguments = arguments_of_object(value)
    # An argument that is kept under another name would come back as its default, in silence.
    with suppress(Exception):
        if settings_of(type(value)(**arguments)) == settings_of(value) and _keeps_all(value, arguments):
            return {"class_path": class_name(type(value)), "init_args": describe(arguments)}
    return {"class_path": f"{name}{OPAQUE}", "init_args": describe(arguments)}


def _keeps_all(thing: Any, arguments: dict[str, Any]) -> bool:
    parameters = inspect.signature(type(thing)).parameters.values()
    return all(
        its.name in arguments for its in parameters if its.kind not in (its.VAR_KEYWORD, its.VAR_POSITIONAL)
    )


def opaque_part(description: Any) -> str | None:
    """The name of the first thing in a description that cannot be rebuilt."""
    if isinstance(description, dict | list):
        parts = description.values() if isinstance(description, dict) else description
        return next(filter(None, map(opaque_part, parts)), None)
    if isinstance(description, str) and description.endswith(OPAQUE):
        return description.removesuffix(OPAQUE).rpartition(".")[2]
    return None


def require_rebuildable(source: object, key: str, description: Any) -> None:
    if name := opaque_part(description):
        raise LitGuardError(
            f"{source}: its {key} was a {name} given as an object, which a file cannot rebuild. "
            f"Pass one like it, as {key}=..."
        )
