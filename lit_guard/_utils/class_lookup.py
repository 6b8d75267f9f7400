"""Finds the class that a config names, by its short name or its class path."""

import inspect
from collections.abc import Iterable, Iterator
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, NamedTuple

from lit_guard._utils.datasets import named_datasets
from lit_guard.errors import LitGuardError, nearest


class Slot(NamedTuple):
    """A config key whose value is a class with its arguments. Its modules are imported only when it is used.

    Attributes:
        base: The path of the class that every choice derives from.
        packages: Where its short names live.
        default: The class that is meant when only arguments are given.
        is_factory: Whether it is built later, by the task. Then a function will do too.
    """

    base: str
    packages: tuple[str, ...]
    default: str | None = None
    is_factory: bool = False


_SLOTS = {
    "data": Slot("lit_guard.data.datamodule.GraphDataModule", ("datamodules",), "Cora"),
    "model": Slot("lit_guard.tasks.Task", ("lit_guard.tasks",), "NodeClassifier"),
    "model.backbone": Slot("torch.nn.Module", ("lit_guard.backbones",)),
    "model.optimizer": Slot("torch.optim.Optimizer", ("torch.optim",), "Adam", True),
    "model.lr_scheduler": Slot(
        "torch.optim.lr_scheduler.LRScheduler", ("torch.optim.lr_scheduler",), None, True
    ),
    "model.loss": Slot("torch.nn.Module", ("torch.nn.modules.loss",), "CrossEntropyLoss", True),
}
#: These are slots at any depth: an attack has a defense too.
_NESTED_SLOTS = {
    "attack": Slot("lit_guard.attacks.Attack", ("lit_guard.attacks", "datamodules")),
    "defense": Slot("lit_guard.defenses.Defense", ("lit_guard.defenses",), "GNNGuard"),
    "sampler": Slot("lit_guard.data.sampling.Sampler", ("lit_guard.data.sampling",), "RandomWalkSampler"),
}


def slot_of(key: str) -> Slot | None:
    return _SLOTS.get(key) or _NESTED_SLOTS.get(key.rpartition(".")[2])


def base_of(key: str) -> type:
    slot = slot_of(key)
    assert slot is not None
    return resolve_name(slot.base)


def _packages(names: Iterable[str]) -> Iterator[ModuleType]:
    return (named_datasets() if name == "datamodules" else import_module(name) for name in names)


def _classes_in(package: ModuleType, base: type) -> dict[str, type]:
    return {
        name: value
        for name, value in inspect.getmembers(package, inspect.isclass)
        if issubclass(value, base) and not inspect.isabstract(value) and not name.startswith("_")
    }


def shipped_classes(key: str) -> Iterator[tuple[str, type]]:
    """Yield the short names of a slot with their classes. A later package is imported only if it is reached."""
    for package in _packages(getattr(slot_of(key), "packages", ())):
        yield from _classes_in(package, base_of(key)).items()


def short_name(kind: type) -> str | None:
    """Return the name of a class that lit-guard ships, which no later release will move."""
    if kind.__module__.startswith(("lit_guard.", "datamodules.")):
        homes = [name for slot in (*_NESTED_SLOTS.values(), *_SLOTS.values()) for name in slot.packages]
        own = [name for name in homes if kind.__module__.startswith(f"{name}.") or kind.__module__ == name]
        if any(getattr(its, kind.__name__, None) is kind for its in _packages(own or ["datamodules"])):
            return kind.__name__
    return None


def find_class(key: str, name: Any) -> Any:
    """Return the class that `name` stands for in the slot `key`: a short name, a class path or the class itself."""
    found, base = name, base_of(key)
    if isinstance(name, str) and "." not in name:
        found = next((kind for known, kind in shipped_classes(key) if known == name), None)
        if found is None:
            is_backbone = key == "model" and name in dict(shipped_classes("model.backbone"))
            fix = (
                f"Write model.backbone: {name}." if is_backbone else nearest(name, dict(shipped_classes(key)))
            )
            raise LitGuardError(f"{key}: there is no {name!r}. {fix}")
    elif isinstance(name, str):
        module_name, _, class_name = name.rpartition(".")
        try:
            module = import_module(module_name)
        except (ImportError, SyntaxError, TypeError, ValueError) as error:
            raise LitGuardError(
                f"{key}: cannot import {module_name} ({error}). Put it in the current folder or on PYTHONPATH."
            ) from None
        if (found := getattr(module, class_name, None)) is None:
            fix = nearest(class_name, _classes_in(module, base))
            raise LitGuardError(f"{key}: {module_name} has no {class_name}. {fix}")
    if inspect.isfunction(found) and getattr(slot_of(key), "is_factory", False):
        return found
    if not (inspect.isclass(found) and issubclass(found, base)):
        raise LitGuardError(f"{key}: {name!s:.80} is no subclass of {base.__name__}. Name one that is.")
    return found
