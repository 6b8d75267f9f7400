"""Under SLURM, SIGUSR1 says that time is nearly up: work stops at a checkpoint, and the job is queued again."""

import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lit_guard._utils.console import say
from lit_guard.errors import LitGuardError, Requeued


def job_id() -> str | None:
    """Return this job's id, as `scontrol` takes it. It stays the same after a requeue."""
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def restarts() -> int:
    return int(os.environ.get("SLURM_RESTART_COUNT") or 0)


def ignore_requeue_signal() -> None:
    """Ignore the signal in a worker, which its parent stops."""
    if job_id():
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)


class Requeue:
    """Notes the signal while it is entered. Outside SLURM, or where the signal is someone else's, it does nothing."""

    def __init__(self) -> None:
        self.listens = self.asked = self._at_once = False
        #: Passes the signal on to the processes that this one started.
        self.forward: Callable[[int], object] | None = None

    def __enter__(self) -> "Requeue":
        in_main_thread = threading.current_thread() is threading.main_thread()
        if job_id() and in_main_thread and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
            signal.signal(signal.SIGUSR1, self._on_signal)
            self.listens = True
        return self

    def __exit__(self, *_: object) -> None:
        if self.listens:
            signal.signal(signal.SIGUSR1, signal.SIG_DFL)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Raise `Requeued` as soon as the signal comes: for long work with no checkpoint, such as an attack."""
        self._at_once = True
        try:
            if self.asked:
                raise Requeued
            yield
        finally:
            self._at_once = False

    def _on_signal(self, number: int, _: object) -> None:
        first, self.asked = not self.asked, True
        if first and self.forward is not None:
            self.forward(number)
        if first and self._at_once:
            raise Requeued


def queue_again() -> None:
    command = ["scontrol", "requeue", str(job_id())]
    say(f"Time is nearly up, so job {job_id()} goes back in the queue.")
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        complaint = done.returncode and (done.stderr.strip() or f"exit status {done.returncode}")
    except (OSError, subprocess.TimeoutExpired) as error:
        complaint = str(error)
    if complaint:
        raise LitGuardError(
            f"`{' '.join(command)}` failed ({complaint.splitlines()[-1]}). The work so far is kept: "
            "submit the job again with --out set to its folder, and with #SBATCH --requeue."
        )
