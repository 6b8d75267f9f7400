"""Labels as text, and a file of labels alone in the order of the nodes."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from lit_guard.data.conversion import encode_labels
from lit_guard.data.io.arrays import is_array_file, read_array
from lit_guard.data.tables import id_key, is_number, read_column
from lit_guard.errors import LitGuardError

_WHOLE_FLOAT = re.compile(r"-?\d+(\.\d+)?[eE][-+]\d+|-?\d+\.0|nan|")


def unify_spelling(labels: list[str]) -> np.ndarray:
    """Return the labels, each as it is first written: 1 and 1.0 are one, as are two forms of an accent."""
    first: dict[str, str] = {}
    spelling = {label: first.setdefault(id_key(label), label) for label in dict.fromkeys(labels)}
    return np.array([spelling[label] for label in labels], dtype=object)


def read_labels(
    path: Path, num_nodes: int, encoding: str | None = None, several: bool = False
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return class indices and names from an array, or from a text file with a label on each line."""
    labels = read_array(path) if is_array_file(path) else _read_lines(path, num_nodes, encoding)
    return encode_labels(path, labels, several=several)


def _read_lines(path: Path, num_nodes: int, encoding: str | None) -> np.ndarray:
    lines = read_column(path, encoding)
    labels = _align_lines(lines, num_nodes)
    if labels is None:
        raise LitGuardError(
            f"{path}: has {sum(map(bool, lines)):,} labels on {len(lines):,} lines, for {num_nodes:,} nodes. "
            "Give one line a node, and leave it empty for no label."
        )
    if all(map(_WHOLE_FLOAT.fullmatch, labels)):  # As NumPy and OGB write numbers when some are NaN.
        return np.array([float(label or "nan") for label in labels])
    return unify_spelling(["" if label == "nan" else label for label in labels])


def _align_lines(lines: list[str], num_nodes: int) -> list[str] | None:
    """Return one line for each node, below any title or header: those are words that no other line repeats."""
    uses = Counter(lines)
    start = 0
    while start < len(lines) - num_nodes and _is_title(lines[start], uses):
        start += 1
        while start < len(lines) - num_nodes and not lines[start] and _is_title(lines[start + 1], uses):
            start += 1
    filled = [line for line in lines[start:] if line]
    if len(filled) == num_nodes:
        return filled
    # Only now are blank lines taken for nodes with no label.
    if len(lines) >= start + num_nodes and not any(lines[start + num_nodes :]):
        return lines[start : start + num_nodes]
    return None


def _is_title(line: str, uses: Counter[str]) -> bool:
    return line.startswith("# ") or (uses[line] == 1 and bool(line) and not is_number(line))
