"""An experiment's folder: claimed by one experiment, filled job by job, and never overwritten."""

import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lit_guard.errors import LitGuardError
from lit_guard.experiment.results import flat_config, read_result
from lit_guard.experiment.settings import is_incidental
from lit_guard.files import read_json, require_format, write_json

FORMAT = 1


def fresh_folder(name: str) -> Path:
    """A new folder under runs/, even if another process wants one in the same second."""
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in count(1):
        path = Path("runs") / (stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            path.mkdir(parents=True)
            return path
    raise AssertionError


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.result = path / "result.json"
        self._lock = FileLock(path / ".lock")

    def checkpoint(self, job_name: str) -> Path:
        return self.path / "checkpoints" / f"{job_name}.ckpt"

    def claim(self, config: dict[str, Any], graphs: list[str]) -> None:
        """Take the folder if it is unused, or holds an unfinished run of this experiment on these graphs."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise LitGuardError(
                f"{self.path}: another run is using this folder. Choose another --out."
            ) from None
        try:
            self._require_free(config, graphs)
        except LitGuardError:
            self.release()
            raise
        write_json(self.path / "experiment.json", {"format": FORMAT, "config": config, "graphs": graphs})

    def release(self) -> None:
        self._lock.release()

    def _require_free(self, config: dict[str, Any], graphs: list[str]) -> None:
        if self.result.exists() and read_result(self.result).get("complete", True):
            raise LitGuardError(
                f"{self.path}: holds a finished run, which is never overwritten. Choose another --out."
            )
        path = self.path / "experiment.json"
        started = any(self.path.glob("jobs/*.json")) or any(self.path.glob("checkpoints/*.ckpt"))
        if not started:
            if (self.path / "metrics.csv").exists():
                raise LitGuardError(f"{self.path}: holds a metrics.csv already. Choose another --out.")
            return
        stored = read_json(path)
        require_format(path, stored, FORMAT)
        before, now = flat_config(stored["config"]), flat_config(config)
        # A key that only one side has came or went with a release, or with a class that differs too.
        changed = [key for key in before if key in now and before[key] != now[key] and not is_incidental(key)]
        if changed or stored["graphs"] != graphs:
            cause = f"{changed[0]}={before[changed[0]]}" if changed else "another graph"
            raise LitGuardError(
                f"{self.path}: holds an unfinished run with {cause}. Resume it as it was, or choose another --out."
            )

    def save_record(self, job_name: str, record: dict[str, Any]) -> None:
        write_json(self.path / "jobs" / f"{job_name}.json", {"format": FORMAT, **record})

    def load_record(self, job_name: str) -> dict[str, Any] | None:
        path = self.path / "jobs" / f"{job_name}.json"
        if not path.exists():
            return None
        record = read_json(path)
        require_format(path, record, FORMAT)
        return record
