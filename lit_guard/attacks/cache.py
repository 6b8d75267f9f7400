"""Runs an attack once for each graph, split, setting and seed, and keeps its flips on disk."""

import hashlib
import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from filelock import Timeout

from lit_guard._utils.console import say
from lit_guard._utils.files import atomic_path, cache_folder, lock_for, read_json, write_json
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.data.threat import Attack
from lit_guard.errors import LitGuardError

#: Flips that go beyond the edges have format 2, and an .npz file beside them. The key is made as for format 1.
FORMAT, FORMAT_WITH_FEATURES = 1, 2


def cached_flips(
    attack: Attack, graph: Graph, purpose: list[Any], make: Callable[[], Flips], cached: bool
) -> Flips:
    if not cached:
        return make()
    description = json.dumps([FORMAT, graph.fingerprint(), attack, purpose], default=_to_json, sort_keys=True)
    key = hashlib.sha256(description.encode()).hexdigest()
    path = cache_folder() / "flips" / f"{type(attack).__name__}-{key[:32]}.json"
    with _lock(path, type(attack).__name__):
        flips = _read(path, key)
        if flips is None:
            flips = make()
            _write(path, key, flips)
    return flips


def _lock(path: Path, name: str) -> AbstractContextManager[Any]:
    lock = lock_for(path)
    try:
        return lock.acquire(timeout=2)
    except Timeout:
        say(f"{name}: waiting for another process that is making the same flips.")
        return lock.acquire()


def _to_json(value: Any) -> Any:
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Path | Enum):
        return str(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "__qualname__"):
        return f"{value.__module__}.{value.__qualname__}"
    public = {name: item for name, item in vars(value).items() if not name.startswith("_")}
    for name in getattr(value, "later_settings", ()):
        if public.get(name) is None:
            public.pop(name, None)
    if isinstance(value, torch.nn.Module):
        public |= {**dict(value.named_children()), **value.state_dict()}
    return [type(value), getattr(value, "revision", None), public]


def _write(path: Path, key: str, flips: Flips) -> None:
    content: dict[str, Any] = {"pairs": flips.pairs.tolist(), "targets": flips.targets, "notes": flips.notes}
    if flips.beyond_edges:
        with atomic_path(path.with_suffix(".npz")) as temporary:
            np.savez(temporary, cells=flips.cells.int().numpy(), values=flips.values.numpy())
        content |= {"format": FORMAT_WITH_FEATURES, "injected": flips.injected}
    write_json(path, {"format": FORMAT, "key": key, **content})


def _read(path: Path, key: str) -> Flips | None:
    """Return the stored flips, or None if the file is absent, damaged or has another key."""
    try:
        stored = read_json(path)
        if stored["key"] != key:
            return None
        pairs = torch.tensor(stored["pairs"], dtype=torch.long).view(2, len(stored["pairs"][0]))
        flips = Flips(pairs, tuple(stored["targets"]), stored["notes"])
        if "injected" not in stored:
            return flips
        with path.with_suffix(".npz").open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            cells, values = torch.from_numpy(arrays["cells"]).long(), torch.from_numpy(arrays["values"])
        return replace(flips, cells=cells, values=values, injected=stored["injected"])
    except (LitGuardError, LookupError, TypeError, ValueError, RuntimeError, OSError, EOFError, BadZipFile):
        return None
