"""Writes docs/api.md from the export lists and the docstrings: python -m scripts.api_page"""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from textwrap import dedent
from typing import Any

from lit_guard._utils.descriptions import constructors_of
from lit_guard._utils.files import write_text

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
PACKAGES = (
    "lit_guard",
    "datamodules",
    *(
        f"lit_guard.{name}"
        for name in ("attacks", "defenses", "backbones", "tasks", "callbacks", "gnnguard", "cli")
    ),
)
_SECTION = re.compile(r"^([A-Z]\w+):\n((?: +.*\n|\n)+)", re.MULTILINE)
_INTRODUCTION = """# API reference

Made from the docstrings by `python -m scripts.api_page`. These names are promised to keep working; other modules
are internal. [Python](python.md) is the guide. Each example assumes that its own name is imported.
"""


def public_names() -> Iterator[tuple[str, str, Any]]:
    """Each with its package, functions first. What two packages export stands under the first."""
    seen = set()
    for package in PACKAGES:
        module = import_module(package)
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name.lower())):
            if (value := getattr(module, name)) not in seen:
                seen.add(value)
                yield package, name, value


def sections_of(docstring: str | None) -> dict[str, str]:
    """Google's style: the description under "", then Args, Attributes, Example and the like."""
    text = inspect.cleandoc(docstring or "") + "\n"
    description = re.sub(r"\n{3,}", "\n\n", _SECTION.sub("\n", text)).strip()
    return {"": description} | {name: dedent(body).strip() for name, body in _SECTION.findall(text)}


def _ours(value: Any) -> list[Any]:
    """A class and those of its bases that are ours, or a function alone."""
    kinds = value.__mro__ if inspect.isclass(value) else [value]
    return [kind for kind in kinds if kind.__module__.startswith(("lit_guard", "datamodules"))]


def explanations(value: Any) -> dict[str, str]:
    """What the docstrings say of each argument and attribute."""
    found: dict[str, str] = {}
    for kind in _ours(value):
        sections = sections_of(kind.__doc__)
        for text in (sections.get("Args", ""), sections.get("Attributes", "")):
            for name, meaning in re.findall(r"^\**(\w+): (.*(?:\n +.*)*)", text, flags=re.MULTILINE):
                found.setdefault(name, " ".join(meaning.split()))
    return found


def parameters_of(value: Any) -> dict[str, inspect.Parameter]:
    """A class's include those that it hands on to its bases."""
    functions = [its for its in constructors_of(value) if _ours(its)] if inspect.isclass(value) else [value]
    found: dict[str, inspect.Parameter] = {}
    for function in functions:
        for name, parameter in inspect.signature(function).parameters.items():
            handed_on = parameter.kind is parameter.VAR_KEYWORD and function is not functions[-1]
            if name not in ("self", "cls") and not name.startswith("_") and not handed_on:
                found.setdefault(name, parameter)
    return found


def _default(parameter: inspect.Parameter | None) -> str:
    if parameter is None or parameter.default is parameter.empty:
        return ""
    plain = isinstance(parameter.default, str | int | float | tuple | None)
    return f"`{parameter.default!r}`" if plain else f"`{type(parameter.default).__name__}()`"


def _members(kind: type) -> Iterator[str]:
    """The documented methods and properties, but not those that a base class explains."""
    for name, member in vars(kind).items():
        function = (
            getattr(member, "fget", None)
            or getattr(member, "func", None)
            or getattr(member, "__func__", member)
        )
        inherited = any(hasattr(base, name) for base in kind.__mro__[1:])
        if inspect.isfunction(function) and function.__doc__ and not name.startswith("_") and not inherited:
            call = f"({', '.join(parameters_of(function))})" if function is member else ""
            yield f"- `{name}{call}`: {' '.join(sections_of(function.__doc__)[''].split())}"


def entry(name: str, value: Any) -> str:
    sections, meanings, parameters = sections_of(value.__doc__), explanations(value), parameters_of(value)
    names = [
        *(key for key in parameters if key in meanings),
        *(key for key in meanings if key not in parameters),
    ]
    if "Attributes" not in sections:
        names = [key for key in names if key in parameters]
    rows = [
        f"| `{key}` | {_default(parameters.get(key))} | {meanings[key].replace('|', '&#124;')} |"
        for key in names
    ]
    blocks = [f"### {name}", sections[""]]
    blocks += ["\n".join(["| Name | Default | Meaning |", "|---|---|---|", *rows])] if rows else []
    blocks += ["\n".join(_members(value))] if inspect.isclass(value) else []
    blocks += [
        f"{title}: {text}"
        for title, text in sections.items()
        if title not in ("", "Args", "Attributes", "Example")
    ]
    blocks += [f"```pycon\n{sections['Example']}\n```"] if "Example" in sections else []
    return "\n\n".join(filter(None, blocks))


def page() -> str:
    blocks, current = [_INTRODUCTION.strip()], ""
    for package, name, value in public_names():
        blocks += [f"## {package}"] * (package != current) + [entry(name, value)]
        current = package
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    write_text(PAGE, page())
