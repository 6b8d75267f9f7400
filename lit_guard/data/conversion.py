"""Turns arrays of features and labels, as a source has them, into those of a graph."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lit_guard.data.limits import MAX_CLASSES, MAX_FEATURES, is_too_large, require_size
from lit_guard.errors import LitGuardError


def dense_features(source: object, features: Any) -> np.ndarray:
    """Return a float32 matrix from a dense or sparse array. Only one too large to be dense stays sparse, as CSR."""
    if features.ndim == 1:
        features = features.reshape(-1, 1)
    if features.ndim != 2 or features.dtype.kind not in "biuf":
        raise LitGuardError(
            f"{source}: the features are {features.dtype} of shape {features.shape}. "
            "Give numbers, one row a node."
        )
    stays_sparse = hasattr(features, "toarray") and is_too_large(*features.shape)
    require_size(source, features.shape[0], 1 if stays_sparse else features.shape[1])
    if features.shape[1] > MAX_FEATURES:
        raise LitGuardError(
            f"{source}: declares {features.shape[1]:,} features, but the limit is {MAX_FEATURES:,}."
        )
    with np.errstate(over="ignore"):  # What overflows is refused later, as infinite.
        features = features.astype(np.float32)
    if stays_sparse:
        (matrix := csr_array(features)).sum_duplicates()
        return matrix
    return features.toarray() if hasattr(features, "toarray") else features


def encode_labels(
    source: object, labels: Any, is_text: bool = False, several: bool = False
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return class indices and class names from numbers, text or one-hot rows.

    Rows with several 1s are several labels a node. They come back as a matrix [N, C], with -1 for NaN. With
    `several`, so do one-hot rows, and a row of 0 is a node that has no label rather than an unknown one.

    NaN and "" mean no label. Unless the labels are a table's text, so do PyTorch's -100 and also -1,
    except that -1 and 1 alone are two classes.
    """
    if hasattr(labels, "toarray"):
        require_size(source, *labels.shape)
    labels = dense_features(source, labels) if hasattr(labels, "toarray") else np.asarray(labels)
    if labels.ndim == 2 and 1 in labels.shape:
        labels = labels.reshape(-1)
    if labels.ndim == 2 and not several and np.isin(labels, (0, 1)).all() and (labels.sum(1) <= 1).all():
        labels = np.where(labels.any(1), labels.argmax(1), np.nan)
    if labels.ndim == 2 and labels.dtype.kind in "biuf" and labels.shape[1] <= MAX_CLASSES:
        flags = np.nan_to_num(labels.astype(np.float32), nan=-100)
        if np.isin(flags, (0, 1, -1, -100)).all():
            flags = flags if (flags == 0).any() or (flags != 1).all() else np.where(flags == -1, 0, flags)
            return flags.clip(-1).astype(np.int8), tuple(map(str, range(labels.shape[1])))
    if labels.ndim != 1 or labels.dtype.kind not in "biufSUO":
        raise LitGuardError(
            f"{source}: the labels are {labels.dtype} of shape {labels.shape}. Give one class for each node, or for "
            "several labels a row of 0 and 1."
        )
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "replace")
    if labels.dtype == object:
        # Not np.unique: as fixed-width text, one long label would take its width for every node.
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(label, len(seen)) for label in labels], dtype=np.int64)
        values = list(seen)
    else:
        distinct, codes = np.unique(labels, return_inverse=True)
        values = distinct.tolist()
    texts = [_class_name(source, value) for value in values]
    missing = () if is_text else ("-100",) if set(texts) - {"", "-100"} == {"-1", "1"} else ("-100", "-1")
    names = sorted({text for text in texts if text and text not in missing}, key=numbers_first)
    if len(names) > MAX_CLASSES:
        raise LitGuardError(
            f"{source}: has {len(names):,} different labels, but the limit is {MAX_CLASSES:,} classes. "
            "Check that the labels are classes."
        )
    index = {name: position for position, name in enumerate(names)}
    return np.array([index.get(text, -1) for text in texts], dtype=np.int64)[codes], tuple(names)


def _class_name(source: object, label: Any) -> str:
    if not isinstance(label, float):
        return "" if label is None else str(label)
    if not (np.isnan(label) or label.is_integer()):
        raise LitGuardError(
            f"{source}: the label {label} is no class, and amounts are not predicted. Give whole numbers or text."
        )
    return "" if np.isnan(label) else str(int(label))


def numbers_first(name: str) -> tuple[bool, int, str]:
    """Return a sort key that orders classes 0..10 alike, whether they are numbers or text."""
    is_number = name.isdecimal() and len(name) < 20
    return not is_number, int(name) if is_number else 0, name
