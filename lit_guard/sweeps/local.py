"""Spreads cells over processes of this machine. They stay alive, because importing torch takes seconds."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from lit_guard.experiment.slurm import ignore_requeue_signal
from lit_guard.sweeps.cells import Cell, Failure, Outcome, RunConfig, attempt

_SECONDS_TO_STOP = 20


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def environments(workers: int, gpus: int) -> list[dict[str, str]]:
    """Return each worker's environment: its share of the cores, and its GPU if there are any."""
    threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(usable_cores() // workers, 1)))}
    if not gpus:
        return [threads] * workers
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus)))).split(",")[:gpus]
    return [threads | {"CUDA_VISIBLE_DEVICES": visible[index % gpus].strip()} for index in range(workers)]


def run_in_workers(
    run: RunConfig, cells: list[Cell], environments: list[dict[str, str]]
) -> Generator[Outcome, None, None]:
    """Yield each cell's outcome as it ends. A worker that dies fails its cell, and another takes its place."""
    waiting, workers = cells[::-1], [_Worker(run, environment) for environment in environments]
    try:
        while True:
            for worker in workers:
                if worker.cell is None and waiting:
                    worker.begin(waiting.pop())
            busy = {worker.pipe: worker for worker in workers if worker.cell is not None}
            if not busy:
                return
            for pipe in wait(list(busy)):
                yield busy[pipe].outcome()
    finally:
        for worker in workers:
            worker.ask_to_stop()
        for worker in workers:
            worker.join()


class _Worker:
    def __init__(self, run: RunConfig, environment: dict[str, str]) -> None:
        self._run, self._environment = run, environment
        self._process: Any = None
        self.pipe: Any = None
        self.cell: Cell | None = None

    def begin(self, cell: Cell) -> None:
        if self._process is None or not self._process.is_alive():
            # A forked process could use neither CUDA nor OpenMP.
            context = multiprocessing.get_context("spawn")
            self.pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs, self._environment))
            self._process.start()
            theirs.close()
        self.cell = cell
        with suppress(ConnectionError):  # `outcome` tells of its death
            self.pipe.send((self._run, cell))

    def outcome(self) -> Outcome:
        assert self.cell is not None
        cell, self.cell = self.cell, None
        try:
            return cell, self.pipe.recv()
        except (EOFError, ConnectionError):
            self.join()
        code = self._process.exitcode
        how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
        return cell, Failure(f"Its process ended ({how}). If memory ran out, use fewer --workers.")

    def ask_to_stop(self) -> None:
        """Stop the worker. One that is training saves a checkpoint on SIGTERM."""
        if self._process is not None:
            self.pipe.close()
            if self.cell is not None:
                self._process.terminate()

    def join(self) -> None:
        if self._process is not None:
            self._process.join(_SECONDS_TO_STOP)
            self._process.kill()
            self._process.join()


def _serve(pipe: Any, environment: dict[str, str]) -> None:
    # Before the first message, whose function brings torch in.
    os.environ.update(environment)
    ignore_requeue_signal()
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            pipe.send(attempt(*pipe.recv()))


def _die_with_parent() -> None:
    """Exit with the parent: an orphan would keep its cell locked."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
