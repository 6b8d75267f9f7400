"""Splits in files: Pro-GNN's JSON, masks or indices in a .npz, or a table of ids."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lit_guard._utils.console import format_list
from lit_guard._utils.files import read_json, require_format
from lit_guard.data.io.arrays import Archive
from lit_guard.data.splits import SPLIT_NAMES, split_from_names, split_part
from lit_guard.data.tables import id_key, open_table
from lit_guard.data.tables.formats import TEXT, suffix_of
from lit_guard.data.tables.frames import as_text
from lit_guard.data.tables.layout import name_words
from lit_guard.errors import LitGuardError

PROGNN_KEYS = ("idx_train", "idx_val", "idx_test")
TARGETS = "attacked_test_nodes"
_FILLERS = frozenset({"idx", "index", "indices", "id", "ids", "mask", "masks", "nodes", "set", "is", "in"})
#: GraphSAINT's keys.
_SHORT_KEYS = {"tr": 0, "va": 1, "te": 2}


@dataclass(frozen=True)
class SplitFile:
    """Nodes as a file names them: by number in integer arrays, or by text in object arrays.

    Attributes:
        splits: One or more to choose from, each the nodes for training, validation and test.
        size: The number of nodes that its masks are for, if it has masks.
        is_ours: Whether `lit-guard attack` wrote it, and so numbered all the nodes in their order.
        unused: The lists that it has besides.
    """

    splits: list[list[np.ndarray]]
    targets: np.ndarray | None = None
    size: int | None = None
    is_ours: bool = False
    unused: Sequence[str] = ()


def part_of(key: str) -> int | None:
    """Return the index in `SPLIT_NAMES` for a key such as idx_train, val_masks or test."""
    words = [word for word in name_words(key) if word not in _FILLERS]
    part = _SHORT_KEYS.get(words[0], split_part(words[0])) if len(words) == 1 else None
    return None if part == -1 else part


def read_split_file(path: Path) -> SplitFile:
    if suffix_of(path) == ".npz":
        archive = Archive(path)
        return _from_mapping(path, {name: archive[name] for name in archive.names})
    if suffix_of(path) in (*TEXT[:2], ".parquet", ".xlsx"):
        return _from_table(path)
    content = read_json(path)
    if isinstance(content, list) and content and all(isinstance(its, dict) for its in content):
        return SplitFile([_from_mapping(path, its).splits[0] for its in content])
    if isinstance(content, dict) and "format" in content:
        require_format(path, content, 1)
    return _from_mapping(path, content if isinstance(content, dict) else {})


def _from_mapping(path: Path, content: Mapping[str, Any]) -> SplitFile:
    keys: dict[int | None, str] = {}
    for key in content:
        keys.setdefault(part_of(key), key)
    for part, usual in enumerate(PROGNN_KEYS):
        if part not in keys or not isinstance(content[keys[part]], list | np.ndarray):
            raise LitGuardError(f"{path}: has no list {usual}. A split file holds {', '.join(PROGNN_KEYS)}.")
    names = [keys[part] for part in range(3)]
    others = [key for key in content if key not in (*names, TARGETS, "format")]
    # GRB also lists the easy, medium and hard test nodes.
    subsets = [key for key in others if key.startswith(tuple(f"{name}_" for name in names))]
    if unknown := [key for key in others if key not in subsets]:
        raise LitGuardError(
            f"{path}: nothing uses {format_list(unknown)}. Keep only {', '.join(names)} and perhaps {TARGETS}."
        )
    targets = _nodes(path, TARGETS, content[TARGETS]) if TARGETS in content else None
    if all(_is_mask(name, content[name]) for name in names):
        masks = [np.asarray(content[name]) for name in names]
        size = max(masks[0].shape, default=0)
        return SplitFile(splits_of_masks(path, masks, size), targets, size, unused=subsets)
    return SplitFile(
        [[_nodes(path, name, content[name]) for name in names]],
        targets,
        is_ours="format" in content,
        unused=subsets,
    )


def _is_mask(key: str, values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.dtype == bool or ("mask" in key and bool(np.isin(values, (0, 1)).all()))
    return bool(values) and all(type(its) is bool or ("mask" in key and its in (0, 1)) for its in values)


def _nodes(path: Path, key: str, given: Any) -> np.ndarray:
    nodes = given.tolist() if isinstance(given, np.ndarray) else given
    nodes = nodes if isinstance(nodes, list) else [nodes]
    for node in nodes:
        if not isinstance(node, str) and (
            type(node) not in (int, float) or not 0 <= node < 2**62 or node % 1
        ):
            raise LitGuardError(
                f"{path}: {key} holds {node!r:.40}, which is no node. Give ids, or count the nodes from 0."
            )
    if any(isinstance(node, str) for node in nodes):
        return np.array([id_key(as_text(node)) for node in nodes], dtype=object)
    return np.array(nodes, dtype=np.int64)


def _from_table(path: Path) -> SplitFile:
    table = open_table(path, ("id", "node_id", "node", "split", "set"))
    if table.header is None and split_part(table.sample[0][-1]) is None:
        table.take_header()
    ids_at, words = table.find(("id", "node_id", "node")), table.find(("split", "set"))
    if ids_at is None or words is None:
        if table.width != 2:
            raise LitGuardError(
                f"{path}: has {table.width} columns. A table of a split has two: id and split."
            )
        ids_at, words = (1, 0) if all(split_part(row[0]) is not None for row in table.sample) else (0, 1)
    table.read([ids_at, words])
    ids = np.array(list(map(id_key, table.cells(ids_at))), dtype=object)
    split = split_from_names(table.cells(words), table.place) or [np.empty(0, np.int64)] * 3
    unused = [table.heading(column) for column in range(table.width) if column not in (ids_at, words)]
    return SplitFile([[ids[rows] for rows in split]], unused=unused)


def split_names(names: Iterable[str]) -> dict[int, str]:
    """Return the name that stands for each part of a split. A mask comes before a list."""
    ranked = sorted(names, key=lambda name: ("mask" in name, name))
    return {part: name for name in ranked if (part := part_of(name)) is not None}


def read_splits(
    source: object, names: Iterable[str], get: Callable[[str], np.ndarray], size: int, may_lack: bool = False
) -> list[list[np.ndarray]]:
    """Return the splits among a graph's named arrays, such as train_mask or idx_train."""
    found = {part: np.asarray(get(name)) for part, name in split_names(names).items()}
    if any(nodes.dtype.kind not in "biuf" for nodes in found.values()):
        raise LitGuardError(
            f"{source}: its split is not numbers. Give a mask or the nodes' numbers for each part."
        )
    if not any(nodes.any() for nodes in found.values()):
        return []
    lacking = np.empty(0, np.int64) if may_lack else None
    return splits_of_masks(source, [found.get(part, lacking) for part in range(3)], size)


def splits_of_masks(
    source: object, masks: Sequence[np.ndarray | None], num_nodes: int
) -> list[list[np.ndarray]]:
    """Return the splits in three masks [N], [splits, N] or [N, splits], or three lists of nodes."""
    parts = []
    for name, mask in zip(SPLIT_NAMES, masks, strict=True):
        if mask is None:
            raise LitGuardError(
                f"{source}: has no {name}_mask. Give all three masks, or none for a random split."
            )
        if mask.ndim in (1, 2) and num_nodes in mask.shape and np.isin(mask, (0, 1)).all():
            rows = mask.reshape(num_nodes, -1).T if len(mask) == num_nodes else mask
            parts.append([np.flatnonzero(row) for row in rows])
        elif mask.dtype.kind in "iuf" and mask.ndim == 1 and not (mask % 1).any():
            parts.append([mask.astype(np.int64)])
        else:
            raise LitGuardError(
                f"{source}: {name}_mask has the shape {mask.shape}. Give one flag for each node."
            )
    count = max(map(len, parts))
    if any(len(part) not in (1, count) for part in parts):
        raise LitGuardError(f"{source}: the masks hold different numbers of splits. Give as many of each.")
    return [[part[index % len(part)] for part in parts] for index in range(count)]
