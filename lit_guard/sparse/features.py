"""Node features that stay sparse, because they are too many to be dense."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.errors import LitGuardError
from lit_guard.sparse.products import entries_of

_PAIRS_AT_A_TIME = 2**13
_MAX_DENSE_CELLS = 2**31
_KEEP_THE_MATRIX = {"to", "cpu", "cuda", "float", "double", "detach", "clone"}


class SparseRows(Tensor):
    """A CSR tensor [N, D] whose rows can be picked and dropped out, and that names what it cannot do."""

    def __new__(cls, matrix: Tensor) -> "SparseRows":
        with torch._C.DisableTorchFunctionSubclass():
            return Tensor._make_subclass(cls, matrix.detach().to_sparse_csr())

    @classmethod
    def from_arrays(cls, pointer: Tensor, col: Tensor, values: Tensor, width: int) -> "SparseRows":
        shape = (len(pointer) - 1, width)
        return cls(torch.sparse_csr_tensor(pointer.long(), col.long(), values, shape, check_invariants=False))

    def with_values(self, values: Tensor) -> "SparseRows":
        return self.from_arrays(self.crow_indices(), self.col_indices(), values, self.size(1))

    def entry_rows(self) -> Tensor:
        return torch.repeat_interleave(self.crow_indices().diff(), output_size=len(self.values()))

    def row_sum(self, values: Tensor) -> Tensor:
        """Sum a value for each entry by row."""
        return values.new_zeros(len(self)).scatter_add_(0, self.entry_rows(), values)

    def select_rows(self, rows: Tensor) -> "SparseRows":
        pointer = self.crow_indices()
        _, entries = entries_of(pointer, rows)
        starts = F.pad((pointer[rows + 1] - pointer[rows]).cumsum(0), (1, 0))
        return self.from_arrays(starts, self.col_indices()[entries], self.values()[entries], self.size(1))

    def dense_columns(self, mask: Tensor) -> Tensor:
        """Return the columns that a mask picks, dense."""
        if len(self) * int(mask.sum()) > _MAX_DENSE_CELLS:
            raise _needs_dense("picking columns")
        kept, out = mask[self.col_indices()], self.values().new_zeros(len(self), int(mask.sum()))
        out[self.entry_rows()[kept], (mask.cumsum(0) - 1)[self.col_indices()[kept]]] = self.values()[kept]
        return out

    def pair_dots(self, left: Tensor, right: Tensor) -> Tensor:
        """Return ⟨x[left], x[right]⟩ for each pair of rows, in time linear in their entries."""
        pointer, col, values, width = self.crow_indices(), self.col_indices(), self.values(), self.size(1)
        out = values.new_zeros(len(left))
        for part, *rows in zip(*(its.split(_PAIRS_AT_A_TIME) for its in (out, left, right)), strict=True):
            (pair, ours), (other_pair, theirs) = (entries_of(pointer, its.long()) for its in rows)
            if len(theirs):
                wanted, keys = pair * width + col[ours], other_pair * width + col[theirs]
                position = torch.searchsorted(keys, wanted).clamp_max_(len(keys) - 1)
                shared = (keys[position] == wanted).nonzero().view(-1)
                part.index_add_(0, pair[shared], values[ours[shared]] * values[theirs[position[shared]]])
        return out

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.from_arrays, (self.crow_indices(), self.col_indices(), self.values(), self.size(1))

    def __deepcopy__(self, memo: Any) -> "SparseRows":
        return self.with_values(self.values().clone())

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        x = args[0] if args and isinstance(args[0], cls) else None
        if x is not None:
            if (rows := _picked_rows(x, name, args)) is not None:
                return x.select_rows(rows)
            if name == "__getitem__" and _picks_columns(args[1]):
                return x.dense_columns(args[1][1])
            if name == "dropout":
                return x.with_values(func(x.values(), *args[1:], **kwargs))
            if name == "contiguous":
                return x
            if name == "to_dense" and x.numel() > _MAX_DENSE_CELLS:
                raise _needs_dense(name)
        try:
            with torch._C.DisableTorchFunctionSubclass():
                out = func(*args, **kwargs)
        except (RuntimeError, TypeError) as error:
            if "sparse" not in str(error).lower() and not isinstance(error, NotImplementedError):
                raise
            raise _needs_dense(name) from error
        return cls(out) if x is not None and name in _KEEP_THE_MATRIX and out is not x else out


def as_sparse_rows(x: Tensor) -> SparseRows:
    """Return a sparse tensor of any layout as `SparseRows`."""
    return x if isinstance(x, SparseRows) else SparseRows(x)


def _picks_columns(pick: Any) -> bool:
    is_pair = (
        isinstance(pick, tuple) and len(pick) == 2 and isinstance(pick[0], slice) and pick[0] == slice(None)
    )
    return is_pair and isinstance(pick[1], Tensor) and pick[1].dtype is torch.bool


def _picked_rows(x: Tensor, name: str, args: Any) -> Tensor | None:
    if name == "index_select" and len(args) == 3 and args[1] == 0:
        return args[2].long()
    pick = args[1] if name == "__getitem__" else None
    if isinstance(pick, Tensor) and pick.dim() == 1 and pick.dtype is not torch.bool:
        return pick.long().where(pick >= 0, pick + len(x)).to(x.device)
    if isinstance(pick, slice | list) or (isinstance(pick, Tensor) and pick.dim() == 1):
        return torch.arange(len(x), device=x.device)[pick]
    return None


def _needs_dense(name: str) -> LitGuardError:
    return LitGuardError(
        f"The features stay sparse, as they have over {_MAX_DENSE_CELLS:,} cells, but this job needs dense ones "
        f"(for {name.strip('_')}). Use a shipped backbone with GNNGuard, AutoGuard or no defense, "
        "or give fewer features."
    )
