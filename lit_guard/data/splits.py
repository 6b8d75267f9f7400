"""Which nodes train, validate and test."""

from collections.abc import Callable, Sequence

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard.data.frames import as_given
from lit_guard.data.graph import Graph
from lit_guard.data.parts import GraphParts
from lit_guard.errors import LitGuardError

USUAL_SHARES = (0.1, 0.1, 0.8)
SPLIT_NAMES = ("train", "val", "test")
_SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), 0),
    **dict.fromkeys(("val", "valid", "validation", "dev"), 1),
    **dict.fromkeys(("test", "testing"), 2),
    **dict.fromkeys(("", "-", "none", "na", "nan", "unused", "unlabelled", "unlabeled"), -1),
}


def split_part(word: str) -> int | None:
    """Return the index in `SPLIT_NAMES` of what a word names; -1 for no split, None if it is unknown."""
    return _SPLIT_WORDS.get(word.strip().lower())


def split_from_names(words: Sequence[str], place: Callable[[int], str]) -> list[np.ndarray] | None:
    """Return the split that a word for each node gives, if any. `place` says where a node's word stands."""
    known = {word: split_part(word) for word in dict.fromkeys(words)}
    for word, part in known.items():
        if part is None:
            raise LitGuardError(
                f"{place(words.index(word))}: the split {word!r:.40} is unknown. "
                "Use train, val or test, or leave it empty."
            )
    parts = np.array([known[word] for word in words])
    return [np.flatnonzero(parts == index) for index in range(3)] if (parts >= 0).any() else None


def stratified_split(
    labels: np.ndarray, seed: int, shares: tuple[float, ...] = USUAL_SHARES
) -> list[np.ndarray]:
    """Draw the shares within each class. Every class trains; one of three nodes is in all three parts."""
    shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(labels >= 0))
    nodes = shuffled[labels[shuffled].argsort(kind="stable")]
    sizes = np.bincount(labels[nodes])
    rank = np.arange(len(nodes)) - (sizes.cumsum() - sizes)[labels[nodes]]
    train, val = (np.floor(sizes * share + 0.5 + 1e-9) for share in shares[:2])
    train = np.minimum(train, sizes - 2).clip(1)
    val = np.minimum(val, sizes - train - 1).clip(1)
    part = (rank >= train[labels[nodes]]).astype(int) + (rank >= (train + val)[labels[nodes]])
    return [np.sort(nodes[part == index]) for index in range(3)]


def choose_split(
    source: object, splits: list[list[np.ndarray]], index: int | None, remarks: list[str]
) -> list[np.ndarray]:
    if not 0 <= (index or 0) < len(splits):
        held = f"has {len(splits)}, numbered from 0" if splits else "has none of its own"
        raise LitGuardError(f"data.split_index is {index}, but {source} {held}. Choose one of its splits.")
    if len(splits) > 1:
        which = "the first" if index is None else f"number {index}"
        remarks.append(f"{which} of {len(splits)} splits (--data.split_index=0 to {len(splits) - 1})")
    return splits[index or 0]


def split_digest(graph: Graph) -> str:
    """Return a hash of each labelled node's id, label and split, whatever the order of the rows."""
    from pandas.util import hash_array

    nodes = np.flatnonzero((graph.y >= 0).view(graph.num_nodes, -1).any(1).numpy())
    ids = nodes if graph.node_ids is None else as_given([graph.node_ids[node] for node in nodes.tolist()])
    part = (graph.train_mask + 2 * graph.val_mask + 3 * graph.test_mask).numpy()[nodes]
    names, y = hash_array(np.array(graph.class_names, dtype=object)), graph.y.numpy()[nodes]
    labels = names[y] if y.ndim == 1 else (y == 1).astype(np.uint64) @ names
    # A sum is the same in any order.
    return f"{int(hash_array(hash_array(ids) ^ (labels + part.astype(np.uint64))).sum()):016x}"


def require_nodes_exist(source: object, split: list[np.ndarray], num_nodes: int) -> None:
    for name, nodes in zip((*SPLIT_NAMES, "attacked"), split, strict=False):
        if (unknown := nodes[(nodes < 0) | (nodes >= num_nodes)]).size:
            raise LitGuardError(
                f"{source}: the {name} split names node {unknown[0]}, but the graph's nodes are 0 to "
                f"{num_nodes - 1}. Use the split that was made for this graph."
            )


def split_masks(source: object, split: list[np.ndarray], parts: GraphParts) -> np.ndarray:
    """Return the masks [3, N] of a split's labelled nodes."""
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
        names = format_list([repr(parts.class_names[label]) for label in untrained], 5)
        if len(np.unique(parts.labels[masks[0]])) < 2:
            raise LitGuardError(
                f"{source}: class {names} has no training node, so only one class trains. Move some to train."
            )
        node = parts.node_id(np.flatnonzero(parts.labels == untrained[0])[0])
        parts.log.remarks.append(f"no training node in class {names}")
        parts.log.warnings.append(
            f"Class {names} has no training node, so it cannot be learnt. Move one of its nodes, such as {node}, to "
            "train, or draw a split with --data.split_shares=60,20,20."
        )
