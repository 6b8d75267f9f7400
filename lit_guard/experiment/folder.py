"""An experiment's folder: claimed by one experiment, filled job by job, and never overwritten."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lit_guard._utils.files import read_versioned, write_json
from lit_guard._utils.folders import fresh_folder, lock_folder, numbered_folders
from lit_guard.errors import LitGuardError
from lit_guard.experiment import slurm
from lit_guard.experiment.results import flat_config, labels_of, read_result
from lit_guard.experiment.settings import differences, digest_of

#: Format 2 of experiment.json encodes a user's columns and minds rare classes. Runs of format 1 end as they began.
FORMAT, RECORD_FORMAT = 2, 1


def default_folder(config: dict[str, Any]) -> Path:
    """Return a new folder in runs/, or the one that this SLURM job used before it was requeued."""
    labels = labels_of(config)
    name = "-".join(labels[key].split()[0] for key in ("dataset", "backbone", "defense", "attack")).lower()
    if slurm.job_id() is None:
        return fresh_folder(name)
    for path in numbered_folders(f"{name}-job{slurm.job_id()}-{digest_of(config)[:6]}"):
        try:
            path.mkdir(parents=True)
        except FileExistsError:
            if not RunFolder(path).was_left_by_a_requeue():
                continue
        return path
    raise AssertionError


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.result = path / "result.json"
        self._experiment = path / "experiment.json"

    def checkpoint(self, job_name: str) -> Path:
        return self.path / "checkpoints" / f"{job_name}.ckpt"

    @property
    def started(self) -> bool:
        return any(self.path.glob("jobs/*.json")) or any(self.path.glob("checkpoints/*.ckpt"))

    def read_experiment(self) -> dict[str, Any]:
        return read_versioned(self._experiment, FORMAT)

    def began_in_format_1(self) -> bool:
        return self.started and self._experiment.exists() and self.read_experiment()["format"] == 1

    def was_left_by_a_requeue(self) -> bool:
        """Whether this job used it before a requeue. A job that repeats a command must not get old results."""
        job = self.read_experiment().get("slurm") if self._experiment.exists() else None
        return bool(
            job and job["id"] == slurm.job_id() and (job["requeued"] or job["restarts"] < slurm.restarts())
        )

    def note_requeue(self) -> None:
        stored = self.read_experiment()
        write_json(self._experiment, stored | {"slurm": stored["slurm"] | {"requeued": True}})

    @contextmanager
    def claim(self, config: dict[str, Any], graphs: list[str]) -> Iterator[dict[str, Any] | None]:
        """Hold the folder if it is unused, or has an unfinished run of this experiment on these graphs.

        Yields the result if this job finished it before a requeue, as the first of several commands would.
        """
        with lock_folder(self.path / ".lock", "run"):
            result = read_result(self.result) if self.result.exists() else {"complete": False}
            finished = result.get("complete", True)
            if finished and not (
                self.was_left_by_a_requeue() and self._describe_change(config, graphs) is None
            ):
                raise LitGuardError(
                    f"{self.path}: holds a finished run, which is never overwritten. Choose another --out."
                )
            if not finished:
                self._write_experiment(config, graphs)
            yield result if finished else None

    def _write_experiment(self, config: dict[str, Any], graphs: list[str]) -> None:
        if not self.started and (self.path / "metrics.csv").exists():
            raise LitGuardError(f"{self.path}: holds a metrics.csv already. Choose another --out.")
        if self.started and (cause := self._describe_change(config, graphs)):
            raise LitGuardError(
                f"{self.path}: holds an unfinished run with {cause}. Resume it as it was, or choose another --out."
            )
        content = {"format": 1 if self.began_in_format_1() else FORMAT, "config": config, "graphs": graphs}
        if slurm.job_id():
            content["slurm"] = {"id": slurm.job_id(), "restarts": slurm.restarts(), "requeued": False}
        write_json(self._experiment, content)

    def _describe_change(self, config: dict[str, Any], graphs: list[str]) -> str | None:
        stored = self.read_experiment()
        if changed := differences(stored["config"], config):
            return f"{changed[0]}={flat_config(stored['config']).get(changed[0], 'its default')}"
        return "another graph" if stored["graphs"] != graphs else None

    def save_record(self, job_name: str, record: dict[str, Any]) -> None:
        write_json(self.path / "jobs" / f"{job_name}.json", {"format": RECORD_FORMAT, **record})

    def load_record(self, job_name: str) -> dict[str, Any] | None:
        path = self.path / "jobs" / f"{job_name}.json"
        return read_versioned(path, RECORD_FORMAT) if path.exists() else None
