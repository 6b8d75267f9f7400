"""Keeps the modules of earlier releases importable under their old paths."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_NEW_PATHS: dict[str, str] = {}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NEW_PATHS[module.__name__])


def keep_importable(package: str, **new_paths: str) -> None:
    """Make `import package.OLD` give the module at the new path. Nothing is imported until then."""
    if not _NEW_PATHS:
        sys.meta_path.append(_Finder())
    _NEW_PATHS.update({f"{package}.{old}": new for old, new in new_paths.items()})
