"""Features of any kind as unit vectors, so that a dot product is a similarity."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional as F

from lit_guard.defenses.repair.centred import (
    CentredRows,
    column,
    count_filled,
    has_features,
    to_scipy,
    unit_rows,
)
from lit_guard.sparse.features import SparseRows

COMPONENTS = 100


@dataclass(frozen=True, eq=False)
class Embedding:
    """The nodes' features as unit vectors, in two forms. A node with no features has zeros in both.

    Attributes:
        full: Every feature, weighted and centred, [N, D]. It keeps the rare words that two nodes share.
            For sparse features it is `CentredRows`.
        main: The principal components of `full`, [N, at most 100]. They keep the topics and drop the noise.
    """

    full: Any
    main: Tensor

    @property
    def blank(self) -> Tensor:
        return ~self.main.any(1)


def embed(x: Tensor, generator: torch.Generator) -> Embedding:
    if x.size(1) == 0:
        x = x.new_zeros(x.size(0), 1)
    present = has_features(x)
    scaling, nodes = ColumnScaling.fit(x, present), present.sum().clamp_min(1)
    full: Any
    if isinstance(x, SparseRows):
        rows = unit_rows(scaling.transform_sparse(x, present))
        full = CentredRows.unit(rows, present, torch.from_numpy(rows.sum(0)) / nodes)
    else:
        full = unit(scaling.transform(x, present))
        full = unit(full.sub_(full.sum(0) / nodes).mul_(present))
    if x.size(1) <= COMPONENTS:
        full = full @ torch.eye(x.size(1)) if isinstance(full, CentredRows) else full
        return Embedding(full, full)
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
        nodes, used = present.sum().clamp_min(1), count_filled(x).clamp_min(1)
        dense, tiny = 2 * used > nodes, torch.finfo(x.dtype).tiny
        if isinstance(x, SparseRows):
            col, zeros = x.col_indices(), torch.zeros(x.size(1), dtype=torch.double)
            peak = zeros.float().scatter_reduce(0, col, x.values().abs(), "amax").clamp_min(tiny)
            total, squares = (zeros.index_add(0, col, (x.values() / peak[col]).double() ** k) for k in (1, 2))
            mean = (total / nodes).where(dense, 0)
            shift, squares = mean.float(), (squares - nodes * mean**2).clamp_min(0).float()
        else:
            peak = x.abs().amax(0).clamp_min(tiny)
            x = x / peak
            shift = (x.sum(0) / nodes).where(dense, 0)
            squares = x.sub_(shift).mul_(present).square().sum(0)
        size = (squares / torch.where(dense, nodes, used)).sqrt()
        weight = torch.where(dense, 1.0, (nodes / used).log())
        return cls(peak, shift, (weight / size).where(size > 1e-5, 0))

    def transform(self, x: Tensor, present: Tensor) -> Tensor:
        # A column that was all zero when fitted has the smallest peak, and would overflow.
        return (
            (x / self.peak).sub_(self.shift).mul_(present).mul_(self.weight).masked_fill_(self.weight == 0, 0)
        )

    def transform_sparse(self, x: Tensor, present: Tensor) -> csr_array:
        """As `transform`. Only a column that is mostly filled has a shift, so the result is sparse too."""
        matrix, (peak, shift, weight) = to_scipy(x), (its.numpy() for its in self)
        matrix.data *= np.divide(weight, peak, out=np.zeros_like(peak), where=weight != 0)[matrix.indices]
        return matrix - column(present) @ csr_array((shift * weight)[None])


def main_directions(x: Any, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Two factors of the directions [D, 100] in which `x` varies most, by subspace iteration (Halko et al. 2011).

    torch.svd_lowrank would draw from the global generator.
    """
    basis = F.normalize(torch.randn(x.size(1), COMPONENTS + 10, generator=generator), dim=0)
    for _ in range(4):
        basis = torch.linalg.qr(x.T @ (x @ basis)).Q
    projected = x @ basis
    return basis, torch.linalg.eigh((projected.T @ projected).double()).eigenvectors[:, -COMPONENTS:].float()
