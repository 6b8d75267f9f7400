"""Finds the package of named datasets, even in a project that has a `datamodules` of its own."""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

_PRIVATE_NAME = "lit_guard._datamodules"


@cache
def named_datasets() -> ModuleType:
    """Return `datamodules` if that name leads to ours, and otherwise ours under a private name."""
    package = Path(__file__).resolve().parents[1]
    # A wheel has a second copy, since installing the project may overwrite the first.
    ours = package / "_datamodules/__init__.py"
    ours = ours if ours.exists() else package.parent / "datamodules/__init__.py"
    found = find_spec("datamodules")
    if found and found.origin and Path(found.origin).read_bytes() == ours.read_bytes():
        return import_module("datamodules")
    spec = spec_from_file_location(_PRIVATE_NAME, ours)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[_PRIVATE_NAME] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
