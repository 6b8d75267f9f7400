"""Finds measurements in folders of results, and packs them into one small file that any machine can read."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lit_guard._utils.files import read_json, require_format, write_text
from lit_guard.errors import LitGuardError
from lit_guard.experiment.results import FAILURE, FAILURE_FORMAT, read_result
from lit_guard.reports.measurements import Measurement, from_failure, from_result

FORMAT = 1
PACK_NAME = "measurements.json"


def collect(paths: Sequence[Path]) -> tuple[list[Measurement], list[str]]:
    """Return the measurements in files and folders, and why any file was left out."""
    found: list[Measurement] = []
    problems: list[str] = []
    for path in paths:
        if not path.is_dir():
            found += read_file(path)
            continue
        for file in sorted(path.rglob("*.json")):
            if file.name in ("result.json", FAILURE, PACK_NAME):
                try:
                    found += read_file(file)
                except LitGuardError as error:
                    problems.append(str(error))
    if not found:
        raise LitGuardError(
            problems[0]
            if problems
            else f"{paths[0]}: holds no result.json. Name a folder that `lit-guard train` or `sweep` wrote."
        )
    return found, problems


def read_file(path: Path) -> list[Measurement]:
    try:
        if path.name == "result.json":
            return [from_result(read_result(path))]
        content = read_json(path)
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
