"""Trains and tests one job."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning import seed_everything

from lit_guard.callbacks import BestEpoch, CoefficientLogger
from lit_guard.callbacks.checkpointing import Checkpointing
from lit_guard.callbacks.history import History, Row
from lit_guard.data.graph import Graph
from lit_guard.errors import Interrupted, LitGuardError
from lit_guard.experiment.cluster import Cluster
from lit_guard.experiment.plan import Experiment, Job
from lit_guard.experiment.testing import Tester
from lit_guard.experiment.trainers import make_trainer, quiet_lightning
from lit_guard.tasks import Task
from lit_guard.tasks.checkpoints import read_checkpoint
from lit_guard.tasks.restoring import fingerprint_of

_SMALL_GRAPH_EDGES = 100_000


def train_job(
    experiment: Experiment,
    job: Job,
    cluster: Cluster,
    checkpoint: Path,
    on_row: Callable[[Row], None] | None = None,
) -> tuple[dict[str, Any], Task]:
    """Train and test a job, from `checkpoint` if that exists. Return its record, as JSON values, and its model."""
    data, config = experiment.data, experiment.config
    data.choose(job.task, job.target)
    graph = data.training_scenario.graph
    started, fingerprint = time.perf_counter(), fingerprint_of(graph)
    seed_everything(job.seed, verbose=False)
    module = experiment.make_module()
    resume_from = checkpoint if checkpoint.exists() else config.get("ckpt_path")
    if resume_from:
        _require_same_run(Path(resume_from), module, data.known_graph, fingerprint)

    history, best = History(on_row), BestEpoch(config["patience"], experiment.monitor)
    # A targeted attack has hundreds of runs; theirs are neither logged nor kept.
    logged = job.target is None
    coefficients = CoefficientLogger() if logged else CoefficientLogger(every_n_epochs=10**9)
    checkpointing = Checkpointing(
        None if experiment.trainer_options.get("enable_checkpointing") is False else checkpoint,
        {"config": config, "job": job._asdict(), "graph": fingerprint},
        history,
        config["checkpoint_seconds"],
        (lambda: cluster.requeue.asked) if cluster.requeue.listens else None,
    )
    with quiet_lightning(), threads_for(graph):
        callbacks = best, coefficients, checkpointing
        trainer = make_trainer(
            experiment.trainer_options, cluster, job.name, checkpoint.parents[1], history, callbacks
        )
        device = trainer.strategy.root_device
        trainer.fit(module, datamodule=data, ckpt_path=resume_from)
        history.close()
        if logged:
            checkpointing.save(trainer)
        module.scores = {}
        trainer.limit_val_batches = 1.0
        # With no logger or callback of the user's, nothing would read what `self.log` gathers.
        module.logs_scores = len(trainer.loggers) > 1 or bool(experiment.trainer_options.get("callbacks"))
        trainer.validate(module, datamodule=data, verbose=False)
        weights = module.class_weights or ("balanced" if module.weighs_classes else "equal")
        record = {
            **job._asdict(),
            "history": history.rows if logged else [],
            "epochs": trainer.current_epoch,
            "best_epoch": best.epoch,
            "monitor": best.metric(module) if module.learns else None,
            "class_weights": weights if module.learns else None,
            "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            "deterministic": device.type == "cpu" or torch.are_deterministic_algorithms_enabled(),
        }
        record |= Tester(trainer, module, data, coefficients).test(job, record)
        module.logs_scores = True
    return record | {"seconds": time.perf_counter() - started}, module


def train_alone(experiment: Experiment, job: Job) -> Task:
    """Return the model that `lit-guard train` would make for this job, with nothing kept on disk."""
    cluster = Cluster(experiment.trainer_options, shares_jobs=False)
    with TemporaryDirectory() as folder:
        checkpoint = Path(folder, "run", "last.ckpt")
        try:
            return train_job(experiment.with_task_of_graph(), job, cluster, checkpoint)[1].cpu().eval()
        except Interrupted:
            raise KeyboardInterrupt from None


def _require_same_run(path: Path, module: Task, graph: Graph, fingerprint: str) -> None:
    stored = read_checkpoint(path)
    about = stored["lit_guard"]
    if about.get("graph") != fingerprint and about.get("known_graph") != fingerprint_of(graph):
        raise LitGuardError(f"{path}: was trained on another graph or split. Use the config that made it.")
    module.restore_seed(stored)
    module.build(graph)
    shapes = [
        {name: v.shape for name, v in state.items()} for state in (stored["state_dict"], module.state_dict())
    ]
    if shapes[0] != shapes[1]:
        raise LitGuardError(f"{path}: holds another model than the config's. Use the config that made it.")


@contextmanager
def threads_for(graph: Graph) -> Iterator[None]:
    """Use one thread on a small graph, where more only wait for one another, above all on a busy machine."""
    before = torch.get_num_threads()
    if graph.edge_index.size(1) < _SMALL_GRAPH_EDGES and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
