"""Finds the nodes that the user names by their ids."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lit_guard._utils.console import format_list
from lit_guard.data.graph import Graph
from lit_guard.data.tables import read_column
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.errors import LitGuardError


def find_nodes(ids: Any, graph: Graph) -> Tensor:
    """Return the nodes with these ids, in their order. `ids` is a list, one id, or a path to a file with one a line."""
    if isinstance(ids, os.PathLike):
        if not (path := Path(ids).expanduser()).is_file():
            raise LitGuardError(f"{path}: no such file. Give one with an id on each line.")
        ids = [cell for cell in read_column(path) if cell]
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    names = [str(ids)] if isinstance(ids, str) or not hasattr(ids, "__iter__") else list(map(str, ids))
    if not names:
        raise LitGuardError("ids is empty. Name some nodes, or leave it out to predict for all.")
    if isinstance(graph, TypedGraph) and graph.scoped_ids:
        names = _with_type(names, graph)
    if graph.node_ids is None:
        numbers = {name: int(name) for name in names if name.isdecimal() and len(name) < 19}
        known = {name: node for name, node in numbers.items() if node < graph.num_nodes and str(node) == name}
    else:
        wanted = set(names)
        known = {name: node for node, name in enumerate(graph.node_ids) if name in wanted}
    if unknown := [repr(name) for name in dict.fromkeys(names) if name not in known]:
        raise LitGuardError(
            f"ids: the graph has no node {format_list(unknown, 5)}. Its ids are like {graph.node_id(0)!r:.40}."
        )
    nodes = torch.tensor([known[name] for name in names])
    if isinstance(graph, TypedGraph):
        others = nodes[~torch.isin(graph.node_type[nodes], torch.tensor(graph.schema.classified))]
        if len(others):
            raise LitGuardError(
                f"ids: {graph.node_id(int(others[0])):.40} is of a type that the model does not classify. Leave it out."
            )
    return nodes


def _with_type(names: list[str], graph: TypedGraph) -> list[str]:
    """Where one type is classified, its nodes also go by their own ids, as in the table of predictions."""
    if len(graph.schema.classified) != 1:
        return names
    prefix, known = f"{graph.schema.node_types[graph.schema.classified[0]].name}:", set(graph.node_ids or ())
    return [prefix + name if prefix + name in known else name for name in names]
