"""DataFrames as arguments, and the ids and classes in those that we return."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def with_tables(data: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Take DataFrames given as `nodes=` and `edges=` as the graph. Numbers there are Synthetic's sizes."""
    tables = {name: keywords[name] for name in ("nodes", "edges") if _holds_tables(keywords.get(name))}
    if tables and data is not None:
        raise LitGuardError(f"data and {min(tables)} each give the graph. Write data=(nodes, edges).")
    return tables or data, {name: value for name, value in keywords.items() if name not in tables}


def _holds_tables(value: Any) -> bool:
    return any(hasattr(its, "columns") for its in (value.values() if isinstance(value, dict) else [value]))


def as_given(names: Sequence[str]) -> np.ndarray:
    """Return whole numbers if every name is one, so that they join with the user's own tables. 007 stays text."""
    if all(map(_WHOLE_NUMBER.fullmatch, names)):
        return np.array(list(map(int, names)), dtype=np.int64)
    return np.array(names, dtype=object)


def ids_of(graph: Graph) -> np.ndarray:
    return np.arange(graph.num_nodes) if graph.node_ids is None else as_given(graph.node_ids)
