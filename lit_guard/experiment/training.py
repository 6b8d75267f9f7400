"""Trains and tests one job."""

import copy
import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer, seed_everything
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from lit_guard.callbacks import BestEpoch, CoefficientLogger
from lit_guard.callbacks.checkpointing import Checkpointing, SafeCheckpointIO, read_checkpoint
from lit_guard.callbacks.coefficients import histograms_of, numbers_of
from lit_guard.callbacks.history import History, Row
from lit_guard.callbacks.inline_validation import InlineValidation
from lit_guard.callbacks.progress import EpochProgress
from lit_guard.errors import LitGuardError
from lit_guard.experiment.cluster import Cluster
from lit_guard.experiment.plan import Experiment, Job
from lit_guard.graph import Graph
from lit_guard.module import NodeClassifier

_SMALL_GRAPH_EDGES = 100_000
# With any of these, the user's own hooks or schedule need Lightning's validation loop.
_NEEDS_VALIDATION_LOOP = (
    "callbacks",
    "val_check_interval",
    "limit_val_batches",
    "fast_dev_run",
    "overfit_batches",
)


def train_job(
    experiment: Experiment,
    job: Job,
    cluster: Cluster,
    checkpoint: Path,
    on_row: Callable[[Row], None] | None = None,
) -> dict[str, Any]:
    """The job's record, as JSON values. It goes on from `checkpoint` if that exists."""
    data: Any = experiment.data
    scenario = data.select(job.task, job.target)
    started, fingerprint = time.perf_counter(), scenario.graph.fingerprint()
    seed_everything(job.seed, verbose=False)
    module = experiment.make_module()
    resume_from = checkpoint if checkpoint.exists() else experiment.config.get("ckpt_path")
    if resume_from:
        _require_same_run(Path(resume_from), module, data.known_graph, fingerprint)

    history, best = History(on_row), BestEpoch(experiment.config["patience"])
    # A targeted attack has hundreds of runs; theirs are neither charted nor kept.
    charted = job.target is None
    coefficients = CoefficientLogger() if charted else CoefficientLogger(every_n_epochs=10**9)
    about = {"config": experiment.config, "job": job._asdict(), "graph": fingerprint}
    about |= {"features": scenario.graph.x.size(1), "classes": list(scenario.graph.class_names)}
    saving = experiment.trainer_options.get("enable_checkpointing") is not False
    checkpointing = Checkpointing(
        checkpoint if saving else None, about, history, experiment.config["checkpoint_seconds"]
    )
    with quiet_lightning(), _threads_for(scenario.graph):
        trainer = _trainer(experiment, cluster, job, history, [best, coefficients], checkpointing, checkpoint)
        trainer.fit(module, datamodule=data, ckpt_path=resume_from)
        history.close()
        if charted:
            checkpointing.save(trainer)
        module.scores = {}
        trainer.limit_val_batches = 1.0
        trainer.validate(module, datamodule=data, verbose=False)
        trainer.test(module, datamodule=data, verbose=False)
        targets = list(scenario.flips.targets) or data.targets(job.task)
        chances: Any = trainer.predict(module, datamodule=data) if targets else None
    return {
        **job._asdict(),
        "graph": fingerprint,
        "metrics": module.scores | numbers_of(coefficients.latest),
        "histograms": histograms_of(coefficients.latest),
        "history": history.rows if charted else [],
        "epochs": trainer.current_epoch,
        "best_epoch": best.epoch,
        "flips": scenario.flips.pairs.size(1),
        "attack_notes": scenario.flips.notes,
        "attacked": bool(scenario.flips.targets),
        "margins": {str(node): _margin(chances[0][node], int(scenario.graph.y[node])) for node in targets},
        "seconds": time.perf_counter() - started,
    }


def _margin(chances: torch.Tensor, label: int) -> float:
    """The chance of the true class less that of the likeliest other: positive if the node is right."""
    others = torch.cat([chances[:label], chances[label + 1 :]])
    return float(chances[label] - others.max())


def _require_same_run(path: Path, module: NodeClassifier, graph: Graph, fingerprint: str) -> None:
    stored = read_checkpoint(path)
    if stored["lit_guard"]["graph"] != fingerprint:
        raise LitGuardError(f"{path}: was trained on another graph or split. Use the config that made it.")
    module.build(graph)
    shapes = [
        {name: v.shape for name, v in state.items()} for state in (stored["state_dict"], module.state_dict())
    ]
    if shapes[0] != shapes[1]:
        raise LitGuardError(f"{path}: holds another model than the config's. Use the config that made it.")


def _trainer(
    experiment: Experiment,
    cluster: Cluster,
    job: Job,
    history: History,
    callbacks: list[Callback],
    checkpointing: Checkpointing,
    checkpoint: Path,
) -> Trainer:
    # Callbacks, loggers and strategies keep state, so each job gets its own.
    options = copy.deepcopy(experiment.trainer_options)
    callbacks = [*callbacks, *_listed(options.get("callbacks"))]
    if not any(options.get(name) for name in _NEEDS_VALIDATION_LOOP):
        callbacks.insert(0, InlineValidation())
        options["limit_val_batches"] = 0
    # Lightning's barebones would forbid the history too, so here it only takes the progress bar away.
    if not options.pop("barebones") and options.get("enable_progress_bar") is not False:
        callbacks.append(EpochProgress(job.name))
    kinds = {kind.__name__ for callback in callbacks for kind in type(callback).__mro__}
    plugins = _listed(options.get("plugins"))
    options |= {"plugins": []} | cluster.placement(options)
    options |= {
        "callbacks": [*callbacks, checkpointing],
        "logger": [history, *_listed(options.get("logger"))],
        "plugins": [SafeCheckpointIO(), *options["plugins"], *plugins],
        "enable_checkpointing": "ModelCheckpoint" in kinds,
        "enable_progress_bar": "ProgressBar" in kinds,
        "enable_model_summary": bool(options.get("enable_model_summary")),
        "num_sanity_val_steps": options.get("num_sanity_val_steps") or 0,
        "default_root_dir": options.get("default_root_dir") or checkpoint.parent.parent,
    }
    with trainer_errors():
        return Trainer(**options)


def _listed(option: Any) -> list[Any]:
    if option is None or isinstance(option, bool):
        return []
    return list(option) if isinstance(option, list | tuple) else [option]


@contextmanager
def trainer_errors() -> Iterator[None]:
    """Lightning checks the trainer's options, and says what is wrong with them."""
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


@contextmanager
def _threads_for(graph: Graph) -> Iterator[None]:
    """On a small graph more threads only wait for one another, above all on a busy machine."""
    before = torch.get_num_threads()
    if graph.edge_index.size(1) < _SMALL_GRAPH_EDGES and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
