"""Which nodes train, validate and test."""

from pathlib import Path

import numpy as np

from lit_guard.data.io.split_files import SplitFile
from lit_guard.data.io.tables import canonical
from lit_guard.data.parts import SPLIT_NAMES, GraphParts, listing, nodes_of_rows
from lit_guard.errors import LitGuardError

USUAL_SHARES = (0.1, 0.1, 0.8)


def stratified_split(
    labels: np.ndarray, seed: int, shares: tuple[float, ...] = USUAL_SHARES
) -> list[np.ndarray]:
    """The shares within each class. Every class trains; one of three nodes or more is in all three parts."""
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(labels >= 0))
    nodes = shuffled[labels[shuffled].argsort(kind="stable")]
    sizes = np.bincount(labels[nodes])
    rank = np.arange(len(nodes)) - (sizes.cumsum() - sizes)[labels[nodes]]
    train, val = (np.floor(sizes * share + 0.5 + 1e-9) for share in shares[:2])
    train = np.minimum(train, sizes - 2).clip(1)
    val = np.minimum(val, sizes - train - 1).clip(1)
    part = (rank >= train[labels[nodes]]).astype(int) + (rank >= (train + val)[labels[nodes]])
    return [np.sort(nodes[part == index]) for index in range(3)]


def one_of(
    source: object, splits: list[list[np.ndarray]], index: int | None, remarks: list[str]
) -> list[np.ndarray]:
    if not 0 <= (index or 0) < len(splits):
        held = f"has {len(splits)}, numbered from 0" if splits else "has none of its own"
        raise LitGuardError(f"data.split_index is {index}, but {source} {held}. Choose one of its splits.")
    if len(splits) > 1:
        which = "the first" if index is None else f"number {index}"
        remarks.append(f"{which} of {len(splits)} splits (--data.split_index=0 to {len(splits) - 1})")
    return splits[index or 0]


def number_nodes(
    path: Path,
    file: SplitFile,
    lists: list[np.ndarray],
    parts: GraphParts,
    component: np.ndarray,
    restricts: bool,
) -> list[np.ndarray]:
    """The nodes that a file's lists mean. Pro-GNN numbers those of the largest `component`, others all."""
    if file.is_ours:
        return lists
    if file.size is not None:
        if file.size not in (parts.num_nodes, len(component)):
            raise LitGuardError(
                f"{path}: has masks for {file.size:,} nodes, but the graph has {parts.num_nodes:,}. "
                "Use the split that was made for this graph."
            )
        order = nodes_of_rows(parts.node_ids or ()) if parts.from_table else None
        order = order if file.size == parts.num_nodes else component
        return lists if order is None else [order[nodes] for nodes in lists]
    if any(nodes.dtype == object for nodes in lists):
        if (by_id := _by_id(parts, lists)) is not None:
            return by_id
        known = set(map(canonical, parts.node_ids or ()))
        texts = [str(node) for nodes in lists for node in nodes.tolist()]
        if not all(text.isdecimal() and len(text) < 19 for text in texts) or 2 * len(
            known.intersection(texts)
        ) > len(texts):
            unknown = [
                text for text in texts if text not in known and (known or not text.isdecimal())
            ] or texts
            raise LitGuardError(
                f"{path}: names nodes that the graph lacks: {listing(unknown, 3)}. Remove them."
            )
        lists = [np.array(list(map(int, nodes.tolist())), dtype=np.int64) for nodes in lists]
    named = np.concatenate(lists[:3])
    # Numbers that can only be ids, or ids that are the row numbers shuffled.
    may_be_ids = named.max(initial=0) >= parts.num_nodes or nodes_of_rows(parts.node_ids or ()) is not None
    if parts.from_table and may_be_ids and (by_id := _by_id(parts, lists)) is not None:
        parts.remarks.append("the split file's numbers taken as ids, not rows")
        return by_id
    if len(component) == parts.num_nodes or np.concatenate(lists).max(initial=0) >= len(component):
        return lists
    if not restricts:
        # Pro-GNN's rounding leaves a node or two in no split.
        if len(named) < len(component) - 2 or (parts.labels[component[named]] < 0).any():
            return lists
        parts.remarks.append("the split file numbers the nodes of the largest component")
    return [component[nodes] for nodes in lists]


def _by_id(parts: GraphParts, lists: list[np.ndarray]) -> list[np.ndarray] | None:
    rows = {canonical(name): row for row, name in enumerate(parts.node_ids or ())}
    found = [
        np.array([rows.get(str(node), -1) for node in nodes.tolist()], dtype=np.int64) for nodes in lists
    ]
    return None if any((nodes < 0).any() for nodes in found) else found


def require_nodes_exist(source: object, split: list[np.ndarray], num_nodes: int) -> None:
    for name, nodes in zip((*SPLIT_NAMES, "attacked"), split, strict=False):
        if (unknown := nodes[(nodes < 0) | (nodes >= num_nodes)]).size:
            raise LitGuardError(
                f"{source}: the {name} split names node {unknown[0]}, but the graph's nodes are 0 to "
                f"{num_nodes - 1}. Use the split that was made for this graph."
            )


def split_masks(source: object, split: list[np.ndarray], parts: GraphParts) -> np.ndarray:
    """The masks [3, N] of a split's labelled nodes."""
    masks = np.zeros((3, parts.num_nodes), dtype=bool)
    for mask, nodes in zip(masks, split, strict=True):
        mask[nodes] = True
    if (shared := np.flatnonzero(masks.sum(0) > 1)).size:
        names = " and ".join(np.array(SPLIT_NAMES)[masks[:, shared[0]]])
        raise LitGuardError(
            f"{source}: the splits overlap: node {parts.node_id(shared[0])} is in "
            f"{names} ({len(shared):,} such in all). Put each node in one split."
        )
    return masks & (parts.labels >= 0)


def require_trainable(source: object, masks: np.ndarray, parts: GraphParts) -> None:
    for name, mask in zip(SPLIT_NAMES, masks, strict=True):
        if not mask.any():
            raise LitGuardError(
                f"{source}: the {name} split has no labelled node. Label more nodes, or move some to {name}."
            )
    if (untrained := np.setdiff1d(parts.labels[masks.any(0)], parts.labels[masks[0]])).size:
        names = listing([repr(parts.class_names[label]) for label in untrained], 5)
        if len(np.unique(parts.labels[masks[0]])) < 2:
            raise LitGuardError(
                f"{source}: class {names} has no training node, so only one class trains. Move some to train."
            )
        node = parts.node_id(np.flatnonzero(parts.labels == untrained[0])[0])
        parts.remarks.append(f"no training node in class {names}")
        parts.warnings.append(
            f"Class {names} has no training node, so it cannot be learnt. Move one of its nodes, such as {node}, to "
            "train, or draw a split with --data.split_shares=60,20,20."
        )
