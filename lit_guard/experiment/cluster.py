"""The processes that share an experiment: one by default, or one a device on Lightning's DDP."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import groupby, zip_longest
from typing import Any, TypeVar

import torch.distributed as dist
from lightning import Fabric
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from lit_guard.errors import LitGuardError
from lit_guard.experiment.plan import Job

T = TypeVar("T")

# A rank may wait for another's whole job, or for an attack. A dead rank is noticed at once all the same.
_PATIENCE = timedelta(days=7)


class Cluster:
    """With sampling (`shares_jobs`) all ranks train each job together; otherwise each job goes to one rank."""

    def __init__(self, options: dict[str, Any], shares_jobs: bool) -> None:
        self.shares_jobs = shares_jobs
        self.rank, self.size = 0, 1
        devices, nodes = options["devices"], options["num_nodes"]
        if devices == 1 and nodes == 1 and "TORCHELASTIC_RUN_ID" in os.environ:
            devices = int(os.environ["LOCAL_WORLD_SIZE"])
            nodes = int(os.environ["WORLD_SIZE"]) // devices
        self._layout = {"devices": devices, "num_nodes": nodes}
        if devices == 1 and nodes == 1:
            return
        self._fabric = Fabric(
            accelerator=options["accelerator"], strategy="ddp", devices=devices, num_nodes=nodes
        )
        if nodes * len(getattr(self._fabric.strategy, "parallel_devices", ())) == 1:
            return  # "auto" or -1 found one device
        # When a rank dies, Lightning's launcher kills the others and names the cause at this level only.
        logging.getLogger("lightning.fabric.strategies.launchers.subprocess_script").setLevel(logging.INFO)
        self._fabric.launch()
        self.rank, self.size = self._fabric.global_rank, self._fabric.world_size
        self._group = dist.new_group(backend="gloo", timeout=_PATIENCE)

    def placement(self, options: dict[str, Any]) -> dict[str, Any]:
        """The Trainer options that put a job on this rank's device, or on all ranks'."""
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
            "plugins": [LightningEnvironment()],
        }

    def rounds(self, jobs: list[Job]) -> list[Job | None]:
        """This rank's job in each round, or None where it rests. All ranks have as many rounds."""
        if self.shares_jobs or self.size == 1:
            return list(jobs)
        groups = [list(group) for _, group in groupby(jobs, key=lambda job: (job.task, job.target))]
        if len(groups) < 4 * self.size:
            # Too few graphs to deal out evenly, so their seeds are dealt out instead.
            groups = [[job] for job in jobs]
        queues = [[job for group in groups[rank :: self.size] for job in group] for rank in range(self.size)]
        return [turn[self.rank] for turn in zip_longest(*queues)]

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in the order of the ranks."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self._group)
        return values

    @contextmanager
    def watching_peers(self, advice: str) -> Iterator[None]:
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
