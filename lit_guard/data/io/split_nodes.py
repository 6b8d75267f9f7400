"""Finds the nodes that a split file means: by id, by row, or by their number in the largest component."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard.data.assemble import largest_component_of
from lit_guard.data.io.node_ids import nodes_of_rows
from lit_guard.data.io.split_files import SplitFile, read_split_file
from lit_guard.data.parts import GraphParts
from lit_guard.data.splits import choose_split, require_nodes_exist
from lit_guard.data.tables import id_key
from lit_guard.errors import LitGuardError


def with_split_file(parts: GraphParts, path: Path, index: int | None, restricts: bool) -> GraphParts:
    file = read_split_file(path)
    lists = choose_split(path, file.splits, index, parts.log.remarks) + (
        [] if file.targets is None else [file.targets]
    )
    parts.log.remarks += [f"{path.name}: not used: {format_list(file.unused)}"] * bool(file.unused)
    lists = lists if file.is_ours else _resolve_nodes(path, file, lists, parts, restricts)
    require_nodes_exist(path, lists, parts.num_nodes)
    return replace(parts, splits=[lists[:3]], targets=next(iter(lists[3:]), None))


def _resolve_nodes(
    path: Path, file: SplitFile, lists: list[np.ndarray], parts: GraphParts, restricts: bool
) -> list[np.ndarray]:
    """Return the nodes that a file's lists mean. Pro-GNN numbers those of the largest component, others all."""
    component = largest_component_of(parts)
    if file.size is not None:
        if file.size not in (parts.num_nodes, len(component)):
            raise LitGuardError(
                f"{path}: has masks for {file.size:,} nodes, but the graph has {parts.num_nodes:,}. "
                "Use the split that was made for this graph."
            )
        order = nodes_of_rows(parts.node_ids or ()) if parts.tables.has_node_rows else None
        order = order if file.size == parts.num_nodes else component
        return lists if order is None else [order[nodes] for nodes in lists]
    if any(nodes.dtype == object for nodes in lists):
        if (by_id := _by_id(parts, lists)) is not None:
            return by_id
        known = set(map(id_key, parts.node_ids or ()))
        texts = [str(node) for nodes in lists for node in nodes.tolist()]
        are_numbers = all(text.isdecimal() and len(text) < 19 for text in texts)
        if not are_numbers or 2 * len(known.intersection(texts)) > len(texts):
            unknown = [text for text in texts if text not in known and (known or not text.isdecimal())]
            raise LitGuardError(
                f"{path}: names nodes that the graph lacks: {format_list(unknown or texts, 3)}. Remove them."
            )
        lists = [np.array(list(map(int, nodes.tolist())), dtype=np.int64) for nodes in lists]
    named = np.concatenate(lists[:3])
    # Numbers that can only be ids, or ids that are the row numbers shuffled.
    may_be_ids = named.max(initial=0) >= parts.num_nodes or nodes_of_rows(parts.node_ids or ()) is not None
    if parts.tables.has_node_rows and may_be_ids and (by_id := _by_id(parts, lists)) is not None:
        parts.log.remarks.append("the split file's numbers taken as ids, not rows")
        return by_id
    if len(component) == parts.num_nodes or np.concatenate(lists).max(initial=0) >= len(component):
        return lists
    if not restricts:
        # Pro-GNN's rounding leaves a node or two in no split.
        if len(named) < len(component) - 2 or (parts.labels[component[named]] < 0).any():
            return lists
        parts.log.remarks.append("the split file numbers the nodes of the largest component")
    return [component[nodes] for nodes in lists]


def _by_id(parts: GraphParts, lists: list[np.ndarray]) -> list[np.ndarray] | None:
    rows = {id_key(name): row for row, name in enumerate(parts.node_ids or ())}
    found = [
        np.array([rows.get(str(node), -1) for node in nodes.tolist()], dtype=np.int64) for nodes in lists
    ]
    return None if any((nodes < 0).any() for nodes in found) else found
