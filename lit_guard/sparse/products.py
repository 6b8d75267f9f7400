"""Sparse products on a fixed pattern, differentiable in both the values and the dense side."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.sparse.memo import outside_inference_mode

# torch announces once that CSR tensors are in beta; use that up here, where it can be hidden.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    torch.zeros(1, 1).to_sparse_csr()

# The CPU kernel of sampled_addmm is several times slower on rows shorter than a vector register.
_REGISTER_WIDTH = 16


def full_precision(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def without_autocast(tensor: Tensor) -> AbstractContextManager[Any]:
    device = tensor.device.type
    return torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext()


class Pattern:
    """Where a sparse matrix has entries, in CSR order: `row` is sorted, and no entry stands twice."""

    def __init__(self, row: Tensor, col: Tensor, shape: tuple[int, int]) -> None:
        self.row, self.col, self.shape = row, col, shape
        # bincount would wait for the device.
        self.pointer = torch.searchsorted(row.contiguous(), torch.arange(shape[0] + 1, device=row.device))

    @cached_property
    @outside_inference_mode()
    def transposed(self) -> tuple["Pattern", Tensor]:
        """The transposed pattern, and the order that brings values into it."""
        # Short keys sort several times faster.
        col, order = (self.col.int() if self.shape[1] < 2**31 else self.col).sort(stable=True)
        return Pattern(col.to(self.col.dtype), self.row.index_select(0, order), self.shape[::-1]), order

    def entries_of(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return entries_of(self.pointer, rows)

    def row_sum(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.shape[0]).scatter_add_(0, self.row, values)

    def matmul(self, values: Tensor, dense: Tensor, transposed_values: Tensor | None = None) -> Tensor:
        """[rows, cols] @ [cols, D], in full precision. Constant values can come already transposed too."""
        dense = full_precision(dense)
        values = values.to(dense.dtype)
        if torch.is_grad_enabled() and (values.requires_grad or dense.requires_grad):
            return _Product.apply(values, dense, self, transposed_values)
        return self._product(values.detach(), dense.detach())

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """⟨left[row], right[col]⟩ for each entry, without gathering either side. It passes no gradient."""
        same = left is right
        left = widen(left)
        return sampled_dots(self.pointer, self.col, left, left if same else widen(right))

    def _product(self, values: Tensor, dense: Tensor) -> Tensor:
        return weighted_sum(self.pointer, self.col, values, dense.contiguous())


def entries_of(pointer: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each entry of these rows of a CSR matrix, its row's index in `rows` and its own index."""
    starts = pointer[rows]
    counts = pointer[rows + 1] - starts
    place = torch.repeat_interleave(counts)
    shift = (starts - counts.cumsum(0) + counts).index_select(0, place)
    return place, torch.arange(place.numel(), device=place.device) + shift


def weighted_sum(pointer: Tensor, col: Tensor, values: Tensor, dense: Tensor) -> Tensor:
    # A weighted bag of embeddings is a CSR product, and its kernel is faster than torch.sparse's.
    return torch.embedding_bag(dense, col, pointer, False, 0, False, values, True)[0]


def sampled_dots(pointer: Tensor, col: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return ⟨left[row], right[col]⟩ for each entry of a CSR pattern. Both sides come from `widen`."""
    blank, shape = left.new_zeros(col.numel()), (left.size(0), right.size(0))
    matrix = torch.sparse_csr_tensor(pointer, col, blank, shape, check_invariants=False)
    with without_autocast(left):
        torch.sparse.sampled_addmm(matrix, left, right.t(), beta=0, out=matrix)
    return matrix.values()


def widen(dense: Tensor) -> Tensor:
    missing = _REGISTER_WIDTH - dense.size(1)
    return F.pad(dense.detach(), (0, missing)) if missing > 0 else dense.detach().contiguous()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, dense: Tensor, pattern: Pattern, transposed: Tensor | None
    ) -> Tensor:
        ctx.save_for_backward(values, dense)
        ctx.pattern, ctx.transposed = pattern, transposed
        return pattern._product(values.detach(), dense.detach())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        values, dense = ctx.saved_tensors
        in_values = in_dense = None
        if ctx.needs_input_grad[0]:
            in_values = ctx.pattern.dot(gradient, dense)
        if ctx.needs_input_grad[1]:
            pattern, order = ctx.pattern.transposed
            moved = values.index_select(0, order) if ctx.transposed is None else ctx.transposed
            in_dense = pattern._product(moved.detach().to(gradient.dtype), gradient.detach())
        return in_values, in_dense, None, None


class SparseFeatures:
    """Input features that are mostly zero, such as word counts, kept for fast products with a weight."""

    MAX_DENSITY = 0.1

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self.pattern, self.values = pattern, values

    @cached_property
    @outside_inference_mode()
    def _transposed_values(self) -> Tensor:
        return self.values[self.pattern.transposed[1]]

    @classmethod
    def if_worthwhile(cls, x: Tensor) -> "SparseFeatures | None":
        if hasattr(x, "sparse_form") and not x._version:
            return x.sparse_form
        if x.layout is not torch.strided:
            matrix = x.detach().to_sparse_csr()
            row = torch.repeat_interleave(matrix.crow_indices().diff().long())
            pattern = Pattern(row, matrix.col_indices().long(), (x.size(0), x.size(1)))
            return cls(pattern, full_precision(matrix.values().clone()))
        if int(x.count_nonzero()) >= cls.MAX_DENSITY * x.numel():
            return None
        row, col = x.nonzero().t().contiguous()
        return cls(Pattern(row, col, (x.size(0), x.size(1))), full_precision(x[row, col]))

    def lend_to(self, rows: Tensor, nodes: Tensor) -> None:
        """Attach its sparse form to `rows`, a fresh x[nodes], which saves searching it for entries."""
        row, entries = self.pattern.entries_of(nodes)
        pattern = Pattern(row, self.pattern.col[entries], (len(nodes), self.pattern.shape[1]))
        rows.sparse_form = SparseFeatures(pattern, self.values[entries])  # type: ignore[attr-defined]

    def times(self, weight: Tensor) -> Tensor:
        """x @ weight.T"""
        learns = weight.requires_grad and torch.is_grad_enabled()
        return self.pattern.matmul(self.values, weight.t(), self._transposed_values if learns else None)
