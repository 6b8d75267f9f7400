"""A file of labels alone, in the order of the nodes."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.readers.arrays import read_array
from lit_guard.errors import LitGuardError
from lit_guard.tables import read_lines

_WHOLE_FLOAT = re.compile(r"-?\d+\.\d+e[-+]\d+|-?\d+\.0|nan|")


def read_labels(path: Path, num_nodes: int, encoding: str | None = None) -> Any:
    """An array, or a text file with a label on each line, where an empty line is a node with none."""
    if path.suffix.lower() in (".npy", ".npz"):
        return read_array(path)
    labels = read_lines(path, encoding)
    while len(labels) > num_nodes and not labels[-1]:
        labels.pop()
    if len(labels) == num_nodes + 1 and labels.count(labels[0]) == 1:
        del labels[0]
    if len(labels) != num_nodes:
        raise LitGuardError(
            f"{path}: has {len(labels):,} lines for {num_nodes:,} nodes. Give one line a node, "
            "and leave it empty for no label."
        )
    if num_nodes > 2 and len(set(labels)) == num_nodes:
        raise LitGuardError(f"{path}: no two lines are alike. Give the labels alone, with no column of ids.")
    if all(map(_WHOLE_FLOAT.fullmatch, labels)):  # As NumPy and OGB write numbers when some are NaN.
        return np.array([float(label or "nan") for label in labels])
    return np.array(["" if label == "nan" else label for label in labels], dtype=object)
