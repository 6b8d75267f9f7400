"""Features as unit vectors, by a map that is fitted on one graph and can be applied to another."""

from typing import Any, NamedTuple

import torch
from scipy.sparse import hstack
from torch import Tensor
from torch.nn import functional as F

from lit_guard.defenses.propagation import Adjacency
from lit_guard.defenses.repair.centred import CentredRows, column, has_features, to_torch, unit_rows
from lit_guard.defenses.repair.embedding import COMPONENTS, ColumnScaling, main_directions, unit
from lit_guard.defenses.repair.neighbours import nearest_neighbours
from lit_guard.sparse.features import SparseRows

NEIGHBOURS = 10
_STEPS = 10
#: The most multiplications to spend on finding the nearest nodes by every feature.
_MAX_SEARCH = 2**38


class FeatureMap(NamedTuple):
    """The columns' scaling [D] each, the mean row [D + 1] and the main directions [D + 1, at most 100]."""

    peak: Tensor
    shift: Tensor
    weight: Tensor
    centre: Tensor
    basis: Tensor

    @classmethod
    def fit(cls, x: Tensor) -> "FeatureMap":
        present, width = has_features(x), x.size(1) + 1
        scaling = ColumnScaling.fit(x, present)
        centre = torch.as_tensor(_directions(scaling, x).sum(0)) / present.sum().clamp_min(1)
        unrotated = cls(*scaling, centre, torch.eye(width, min(width, COMPONENTS)))
        if width <= COMPONENTS:
            return unrotated
        basis, rotation = main_directions(unrotated.rows(x), torch.Generator().manual_seed(0))
        return unrotated._replace(basis=basis @ rotation)

    def rows(self, x: Tensor) -> Any:
        directions = _directions(ColumnScaling(self.peak, self.shift, self.weight), x)
        if isinstance(x, SparseRows):
            return CentredRows.unit(directions, has_features(x), self.centre)
        return unit(directions.sub_(self.centre).mul_(has_features(x)))

    def plain(self, x: Tensor) -> Tensor:
        """Return dense columns z-scored, and sparse ones scaled to at most 1 without IDF."""
        scaling = ColumnScaling(self.peak, self.shift, self.weight.where(self.shift != 0, self.weight.sign()))
        if isinstance(x, SparseRows):
            rows = to_torch(scaling.transform_sparse(x, has_features(x)))
            return rows.with_values(rows.values().clamp(-5, 5))
        return scaling.transform(x, has_features(x)).clamp_(-5, 5)


def _directions(scaling: ColumnScaling, x: Tensor) -> Any:
    """Return unit rows. A constant last column keeps their length, which matters where features are few."""
    present = has_features(x)
    if isinstance(x, SparseRows):
        return unit_rows(hstack([scaling.transform_sparse(x, present), column(present)], "csr"))
    return unit(F.pad(scaling.transform(x, present), (0, 1), value=1.0).mul_(present))


def append_column(rows: Any, values: Tensor) -> Any:
    return rows.with_column(values) if isinstance(rows, CentredRows) else torch.cat([rows, values], dim=1)


class Vectors:
    """A graph's features under a map. A node with none is zero, but for its flag in `full`, and has no nearest.

    Attributes:
        full: Every feature, and a flag for having none, [N, D + 2].
        main: The principal components, [N, at most 100].
        explained: The share of each row's length that the components hold, [N].
        plain: The features with their rows' lengths kept, [N, D].
    """

    def __init__(self, feature_map: FeatureMap, x: Tensor) -> None:
        rows = feature_map.rows(x)
        components = rows @ feature_map.basis
        self.main, self.explained, self.plain = unit(components), components.norm(dim=1), feature_map.plain(x)
        self.full = append_column(rows, ~has_features(x))
        spaces = [self.main] if self.main.any() else []
        # The components lose the rare words that two nodes share.
        if x.size(1) > 2 * COMPONENTS and len(x) * x.numel() <= _MAX_SEARCH and isinstance(rows, Tensor):
            spaces.append(rows)
        found = [nearest_neighbours(space, NEIGHBOURS, torch.Generator().manual_seed(0)) for space in spaces]
        pairs = torch.cat([torch.empty(2, 0, dtype=torch.long), *found], dim=1)
        self._nearest = Adjacency(pairs, torch.ones(pairs.size(1)), len(x), both_ways=True)

    def spread(self, own: Tensor, alpha: float, steps: int = _STEPS) -> Tensor:
        """Repeat values ← alpha · the mean of the nearest nodes' values + (1 − alpha) · own."""
        values = own
        for _ in range(steps):
            values = (self._nearest.aggregate(values) / self._nearest.degree.clamp_min(1)).lerp_(
                own, 1 - alpha
            )
        return values
