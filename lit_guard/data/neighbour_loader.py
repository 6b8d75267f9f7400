"""The training loader of `NeighborSampler`."""

import math
import multiprocessing
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from lit_guard._utils.console import progress
from lit_guard.data.graph import Batch
from lit_guard.data.neighbourhoods import Draw, Neighbourhoods, draw_neighbourhoods, whole_of
from lit_guard.data.sampling import NeighborSampler
from lit_guard.errors import LitGuardError


class NeighbourLoader:
    """Serves each training node once an epoch. The ranks shuffle alike, and each takes its own share.

    A draw depends on the seed, the epoch, the step and the rank alone, so workers and resuming change nothing.
    It is no `DataLoader`, which Lightning would share out again.
    """

    def __init__(self, sampler: NeighborSampler, layers: int, batch: Batch, seed: int, trainer: Any) -> None:
        self._sampler, self._fanouts, self._batch = sampler, sampler.fanouts_for(layers), batch
        self._seed, self._trainer = seed, trainer
        if whole_of(batch.graph).has_loops:
            raise LitGuardError(
                "model.sampler: NeighborSampler takes no self-loops, and this defense adds some. Use RandomWalkSampler."
            )

    def __len__(self) -> int:
        return math.ceil(len(self._batch.nodes) / (self._sampler.batch_size * self._trainer.world_size))

    def __iter__(self) -> Iterator[Neighbourhoods]:
        batch, trainer = self._batch, self._trainer
        epoch, rank, size = trainer.current_epoch, trainer.global_rank, trainer.world_size
        order = np.random.default_rng([self._seed, epoch]).permutation(len(batch.nodes))
        # With more ranks than nodes, some are served twice: DDP needs a step from each.
        shares = np.array_split(np.resize(order, max(len(order), size * len(self))), size * len(self))[
            rank::size
        ]
        draws = _Draws(batch, shares, self._fanouts, [self._seed, epoch, rank])
        # A daemon, such as a sweep's worker, may start no process.
        workers = 0 if multiprocessing.current_process().daemon else min(self._sampler.workers, len(shares))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This DataLoader will create|.*use of fork")
            loader = DataLoader(
                draws,
                batch_size=None,
                num_workers=workers,
                # A forked worker shares the graph's memory.
                multiprocessing_context="fork" if workers and sys.platform == "linux" else None,
                generator=torch.Generator(),
            )
            drawn = iter(loader)
        for share, draw in zip(progress(shares, what=f"Epoch {epoch}", unit="batch"), drawn, strict=True):
            yield Neighbourhoods(batch, draw, batch.labels[share])


class _Draws(Dataset[Draw]):
    def __init__(self, batch: Batch, shares: list[np.ndarray], fanouts: list[int], seeds: list[int]) -> None:
        self._whole, self._nodes = whole_of(batch.graph), batch.nodes.numpy()
        self._shares, self._fanouts, self._seeds = shares, fanouts, seeds

    def __len__(self) -> int:
        return len(self._shares)

    def __getitem__(self, step: int) -> Draw:
        rng = np.random.default_rng([*self._seeds, step + 1])
        return draw_neighbourhoods(self._whole, self._nodes[self._shares[step]], self._fanouts, rng)
