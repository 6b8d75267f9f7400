"""Runs one layer a chunk of nodes at a time, so that the device never holds the whole graph."""

import copy
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional as F
from torch_geometric.nn import BatchNorm, MessagePassing

from lit_guard.sparse.edges import Coefficients, Edges
from lit_guard.sparse.kernels import Input, Kernel


@dataclass(frozen=True)
class Chunking:
    """Send about `edges` edges at a time to `device`. The features and coefficients stay where they are."""

    edges: int
    device: torch.device

    def fits(self, layer: MessagePassing) -> bool:
        """A layer that normalises over all nodes must see them together."""
        return not any(
            (type(inner).__module__.startswith("torch_geometric.nn.norm") and type(inner) is not BatchNorm)
            or getattr(inner, "track_running_stats", True) is False
            for inner in layer.modules()
        )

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
                edges.row[span] - start,
                col + count,
                omega.neighbour[span],
                F.pad(omega.own[start:stop], (0, sources.numel()), value=1.0),
                torch.cat([x[start:stop], x[sources]]),
            )
        )
        part = Coefficients(Edges(row, col, None, h.size(0)), neighbour, own)
        # Mixed precision is on for the device alone, so the host needs its own type back.
        return kernel(layer, Input(h), part)[:count].to(x.device, x.dtype)
