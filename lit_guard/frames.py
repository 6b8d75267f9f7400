"""Ids and classes in DataFrames."""

import re
from collections.abc import Sequence

import numpy as np

from lit_guard.graph import Graph

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def as_given(names: Sequence[str]) -> np.ndarray:
    """Whole numbers if every name is one, so that they join with the user's own tables. 007 stays text."""
    if all(map(_WHOLE_NUMBER.fullmatch, names)):
        return np.array(list(map(int, names)), dtype=np.int64)
    return np.array(names, dtype=object)


def ids_of(graph: Graph) -> np.ndarray:
    return np.arange(graph.num_nodes) if graph.node_ids is None else as_given(graph.node_ids)
