"""Runs one layer a chunk of nodes at a time, so that the device never holds the whole graph."""

import copy
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric.nn import BatchNorm, MessagePassing

from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.features import as_sparse_rows
from lit_guard.sparse.kernels import Input, Kernel


def is_nodewise(module: nn.Module) -> bool:
    """Whether it has no layer that normalises over all nodes, and so must see them together."""
    return not any(
        (type(inner).__module__.startswith("torch_geometric.nn.norm") and type(inner) is not BatchNorm)
        or getattr(inner, "track_running_stats", True) is False
        for inner in module.modules()
    )


@dataclass(frozen=True)
class Chunking:
    """Send about `edges` edges at a time to `device`. The features and coefficients stay where they are."""

    edges: int
    device: torch.device

    def run(self, kernel: Kernel, layer: MessagePassing, x: Tensor, omega: Coefficients) -> Tensor:
        if self.device != x.device:
            layer = copy.deepcopy(layer).to(self.device)
        # A node costs about as much as an edge, so a run of isolated nodes is split too.
        cost = omega.edges.pointer + torch.arange(x.size(0) + 1, device=x.device)
        starts = torch.searchsorted(
            cost[:-1].contiguous(), torch.arange(0, int(cost[-1]), self.edges).to(cost)
        )
        bounds = sorted({*starts.tolist(), x.size(0)})
        return torch.cat([self._chunk(kernel, layer, x, omega, *rows) for rows in pairwise(bounds)])

    def _chunk(
        self, kernel: Kernel, layer: MessagePassing, x: Tensor, omega: Coefficients, start: int, stop: int
    ) -> Tensor:
        """The output of nodes start..stop, from a small graph of them followed by their sources."""
        edges, count = omega.edges, stop - start
        span = slice(int(edges.pointer[start]), int(edges.pointer[stop]))
        sources, col = edges.col[span].unique(return_inverse=True)
        row, col, neighbour, own, h = (
            tensor.to(self.device)
            for tensor in (
                torch.repeat_interleave(edges.pointer[start : stop + 1].diff()),
                col + count,
                omega.neighbour[span],
                F.pad(omega.own[start:stop], (0, sources.numel()), value=1.0),
                _pick_rows(x, torch.cat([torch.arange(start, stop, device=x.device), sources])),
            )
        )
        part = Coefficients(Edges(row, col, None, h.size(0)), neighbour, own)
        # Mixed precision is on for the device alone, so the host needs its own type back.
        return kernel(layer, Input(h), part)[:count].to(x.device, x.dtype)


def _pick_rows(x: Tensor, rows: Tensor) -> Tensor:
    return (x if x.layout is torch.strided else as_sparse_rows(x)).index_select(0, rows)
