"""Defend any graph neural network against forged edges."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lit_guard.errors import LitGuardError
    from lit_guard.gnnguard import guard
    from lit_guard.graph import Graph
    from lit_guard.module import NodeClassifier

__all__ = ["Graph", "LitGuardError", "NodeClassifier", "guard"]

# Imported on first use: `lit-guard --help` needs no torch, and `guard` no Lightning.
_HOMES = {"Graph": "graph", "LitGuardError": "errors", "NodeClassifier": "module", "guard": "gnnguard"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
