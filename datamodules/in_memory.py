"""A graph that is already in memory, loaded without Lightning."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from datamodules.assemble import assemble
from datamodules.readers.objects import read_object
from datamodules.structure import is_identity, with_derived_features
from lit_guard.graph import Graph


def load_object(
    source: Any,
    *,
    seed: int = 0,
    needs_labels: bool = True,
    label: str | None = None,
    features: str | Sequence[str] | None = None,
    **options: Any,
) -> Graph:
    """The graph of anything that `GraphObject` takes, with its options. `source` is left as it is."""
    graph = assemble(read_object(source, label, features), seed, needs_labels=needs_labels, **options)
    if graph.x.size(1) == 0:
        return with_derived_features(graph)
    return replace(graph, derived_features=is_identity(graph.x.numpy()))
