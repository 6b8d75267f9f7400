"""The guard's similarities for all pairs, a block of rows [R, N] at a time."""

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional as F


def cosine_rows(x: Tensor) -> Callable[[Tensor], Tensor]:
    unit = F.normalize(x, dim=1)
    return lambda rows: unit[rows] @ unit.T


def jaccard_rows(x: Tensor) -> Callable[[Tensor], Tensor]:
    present = (x > 0).to(x.dtype)
    counts = present.sum(1)

    def of_rows(rows: Tensor) -> Tensor:
        shared = present[rows] @ present.T
        return shared / (counts[rows, None] + counts - shared).clamp_min(1)

    return of_rows
