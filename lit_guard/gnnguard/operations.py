"""What a torch function does with nodes and edges, as far as its name and operands tell."""

from functools import cache
from typing import Any

from torch import Tensor

_SCATTERING = ("scatter", "segment", "index_add", "index_reduce", "bincount")
_MULTIPLYING = ("mm", "bmm", "matmul", "__matmul__", "addmm", "spmm", "_sparse_mm", "_sparse_addmm")


@cache
def scatters(name: str) -> bool:
    """Whether it reduces rows by an index, as sums, means, degrees and softmaxes over neighbours do."""
    return any(word in name for word in _SCATTERING)


def places(name: str) -> bool:
    return scatters(name) or name in ("__setitem__", "index_put", "index_put_")


def multiplies(name: str) -> bool:
    return name in _MULTIPLYING


def picked_rows(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Tensor, Any] | None:
    """The table and the index, mask, slice or number, if the call picks some of a table's rows."""
    if name == "__getitem__":
        pick = args[1][0] if isinstance(args[1], tuple) and args[1] else args[1]
        if isinstance(pick, Tensor):
            return (args[0], pick) if pick.dim() == 1 else None
        return (args[0], pick) if isinstance(pick, slice | int | list) and pick != slice(None) else None
    if name == "embedding":
        return (args[1], args[0]) if args[0].dim() == 1 else None
    if name not in ("index_select", "narrow"):
        return None
    names = ("input", "dim", "index") if name == "index_select" else ("input", "dim", "start", "length")
    given = dict(zip(names, args, strict=False)) | kwargs
    if given["dim"] not in (0, -given["input"].dim()):
        return None
    if name == "narrow":
        return given["input"], slice(given["start"], given["start"] + given["length"])
    return given["input"], given["index"]
