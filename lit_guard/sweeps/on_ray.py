"""Spreads cells over a running Ray cluster whose machines share the sweep's folder."""

import logging
import os
import sys
from collections.abc import Generator
from pathlib import Path
from typing import Any

from lit_guard.errors import LitGuardError
from lit_guard.sweeps.cells import Cell, Failure, Outcome, RunConfig, attempt

_PASSED_ON = ("LIT_GUARD_DATA", "LIT_GUARD_CACHE")
# No key is among them: each machine has its own login.
_WANDB_SETTINGS = tuple(
    f"WANDB_{name}" for name in ("MODE", "BASE_URL", "PROJECT", "ENTITY", "TAGS", "ERROR_REPORTING")
)


def run_on_ray(
    run: RunConfig, cells: list[Cell], root: Path, address: str, at_once: int | None
) -> Generator[Outcome, None, None]:
    """Yield each cell's outcome as it ends. A cell takes one GPU if the cluster has any, and otherwise one core."""
    ray, is_ours = _connect(address)
    # One cache for all machines, so that each poisoned graph is made once.
    environment = {"LIT_GUARD_CACHE": str(root / "cache")}
    environment |= {
        key: str(Path(os.environ[key]).expanduser().absolute()) for key in _PASSED_ON if os.environ.get(key)
    }
    environment |= {key: os.environ[key] for key in _WANDB_SETTINGS if key in os.environ}
    running: dict[Any, Cell] = {}
    try:
        wants_gpu = cells[0].config["trainer"]["accelerator"] != "cpu"
        gpus = int(wants_gpu and ray.cluster_resources().get("GPU", 0) > 0)
        # Ray assigns a GPU through $CUDA_VISIBLE_DEVICES, which CUDA reads once, so a GPU's process serves one
        # cell only; 0 is no limit. The one retry is for a lost machine.
        task = ray.remote(num_cpus=1, num_gpus=gpus, max_calls=1 if gpus else 0, max_retries=1)(
            _attempt_on_worker
        )
        waiting = cells[::-1]
        while waiting or running:
            while waiting and len(running) < (at_once or len(cells)):
                cell = waiting.pop()
                running[task.remote(run, cell, root, environment, str(Path.cwd()))] = cell
            (ended,), _ = ray.wait(list(running))
            try:
                failure = ray.get(ended)
            except ray.exceptions.RayError as error:
                failure = Failure(f"Ray: {str(error).strip().splitlines()[-1]}", str(error))
            yield running.pop(ended), failure
    finally:
        for task in running:
            ray.cancel(task, force=True)
        if is_ours:
            ray.shutdown()


def _connect(address: str) -> tuple[Any, bool]:
    """Return Ray, and whether the connection is ours to close. One that the caller made is used as it is."""
    if address == "local":
        raise LitGuardError("--ray joins a running cluster. To use this machine's cores, leave it out.")
    try:
        import ray
    except ImportError:
        raise LitGuardError('--ray needs Ray. Install the extra: pip install ".[ray]".') from None
    if ray.is_initialized():
        joined = ray.get_runtime_context().gcs_address
        if (
            address != "auto"
            and "://" not in address
            and address.rpartition(":")[2] != joined.rpartition(":")[2]
        ):
            raise LitGuardError(
                f"--ray={address}: this process has joined {joined} already. Name that, or auto."
            )
        return ray, False
    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, ValueError) as error:
        cause = str(error).strip().splitlines()[0].partition(". ")[0].rstrip(".")
        raise LitGuardError(f"--ray={address}: {cause}. Check the address with `ray status`.") from None
    return ray, True


def _attempt_on_worker(
    run: RunConfig, cell: Cell, root: Path, environment: dict[str, str], caller_folder: str
) -> Failure | None:
    if not (root / ".sweep.lock").exists():
        return Failure(
            f"{root}: a Ray worker cannot see this folder. Put --out on a disk that all machines share."
        )
    os.environ.update(environment)
    if caller_folder not in sys.path:  # the user's own classes
        sys.path.append(caller_folder)
    return attempt(run, cell)
