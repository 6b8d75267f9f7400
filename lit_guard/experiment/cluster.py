"""The processes that share an experiment: one by default, or one a device on Lightning's DDP."""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import groupby, zip_longest
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from lightning import Fabric
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from lit_guard.errors import LitGuardError
from lit_guard.experiment.plan import Job
from lit_guard.experiment.slurm import Requeue

T = TypeVar("T")

# A rank may wait for another's whole job, or for an attack. A dead rank is noticed at once all the same.
_TIMEOUT = timedelta(days=7)


def _environment(devices: Any, nodes: int) -> ClusterEnvironment | None:
    """Return the SLURM environment, or None to let Lightning choose. Its requeueing knows nothing of our jobs."""
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return None
    count = len(devices) if isinstance(devices, list) else devices
    if not isinstance(count, int) or count < 0:
        count = (
            len(devices.strip(",").split(",")) if "," in str(devices) else max(torch.cuda.device_count(), 1)
        )
    started = int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ["SLURM_NTASKS"])
    if nodes == 1 and started != count and int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1) == 1:
        return LightningEnvironment()  # SLURM started this process alone, and it starts the others
    if started != count * nodes or "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise LitGuardError(
            f"trainer.devices and num_nodes ask for {count * nodes} processes, one a SLURM task. "
            f"Start them with srun --nodes={nodes} --ntasks-per-node={count}."
        )
    return SLURMEnvironment(auto_requeue=False)


def _gloo_group() -> Any:
    """Make the group that exchanges records. Unless told, gloo takes the host name's interface, maybe loopback."""
    interface = os.environ.get("NCCL_SOCKET_IFNAME", "").removeprefix("=")
    if interface in (name for _, name in socket.if_nameindex()):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
    try:
        return dist.new_group(backend="gloo", timeout=_TIMEOUT)
    except RuntimeError as error:
        raise LitGuardError(
            f"The processes cannot reach one another ({str(error).splitlines()[0]:.200}). Set GLOO_SOCKET_IFNAME "
            "to the network interface that the machines share, such as eth0 or ib0."
        ) from None


class Cluster:
    """With sampling (`shares_jobs`) all ranks train each job together; otherwise each job goes to one rank."""

    def __init__(self, options: dict[str, Any], shares_jobs: bool, requeue: Requeue | None = None) -> None:
        self.shares_jobs, self.requeue = shares_jobs, requeue or Requeue()
        self.rank, self.size = 0, 1
        devices, nodes = options["devices"], options["num_nodes"]
        if devices == 1 and nodes == 1 and TorchElasticEnvironment.detect():
            devices = int(os.environ["LOCAL_WORLD_SIZE"])
            nodes = int(os.environ["WORLD_SIZE"]) // devices
        self._layout = {"devices": devices, "num_nodes": nodes}
        if devices == 1 and nodes == 1:
            return
        self._fabric = Fabric(
            accelerator=options["accelerator"],
            strategy="ddp",
            plugins=_environment(devices, nodes),
            **self._layout,
        )
        strategy: Any = self._fabric.strategy
        if nodes * len(strategy.parallel_devices) == 1:
            return  # "auto" or -1 found one device
        # When a rank dies, Lightning's launcher kills the others and names the cause at this level only.
        logging.getLogger("lightning.fabric.strategies.launchers.subprocess_script").setLevel(logging.INFO)
        self._fabric.launch()
        self.rank, self.size = self._fabric.global_rank, self._fabric.world_size
        self._group = _gloo_group()
        children = getattr(strategy.launcher, "procs", [])
        self.requeue.forward = lambda number: [child.send_signal(number) for child in children]

    def environment_of_job(self) -> ClusterEnvironment:
        """Return a job's environment. On one device it is no part of a cluster, whatever SLURM's variables say."""
        if self.size == 1 or not self.shares_jobs:
            return LightningEnvironment()
        return self._fabric.strategy.cluster_environment  # type: ignore[attr-defined]

    def placement(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return the Trainer options that put a job on this rank's device, or on all ranks'."""
        if self.size == 1:
            return {}
        if self.shares_jobs:
            chosen = options["strategy"]
            strategy = chosen if isinstance(chosen, DDPStrategy) else DDPStrategy()
            return self._layout | {"strategy": strategy}
        device = self._fabric.device
        return {
            "strategy": SingleDeviceStrategy(device),
            "devices": 1 if device.type == "cpu" else [device.index],
            "num_nodes": 1,
        }

    def rounds(self, jobs: list[Job]) -> list[Job | None]:
        """Return this rank's job in each round, or None where it is idle. All ranks have as many rounds."""
        if self.shares_jobs or self.size == 1:
            return list(jobs)
        groups = [list(group) for _, group in groupby(jobs, key=lambda job: (job.task, job.target))]
        if len(groups) < 4 * self.size:
            # Too few graphs to deal out evenly, so their seeds are dealt out instead.
            groups = [[job] for job in jobs]
        queues = [[job for group in groups[rank :: self.size] for job in group] for rank in range(self.size)]
        return [turn[self.rank] for turn in zip_longest(*queues)]

    def gather(self, value: T) -> list[T]:
        """Return every rank's value, in the order of the ranks."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self._group)
        return values

    @contextmanager
    def explain_lost_peer(self, advice: str) -> Iterator[None]:
        """Turn the loss of another rank into a short error."""
        try:
            yield
        except RuntimeError as error:
            lost = isinstance(error, dist.DistError) or "gloo" in str(error) or "by peer" in str(error)
            if self.size == 1 or not lost:
                raise
            raise LitGuardError(f"Rank {self.rank} lost contact with another process. {advice}") from None

    def close(self) -> None:
        if self.size > 1:
            self.gather(None)
            dist.destroy_process_group()
