"""Makes the Lightning Trainer of one job."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.plugins import ClusterEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from lit_guard.callbacks import BestEpoch
from lit_guard.callbacks.checkpointing import Checkpointing, SafeCheckpointIO
from lit_guard.callbacks.direct_steps import DirectSteps
from lit_guard.callbacks.history import History
from lit_guard.callbacks.inline_validation import InlineValidation
from lit_guard.callbacks.progress import EpochProgress
from lit_guard.errors import LitGuardError
from lit_guard.experiment.cluster import Cluster
from lit_guard.tasks.lean import NoProfiler, skip_empty_hooks

# With any of these, the user's own hooks or schedule need Lightning's validation loop.
_NEEDS_VALIDATION_LOOP = (
    "callbacks",
    "val_check_interval",
    "limit_val_batches",
    "fast_dev_run",
    "overfit_batches",
)


def make_trainer(
    given: dict[str, Any],
    cluster: Cluster,
    name: str,
    folder: Path,
    history: History,
    ours: tuple[BestEpoch, Callback, Checkpointing],
) -> Trainer:
    """Make a job's Trainer. `given` are the config's options, and `folder` is the experiment's."""
    # Callbacks, loggers and strategies keep state, so each job gets its own.
    options = copy.deepcopy(given)
    best, coefficients, checkpointing = ours
    users = _as_list(options.get("callbacks"))
    callbacks = [best, coefficients, *users]
    if not any(options.get(key) for key in _NEEDS_VALIDATION_LOOP):
        callbacks[:0] = InlineValidation(best), DirectSteps()
        options["limit_val_batches"] = 0
    # Lightning's barebones would forbid the history too, so here it only takes the progress bar away.
    if not options.pop("barebones") and options.get("enable_progress_bar") is not False:
        callbacks.append(EpochProgress(name))
    for callback in (*callbacks, checkpointing):
        if callback not in users:
            skip_empty_hooks(callback)
    kinds = {kind.__name__ for callback in callbacks for kind in type(callback).__mro__}
    plugins = [SafeCheckpointIO(), *_as_list(options.get("plugins"))]
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins.append(cluster.environment_of_job())
    chosen = options.get("default_root_dir")
    root = Path(chosen or folder)
    # Under SLURM, Lightning would load such a file in place of the weights that we mean, in every call.
    while any(root.glob("*hpc_ckpt_*")):
        root /= "lightning"
    options |= cluster.placement(options) | {
        "callbacks": [*callbacks, checkpointing],
        "logger": [history, *_as_list(options.get("logger"))],
        "plugins": plugins,
        "profiler": options.get("profiler") or NoProfiler(),
        "enable_checkpointing": "ModelCheckpoint" in kinds,
        "enable_progress_bar": "ProgressBar" in kinds,
        "enable_model_summary": bool(options.get("enable_model_summary")),
        "num_sanity_val_steps": options.get("num_sanity_val_steps") or 0,
        "default_root_dir": chosen if "://" in str(chosen) else root,
    }
    with trainer_errors():
        return Trainer(**options)


def _as_list(option: Any) -> list[Any]:
    if option is None or isinstance(option, bool):
        return []
    return list(option) if isinstance(option, list | tuple) else [option]


@contextmanager
def trainer_errors() -> Iterator[None]:
    """Turn Lightning's complaints about the trainer's options into short errors."""
    try:
        yield
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise LitGuardError(f"trainer: {' '.join(str(error).split())}") from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, which are about DataLoaders and hardware and would repeat for every seed."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
