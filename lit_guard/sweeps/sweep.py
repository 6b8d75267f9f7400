"""A whole sweep: its cells planned, run wherever they are to run, and compared."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from lit_guard._utils.console import say
from lit_guard._utils.display import html_of
from lit_guard._utils.files import read_json
from lit_guard._utils.folders import lock_folder
from lit_guard.config.layers import as_layers
from lit_guard.config.resolving import build
from lit_guard.config.yaml_files import find_config, read_config
from lit_guard.defenses.preparing import PreparationCache
from lit_guard.errors import LitGuardError, Requeued, require_range
from lit_guard.experiment import slurm
from lit_guard.experiment.freshness import Freshness
from lit_guard.experiment.results import FAILURE, labels_of
from lit_guard.experiment.runner import run_experiment
from lit_guard.experiment.tracking import WandbOptions
from lit_guard.reports.report import Report
from lit_guard.reports.wandb_tables import log_summary
from lit_guard.sweeps import local, planning
from lit_guard.sweeps.cells import Cell, Config, attempt, new_graphs_first
from lit_guard.sweeps.driver import Executor, describe_sweep, run_cells
from lit_guard.sweeps.on_ray import run_on_ray

if TYPE_CHECKING:
    from pandas import DataFrame

_WORKERS_CACHE = PreparationCache()


@dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` returns.

    Attributes:
        folder: The sweep's folder.
        cells: A row for each cell: its dataset, backbone, defense, attack and rate, its `folder`, and its
            `status`: done, failed or to run.
        failures: The cause of each cell that failed, by its folder's name.
        report: The comparison of this sweep's cells, whatever else the folder holds. None after a dry run.

    Example:
        >>> import lit_guard
        >>> lit_guard.sweep("quick.yaml", only={"defense": "SVD"}, dry_run=True).cells
    """

    folder: Path
    cells: "DataFrame"
    failures: dict[str, str]
    report: Report | None

    def __repr__(self) -> str:
        rows = zip(self.cells["status"], self.cells["folder"], strict=True)
        listing = "\n".join(f"{status:<8}{path.name}" for status, path in rows)
        return repr(self.report) if self.report else listing

    def _repr_html_(self) -> str:
        return self.report._repr_html_() if self.report else html_of(self.folder.name, self.cells)


def plan_sweep(
    config: Any, out: Any, only: Mapping[str, Any] | Sequence[str], keywords: Config
) -> tuple[Path, list[Cell]]:
    """Return the sweep's folder and cells. The first layer of `config` holds the grid."""
    if not (layers := as_layers(config)):
        raise LitGuardError("A sweep needs a config with a grid, such as quick.yaml.")
    first = layers.pop(0)
    source = "the sweep" if isinstance(first, dict) else os.fspath(first)
    name, content = (
        ("sweep", first) if isinstance(first, dict) else (find_config(source).stem, read_config(source))
    )
    root = Path(out or content.get("out") or Path("runs", name)).expanduser().absolute()
    group = (
        os.environ.get("WANDB_RUN_GROUP") or f"{name}-{hashlib.sha256(str(root).encode()).hexdigest()[:6]}"
    )
    cells = planning.cells_of(planning.expand_tuned_grid(content, source, group), layers, keywords, root)
    if isinstance(only, Mapping):
        values = {label: its if isinstance(its, list | tuple) else [its] for label, its in only.items()}
        only = [
            f"{label}={','.join('null' if one is None else str(one) for one in its)}"
            for label, its in values.items()
        ]
    for wanted in [only] if isinstance(only, str) else only:
        cells = planning.only(cells, wanted)
    return root, cells


def run_sweep(root: Path, cells: list[Cell], workers: int | None, ray: str | None, dry_run: bool) -> Sweep:
    if workers is not None:
        require_range("--workers", workers, 0, 4096)
    freshness = Freshness(root, build)
    pending = [cell for cell in cells if cell.result() is None or freshness.find_change(cell.config)]
    say(describe_sweep(cells, pending))
    if dry_run:
        return Sweep(root, _table(cells, pending, "to run"), {}, None)
    with slurm.Requeue() as requeue, lock_folder(root / ".sweep.lock", "sweep"):
        planning.record_tuning(root, cells)
        for cell in pending:
            freshness.renew(cell.config)
        try:
            failed = _run(pending, root, workers, ray, requeue)
        except (KeyboardInterrupt, Requeued) as stop:
            say("Stopped. Every finished run is kept: repeat the command to go on.")
            if isinstance(stop, Requeued):
                slurm.queue_again()
            raise KeyboardInterrupt from None
    report = Report.of([cell.folder for cell in cells], title=root.name)
    if len(failed) < len(pending) or not (root / "wandb").exists():
        log_summary(report.entries, WandbOptions(**cells[0].config["wandb"]), root)
    failures = {cell.folder.name: read_json(cell.folder / FAILURE)["cause"] for cell in failed}
    return Sweep(root, _table(cells, failed, "failed"), failures, report)


def run_config(
    config: Config, requeue: slurm.Requeue | None = None, cache: PreparationCache = _WORKERS_CACHE
) -> None:
    """Run one cell's experiment."""
    with cache.in_use():
        run_experiment(build(config), outer=requeue or slurm.Requeue())


def _run(
    pending: list[Cell], root: Path, workers: int | None, ray: str | None, requeue: slurm.Requeue
) -> list[Cell]:
    if not pending:
        return []
    if workers == 0 and not ray:
        run = partial(run_config, requeue=requeue, cache=PreparationCache())
        return run_cells(pending, lambda cells: ((cell, attempt(run, cell)) for cell in cells))
    # Workers save their checkpoints when they are told to stop.
    with requeue.at_once():
        return run_cells(pending, _choose_executor(root, workers, ray, pending[0].config))


def _choose_executor(root: Path, workers: int | None, ray: str | None, config: Config) -> Executor:
    if ray:
        return lambda cells: run_on_ray(run_config, new_graphs_first(cells), root, ray, workers or None)
    gpus = 0 if config["trainer"]["accelerator"] == "cpu" else torch.cuda.device_count()
    count = workers or gpus or local.usable_cores()
    return lambda cells: local.run_in_workers(
        run_config,
        new_graphs_first(cells) if count > 1 else cells,
        local.environments(min(count, len(cells)), gpus),
    )


def _table(cells: list[Cell], undone: list[Cell], status: str) -> "DataFrame":
    from pandas import DataFrame

    folders = {cell.folder for cell in undone}
    return DataFrame(
        labels_of(cell.config)
        | {"folder": cell.folder, "status": status if cell.folder in folders else "done"}
        for cell in cells
    )
