"""Runs an experiment: every job that is not done yet, then the result."""

import time
from functools import partial
from pathlib import Path
from typing import Any

from lit_guard.callbacks.checkpointing import Interrupted
from lit_guard.callbacks.coefficients import for_wandb
from lit_guard.callbacks.history import Row
from lit_guard.console import progress, say, silenced
from lit_guard.errors import LitGuardError
from lit_guard.experiment.aggregation import Record, aggregate
from lit_guard.experiment.cluster import Cluster
from lit_guard.experiment.folder import RunFolder, fresh_folder
from lit_guard.experiment.outputs import write_outputs
from lit_guard.experiment.plan import Experiment, Job
from lit_guard.experiment.results import flat_config, labels_of, title_of
from lit_guard.experiment.tracking import WandbOptions, finish_run, start_run
from lit_guard.experiment.training import quiet_lightning, train_job, trainer_errors


def run_experiment(experiment: Experiment) -> dict[str, Any] | None:
    """The result, which is also written to the config's `out`. Ranks other than 0 get None."""
    samples = experiment.make_module().sampler is not None
    with quiet_lightning(), trainer_errors():
        cluster = Cluster(experiment.trainer_options, shares_jobs=samples)
    with silenced(cluster.rank != 0):
        result = _Runner(experiment, cluster).run()
    cluster.close()
    return result


class _Runner:
    def __init__(self, experiment: Experiment, cluster: Cluster) -> None:
        self.experiment, self.cluster, self.config = experiment, cluster, experiment.config
        self.leads = cluster.rank == 0
        self.labels = labels_of(self.config)
        self.started = time.perf_counter()
        self.done: dict[Job, Record] = {}
        self.wandb: Any = None

    def run(self) -> dict[str, Any] | None:
        data = self.experiment.data
        graphs = [data.clean(task).fingerprint() for task in data.tasks()]
        self.jobs = self.experiment.jobs()
        if self.config.get("ckpt_path") and len(self.jobs) > 1:
            raise LitGuardError(
                "ckpt_path continues one run, so it needs --runs=1, one task and no targets. "
                "To resume a whole experiment, repeat its command with --out set to its folder."
            )
        name = "-".join(self.labels[key] for key in ("dataset", "backbone", "defense", "attack")).lower()
        chosen = self.config["out"] or (str(fresh_folder(name)) if self.leads else "")
        self.folder = RunFolder(Path(self.cluster.gather(chosen)[0]).expanduser())
        advice = f"To go on, repeat the command with --out={self.folder.path}"
        if self.leads:
            self.folder.claim(self.config, graphs)
        if self.cluster.size > 1:
            sharing = "train each run together" if self.cluster.shares_jobs else "share the runs out"
            say(f"{self.cluster.size} processes {sharing}. If one dies, resume with --out={self.folder.path}")
        try:
            with self.cluster.watching_peers(advice):
                self._train_all()
        except (KeyboardInterrupt, Interrupted):
            say(f"Stopped with {len(self.done)} of {len(self.jobs)} runs finished and kept. {advice}")
            raise KeyboardInterrupt from None
        finally:
            result = self._conclude() if self.leads else None
        return result

    def _train_all(self) -> None:
        stored = {job: self.folder.load_record(job.name) for job in self.jobs} if self.leads else {}
        self.done = {job: record for job, record in self.cluster.gather(stored)[0].items() if record}
        if self.done:
            say(f"Resuming: {len(self.done)} of {len(self.jobs)} runs are finished already.")
        pending = [job for job in self.jobs if job not in self.done]
        rounds = self.cluster.rounds(pending)
        if rounds and rounds[0] is not None:
            # What is wrong with the attack shows before a W&B run is made for it.
            self.experiment.data.select(rounds[0].task, rounds[0].target)
        if self.leads:
            self._start_wandb()
        with progress(what="Runs", unit="run", total=len(pending)) as bar:
            for mine in rounds:
                finished = self.cluster.gather(None if mine is None else (mine, self._train(mine)))
                for rank, entry in enumerate(finished[:1] if self.cluster.shares_jobs else finished):
                    if entry is not None:
                        self._accept(*entry, charted_live=rank == 0)
                        bar.update()

    def _train(self, job: Job) -> Record:
        if self.cluster.shares_jobs:
            # DDP's own collectives would time out while one rank runs a long attack.
            self.experiment.data.select(job.task, job.target)
            self.cluster.gather(None)
        live = partial(self._chart, job) if self.wandb and job.target is None else None
        record = train_job(self.experiment, job, self.cluster, self.folder.checkpoint(job.name), live)
        if self.leads or not self.cluster.shares_jobs:
            # Saved before the ranks meet, so that it outlives the death of another.
            self.folder.save_record(job.name, record)
            if job.target is not None:
                self.folder.checkpoint(job.name).unlink(missing_ok=True)
        return record

    def _accept(self, job: Job, record: Record, charted_live: bool) -> None:
        self.done[job] = record
        if not self.leads:
            return
        if not charted_live:
            self.folder.save_record(job.name, record)  # its machine may have a disk of its own
        self._chart_record(job, record, with_history=not charted_live)
        if job.target is None and "test/accuracy" in record["metrics"]:
            accuracy = record["metrics"]["test/accuracy"]
            say(
                f"{job.name}: test/accuracy {accuracy:.3f} (epoch {record['best_epoch']} of {record['epochs']})"
            )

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
            config=flat_config(self.config) | labels,
        )
        for job, record in self.done.items():
            self._chart_record(job, record, with_history=True)

    def _chart(self, job: Job, row: Row) -> None:
        self.wandb.log(for_wandb(row) | {"seed": job.seed})

    def _chart_record(self, job: Job, record: Record, with_history: bool) -> None:
        if self.wandb and job.target is None:
            for row in [
                *(record["history"] if with_history else []),
                record["metrics"] | record["histograms"],
            ]:
                self._chart(job, row)

    def _conclude(self) -> dict[str, Any] | None:
        """Write down whatever has finished, however the run ended."""
        result = aggregate(self.experiment, self.jobs, self.done)
        try:
            if result is not None:
                result["seconds"] = time.perf_counter() - self.started
                records = [self.done[job] for job in self.jobs if job in self.done]
                write_outputs(self.folder.path, result, records)
                say(f"Results: {self.folder.result}")
            if self.wandb:
                for name, metric in (result["metrics"] if result else {}).items():
                    self.wandb.summary.update({name: metric["mean"], f"{name}_std": metric["std"]})
                finish_run(self.wandb, failed=not (result and result["complete"]))
        finally:
            self.folder.release()
        return result
