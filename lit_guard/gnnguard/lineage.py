"""Follows a model's input through its code, up to each layer.

By then encoders, dropout, sampling and pooling may have been at the features. The guard needs to know which rows
of which input they came from, and how many layers they have passed. It also sees messages that pass no layer.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode, _get_current_function_mode, _pop_mode_temporarily

from lit_guard.gnnguard.inputs import LABELS, Rows, could_be_features, is_named_as_features, named_values
from lit_guard.gnnguard.operations import multiplies, picked_rows, places
from lit_guard.sparse.formats import is_about_edges
from lit_guard.sparse.replay import tensors_in

# What has gone into a tensor: trained weights; a list of edges; features gathered by such a list; and values
# put in place by it, as in a dense adjacency matrix.
LEARNED, EDGES, GATHERED, PLACED = 1, 2, 4, 8
# Features that the model takes from elsewhere than its arguments come after those.
_LAST_RANK = 10**9


class Trace(NamedTuple):
    """The nodes that a tensor's rows stand for, if known; the layers that it has passed; and the flags above."""

    rows: Rows | None = None
    depth: int = 0
    flags: int = 0


class Lineage(TorchFunctionMode):
    """The traces of one pass. It follows the model while it is entered.

    Args:
        arguments: The model's, by name.
        on_aggregation: Called when features are summed along edges outside any layer.
    """

    def __init__(self, arguments: dict[str, Any], on_aggregation: Callable[[], None]) -> None:
        super().__init__()
        # The inputs that are plainly features. Another argument may hold labels, and counts only where it is used.
        self._inputs: list[Rows] = []
        self._first = next(iter(arguments), "").removesuffix("_dict")
        #: The relation of each edge_index that came in a dict, by its id; and all the keys of such dicts.
        self.relations: dict[int, tuple[str, ...]] = {}
        self.keys: set[object] = set()
        self._on_aggregation, self._paused = on_aggregation, False
        self._traces: dict[int, tuple[Trace, weakref.ref[Tensor]]] = {}
        self._found: weakref.WeakValueDictionary[int, Rows] = weakref.WeakValueDictionary()
        values = [its for name, value in arguments.items() for its in named_values(name, value)]
        for name, key, value in sorted(values, key=lambda its: its[0] != "x"):
            self._take_argument(name, key, value)

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._traces.clear()

    @contextmanager
    def paused(self, paused: bool = True) -> Iterator[None]:
        """Stop tracing, for the guard's own work and a layer's."""
        before, self._paused = self._paused, paused
        try:
            if paused and _get_current_function_mode() is self:
                with _pop_mode_temporarily():
                    yield
            else:
                yield
        finally:
            self._paused = before

    def trace(self, tensor: Tensor) -> Trace:
        if (known := self._traces.get(id(tensor))) is not None:
            return known[0]
        # It was there before the pass: a weight, a buffer, or a graph that the model reads from elsewhere.
        if tensor.requires_grad or nn.parameter.is_lazy(tensor):
            return Trace(flags=LEARNED)
        if not could_be_features(tensor) or _is_adjacency(tensor):
            return Trace(flags=_edge_flag(tensor))
        if (rows := self._found.get(id(tensor))) is None:
            rows = self._found[id(tensor)] = Rows(tensor, _LAST_RANK)
        return Trace(rows)

    def input_with(self, count: int | None, kind: object = None, but: Rows | None = None) -> Rows | None:
        """Return the first input with `count` rows, as a guess for a tensor whose rows are unknown."""
        for rows in self._inputs:
            if (
                rows is not but
                and count in (None, rows.count)
                and (kind is None or rows.kind in (None, kind))
            ):
                return rows
        return None

    def note_output(self, tensor: Tensor, rows: Rows | None, depth: int) -> None:
        self._note(
            tensor, Trace(rows if rows and tensor.shape[:1] == (rows.count,) else None, depth, LEARNED)
        )

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        out = func(*args, **kwargs)
        if not self._paused:
            name = getattr(func, "__name__", "")
            if results := list(tensors_in(args[0] if name == "__setitem__" else out)):
                self._follow(name, args, kwargs, results)
        return out

    def _follow(
        self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], results: list[Tensor]
    ) -> None:
        operands = list(tensors_in((*args, *kwargs.values())))
        traces = [self.trace(its) for its in operands]
        depth = flags = 0
        for trace in traces:
            depth, flags = max(depth, trace.depth), flags | trace.flags
        if flags & (EDGES | PLACED) and _aggregates(name, operands, traces):
            self._on_aggregation()
        if flags & EDGES and (places(name) or name == "to_dense"):
            flags |= PLACED
        picked = picked_rows(name, args, kwargs)
        for result in results:
            if isinstance(result, nn.Parameter) or not result.dim() or result.is_nested:
                continue
            if picked is not None:
                rows, its_flags = self._after_picking(*picked, result, flags)
            else:
                rows = _inherit_rows(name, traces, result)
                is_index = not result.is_floating_point() or result.layout is not torch.strided
                its_flags = flags if is_index else flags & ~EDGES
                if rows is None and not depth:
                    rows = self._new_input(name, operands, traces, result)
            self._note(result, Trace(rows, depth, its_flags))

    def _after_picking(self, table: Tensor, pick: Any, result: Tensor, flags: int) -> tuple[Rows | None, int]:
        trace = self.trace(table)
        if not result.is_floating_point():
            return None, flags & ~EDGES | trace.flags & EDGES
        flags = flags & ~EDGES | (GATHERED if flags & EDGES else 0)
        if isinstance(pick, int):  # one of a stack of inputs, such as a time step
            is_input = trace.rows is not None and trace.rows.source is table and could_be_features(result)
            return (Rows(result, trace.rows.rank) if trace.rows and is_input else None), flags
        rows = trace.rows or self.input_with(table.size(0))
        return rows and rows.pick(pick, result.size(0)), flags

    def _new_input(
        self, name: str, operands: list[Tensor], traces: list[Trace], result: Tensor
    ) -> Rows | None:
        """Treat integer features made float, or several inputs concatenated, as a new input."""
        if not could_be_features(result) or not operands:
            return None
        if name in ("float", "double", "to", "type"):
            was_integer = traces[0] == Trace() and not operands[0].is_floating_point()
            return Rows(result, _LAST_RANK) if was_integer else None
        parts = [its.rows.source for its in traces if its.rows is not None and not its.rows.picks]
        if name in ("cat", "concat") and len(parts) == len(traces) and sum(map(len, parts)) == len(result):
            stackable = len({(part.shape[1:], part.device) for part in parts}) == 1
            return Rows(torch.cat(parts).detach(), 0) if stackable else None
        return None

    def _take_argument(self, name: str, key: object, value: Any) -> None:
        if key is not None:
            self.keys.add(key)
        if isinstance(key, tuple):
            self.relations[id(value)] = key
        if not isinstance(value, Tensor) or id(value) in self._traces:
            return
        is_other = name in LABELS or is_about_edges(name) or isinstance(key, tuple)
        if is_other or not could_be_features(value) or (name != "x" and _is_adjacency(value)):
            self._note(value, Trace(flags=_edge_flag(value)))
        else:
            rows = Rows(value, len(self._traces), key)
            self._note(value, Trace(rows))
            if name == self._first or is_named_as_features(name):
                self._inputs.append(rows)

    def _note(self, tensor: Tensor, trace: Trace) -> None:
        traces, key = self._traces, id(tensor)
        traces[key] = trace, weakref.ref(tensor, lambda _: traces.pop(key, None))


def _inherit_rows(name: str, traces: list[Trace], result: Tensor) -> Rows | None:
    """Return an operand's rows: a function that keeps the number of nodes is taken to keep their order."""
    found = [its.rows for its in (traces[:1] if name == "linear" else traces) if its.rows is not None]
    found = [rows for rows in found if rows.count == result.size(0)]
    return min(found, key=lambda rows: (rows.rank, len(rows.picks)), default=None)


def _aggregates(name: str, operands: list[Tensor], traces: list[Trace]) -> bool:
    pairs = list(zip(operands, traces, strict=True))
    if places(name):
        gathered = any(trace.flags & GATHERED and could_be_features(its) for its, trace in pairs)
        return gathered and any(trace.flags & EDGES for trace in traces)
    if not multiplies(name) or len(pairs) < 2:
        return False
    (left, matrix), (right, features) = pairs[-2:]
    is_dense_adjacency = (
        matrix.flags & PLACED and not matrix.depth and left.dim() > 1 and left.size(-1) == left.size(-2)
    )
    return (
        bool((matrix.flags & EDGES or is_dense_adjacency) and (features.rows or features.depth))
        and right.layout is torch.strided
    )


def _is_adjacency(tensor: Tensor) -> bool:
    return tensor.layout is not torch.strided and tensor.size(0) == tensor.size(-1)


def _edge_flag(tensor: Tensor) -> int:
    is_list = tensor.dim() == 2 and 2 in tensor.shape and tensor.dtype in (torch.int64, torch.int32)
    return EDGES if is_list or tensor.layout is not torch.strided else 0
