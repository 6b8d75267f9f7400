"""Calls the optional libraries that parse a format."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from lit_guard.errors import LitGuardError


def import_for(name: str, path: Path) -> Any:
    """Import an optional library that is needed to read `path`."""
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise LitGuardError(
            f"{path}: reading it needs {package}. Install it: pip install {package}, "
            'or for all formats pip install ".[formats]".'
        ) from None


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (LitGuardError, MemoryError):
        raise
    except RecursionError:
        raise LitGuardError(f"{path}: is nested too deeply to be {kind}. Export it again.") from None
    except Exception as error:
        if "Forbidden" in type(error).__name__ + type(error.__cause__).__name__:
            raise LitGuardError(
                f"{path}: declares XML entities, which are never expanded. Export it without a DOCTYPE."
            ) from None
        cause = " ".join(str(error).split())[:120]
        raise LitGuardError(f"{path}: corrupt, truncated or not {kind} ({cause}). Export it again.") from None
