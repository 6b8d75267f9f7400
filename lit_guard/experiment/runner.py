"""Runs an experiment: every job that is not done yet, then the result."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lit_guard._utils.console import progress, say, silence
from lit_guard._utils.garbage import free_finished_runs
from lit_guard.callbacks.coefficients import for_wandb
from lit_guard.callbacks.history import Row
from lit_guard.defenses.preparing import prepare_once
from lit_guard.errors import Interrupted, LitGuardError, Requeued
from lit_guard.experiment import slurm
from lit_guard.experiment.aggregation import Record, aggregate
from lit_guard.experiment.cluster import Cluster
from lit_guard.experiment.folder import RunFolder, default_folder
from lit_guard.experiment.outputs import history_rows, write_outputs
from lit_guard.experiment.plan import Experiment, Job
from lit_guard.experiment.result import Result
from lit_guard.experiment.results import flat_config, headline_metric, labels_of, title_of
from lit_guard.experiment.tracking import WandbOptions, finish_run, start_run
from lit_guard.experiment.trainers import quiet_lightning, trainer_errors
from lit_guard.experiment.training import threads_for, train_job
from lit_guard.tasks.checkpoints import read_checkpoint


def run_experiment(experiment: Experiment, save: bool = True, outer: slurm.Requeue | None = None) -> Result:
    """Run an experiment. Its result is also written to the config's `out` or, with `save`, to a new folder.

    `outer` is the sweep's handler of SLURM's requeue signal, where this experiment is one of its cells.
    """
    samples = experiment.make_module().sampler is not None
    with slurm.Requeue() as own:
        with quiet_lightning(), trainer_errors():
            cluster = Cluster(experiment.trainer_options, samples, outer or own)
        try:
            with silence(cluster.rank != 0), ExitStack() as cleanup:
                result = _Runner(experiment, cluster, cleanup).run(save)
        except Requeued:
            if outer is not None:
                raise
            if cluster.rank == 0:
                slurm.queue_again()
            cluster.close()
            # A rank that ended with an error would get the others killed.
            raise (KeyboardInterrupt if cluster.rank == 0 else SystemExit(0)) from None
    result = cluster.gather(result)[0]
    cluster.close()
    assert result is not None
    return replace(result, objects=experiment.given, rank=cluster.rank)


def _restore_original_settings(experiment: Experiment, folder: Path | None) -> Experiment:
    """Give a resumed run the features, loss and monitor that it began with, even in an earlier format."""
    if path := experiment.config.get("ckpt_path"):
        encoding = read_checkpoint(Path(path))["lit_guard"]["encoding"]
    elif folder is not None and RunFolder(folder).began_in_format_1():
        encoding = None
    else:
        return experiment
    experiment.data.use_encoding(encoding)
    if encoding is not None:
        return experiment
    weights = experiment.config["model"].get("class_weights") or "equal"
    make_module = partial(experiment.make_module, class_weights=weights)
    return replace(experiment, make_module=make_module, monitor=experiment.monitor or "accuracy")


class _Runner:
    def __init__(self, experiment: Experiment, cluster: Cluster, cleanup: ExitStack) -> None:
        self.config = experiment.config
        self.out = Path(self.config["out"]).expanduser() if self.config["out"] else None
        self.experiment = _restore_original_settings(experiment, self.out)
        self.cluster, self.cleanup = cluster, cleanup
        self.is_main = cluster.rank == 0
        self.labels = labels_of(self.config)
        self.started = time.perf_counter()
        self.done: dict[Job, Record] = {}
        self.wandb: Any = None
        self.content: dict[str, Any] | None = None

    def run(self, save: bool) -> Result | None:
        """Return the result on rank 0, and None on the others."""
        data = self.experiment.data
        with self._requeue_together(), self.cluster.requeue.at_once():
            self.graphs = graphs = [data.clean(task).fingerprint() for task in data.tasks()]
            self.experiment = self.experiment.with_task_of_graph()
            self.jobs = self.experiment.jobs()
        if self.config.get("ckpt_path") and len(self.jobs) > 1:
            raise LitGuardError(
                "ckpt_path continues one run, so it needs --runs=1, one task and no targets. "
                "To resume a whole experiment, repeat its command with --out set to its folder."
            )
        # W&B and other processes need a folder that stays.
        wandb = self.config["wandb"]["mode"] not in (None, "disabled")
        self.saves = bool(self.out or save or wandb or self.cluster.size > 1)
        if self.is_main and self.out is None:
            self.out = (
                default_folder(self.config)
                if self.saves
                else Path(self.cleanup.enter_context(TemporaryDirectory()))
            )
        self.folder = RunFolder(self.cluster.gather(self.out)[0])  # type: ignore[arg-type]
        finished = (
            self.cleanup.enter_context(self.folder.claim(self.config, graphs)) if self.is_main else None
        )
        if self.cluster.gather(finished is not None)[0]:
            say(f"This job finished {self.folder.path} before it was requeued.")
            return self._result(finished) if finished else None
        if self.cluster.size > 1:
            sharing = "train each run together" if self.cluster.shares_jobs else "share the runs out"
            say(f"{self.cluster.size} processes {sharing}. If one dies, resume with --out={self.folder.path}")
        advice = f"To go on, repeat the command with --out={self.folder.path}"
        try:
            with self.cluster.explain_lost_peer(advice):
                self._train_all()
        except (KeyboardInterrupt, Interrupted):
            kept = (
                f" and kept. {advice}" if self.saves else ". To keep them next time, name a folder with out=."
            )
            say(f"Stopped with {len(self.done)} of {len(self.jobs)} runs finished{kept}")
            raise KeyboardInterrupt from None
        except Requeued:
            if self.is_main:
                self.folder.note_requeue()
            raise
        finally:
            if self.is_main:
                self._write_result()
        return self._result(self.content) if self.content else None

    @contextmanager
    def _requeue_together(self) -> Iterator[None]:
        """If any rank is requeued in the block, all are at its end. None is left waiting for another."""
        stopped = False
        try:
            yield
        except Requeued:
            stopped = True
        if self.cluster.requeue.listens and any(self.cluster.gather(stopped)):
            raise Requeued

    def _train_all(self) -> None:
        stored = {job: self.folder.load_record(job.name) for job in self.jobs} if self.is_main else {}
        self.done = {job: record for job, record in self.cluster.gather(stored)[0].items() if record}
        if self.done:
            say(f"Resuming: {len(self.done)} of {len(self.jobs)} runs are finished already.")
        pending = [job for job in self.jobs if job not in self.done]
        rounds = self.cluster.rounds(pending)
        # What is wrong with the attack or the defense shows before a W&B run is made for it.
        with self._requeue_together():
            self._prepare(next(iter(rounds), None))
        if self.is_main and self.saves:
            self._start_wandb()

        with progress(what="Runs", unit="run", total=len(pending)) as bar:
            for mine in rounds:
                if self.cluster.shares_jobs:
                    # DDP's own collectives would time out while one rank runs a long attack.
                    with self._requeue_together():
                        self._prepare(mine)
                    self.cluster.gather(None)
                with self._requeue_together():
                    own = None if mine is None else (mine, self._train(mine))
                finished = self.cluster.gather(own)
                for rank, entry in enumerate(finished[:1] if self.cluster.shares_jobs else finished):
                    if entry is not None:
                        self._collect_record(*entry, logged_live=rank == 0)
                        bar.update()

    def _prepare(self, job: Job | None) -> None:
        """Poison and defend the job's graph. Both are kept, so doing it again costs nothing."""
        if job is not None:
            with self.cluster.requeue.at_once():
                data = self.experiment.data
                data.choose(job.task, job.target)
                if not data.aims_at_model:
                    data.select(job.task, job.target)
                with threads_for(data.known_graph):
                    prepare_once(self.experiment.make_module().defense, data.known_graph, job.seed)

    def _train(self, job: Job) -> Record:
        self.experiment.data.trainer = None  # the last job's, with its model
        free_finished_runs()
        self._prepare(job)
        live = partial(self._log_row, job) if self.wandb and job.target is None else None
        record, _ = train_job(self.experiment, job, self.cluster, self.folder.checkpoint(job.name), live)
        if self.is_main or not self.cluster.shares_jobs:
            # Saved before the ranks meet, so that it outlives the death of another.
            self.folder.save_record(job.name, record)
            if job.target is not None:
                self.folder.checkpoint(job.name).unlink(missing_ok=True)
        return record

    def _collect_record(self, job: Job, record: Record, logged_live: bool) -> None:
        self.done[job] = record
        if not self.is_main:
            return
        if not logged_live:
            self.folder.save_record(job.name, record)  # its machine may have a disk of its own
        self._log_record(job, record, with_history=not logged_live)
        if job.target is None and (name := headline_metric(record["metrics"])) in record["metrics"]:
            score, epochs = record["metrics"][name], record["epochs"]
            say(f"{job.name}: {name} {score:.3f} (epoch {record['best_epoch']} of {epochs})")

    def _start_wandb(self) -> None:
        labels = self.labels
        self.wandb = start_run(
            WandbOptions(**self.config["wandb"]),
            self.folder.path,
            name=title_of(labels),
            group=f"{labels['dataset']}-{labels['attack']}",
            job_type="train",
            tags=[
                labels[key] for key in ("dataset", "backbone", "defense", "attack") if labels[key] != "none"
            ],
            config=flat_config(self.config) | labels | {"graph": "-".join(self.graphs)[:64]},
        )
        if self.wandb:
            self.cleanup.callback(self._finish_wandb)
        for job, record in self.done.items():
            self._log_record(job, record, with_history=True)

    def _log_row(self, job: Job, row: Row) -> None:
        self.wandb.log(for_wandb(row) | {"seed": job.seed} | ({"task": job.task} if job.task else {}))

    def _log_record(self, job: Job, record: Record, with_history: bool) -> None:
        if self.wandb and job.target is None:
            history = record["history"] if with_history else []
            for row in [*history, record["metrics"] | record["histograms"]]:
                self._log_row(job, row)

    def _write_result(self) -> None:
        """Write down whatever has finished, however the run ended."""
        result = aggregate(self.experiment, self.jobs, self.done)
        if result is not None:
            result["seconds"] = time.perf_counter() - self.started
            for warning in result["warnings"]:
                say(f"warning: {warning}")
            if self.saves:
                write_outputs(self.folder.path, result, self._records())
                say(f"Results: {self.folder.result}")
        self.content = result

    def _finish_wandb(self) -> None:
        content = self.content or {"metrics": {}, "complete": False}
        try:
            for name, metric in content["metrics"].items():
                self.wandb.summary.update({name: metric["mean"], f"{name}_std": metric["std"]})
            if "findings" in content:
                self.wandb.summary.update({"findings": "\n".join(content["findings"])})
        finally:
            finish_run(self.wandb, failed=not content["complete"])

    def _records(self) -> list[Record]:
        return [self.done[job] for job in self.jobs if job in self.done]

    def _result(self, content: dict[str, Any]) -> Result:
        paths = [path for job in self.jobs if (path := self.folder.checkpoint(job.name)).exists()]
        checkpoints: list[Any] = paths if self.saves else list(map(read_checkpoint, paths))
        return Result(
            content, self.folder.path if self.saves else None, checkpoints, history_rows(self._records())
        )
