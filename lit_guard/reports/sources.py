"""Finds measurements in folders of results, and packs them into one small file that any machine can read."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from os.path import commonpath
from pathlib import Path
from typing import Any

from lit_guard._utils.files import read_json, read_versioned, require_format, write_text
from lit_guard.errors import LitGuardError
from lit_guard.experiment.results import FAILURE, FAILURE_FORMAT, read_result
from lit_guard.reports.measurements import Measurement, from_evaluation, from_failure, from_result
from lit_guard.reports.protocols import group_by

FORMAT = 2
PACK_NAME = "measurements.json"
EVALUATION, EVALUATION_FORMAT = "evaluation.json", 1
#: In a sweep's folder: for each cell that is a candidate, the keys tuned and the number of candidates.
TUNING, TUNING_FORMAT = "tuning.json", 1


def collect(paths: Sequence[Path]) -> tuple[list[Measurement], list[str]]:
    """Return the measurements in files and folders, and why any file was left out."""
    read: dict[Path, list[Measurement]] = {}
    problems: list[str] = []
    for path in paths:
        if not path.is_dir():
            read[path] = read_file(path)
            continue
        for file in sorted(path.rglob("*.json")):
            if file.name in ("result.json", FAILURE, PACK_NAME, EVALUATION):
                try:
                    read[file] = read_file(file)
                except LitGuardError as error:
                    problems.append(str(error))
    _tell_evaluations_apart(read)
    found = _mark_candidates(read)
    if not found:
        raise LitGuardError(
            problems[0]
            if problems
            else f"{paths[0]}: holds no result.json. Name a folder that `lit-guard train`, `sweep` or `evaluate` wrote."
        )
    return found, problems


def read_tuning(folder: Path) -> dict[str, list[dict[str, Any]]]:
    """Return the roles of a sweep's cells, by folder name. A role with no keys is that of an ordinary cell."""
    path = folder / TUNING
    cells = read_versioned(path, TUNING_FORMAT).get("cells") if path.exists() else {}

    def is_role(role: Any) -> bool:
        return (
            isinstance(role, dict)
            and isinstance(role.get("candidates"), int)
            and isinstance(role.get("keys"), list)
            and all(isinstance(key, str) for key in role["keys"])
        )

    if not isinstance(cells, dict) or not all(
        isinstance(roles, list) and roles and all(map(is_role, roles)) for roles in cells.values()
    ):
        raise LitGuardError(f"{path}: not as lit-guard wrote it. Delete it, and repeat the sweep.")
    return cells


def _mark_candidates(read: dict[Path, list[Measurement]]) -> list[Measurement]:
    tunings: dict[Path, dict[str, list[dict[str, Any]]]] = {}
    found = []
    for file, measurements in read.items():
        cell, roles = file.resolve().parent, None
        if cell.parent.name == "cells" and file.name in ("result.json", FAILURE):
            if (sweep := cell.parent.parent) not in tunings:
                tunings[sweep] = read_tuning(sweep)
            roles = tunings[sweep].get(cell.name)
        found += (
            [replace(measurements[0], tuned=its["keys"], candidates=its["candidates"]) for its in roles]
            if roles
            else measurements
        )
    return found


def _tell_evaluations_apart(read: dict[Path, list[Measurement]]) -> None:
    """Name by their folders the evaluations of like models, of whose training nothing is known."""
    files = [file for file in read if file.name == EVALUATION]
    for alike in group_by(files, lambda file: (repr(read[file][0].settings), read[file][0].task)).values():
        folders = {file: file.resolve().parent for file in alike}
        if len(set(folders.values())) > 1:
            above = commonpath([folder.parent for folder in folders.values()])
            for file, folder in folders.items():
                name = {"model.folder": folder.relative_to(above).as_posix()}
                read[file] = [replace(its, settings=its.settings | name) for its in read[file]]


def read_file(path: Path) -> list[Measurement]:
    try:
        if path.name == "result.json":
            return [from_result(read_result(path))]
        content = read_json(path)
        if path.name == EVALUATION:
            require_format(path, content, EVALUATION_FORMAT)
            return from_evaluation(content)
        if path.name == FAILURE:
            require_format(path, content, FAILURE_FORMAT)
            return [from_failure(content["config"], content["cause"])]
        require_format(path, content, FORMAT)
        return [_unpack(row, content["shared"]) for row in content["measurements"]]
    except LitGuardError:
        raise
    except KeyError as error:
        raise LitGuardError(
            f"{path}: has no {error}, so it is not as lit-guard wrote it. Replace it."
        ) from None
    except (AttributeError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise LitGuardError(f"{path}: not as lit-guard wrote it ({error}). Replace it.") from None


_SHARED_FIELDS = ("settings", "versions")


def write_pack(path: Path, measurements: list[Measurement]) -> None:
    """Write JSON with a line for each experiment, so that diffs stay small. Failures are left out."""
    if path.exists():
        try:
            ours = "measurements" in read_json(path)
        except (LitGuardError, TypeError):
            ours = False
        if not ours:
            raise LitGuardError(f"{path}: exists, and holds no measurements. Choose another file.")
    rows = [asdict(_round_metrics(measurement)) for measurement in measurements if measurement.seeds]
    shared = {name: _common([row[name] for row in rows]) for name in _SHARED_FIELDS}
    for row in rows:
        for name, common in shared.items():
            row[name] = {key: value for key, value in row[name].items() if key not in common}
    lines = dict.fromkeys(_compact({name: value for name, value in row.items() if value}) for row in rows)
    body = ",\n".join(lines)
    write_text(path, f'{{"format":{FORMAT},\n"shared":{_compact(shared)},\n"measurements":[\n{body}\n]}}\n')


def _round_metrics(measurement: Measurement) -> Measurement:
    metrics = {name: [round(value, 6) for value in runs] for name, runs in measurement.metrics.items()}
    return replace(measurement, metrics=metrics)


def _common(sections: list[dict[str, Any]]) -> dict[str, Any]:
    first = sections[0] if sections else {}
    return {key: value for key, value in first.items() if all(its.get(key) == value for its in sections)}


def _compact(content: Any) -> str:
    return json.dumps(content, separators=(",", ":"), ensure_ascii=False)


def _unpack(row: dict[str, Any], shared: dict[str, Any]) -> Measurement:
    return Measurement(**row | {name: shared[name] | row.get(name, {}) for name in _SHARED_FIELDS})
