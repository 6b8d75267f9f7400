"""Loads classes from DeepRobust, whose packages cannot be imported without torch-sparse and gensim."""

import importlib
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from lit_guard.errors import LitGuardError, nearest

#: For each class: its package under deeprobust.graph, and its module.
_MODULES = {
    "Dataset": ("data", "dataset"),
    "GCN": ("defense", "gcn"),
    "GCNJaccard": ("defense", "gcn_preprocess"),
    "RGCN": ("defense", "r_gcn"),
    "Metattack": ("global_attack", "mettack"),
    "Nettack": ("targeted_attack", "nettack"),
}
#: For each package: the module and the class that its other modules import from the package itself.
_EXPORTS = {
    "defense": ("gcn", "GCN"),
    "global_attack": ("base_attack", "BaseAttack"),
    "targeted_attack": ("base_attack", "BaseAttack"),
}


@contextmanager
def quiet_deeprobust() -> Iterator[None]:
    """Drop what DeepRobust prints at every step, and the warnings about the old calls that it makes."""
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


@cache
def deeprobust_class(name: str) -> Any:
    """DeepRobust's Dataset, GCN, GCNJaccard, RGCN, Metattack or Nettack."""
    if name not in _MODULES:
        raise LitGuardError(f"lit-guard does not load DeepRobust's {name}. {nearest(name, _MODULES)}")
    package, module = _MODULES[name]
    try:
        with quiet_deeprobust(), _bare_package(package) as package_name:
            return getattr(importlib.import_module(f"{package_name}.{module}"), name)
    except ImportError as error:
        raise LitGuardError(
            f"DeepRobust's {name} cannot be loaded ({error}). Run `make deeprobust`, or "
            "`pip install numba scikit-learn && pip install --no-deps deeprobust==0.2.11`."
        ) from None


@contextmanager
def _bare_package(package: str) -> Iterator[str]:
    """Stand in for the package while the block runs, so that its __init__ does not."""
    parent = importlib.import_module("deeprobust.graph")
    name = f"deeprobust.graph.{package}"
    if name in sys.modules:
        yield name
        return
    placeholder = sys.modules[name] = ModuleType(name)
    placeholder.__path__ = [str(Path(folder) / package) for folder in parent.__path__]
    try:
        if package in _EXPORTS:
            module, exported = _EXPORTS[package]
            setattr(placeholder, exported, getattr(importlib.import_module(f"{name}.{module}"), exported))
        yield name
    finally:
        del sys.modules[name]
