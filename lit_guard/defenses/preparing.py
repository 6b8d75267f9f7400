"""Prepares a graph once, however many runs and steps follow: the defense's work, and the sampler's."""

import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from lit_guard._utils.descriptions import describe, opaque_part, settings_of
from lit_guard._utils.isolation import isolate_state
from lit_guard.data.graph import Graph
from lit_guard.data.sampling import RandomWalkSampler, Subgraphs
from lit_guard.defenses import Defense

# An entry goes with its graph. None stands for the graph itself, which would otherwise keep itself alive.
_latest: WeakKeyDictionary[Graph, tuple[Defense, Any, int | None, Graph | None]] = WeakKeyDictionary()
_subgraphs: WeakKeyDictionary[Graph, tuple[Any, Subgraphs]] = WeakKeyDictionary()


def _prepare(defense: Defense, graph: Graph, seed: int) -> tuple[Graph, bool]:
    """Return the prepared graph, and whether the defense drew random numbers for it."""
    with isolate_state():
        torch.default_generator.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)
        before = _random_state()
        return defense.prepare(graph), _random_state() != before


def _random_state() -> tuple[Any, ...]:
    _, keys, position, *_ = np.random.get_state()
    return torch.get_rng_state().numpy().tobytes(), random.getstate(), np.asarray(keys).tobytes(), position


class PreparationCache:
    """Keeps the slow preparations of shipped defenses, for later experiments that load the same graphs anew."""

    QUICK_SECONDS, MOST_BYTES = 0.1, 2**29

    def __init__(self) -> None:
        self._changes: dict[tuple[Any, ...], dict[str, Any]] = {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        _caches.append(self)
        try:
            yield
        finally:
            _caches.pop()

    def prepare(self, defense: Defense, graph: Graph, seed: int) -> tuple[Graph, bool]:
        # A user's defense may keep what it learns in `prepare`.
        if not type(defense).__module__.startswith("lit_guard.") or opaque_part(describe(defense)):
            return _prepare(defense, graph, seed)
        name = repr(describe(defense))

        def key() -> tuple[Any, ...]:
            return name, graph.fingerprint(), graph.derived_features, hash(graph.node_ids)

        if (
            any(known[0] == name for known in self._changes)
            and (changes := self._changes.get(key())) is not None
        ):
            return replace(graph, **changes), False
        started = time.perf_counter()
        result, is_random = _prepare(defense, graph, seed)
        if not is_random and time.perf_counter() - started >= self.QUICK_SECONDS:
            values = {field.name: getattr(result, field.name) for field in fields(result)}
            self._changes[key()] = {
                part: its for part, its in values.items() if its is not getattr(graph, part)
            }
            while self._size() > self.MOST_BYTES:
                del self._changes[next(iter(self._changes))]
        return result, is_random

    def _size(self) -> int:
        return sum(
            getattr(its, "nbytes", 0) for changes in self._changes.values() for its in changes.values()
        )


_caches: list[PreparationCache] = []


def prepare_once(defense: Defense, graph: Graph, seed: int = 0) -> Graph:
    """Return the graph that the defense hands on. One that draws no random numbers serves every seed."""
    entry = _latest.get(graph)
    if (
        entry is None
        or entry[0] is not defense
        or entry[1] != settings_of(defense)
        or entry[2] not in (None, seed)
    ):
        result, is_random = (_caches[-1].prepare if _caches else _prepare)(defense, graph, seed)
        kept = None if result is graph else result
        entry = _latest[graph] = defense, settings_of(defense), seed if is_random else None, kept
    return entry[3] or graph


def subgraphs_of(sampler: RandomWalkSampler, graph: Graph) -> Subgraphs:
    if graph not in _subgraphs or _subgraphs[graph][0] != settings_of(sampler):
        _subgraphs[graph] = settings_of(sampler), Subgraphs(sampler, replace(graph))
    return _subgraphs[graph][1]
