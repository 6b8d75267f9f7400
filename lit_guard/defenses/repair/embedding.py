"""Features of any kind as unit vectors, so that a dot product is a similarity."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

COMPONENTS = 100


@dataclass(frozen=True, eq=False)
class Embedding:
    """The nodes' features as unit vectors, in two forms. A node with no features has zeros in both.

    Attributes:
        full: Every feature, weighted and centred, [N, D]. It keeps the rare words that two nodes share.
        main: The principal components of `full`, [N, at most 100]. They keep the topics and drop the noise.
    """

    full: Tensor
    main: Tensor

    @property
    def blank(self) -> Tensor:
        return ~self.main.any(1)


def embed(x: Tensor, generator: torch.Generator) -> Embedding:
    if x.size(1) == 0:
        x = x.new_zeros(x.size(0), 1)
    present = x.any(1, keepdim=True)
    weighted = unit(ColumnScaling.fit(x, present).transform(x, present))
    full = unit((weighted - weighted.sum(0) / present.sum().clamp_min(1)).mul_(present))
    if x.size(1) <= COMPONENTS:
        return Embedding(full, unit(full))
    basis, rotation = main_directions(full, generator)
    return Embedding(full, unit(full @ basis @ rotation))


def unit(vectors: Tensor) -> Tensor:
    """Scale rows to length 1. One that is zero but for rounding becomes zero, and not a direction made of noise."""
    length = vectors.norm(dim=1, keepdim=True)
    return vectors * length.reciprocal().where(length > 1e-5, 0)


class ColumnScaling(NamedTuple):
    """Column weights that make units irrelevant: IDF for a column that is mostly zero, else a z-score."""

    peak: Tensor
    shift: Tensor
    weight: Tensor

    @classmethod
    def fit(cls, x: Tensor, present: Tensor) -> "ColumnScaling":
        """Fit to `x`. `present` [N, 1] marks the nodes that have features."""
        peak = x.abs().amax(0).clamp_min(torch.finfo(x.dtype).tiny)
        x = x / peak
        nodes, used = present.sum().clamp_min(1), x.count_nonzero(0).clamp_min(1)
        dense = 2 * used > nodes
        shift = (x.sum(0) / nodes).where(dense, 0)
        size = (x.sub_(shift).mul_(present).square().sum(0) / torch.where(dense, nodes, used)).sqrt()
        weight = torch.where(dense, 1.0, (nodes / used).log())
        return cls(peak, shift, (weight / size).where(size > 1e-5, 0))

    def transform(self, x: Tensor, present: Tensor) -> Tensor:
        # A column that was all zero when fitted has the smallest peak, and would overflow.
        return (
            (x / self.peak).sub_(self.shift).mul_(present).mul_(self.weight).masked_fill_(self.weight == 0, 0)
        )


def main_directions(x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Two factors of the directions [D, 100] in which `x` varies most, by subspace iteration (Halko et al. 2011).

    torch.svd_lowrank would draw from the global generator.
    """
    basis = F.normalize(torch.randn(x.size(1), COMPONENTS + 10, generator=generator), dim=0)
    for _ in range(4):
        basis = torch.linalg.qr(x.T @ (x @ basis)).Q
    projected = x @ basis
    return basis, torch.linalg.eigh((projected.T @ projected).double()).eigenvectors[:, -COMPONENTS:].float()
