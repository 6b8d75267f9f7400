"""Finds and reads YAML files, within limits. This module loads nothing heavy."""

import re
from pathlib import Path
from typing import Any

import yaml

from lit_guard._utils.files import require_format
from lit_guard.errors import LitGuardError, nearest

FORMAT = 1
MAX_BYTES, MAX_DEPTH, MAX_VALUES = 2**20, 20, 100_000


def shipped_folder() -> Path:
    """`configs/` is inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def find_config(name: str) -> Path:
    """A path, or the name of a shipped config."""
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir():
        return path
    shipped = {str(file.relative_to(shipped_folder())): file for file in shipped_folder().rglob("*.yaml")}
    wanted = name.removeprefix("configs/").removesuffix(".yaml") + ".yaml"
    for known in (wanted, f"sweeps/{wanted}"):
        if known in shipped:
            return shipped[known]
    beside = [str(file) for file in path.parent.glob("*.y*ml")] if path.name else []
    raise LitGuardError(f"{name}: no such file or shipped config. {nearest(name, [*shipped, *beside])}")


def read_config(name: str) -> dict[str, Any]:
    path = find_config(name)
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise LitGuardError(f"{path}: larger than the 1 MB allowed for a config. Check that it is one.")
    content = parse_yaml(raw, str(path))
    if not isinstance(content, dict):
        raise LitGuardError(f"{path}: holds no `key: value` lines. Check that it is a config.")
    stated = str(content.pop("format", FORMAT))
    if not re.fullmatch("[0-9]{1,9}", stated):
        raise LitGuardError(f"{path}: format is {stated}, but must be a number. Write `format: {FORMAT}`.")
    require_format(path, {"format": int(stated)}, FORMAT)
    return content


def parse_yaml(text: str | bytes, source: str) -> Any:
    try:
        _require_shallow(text, source)
        content = yaml.load(text, _Loader)
    except yaml.reader.ReaderError:
        raise LitGuardError(f"{source}: not text in UTF-8 or UTF-16. Save it as UTF-8.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        fix = "Indent with spaces, not tabs." if "\\t" in str(error.problem) else "Fix the YAML there."
        raise LitGuardError(f"{source}{line}: {error.problem}. {fix}") from None
    # Aliases can make a short file stand for a huge or endless one.
    pending = [(content, 0)]
    for value, depth in pending:
        if len(pending) > MAX_VALUES or depth > MAX_DEPTH:
            raise _too_large(source)
        if isinstance(value, dict | list):
            pending.extend(
                (inner, depth + 1) for inner in (value.values() if isinstance(value, dict) else value)
            )
    return content


def _too_large(source: str) -> LitGuardError:
    return LitGuardError(f"{source}: has over {MAX_DEPTH} levels or {MAX_VALUES:,} values. Simplify it.")


def _require_shallow(text: str | bytes, source: str) -> None:
    depth = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise _too_large(source)


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, reads 1e-3 as a number, and keeps 007, 1:30 and dates as text: they may be ids."""

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen and not hasattr(node, "flattened"):
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value} stands twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        super().flatten_mapping(node)
        node.flattened = True  # type: ignore[attr-defined]
        if len(node.value) > MAX_VALUES:
            raise yaml.MarkedYAMLError(problem="it merges too many keys", problem_mark=node.start_mark)

    def integer(self, node: Any) -> int | str:
        plain = re.fullmatch(r"[-+]?(0|[1-9][0-9_]{0,30})", node.value)
        return self.construct_yaml_int(node) if plain else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.integer)
for _tag in ("timestamp", "binary"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: node.value)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9]+(\.[0-9]*)?[eE]-[0-9]+$"), list("-+0123456789")
)
