"""The form of a graph's features, which forged ones must keep."""

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError

#: A column that is 0 in all but this share of the nodes is set or cleared like a word, and never shifted.
_SPARSE = 0.2
#: Exclusive binary columns are one category if this share of the nodes has a value in them.
_CATEGORY_COVERAGE = 0.5


class Columns:
    """The kinds and ranges of the real features. A column of one value is of no kind, and is never forged.

    Attributes:
        low: Each column's least value, [D]. `high` likewise.
        binary: Which columns hold just 0 and 1, [D].
        categories: The columns of each one-hot category.
        words: Which other columns are on or off, [D]: those with two values, and sparse ones such as counts.
        on: The typical value of a word or category that is on, [D]. Off is `low`.
        continuous: Which others vary, [D].
        ones: The mean number of words that are on in a node.
        norm: The order and the size of a norm that all rows share, or None.
    """

    def __init__(self, attack: object, graph: Graph) -> None:
        x = graph.x
        self.low: Tensor = x.amin(0)
        self.high: Tensor = x.amax(0)
        varies = self.low < self.high
        if graph.derived_features or not varies.any():
            raise LitGuardError(
                f"data.attack: {type(attack).__name__} forges features, and this graph has none of its own that "
                "vary. Give the nodes features, or attack the edges, as PRBCD does."
            )
        is_on = x > self.low
        counts, two_valued = is_on.sum(0), varies & (~is_on | (x == self.high)).all(0)
        self.binary = two_valued & (self.low == 0) & (self.high == 1)
        self.norm = None if self.binary.equal(varies) else _find_shared_norm(x)
        self.categories = [] if self.norm else _find_categories(is_on, two_valued, varies)
        # Among words, a frequent one is a word too.
        is_sparse = (counts <= _SPARSE * len(x)) | (counts.sum() <= _SPARSE * x.numel())
        switches = two_valued | (varies & (self.low == 0) & is_sparse)
        self.continuous, self.words = varies & ~switches, switches.clone()
        for category in self.categories:
            self.words[category] = False
        self.on = self.high.where(two_valued, x.sum(0) / counts.clamp_min(1))
        self.ones = float(counts[self.words].sum()) / len(x)
        self._is_uniform = bool(self.norm and ((x == 0) | (x == x.amax(1, keepdim=True))).all())

    def normalise(self, rows: Tensor) -> Tensor:
        """Return the rows with the norm that the real ones share, and with equal entries if those have them."""
        if self.norm is None:
            return rows
        (order, size), rows = self.norm, rows.sign() if self._is_uniform else rows
        return size * torch.nn.functional.normalize(rows, p=order)


def _find_shared_norm(x: Tensor) -> tuple[int, float] | None:
    for order in (1, 2):
        sizes = torch.linalg.vector_norm(x, order, dim=1)
        sizes = sizes[sizes > 0]
        if x.size(1) > 1 and len(sizes) > 1 and sizes.max() <= 1.01 * sizes.min():
            return order, float(sizes.median())
    return None


def _find_categories(is_on: Tensor, two_valued: Tensor, varies: Tensor) -> list[Tensor]:
    """Return the runs of two-valued columns of which no node has two on, and most have one."""
    columns, found, start = varies.nonzero().view(-1).tolist(), [], 0
    is_on, is_two_valued = is_on.T.contiguous(), two_valued.tolist()
    while start < len(columns):
        covered, end = torch.zeros_like(is_on[0]), start
        while (
            end < len(columns) and is_two_valued[columns[end]] and not (covered & is_on[columns[end]]).any()
        ):
            covered |= is_on[columns[end]]
            end += 1
        is_category = end - start > 1 and covered.float().mean() >= _CATEGORY_COVERAGE
        if is_category:
            found.append(torch.tensor(columns[start:end]))
        start = end if is_category else start + 1
    return found
