"""Features of any kind as unit vectors, so that a dot product is a similarity."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

COMPONENTS = 100


@dataclass(frozen=True, eq=False)
class Embedding:
    """A node with no features has zeros in both forms.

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
    weighted = unit(_weighted_columns(x, present))
    full = unit(_centred(weighted, present))
    return Embedding(full, unit(_principal_components(full, generator)))


def unit(vectors: Tensor) -> Tensor:
    """Rows of length 1. One that is zero but for rounding becomes zero, and not a direction made of noise."""
    length = vectors.norm(dim=1, keepdim=True)
    return vectors * length.reciprocal().where(length > 1e-5, 0)


def _centred(x: Tensor, present: Tensor) -> Tensor:
    return (x - x.sum(0) / present.sum().clamp_min(1)).mul_(present)


def _weighted_columns(x: Tensor, present: Tensor) -> Tensor:
    """A column that is mostly zero counts by its rarity (IDF), and any other is z-scored. Units never matter."""
    x = x / x.abs().amax(0).clamp_min(torch.finfo(x.dtype).tiny)
    nodes, used = present.sum().clamp_min(1), x.count_nonzero(0).clamp_min(1)
    dense = 2 * used > nodes
    x[:, dense] = _centred(x[:, dense], present)
    size = (x.square().sum(0) / torch.where(dense, nodes, used)).sqrt()
    weight = torch.where(dense, 1.0, (nodes / used).log())
    return x.mul_((weight / size).where(size > 1e-5, 0))


def _principal_components(x: Tensor, generator: torch.Generator) -> Tensor:
    """By subspace iteration (Halko et al. 2011). torch.svd_lowrank would draw from the global generator."""
    if x.size(1) <= COMPONENTS:
        return x
    basis = F.normalize(torch.randn(x.size(1), COMPONENTS + 10, generator=generator), dim=0)
    for _ in range(4):
        basis = torch.linalg.qr(x.T @ (x @ basis)).Q
    projected = x @ basis
    return (
        projected
        @ torch.linalg.eigh((projected.T @ projected).double()).eigenvectors[:, -COMPONENTS:].float()
    )
