"""`lit-guard sweep`: a grid of experiments from one YAML file."""

import argparse
import hashlib
import os
from functools import partial
from pathlib import Path
from typing import Any

from lit_guard.config.yaml_files import find_config, parse_yaml, read_config
from lit_guard.console import progress, say
from lit_guard.errors import LitGuardError, nearest, require_range
from lit_guard.experiment.results import labels_of
from lit_guard.sweeps import local
from lit_guard.sweeps.cells import FAILURE, Cell, Config, new_graphs_first
from lit_guard.sweeps.driver import Spread, announcement, claimed, run_cells
from lit_guard.sweeps.grid import AXES, combinations
from lit_guard.sweeps.on_ray import run_on_ray

_LABELS = ("dataset", "attack", "rate", "backbone", "defense")
_CLASS_KEYS = ("data", "data.attack", "model.defense", "model.sampler")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lit-guard sweep",
        description="Run a grid of experiments. Repeat the command to resume: what is done is skipped.",
        epilog="Any option of `lit-guard train`, such as --runs=3, applies to every cell.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "-c",
        "--config",
        required=True,
        action="append",
        help="A sweep file, or the name of a shipped one. Any further one is a config for every cell.",
    )
    parser.add_argument("--out", help="The folder to fill; by default runs/NAME. Sweeps may share one.")
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="LABEL=A,B",
        help=f"Run only the cells with these values of a label: {', '.join(_LABELS)}. Repeatable.",
    )
    parser.add_argument(
        "--workers",
        type=int,
        help="Cells at a time. By default one a GPU, or else one a core. 0 runs them in this process.",
    )
    parser.add_argument(
        "--ray", metavar="ADDRESS", help="Run on this Ray cluster; `auto` finds a running one."
    )
    parser.add_argument("--dry_run", "--dry-run", action="store_true", help="List the cells and run none.")
    return parser


def run(arguments: list[str]) -> None:
    options, overrides = _parser().parse_known_args(arguments)
    if options.workers is not None:
        require_range("--workers", options.workers, 0, 4096)
    source, *more = options.config
    overrides = [*(f"--config={config}" for config in more), *overrides]
    name, content = find_config(source).stem, read_config(source)
    root = Path(options.out or content.get("out") or Path("runs", name)).expanduser().absolute()
    group = (
        os.environ.get("WANDB_RUN_GROUP") or f"{name}-{hashlib.sha256(str(root).encode()).hexdigest()[:6]}"
    )
    cells = _cells(_chosen(content, source, group), overrides, root)
    for wanted in options.only:
        cells = _only(cells, wanted)
    pending = [cell for cell in cells if cell.result() is None]
    say(announcement(cells, pending))
    if options.dry_run:
        print("\n".join(f"{'to run' if cell in pending else 'done':<8}{cell.folder.name}" for cell in cells))
        return
    with claimed(root):
        try:
            failed = run_cells(pending, _spread(options, root, cells[0].config))
        except KeyboardInterrupt:
            say("Stopped. Every finished run is kept: repeat the command to go on.")
            raise
    _conclude(cells, root, changed=len(failed) < len(pending))
    if failed:
        raise LitGuardError(
            f"{len(failed)} of {len(cells)} cells failed; each has its cause in {root}/cells/*/{FAILURE}. "
            "Mend it and repeat the command, which tries them again."
        )


def run_config(config: Config) -> None:
    """What a worker does with a cell."""
    from lit_guard.config.resolving import build
    from lit_guard.experiment.runner import run_experiment

    run_experiment(build(config))


def _chosen(content: dict[str, Any], source: str, group: str) -> list[Config]:
    """Each cell's config: the file's own keys, with one combination of the grid laid over them."""
    if misplaced := content.keys() & AXES.keys():
        raise LitGuardError(f"{source}: {min(misplaced)} belongs under `grid:`. Indent it there.")
    choices = combinations(content.get("grid"), source)
    from lit_guard.config import merging

    base = merging.merged({"wandb": {"group": group}}, {k: v for k, v in content.items() if k != "grid"})
    configs, unused = [], {key for choice in choices for key in choice}
    for choice in choices:
        config = base
        for key, value in choice.items():
            if _applies(key, config):
                config = merging.merged(config, {key: value})
                unused.discard(key)
        configs.append(config)
    if unused:
        slot, _, argument = min(unused).rpartition(".")
        raise LitGuardError(
            f"{source}: the grid sets {min(unused)}, but no {slot} in it takes {argument}. Mend it."
        )
    return configs


def _cells(configs: list[Config], overrides: list[str], root: Path) -> list[Cell]:
    """The distinct cells, so checked that a mistake in the last shows before the first is run."""
    from lit_guard.config.resolving import build, parse

    cells: dict[Path, Cell] = {}
    built: set[str] = set()
    for chosen in progress(
        {repr(its): its for its in configs}.values(), what="Checking the grid", unit="cell"
    ):
        config = parse("sweep", "", overrides, base=chosen)
        if (config["trainer"]["devices"], config["trainer"]["num_nodes"]) != (1, 1):
            raise LitGuardError(
                "trainer.devices: a sweep gives each cell one device. Remove it, and set --workers."
            )
        # Constructors check the values. Each dataset and each model needs that once.
        if not (parts := {repr(config["data"]), repr(config["model"])}) <= built:
            build(config)
            built |= parts
        cell = Cell.under(root, config)
        cells.setdefault(cell.folder, cell)
    return list(cells.values())


def _applies(key: str, config: Config) -> bool:
    """An argument is left out of the cells whose class lacks it: the clean graph has no rate."""
    from lit_guard.config import merging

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
    return entry["class_path"] is None or argument in merging.arguments_of(merging.class_of(slot, entry))


def _only(cells: list[Cell], wanted: str) -> list[Cell]:
    label, _, listed = wanted.partition("=")
    label = label if label in _LABELS else label.removesuffix("s")
    if label not in _LABELS:
        raise LitGuardError(f"--only={wanted}: there is no label {label!r}. {nearest(label, _LABELS)}")
    found = [labels_of(cell.config)[label] for cell in cells]
    values = [parse_yaml(text, "--only") for text in listed.split(",")]
    values = ["none" if value is None else value for value in values]
    for value in values:
        if value not in found:
            raise LitGuardError(
                f"--only={wanted}: no cell has {value}. {nearest(str(value), map(str, found))}"
            )
    return [cell for cell, value in zip(cells, found, strict=True) if value in values]


def _spread(options: argparse.Namespace, root: Path, config: Config) -> Spread:
    if options.ray:
        return lambda cells: run_on_ray(
            run_config, new_graphs_first(cells), root, options.ray, options.workers
        )
    if options.workers == 0:
        return partial(local.run_here, run_config)
    import torch

    gpus = 0 if config["trainer"]["accelerator"] == "cpu" else torch.cuda.device_count()
    workers = options.workers or gpus or local.usable_cores()
    return lambda cells: local.run_in_workers(
        run_config,
        new_graphs_first(cells) if workers > 1 else cells,
        local.environments(min(workers, len(cells)), gpus),
    )


def _conclude(cells: list[Cell], root: Path, changed: bool) -> None:
    """Print this sweep's tables, whatever else its folder holds."""
    from lit_guard.experiment.tracking import WandbOptions
    from lit_guard.reports import comparisons as tables
    from lit_guard.reports import entries, layout, sources, text, worst_case
    from lit_guard.sweeps.summary import log_summary

    scored, notes = entries.pooled(sources.collect([cell.folder for cell in cells])[0])
    shown = [*tables.comparisons(scored), *worst_case.worst_cases(scored), *tables.ablations(scored)]
    print(text.for_terminal(shown, layout.legend(scored) + notes))
    if changed or not (root / "wandb").exists():
        log_summary(scored, WandbOptions(**cells[0].config["wandb"]), root)
    say(f"For plots and other formats: lit-guard report {root}")
