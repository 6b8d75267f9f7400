"""Runs an attack once for each graph, split, seed and version of its code and state, and keeps its flips on disk."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from filelock import Timeout

from lit_guard._utils.console import say
from lit_guard._utils.files import atomic_path, cache_folder, lock_for, read_json, write_json
from lit_guard._utils.identity import identify
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.data.threat import Attack
from lit_guard.errors import LitGuardError

#: Flips that go beyond the edges have format 2, and an .npz file beside them. With labels, they have format 3.
FORMAT, FORMAT_WITH_FEATURES, FORMAT_WITH_LABELS = 1, 2, 3


def cached_flips(
    attack: Attack, graph: Graph, purpose: list[Any], make: Callable[[], Flips], cached: bool
) -> Flips:
    """Return the stored flips, or make them. An attack that cannot be identified is never cached."""
    key = identify([graph.fingerprint(), graph.derived_features, attack, purpose]) if cached else None
    if key is None:
        if cached:
            say(
                f"{type(attack).__name__}: its flips are not cached, as it or its defense cannot be identified."
            )
        return make()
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


def _write(path: Path, key: str, flips: Flips) -> None:
    content: dict[str, Any] = {"pairs": flips.pairs.tolist(), "targets": flips.targets, "notes": flips.notes}
    if flips.beyond_edges:
        with atomic_path(path.with_suffix(".npz")) as temporary:
            np.savez(temporary, cells=flips.cells.int().numpy(), values=flips.values.numpy())
        content |= {"format": FORMAT_WITH_FEATURES, "injected": flips.injected}
    if flips.labels is not None:
        content |= {"format": FORMAT_WITH_LABELS, "labels": flips.labels.tolist()}
    write_json(path, {"format": FORMAT, "key": key, **content})


def _read(path: Path, key: str) -> Flips | None:
    """Return the stored flips, or None if the file is absent, damaged or has another key."""
    try:
        stored = read_json(path)
        if stored["key"] != key:
            return None
        pairs = torch.tensor(stored["pairs"], dtype=torch.long).view(2, len(stored["pairs"][0]))
        flips = Flips(pairs, tuple(stored["targets"]), stored["notes"])
        if "labels" in stored:
            flips = replace(flips, labels=torch.tensor(stored["labels"], dtype=torch.long))
        if "injected" not in stored:
            return flips
        with path.with_suffix(".npz").open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            cells, values = torch.from_numpy(arrays["cells"]).long(), torch.from_numpy(arrays["values"])
        return replace(flips, cells=cells, values=values, injected=stored["injected"])
    except (LitGuardError, LookupError, TypeError, ValueError, RuntimeError, OSError, EOFError, BadZipFile):
        return None
