"""Fits an encoding to some columns, and applies one. It is a list of plain JSON values, a step for each column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack, issparse

from lit_guard._utils.console import format_count, format_list
from lit_guard.data.conversion import numbers_first
from lit_guard.data.encoding.scaling import differ_widely, fit_scaling, scale_column, sizes_of
from lit_guard.data.limits import MAX_FEATURES, is_too_large, require_size
from lit_guard.data.tables.column import Column, Values, has_gaps
from lit_guard.errors import LitGuardError

#: The commonest categories each get a feature, and the others none.
MAX_CATEGORIES = 32
MAX_TAGS = 256
#: For lists of feature indices.
MAX_INDICES = 20_000

Step = dict[str, Any]


def need_scaling(columns: Sequence[tuple[Column, Values]]) -> bool:
    sizes = [
        sizes_of(values.matrix) if values.kind in ("number", "vector") else np.ones(1)
        for column, values in columns
        if column.scaled and not (values.is_dense and issparse(values.matrix))
    ]
    return bool(sizes) and differ_widely(np.concatenate(sizes))


def fit_encoding(columns: Sequence[tuple[Column, Values]], scale: bool | None) -> list[Step]:
    """Fit a step for each column. By default, dates are scaled, and numbers if their scales differ widely."""
    scales_numbers = need_scaling(columns) if scale is None else scale
    steps = []
    for column, values in columns:
        step: Step = {"name": column.name, "kind": values.kind}
        if values.is_dense:
            scales = column.scaled and (scale is not False if values.kind == "date" else scales_numbers)
            if issparse(values.matrix) and scales and scale:
                raise LitGuardError(
                    f"data.scale: {column.name} stays sparse, and is never scaled. Leave it out."
                )
            step |= _dense_step(values, scales and not issparse(values.matrix))
        else:
            step["names"] = _commonest(values)
        steps.append(step)
    return steps


def _dense_step(values: Values, scales: bool) -> Step:
    matrix = values.matrix
    marks_gaps = has_gaps(matrix)
    step: Step = {"width": matrix.shape[1], "marks_gaps": marks_gaps, "fill": None, "scaling": None}
    if marks_gaps or values.kind != "vector":
        step["fill"] = [float(np.median(its)) if (its := c[np.isfinite(c)]).size else 0.0 for c in matrix.T]
    if scales and any(scalings := [fit_scaling(column) for column in matrix.T]):
        step["scaling"] = scalings
    return step | {key: value for key, value in values.notation.items() if value is not None}


def _commonest(values: Values) -> list[str]:
    names, most = values.names, MAX_CATEGORIES
    if values.kind == "tags":
        are_indices = all(name.isdecimal() and len(name) < 10 for name in names)
        if are_indices and (width := max(map(int, names), default=0) + 1) <= min(
            MAX_INDICES, 10 * len(names)
        ):
            return list(map(str, range(width)))
        most = MAX_INDICES if are_indices else MAX_TAGS
    counts = np.bincount(values.matrix.indices, minlength=len(names)).tolist()
    ranked = sorted(range(len(names)), key=lambda index: (-counts[index], names[index]))
    return sorted((names[index] for index in ranked[:most]), key=numbers_first)


def width_of(step: Step) -> int:
    return len(step["names"]) if "names" in step else step["width"] + step["marks_gaps"]


def apply_encoding(source: str, steps: Sequence[Step], columns: Sequence[Values], rows: int) -> np.ndarray:
    """Return the features, [rows, D]."""
    total = sum(map(width_of, steps))
    if total > MAX_FEATURES:
        raise LitGuardError(f"{source}: makes {total:,} features, but the limit is {MAX_FEATURES:,}.")
    if len(steps) == 1 and steps[0]["kind"] == "vector" and not steps[0]["marks_gaps"]:
        return _dense(source, steps[0], columns[0].matrix).astype(np.float32, copy=False)
    if is_too_large(rows, total) and any(issparse(values.matrix) for values in columns):
        return hstack([_sparse(source, *its) for its in zip(steps, columns, strict=True)], "csr", np.float32)
    require_size(source, rows, total)
    features = np.zeros((rows, total), np.float32)
    start = 0
    for step, values in zip(steps, columns, strict=True):
        part = features[:, start : (start := start + width_of(step))]
        if values.is_dense:
            part[:, : step["width"]] = _dense(source, step, values.matrix)
            if step["marks_gaps"]:
                part[:, -1] = np.isnan(values.matrix).any(1)
        else:
            places = _feature_indices(step, values)
            entries = csr_array(values.matrix).tocoo()
            known = places[entries.col] >= 0
            part[entries.row[known], places[entries.col[known]]] = 1
    return features


def _sparse(source: str, step: Step, values: Values) -> csr_array:
    """Return one column's features as a sparse matrix."""
    rows = values.matrix.shape[0]
    if not values.is_dense:
        entries = csr_array(values.matrix).tocoo()
        places = _feature_indices(step, values)[entries.col]
        known = places >= 0
        return csr_array((known[known], (entries.row[known], places[known])), shape=(rows, width_of(step)))
    if not issparse(values.matrix):
        return csr_array(apply_encoding(source, [step], [values], rows))
    return hstack([_dense(source, step, values.matrix), csr_array((rows, int(step["marks_gaps"])))], "csr")


def _dense(source: str, step: Step, matrix: np.ndarray) -> np.ndarray:
    if matrix.shape[1] != step["width"]:
        raise LitGuardError(
            f"{source}: has {matrix.shape[1]:,} values a node in {step['name']}, but the checkpoint was trained on "
            f"{step['width']:,} features there. Give a graph with the same features."
        )
    if has_gaps(matrix):
        matrix = np.where(np.isnan(matrix), np.asarray(step["fill"] or 0, matrix.dtype), matrix)
    if step["scaling"] is None:
        return matrix
    if issparse(matrix):
        raise LitGuardError(
            f"{source}: {step['name']} is too large to be scaled as in training. Train with --data.scale=false."
        )
    result = matrix.astype(np.float32)
    for index, scaling in enumerate(step["scaling"]):
        if scaling is not None:
            # Infinity stays, to be refused.
            column = matrix[:, index]
            result[:, index] = np.where(np.isinf(column), column, scale_column(column, scaling))
    return result


def _feature_indices(step: Step, values: Values) -> np.ndarray:
    """Return the feature of each of the column's names, or -1."""
    places = {name: place for place, name in enumerate(step["names"])}
    return np.array([places.get(name, -1) for name in values.names], dtype=np.int64)


def describe_step(step: Step, values: Values) -> str:
    """Describe what is done to a column, for the user."""
    if not values.is_dense:
        text = f"{len(step['names']):,} {'tags' if values.kind == 'tags' else 'categories'}"
        others = [
            name
            for name, place in zip(values.names, _feature_indices(step, values), strict=True)
            if place < 0
        ]
        shown = format_list([name or "(gap)" for name in sorted(others)], 3)
        return text + f"; no feature for {format_count(len(others), 'rare or new one')} ({shown})" * bool(
            others
        )
    text = format_count(step["width"], "number") if values.kind == "vector" else values.kind
    if values.is_yes_no:
        text = "yes/no"
    elif scalings := [its for its in step["scaling"] or () if its]:
        text += ", log-scaled" if any(its[1] for its in scalings) else ", scaled"
    else:
        text += ", unscaled"
    if unit := values.notation.get("unit"):
        text += f"; in {unit}"
    if values.notation.get("two_digit_years"):
        text += f"; two-digit years are {values.notation['last_year'] - 99} to {values.notation['last_year']}"
    if gaps := values.count_gaps():
        text += f"; {format_count(gaps, 'gap')} filled" + " and marked" * step["marks_gaps"]
    return text
