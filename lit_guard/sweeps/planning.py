"""From a sweep file to its cells, each checked and matched with the folder that it may have already."""

import json
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from lit_guard._utils.building import arguments_of, class_of
from lit_guard._utils.console import progress
from lit_guard._utils.descriptions import opaque_part
from lit_guard._utils.files import read_json, write_json
from lit_guard.config import merging
from lit_guard.config.layers import Layer, merge_arguments, merge_layers
from lit_guard.config.resolving import build, resolve
from lit_guard.config.schema import section_classes
from lit_guard.config.yaml_files import parse_yaml
from lit_guard.errors import LitGuardError, nearest
from lit_guard.experiment.results import FAILURE, labels_of
from lit_guard.experiment.settings import bearing_on_scores, differences, digest_of
from lit_guard.reports.sources import TUNING, TUNING_FORMAT, read_tuning
from lit_guard.reports.tuning import mask_tuned
from lit_guard.sweeps.cells import LABELS, Cell, Config
from lit_guard.sweeps.grid import AXES, Tuned, combinations

_MODEL_PARTS = ("defense", "sampler", "optimizer", "lr_scheduler", "loss")
_CLASS_KEYS = ("data", "data.attack", *(f"model.{part}" for part in _MODEL_PARTS))


def expand_grid(content: dict[str, Any], source: str, group: str) -> list[Config]:
    """Return each cell's config: the file's keys, merged with one combination of the grid."""
    return [config for config, _ in expand_tuned_grid(content, source, group)]


def expand_tuned_grid(
    content: dict[str, Any], source: str, group: str
) -> list[tuple[Config, tuple[str, ...]]]:
    """Return each cell's config, with the tuned keys of which it is a candidate."""
    if misplaced := content.keys() & AXES.keys():
        raise LitGuardError(f"{source}: {min(misplaced)} belongs under `grid:`. Indent it there.")
    choices = combinations(content.get("grid"), source)
    base = merge_layers([{"wandb": {"group": group}}, {k: v for k, v in content.items() if k != "grid"}])
    configs, unused = [], {key for choice in choices for key in choice}
    for choice in choices:
        config, tuned = base, []
        for key, value in choice.items():
            if _applies(key, config):
                config = merging.merge(config, {key: value.value if isinstance(value, Tuned) else value})
                tuned += [key] * isinstance(value, Tuned)
                unused.discard(key)
        configs.append((config, tuple(sorted(tuned))))
    if unused:
        slot, _, argument = min(unused).rpartition(".")
        raise LitGuardError(
            f"{source}: the grid sets {min(unused)}, but no {slot} in it takes {argument}. Correct it."
        )
    return configs


def cells_of(
    configs: list[tuple[Config, tuple[str, ...]]], layers: list[Layer], keywords: Config, root: Path
) -> list[Cell]:
    """Return the distinct cells, all checked before the first is run."""
    cells: dict[Path, Cell] = {}
    built: set[str] = set()
    folders = defaultdict(list)
    for folder in sorted(root.glob("cells/*")):
        folders[folder.name.rpartition("-")[0]].append(folder)
    roles: dict[str, list[tuple[str, ...]]] = defaultdict(list)
    for config, tuned in configs:
        roles[repr(config)].append(tuned)
    distinct = {repr(config): config for config, _ in configs}
    for text, chosen in progress(distinct.items(), what="Checking the grid", unit="cell"):
        given = merge_arguments(
            layers, keywords.get("data"), {k: v for k, v in keywords.items() if k != "data"}, chosen
        )
        # Constructors check the values. Each dataset and each model needs that once.
        parts = {repr(given.get("data")), repr(given.get("model"))}
        config = resolve(given) if parts <= built else build(given).config
        built |= parts
        if (config["trainer"]["devices"], config["trainer"]["num_nodes"]) != (1, 1):
            raise LitGuardError(
                "trainer.devices: a sweep gives each cell one device. Remove it, and set --workers."
            )
        data = given.get("data", {})
        if name := opaque_part(config) or (not isinstance(data, dict) and type(data).__name__):
            raise LitGuardError(
                f"A sweep's cells are stored as configs, which cannot hold this {name}. Name a file or a class path."
            )
        cell = Cell.under(root, config)
        cell = _reuse_earlier_folder(cell, folders[cell.stem])
        earlier = cells[cell.folder].roles if cell.folder in cells else ()
        cells[cell.folder] = Cell(cell.config, tuple(dict.fromkeys([*earlier, *roles[text]])))
    return list(cells.values())


def record_tuning(root: Path, cells: list[Cell]) -> None:
    """Store which cells are candidates, so that any report on the folder chooses among them on validation."""

    def contest(cell: Cell, keys: tuple[str, ...]) -> str:
        return json.dumps(mask_tuned(bearing_on_scores(cell.config), list(keys)), sort_keys=True)

    counts = Counter(contest(cell, keys) for cell in cells for keys in cell.roles if keys)
    stored = read_tuning(root)
    for cell in cells:
        stored.pop(cell.folder.name, None)
        # An option that is laid over every cell may leave one candidate, and so nothing to choose.
        roles = {keys if keys and counts[contest(cell, keys)] > 1 else () for keys in cell.roles}
        if any(roles):
            stored[cell.folder.name] = [
                {"keys": list(keys), "candidates": counts[contest(cell, keys)]} for keys in sorted(roles)
            ]
    if stored or (root / TUNING).exists():
        write_json(root / TUNING, {"format": TUNING_FORMAT, "cells": stored})


def _reuse_earlier_folder(cell: Cell, candidates: list[Path]) -> Cell:
    """Reuse the folder of the same experiment from an earlier release, whose digest differs."""
    for folder in [] if cell.folder in candidates else candidates:
        stored = _stored_config(folder)
        if (
            stored
            and not differences(stored, cell.config)
            and _current_digest(stored) == digest_of(cell.config)
        ):
            return Cell(cell.config | {"out": str(folder)})
    return cell


def _stored_config(folder: Path) -> Config | None:
    for name in ("experiment.json", "result.json", FAILURE):
        if (folder / name).exists():
            try:
                return read_json(folder / name)["config"]
            except (LitGuardError, KeyError, TypeError):
                continue
    return None


def _current_digest(stored: Config) -> str | None:
    """Return a stored config's digest with today's defaults, without options that Lightning dropped."""
    known = arguments_of(section_classes({})["trainer"])
    trainer = {key: value for key, value in stored["trainer"].items() if key in known}
    try:
        return digest_of(resolve(stored | {"trainer": trainer}))
    except LitGuardError:
        return None


def _applies(key: str, config: Config) -> bool:
    """Return whether a cell's class takes an argument. The clean graph has no rate, for one."""
    slot, _, argument = key.rpartition(".")
    if slot not in _CLASS_KEYS or argument == "class_path":
        return True
    entry: Any = config
    for part in slot.split("."):
        section = entry.get("init_args", entry) if isinstance(entry, dict) else {}
        if part not in section:
            return True
        entry = section[part]
    if entry is None:
        return False
    return entry["class_path"] is None or argument in arguments_of(class_of(slot, entry))


def only(cells: list[Cell], wanted: str) -> list[Cell]:
    """Return the cells that LABEL=A,B picks."""
    label, _, listed = wanted.partition("=")
    label = label if label in LABELS else label.removesuffix("s")
    if label not in LABELS:
        raise LitGuardError(f"--only={wanted}: there is no label {label!r}. {nearest(label, LABELS)}")
    found = [labels_of(cell.config)[label] for cell in cells]
    values = [parse_yaml(text, "--only") for text in listed.split(",")]
    values = ["none" if value is None else value for value in values]
    for value in values:
        if value not in found:
            raise LitGuardError(
                f"--only={wanted}: no cell has {value}. {nearest(str(value), map(str, found))}"
            )
    return [cell for cell, value in zip(cells, found, strict=True) if value in values]
