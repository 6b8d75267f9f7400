"""The `grid` of a sweep file: lists of values, and every combination of them."""

import math
from itertools import product
from typing import Any, NamedTuple

from lit_guard.errors import LitGuardError, nearest

MAX_CELLS = 10_000
_SHORT_NAMES = {
    "dataset": "data",
    "attack": "data.attack",
    "rate": "data.attack.rate",
    "backbone": "model.backbone",
    "defense": "model.defense",
    "seed": "seed_everything",
}
AXES = _SHORT_NAMES | {f"{name}s": key for name, key in _SHORT_NAMES.items()}
_PLAIN_KEYS = ("data", "model", "trainer", "runs", "seed_everything", "patience")
_UNTUNABLE = ("model.backbone", "model.defense", "model.class_path", "model.defense.class_path")


class Tuned(NamedTuple):
    """A value of an axis that is marked `{tune: [...]}`."""

    value: Any


def combinations(grid: Any, source: str) -> list[dict[str, Any]]:
    """Return each cell's dotted keys. A list of grids is concatenated."""
    blocks = [_axes(block, source) for block in (grid if isinstance(grid, list) and grid else [grid])]
    count = sum(math.prod(map(len, axes.values())) for axes in blocks)
    if count > MAX_CELLS:
        raise LitGuardError(
            f"{source}: the grid has {count:,} cells, and the limit is {MAX_CELLS:,}. Split it."
        )
    cells = [dict(zip(axes, values, strict=True)) for axes in blocks for values in product(*axes.values())]
    # A class is chosen before its arguments are set.
    return [dict(sorted(cell.items(), key=lambda item: item[0].count("."))) for cell in cells]


def _axes(block: Any, source: str) -> dict[str, list[Any]]:
    if not isinstance(block, dict) or not block:
        raise LitGuardError(
            f"{source}: a sweep needs a grid of lists, such as `grid: {{defenses: [null, GNNGuard]}}`. "
            "For one experiment, use `lit-guard train`."
        )
    axes: dict[str, list[Any]] = {}
    for name, values in block.items():
        key = AXES.get(name, str(name).replace(".init_args.", "."))
        if "." not in key and key not in _PLAIN_KEYS:
            hint = nearest(key, [*AXES, *_PLAIN_KEYS])
            raise LitGuardError(f"{source}: grid.{name} is neither an axis nor a dotted key. {hint}")
        if key in axes:
            raise LitGuardError(f"{source}: grid.{name} sets {key} a second time. Keep one of the two.")
        if isinstance(values, dict) and "tune" in values:
            values = _candidates(key, values, f"{source}: grid.{name}")
        elif isinstance(values, list) and any(isinstance(its, dict) and "tune" in its for its in values):
            raise LitGuardError(
                f"{source}: grid.{name} has tune inside its list. Write {name}: {{tune: [...]}}."
            )
        if values == []:
            raise LitGuardError(f"{source}: grid.{name} is empty. List some values, or remove it.")
        if key == "seed_everything" and not isinstance(values, list):
            raise LitGuardError(
                f"{source}: grid.{name} must be a list, such as [0, 1]. For a count, set runs."
            )
        axes[key] = values if isinstance(values, list) else [values]
    return {"runs": [1]} | axes if "seed_everything" in axes else axes


def _candidates(key: str, marked: dict[str, Any], where: str) -> list[Tuned]:
    if len(marked) > 1 or not isinstance(marked["tune"], list):
        raise LitGuardError(f"{where} must be {{tune: [...]}}, with a list of candidates and no other key.")
    if key in _UNTUNABLE or not key.startswith(("model.", "trainer.", "patience")):
        raise LitGuardError(
            f"{where} cannot be tuned: validation chooses the settings of a model or its training, such as "
            "model.lr or model.defense.threshold. Give a plain list."
        )
    return list(map(Tuned, marked["tune"]))
