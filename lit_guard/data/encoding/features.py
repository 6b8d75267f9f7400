"""Gives a graph's parts their features: by a new encoding, or by the one in a checkpoint."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import hstack, issparse

from lit_guard._utils.console import format_list, progress
from lit_guard.data.encoding.columns import read_column
from lit_guard.data.encoding.drift import find_drift, summarise
from lit_guard.data.encoding.encoding import (
    Step,
    apply_encoding,
    describe_step,
    fit_encoding,
    need_scaling,
    width_of,
)
from lit_guard.data.encoding.leaks import find_leak
from lit_guard.data.options import Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.structure import DERIVED_WIDTH, is_identity
from lit_guard.data.tables import column_key
from lit_guard.data.tables.column import Column, Values, has_gaps
from lit_guard.errors import LitGuardError

FORMAT = 1
#: The name of the features that come as one matrix.
MATRIX = "features"
_IN_ORDER = "the checkpoint's features have no names, so the columns are taken in order"


def featurise(parts: GraphParts, options: Options) -> dict[str, Any]:
    """Set the features of `parts`, None if they are to be derived, and return the encoding.

    Its `features` is "columns", "identity" or "derived". Without that key they are numbers taken in order.
    """
    stored = {} if options.unencoded else options.stored
    if parts.features is not None and parts.features.shape[1] == 0:
        parts.features = None
    if parts.features is not None:
        parts.origin.columns = [Column(MATRIX, values=Values("vector", parts.features))]
    encoding = _fit(parts, options) if stored is None else _apply_stored(parts, options, stored)
    size = parts.edges.shape[1]
    if stored and stored.get("edge_columns") and not size:
        parts.edge_features = np.zeros((0, sum(map(width_of, stored["edge_columns"]))), np.float32)
    elif stored and stored.get("edge_columns") and parts.edge_features is None:
        parts.edge_features = _by_name(
            parts, parts.origin.edge_columns, stored["edge_columns"], options, size
        )
    elif parts.origin.edge_columns and stored is not None:
        parts.edge_features = _in_order(parts, parts.origin.edge_columns, options, size)
    elif parts.origin.edge_columns:
        encoding["edge_columns"], parts.edge_features = _fit_columns(
            parts, parts.origin.edge_columns, options, size
        )
    parts.origin.columns, parts.origin.edge_columns = [], []
    return encoding


def _fit(parts: GraphParts, options: Options) -> dict[str, Any]:
    about = {"format": FORMAT, "roles": parts.tables.roles, "no_value": list(options.words("no_value"))}
    matrix = _only_matrix(parts)
    if (
        isinstance(matrix, np.ndarray)
        and is_identity(matrix)
        and matrix.shape[1] == parts.num_nodes == matrix.sum()
    ):
        parts.features, parts.origin.derived = matrix, True
        owners = matrix.argmax(0).tolist()
        return about | {"features": "identity", "ids": [parts.node_id(node) for node in owners]}
    if parts.origin.derived and (matrix is None or matrix.shape[1] == DERIVED_WIDTH):
        return about | {"features": "derived"}
    if matrix is not None and parts.origin.encoded and not options.scale:
        if (
            options.scale is None
            and not parts.origin.is_ours
            and need_scaling([(parts.origin.columns[0], Values("vector", matrix))])
        ):
            parts.log.remarks.append("the features' scales differ widely (scale=True evens them)")
        return about | ({"summary": summarise(Values("vector", matrix))} if options.needs_labels else {})
    steps, parts.features = _fit_columns(parts, parts.origin.columns, options, parts.num_nodes)
    return about | ({"features": "columns", "columns": steps} if steps else {"features": "derived"})


def _apply_stored(parts: GraphParts, options: Options, stored: dict[str, Any]) -> dict[str, Any]:
    mode, matrix, size = stored.get("features"), _only_matrix(parts), parts.num_nodes
    if mode is None:
        parts.features = _in_order(parts, parts.origin.columns, options, size)
        if stored and matrix is None and parts.origin.columns:
            parts.log.remarks.append(_IN_ORDER)
        if parts.features is not None:
            parts.log.warnings += find_drift(
                [(MATRIX, stored.get("summary"), Values("vector", parts.features))]
            )
    elif mode == "columns" and matrix is not None and _is_encoded(parts, matrix, stored["columns"]):
        parts.features = matrix
    elif (
        mode == "columns" and matrix is not None and all(its["kind"] != "vector" for its in stored["columns"])
    ):
        parts.features = _from_matrix(parts, matrix, stored["columns"])
    elif mode == "columns":
        parts.features = _by_name(parts, parts.origin.columns, stored["columns"], options, size)
    else:
        if parts.origin.columns and not parts.origin.derived and (matrix is None or not is_identity(matrix)):
            names = format_list([column.name for column in parts.origin.columns])
            parts.log.notes.append(f"{names}: not used, since the checkpoint was trained without features")
        parts.features = _identity(parts, stored["ids"]) if mode == "identity" else None
        parts.origin.derived = True
    return stored


def _only_matrix(parts: GraphParts) -> np.ndarray | None:
    """Return the features of all the nodes, if they came as one array."""
    values = parts.origin.columns[0].values if len(parts.origin.columns) == 1 else None
    if values is None or values.kind != "vector":
        return None
    return values.of_nodes(parts.origin.columns[0].nodes, parts.num_nodes).matrix


def _identity(parts: GraphParts, ids: list[str]) -> np.ndarray:
    places = {name: place for place, name in enumerate(ids)}
    found = np.array([places.get(parts.node_id(node), -1) for node in range(parts.num_nodes)])
    if (new := int((found < 0).sum())) == parts.num_nodes:
        parts.log.problems.append(
            f"{parts.source}: the checkpoint knows nodes only by their ids, such as {ids[0]!r:.40}, and this graph "
            "has none of them. Train on this graph."
        )
    elif new:
        parts.log.remarks.append(f"no features for {new:,} of the nodes, which are new to the checkpoint")
    features = np.zeros((parts.num_nodes, len(ids)), np.float32)
    features[found >= 0, found[found >= 0]] = 1
    return features


def _read(
    parts: GraphParts, column: Column, options: Options, size: int, kind: str | None
) -> Values | str | None:
    with parts.log.collect_problem():
        values = read_column(column, options, kind)
        return values if isinstance(values, str) else values.of_nodes(column.nodes, size)
    return None


def _fit_columns(
    parts: GraphParts, columns: list[Column], options: Options, size: int
) -> tuple[list[Step], np.ndarray | None]:
    used, left_out = [], {}
    for column in progress(columns, what="Encoding", unit=" columns"):
        values = _read(parts, column, options, size, None)
        if isinstance(values, str):
            left_out[column.name] = f"left out ({values})"
        elif values is not None:
            used.append((column, values))
    if len(left_out) >= 5 and len(used) < 0.1 * len(columns):
        parts.log.warnings.append(
            f"{len(left_out):,} of the {len(columns):,} columns of {parts.source} give no feature, such as "
            f"{min(left_out):.40}: {left_out[min(left_out)]}. Say what they hold, as with --data.number_columns."
        )
    steps = fit_encoding(used, options.scale)
    features = _apply_steps(parts, steps, [values for _, values in used], size, left_out)
    for step, (column, values) in zip(steps, used, strict=True) if options.needs_labels else ():
        step["summary"] = summarise(values)
        if columns is parts.origin.columns and (
            leak := find_leak(column.name, values, parts.labels, parts.class_names)
        ):
            parts.log.warnings.append(leak)
    return steps, features


def _apply_steps(
    parts: GraphParts, steps: list[Step], columns: list[Values], size: int, left_out: dict[str, str]
) -> np.ndarray | None:
    """Return the features, and a note for each group of columns that is treated alike."""
    groups: dict[str, list[str]] = {}
    done = {step["name"]: describe_step(step, values) for step, values in zip(steps, columns, strict=True)}
    for name, text in (done | left_out).items():
        groups.setdefault(text, []).append(name)
    if list(done) != [MATRIX] or left_out or not done[MATRIX].endswith("unscaled"):
        parts.log.notes += [f"{format_list(names, 30)}: {text}" for text, names in groups.items()]
    return _encode(parts, steps, columns, size) if steps and not parts.log.problems else None


def _encode(parts: GraphParts, steps: list[Step], columns: list[Values], size: int) -> np.ndarray:
    """Return the features, and warn of columns that are not as they were when the steps were fitted."""
    features = apply_encoding(parts.source, steps, columns, size)
    compared = []
    for step, values in zip(steps, columns, strict=True):
        if size and _has_no_known_value(step, values):
            parts.log.warnings.append(
                f"Column {step['name']!r:.40} has no value that it had in training, so it tells the model nothing. "
                "Check the export."
            )
        else:
            compared.append((step["name"], step.get("summary"), values))
    parts.log.warnings += find_drift(compared)
    return features


def _by_name(
    parts: GraphParts, columns: list[Column], steps: list[Step], options: Options, size: int
) -> np.ndarray | None:
    found = _match_columns(columns, steps)
    if [step["name"] for step in steps] == [MATRIX] and found == [None] and columns:
        parts.log.remarks.append(_IN_ORDER)
        matrix = _in_order(parts, columns, options, size)
        return None if matrix is None else _encode(parts, steps, [Values("vector", matrix)], size)
    taken = {column.name for column in found if column is not None}
    others = [column.name for column in columns if column.name not in taken]
    if missing := [step["name"] for step, column in zip(steps, found, strict=True) if column is None]:
        parts.log.problems.append(
            f"{parts.source}: lacks {format_list(missing, 30)}, which the checkpoint was trained on. "
            + (f"Add them, or rename some of {format_list(others)}." if others else "Add them.")
        )
        return None
    read = []
    for step, column in zip(steps, found, strict=True):
        assert column is not None
        its_options = (
            replace(options, day_first=step.get("day_first")) if options.day_first is None else options
        )
        values = _read(parts, column, its_options, size, step["kind"])
        if not isinstance(values, Values):
            return None
        if values.is_dense == ("names" in step):
            raise LitGuardError(
                f"{parts.source}: {step['name']} held {step['kind']} in training. Give the same."
            )
        if (unit := values.notation.get("unit")) and step.get("unit", unit) != unit:
            parts.log.problems.append(
                f"{parts.source}: {step['name']} is in {unit}, but the checkpoint was trained on "
                f"{step['unit']}. Convert it."
            )
        read.append(values)
    return _apply_steps(parts, steps, read, size, dict.fromkeys(others, "not used in training"))


def _has_no_known_value(step: Step, values: Values) -> bool:
    if values.is_dense:
        return bool(has_gaps(values.matrix[:1]) and np.isnan(values.matrix).all())
    return bool(step["names"]) and set(values.names).isdisjoint(step["names"])


def _match_columns(columns: list[Column], steps: list[Step]) -> list[Column | None]:
    """Return each step's column: by its name as written, or else in any letter case and punctuation."""
    exact = {column.name: column for column in columns}
    names = {step["name"] for step in steps}
    rest = [column for column in columns if column.name not in names]
    uses = Counter(column_key(column.name) for column in rest)
    loose = {key: column for column in rest if uses[key := column_key(column.name)] == 1}
    found = [exact.get(step["name"]) or loose.pop(column_key(step["name"]), None) for step in steps]
    # An array has no name of its own: x in one source is features.npy in another.
    lacking = [index for index, step in enumerate(steps) if found[index] is None and step["kind"] == "vector"]
    arrays = [its for its in loose.values() if its.values is not None or its.name in ("x", MATRIX)]
    if len(lacking) == len(arrays) == 1:
        found[lacking[0]] = arrays[0]
    return found


def _is_encoded(parts: GraphParts, matrix: np.ndarray, steps: list[Step]) -> bool:
    """Return whether lit-guard wrote the matrix, from features of this width."""
    return parts.origin.is_ours and matrix.shape[1] == sum(map(width_of, steps))


def _from_matrix(parts: GraphParts, matrix: np.ndarray, steps: list[Step]) -> np.ndarray | None:
    """Return a matrix with no names, for a checkpoint that was trained on named columns."""
    names = format_list([step["name"] for step in steps])
    if matrix.shape[1] == len(steps) and all(step["kind"] == "number" for step in steps):
        parts.log.remarks.append(f"the features have no names, so they are taken as {names}")
        columns = [Values("number", matrix[:, [index]]) for index in range(len(steps))]
        return _encode(parts, steps, columns, parts.num_nodes)
    parts.log.problems.append(
        f"{parts.source}: has {matrix.shape[1]:,} features with no names, but the checkpoint was trained on the "
        f"columns {names}. Give a table with those."
    )
    return None


def _in_order(parts: GraphParts, columns: list[Column], options: Options, size: int) -> np.ndarray | None:
    matrices = []
    for column in columns:
        is_list = column.table is not None and column.table.lists(column.index) is not None
        values = _read(parts, column, options, size, "vector" if is_list else "number")
        if isinstance(values, Values):
            matrices.append(
                (values.matrix if values.is_dense else values.matrix.toarray()).astype(np.float32, copy=False)
            )
    if len(matrices) < 2:
        return matrices[0] if matrices else None
    return hstack(matrices, "csr") if any(map(issparse, matrices)) else np.hstack(matrices)
