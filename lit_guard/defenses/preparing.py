"""Prepares a graph once, however many runs and steps follow: the defense's work, and the sampler's."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch

from lit_guard._utils.descriptions import describe, opaque_part, settings_of
from lit_guard._utils.isolation import isolate_state
from lit_guard.data.graph import Graph
from lit_guard.data.sampling import RandomWalkSampler, Subgraphs
from lit_guard.defenses import Defense

# An entry goes with its graph. None stands for the graph itself, which would otherwise keep itself alive.
_latest: WeakKeyDictionary[Graph, tuple[Defense, Any, Graph | None]] = WeakKeyDictionary()
_subgraphs: WeakKeyDictionary[Graph, tuple[Any, Subgraphs]] = WeakKeyDictionary()


def _prepare(defense: Defense, graph: Graph) -> Graph:
    # A fixed seed, so that a run is the same whether or not it was the first on its graph.
    with isolate_state():
        torch.default_generator.manual_seed(0)
        return defense.prepare(graph)


class PreparationCache:
    """What the shipped defenses were slow to change in graphs, for later experiments that load those anew."""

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

    def prepare_once(self, defense: Defense, graph: Graph) -> Graph:
        # A user's defense may keep what it learns in `prepare`.
        if not type(defense).__module__.startswith("lit_guard.") or opaque_part(describe(defense)):
            return _prepare(defense, graph)
        name = repr(describe(defense))

        def key() -> tuple[Any, ...]:
            return name, graph.fingerprint(), graph.derived_features, hash(graph.node_ids)

        if (
            any(known[0] == name for known in self._changes)
            and (changes := self._changes.get(key())) is not None
        ):
            return replace(graph, **changes)
        started = time.perf_counter()
        result = _prepare(defense, graph)
        if time.perf_counter() - started >= self.QUICK_SECONDS:
            values = {field.name: getattr(result, field.name) for field in fields(result)}
            self._changes[key()] = {
                part: its for part, its in values.items() if its is not getattr(graph, part)
            }
            while self._size() > self.MOST_BYTES:
                del self._changes[next(iter(self._changes))]
        return result

    def _size(self) -> int:
        return sum(
            getattr(its, "nbytes", 0) for changes in self._changes.values() for its in changes.values()
        )


_caches: list[PreparationCache] = []


def prepare_once(defense: Defense, graph: Graph) -> Graph:
    """The graph that the defense hands on, with its settings as they are now."""
    entry = _latest.get(graph)
    if entry is None or entry[0] is not defense or entry[1] != settings_of(defense):
        result = _caches[-1].prepare_once(defense, graph) if _caches else _prepare(defense, graph)
        entry = _latest[graph] = defense, settings_of(defense), None if result is graph else result
    return entry[2] or graph


def subgraphs_of(sampler: RandomWalkSampler, graph: Graph) -> Subgraphs:
    if graph not in _subgraphs or _subgraphs[graph][0] != settings_of(sampler):
        _subgraphs[graph] = settings_of(sampler), Subgraphs(sampler, replace(graph))
    return _subgraphs[graph][1]
