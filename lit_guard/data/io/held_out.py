"""The pairs that a source holds out for link prediction: PyG's attributes, or rows of its table of edges."""

import copy
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from lit_guard._utils.console import format_count
from lit_guard.data.io.label_lists import read_flag
from lit_guard.data.parts import GraphParts
from lit_guard.data.splits import split_from_names
from lit_guard.data.tables import BaseTable
from lit_guard.errors import LitGuardError

#: PyG's names for the pairs that are held out, and for their labels.
HELD_OUT_KEYS = ("val_edge_label_index", "val_edge_label", "test_edge_label_index", "test_edge_label")
_LABEL_NAMES = ("label", "edge_label", "linked", "is_link", "y")
_PREFIXES = ("", "pos_", "neg_")


def read_held_out(parts: GraphParts, field: Callable[[str], Any]) -> None:
    """Take the pairs that a source holds out, if it has any. `field` gives an array by its name, or None."""
    arrays = [field(key) for key in HELD_OUT_KEYS]
    if all(its is None for its in arrays):
        return
    rows = []
    for is_test, (pairs, labels) in enumerate((arrays[:2], arrays[2:])):
        fits = pairs is not None and pairs.ndim == 2 and len(pairs) == 2 and pairs.dtype.kind in "iu"
        labels = np.ones(pairs.shape[1]) if fits and labels is None else labels
        if not (fits and labels.shape == pairs.shape[1:] and np.isin(labels, (0, 1)).all()):
            name, label_name = HELD_OUT_KEYS[2 * is_test : 2 * is_test + 2]
            raise LitGuardError(
                f"{parts.source}: give {name} as [2, P] integers, and {label_name} as P of 0 and 1."
            )
        if ((pairs < 0) | (pairs >= parts.num_nodes)).any():
            raise LitGuardError(
                f"{parts.source}: a held-out pair names a node outside 0 to {parts.num_nodes - 1}."
            )
        rows.append(np.vstack([pairs, labels, np.full(len(labels), is_test)]).astype(np.int64))
    parts.held_out = np.hstack(rows)


def join_link_split(given: Any) -> Any:
    """Return the three parts that `RandomLinkSplit` makes as one `Data` with no labels, and all else as it is."""
    if not (
        isinstance(given, tuple | list)
        and len(given) == 3
        and all(isinstance(its, Data) and _asked_pairs(its) for its in given)
    ):
        return given
    # The validation part passes messages along all training links, even those that training only learns from.
    data = copy.copy(given[1])
    for key in ("y", *(f"{prefix}edge_label{end}" for prefix in _PREFIXES for end in ("", "_index"))):
        data.pop(key, None)
    for name, part in zip(("val", "test"), given[1:], strict=True):
        prefixes = _asked_pairs(part)
        data[f"{name}_edge_label_index"] = torch.cat(
            [part[f"{its}edge_label_index"] for its in prefixes], dim=1
        )
        data[f"{name}_edge_label"] = torch.cat([part[f"{its}edge_label"] for its in prefixes])
    return data


def _asked_pairs(part: Data) -> list[str]:
    return [its for its in _PREFIXES if f"{its}edge_label_index" in part and f"{its}edge_label" in part]


def find_link_columns(table: BaseTable, free: Collection[int]) -> dict[str, int]:
    """Return the columns that give an edge's `split`, and its `label`: whether the row is a link at all."""
    split, label = table.find(["split"]), table.find(_LABEL_NAMES)
    cells = [] if label is None else [row[label] for row in table.sample if row[label].strip()]
    # Gephi's Label is a caption.
    label = label if 2 * sum(read_flag(cell) is not None for cell in cells) > len(cells) else None
    return {role: at for role, at in (("split", split), ("label", label)) if at is not None and at in free}


def read_link_rows(
    table: BaseTable, columns: dict[str, int], ends: np.ndarray, parts: GraphParts
) -> np.ndarray:
    """Hold out the rows for validation and the test, and return a mask of the rows that are links."""
    is_link = np.ones(ends.shape[1], bool)
    if (label := columns.get("label")) is not None:
        codes, texts = table.distinct(label)
        flags = np.array(list(map(read_flag, texts)), float)[codes]
        for row in np.flatnonzero(np.isnan(flags))[:1].tolist():
            raise table.row_error(
                row,
                f"{texts[codes[row]]!r:.40} in {table.name(label)} is not 1 for a link or 0 for none. Correct it, or "
                f"make every row a link with --data.ignore_columns={table.heading(label)}.",
            )
        is_link = flags == 1
        if absent := int((~is_link).sum()):
            parts.log.remarks.append(f"{format_count(absent, 'row')} taken for pairs with no link")
    if "split" in columns and (split := split_from_names(table.cells(columns["split"]), table.place)):
        rows = np.concatenate(split[1:])
        held = np.vstack([ends[:, rows], is_link[rows], np.arange(len(rows)) >= len(split[1])]).astype(
            np.int64
        )
        parts.held_out = held[:, held[0] >= 0] if len(rows) else None
    return is_link
