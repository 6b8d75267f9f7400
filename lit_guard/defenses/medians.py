"""The weighted median of each node's neighbourhood, in each dimension."""

import torch
from torch import Tensor

from lit_guard.defenses.own_model import Adjacency

_BLOCK_ENTRIES = 2**18


class Medians:
    """Holds the neighbourhoods as the rows of a table, so it suits a graph whose in-degrees are bounded."""

    def __init__(self, adjacency: Adjacency) -> None:
        pattern, size = adjacency.pattern, len(adjacency.degree)
        slot = torch.arange(len(pattern.row), device=pattern.row.device) - pattern.pointer[pattern.row]
        width = int(slot.max()) + 1
        place, shares = (
            pattern.row * width + slot,
            (adjacency.weight / adjacency.degree[pattern.row]).detach().float(),
        )
        self._members = slot.new_zeros(size * width).scatter_(0, place, pattern.col).view(size, width)
        self._shares = shares.new_zeros(size * width).scatter_(0, place, shares).view(size, width)
        self._latest: dict[int, tuple[Tensor, Tensor]] = {}

    def of(self, h: Tensor) -> Tensor:
        """From [N, D] to [N, D]: the least value with half of the weight at or below it."""
        values, latest = h.detach().float(), self._latest.get(h.size(1))
        # A training step's first layer gets the values that the validation before it had.
        if latest is None or not torch.equal(latest[0], values):
            latest = self._latest[h.size(1)] = values.clone(), self._find_median_nodes(values)
        return h.gather(0, latest[1].clone())  # a copy, as one from inference mode is unfit for training

    def _find_median_nodes(self, values: Tensor) -> Tensor:
        """Return the node that has each median."""
        width, dimensions = self._members.size(1), values.size(1)
        low_bits = 2 ** (width - 1).bit_length() - 1
        # Sorting is many times faster without indices. So each value becomes an integer of the same order,
        # whose last bits give way to its slot: values that agree in all the other bits count as tied.
        bits = values.contiguous().view(torch.int32)
        keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)) & ~low_bits
        rows, median_nodes = max(1, _BLOCK_ENTRIES // (width * dimensions)), []
        places = torch.arange(rows * width, dtype=torch.int32, device=values.device).view(rows, 1, width)
        for members, shares in zip(self._members.split(rows), self._shares.split(rows), strict=True):
            table = keys.index_select(0, members.view(-1)).view(-1, width, dimensions).mT.contiguous()
            order = (
                _sort_rows(table.bitwise_or_(places[0]))
                .bitwise_and_(low_bits)
                .add_(places[: len(table), :, :1])
            )
            below = shares.view(-1).index_select(0, order.view(-1)).view_as(order).cumsum_(2)
            middle = order.gather(2, torch.searchsorted(below, below[..., -1:] / 2))
            median_nodes.append(members.view(-1).index_select(0, middle.view(-1)))
        return torch.cat(median_nodes).view_as(values)


def _sort_rows(table: Tensor) -> Tensor:
    if table.device.type != "cpu":
        return table.sort().values
    table.numpy().sort()  # NumPy sorts short rows in vector registers
    return table
