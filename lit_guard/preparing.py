"""Prepares a graph once, however many runs and steps follow: the defense's work, and the sampler's."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch

from lit_guard.backbones.sampling import RandomWalkSampler, Subgraphs
from lit_guard.defenses import Defense
from lit_guard.descriptions import settings_of
from lit_guard.graph import Graph
from lit_guard.isolation import isolated

# An entry goes with its graph. None stands for the graph itself, which would otherwise keep itself alive.
_latest: WeakKeyDictionary[Graph, tuple[Defense, Any, Graph | None]] = WeakKeyDictionary()
_subgraphs: WeakKeyDictionary[Graph, tuple[Any, Subgraphs]] = WeakKeyDictionary()


def prepared(defense: Defense, graph: Graph) -> Graph:
    """The graph that the defense hands on, with its settings as they are now."""
    entry = _latest.get(graph)
    if entry is None or entry[0] is not defense or entry[1] != settings_of(defense):
        # A fixed seed, so that a run is the same whether or not it was the first on its graph.
        with isolated():
            torch.default_generator.manual_seed(0)
            result = defense.prepare(graph)
        entry = _latest[graph] = defense, settings_of(defense), None if result is graph else result
    return entry[2] or graph


def subgraphs_of(sampler: RandomWalkSampler, graph: Graph) -> Subgraphs:
    if graph not in _subgraphs or _subgraphs[graph][0] != settings_of(sampler):
        _subgraphs[graph] = settings_of(sampler), Subgraphs(sampler, replace(graph))
    return _subgraphs[graph][1]
