"""Activation checkpointing calls layers again in the backward pass. They must run as they did the first time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks
from torch_geometric.data import Data, HeteroData

from lit_guard.sparse.calls import LayerCall, Overridden, stand_in

Plan = Callable[[LayerCall], Any]


def backward_pass() -> int:
    """The number of the backward pass that is running, or -1."""
    return torch._C._current_graph_task_id()


def builds_no_graph() -> bool:
    """Whether an autograd function's forward is running, as in a reentrant checkpoint or a reversible block."""
    return not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled()


def may_run_again() -> bool:
    if not torch.is_grad_enabled():
        return builds_no_graph()
    try:
        # A checkpoint that is not reentrant takes the saved tensors by hooks, and then this raises.
        with disable_saved_tensors_hooks("in use"):
            return False
    except RuntimeError:
        return True


def outside_the_checkpoint() -> AbstractContextManager[Any]:
    return saved_tensors_hooks(Tensor.detach, lambda saved: saved)


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from tensors_in(inner)
    elif isinstance(value, Mapping):
        yield from tensors_in(list(value.values()))
    elif isinstance(value, Data | HeteroData):
        yield from tensors_in(value.stores)
    elif hasattr(value, "__dataclass_fields__"):
        yield from tensors_in([getattr(value, name) for name in value.__dataclass_fields__])


@dataclass
class _Record:
    call: LayerCall  # without its arguments, which the checkpoint wants freed
    shapes: list[torch.Size]
    sketch: Tensor
    plan: Plan


def _sketch(arguments: dict[str, Any]) -> tuple[list[torch.Size], Tensor]:
    """Two numbers for each argument, which tell a layer's calls apart and survive rounding."""
    shapes, sums = [], []
    for tensor in tensors_in(arguments):
        shapes.append(tensor.shape)
        values = (
            tensor.detach() if tensor.layout is torch.strided else tensor.detach().to_sparse_coo()._indices()
        )
        flat = values.reshape(-1).float()
        place = torch.arange(flat.numel(), device=flat.device)
        sums += [((flat * (place * step).cos()).sum() / (flat.norm() + 1e-30)) for step in (1.0, 0.37)]
    return shapes, torch.stack([its.to(sums[0].device) for its in sums])


class Replay:
    """The calls of one pass that may come again. It lives as long as that pass's autograd graph."""

    def __init__(self) -> None:
        self.records: dict[nn.Module, list[_Record]] = defaultdict(list)

    def record(self, call: LayerCall, plan: Plan) -> None:
        self.records[call.layer].append(_Record(replace(call, arguments={}), *_sketch(call.arguments), plan))

    def expect_backward(self, out: Any) -> None:
        for tensor in tensors_in(out):
            if tensor.grad_fn is not None:
                tensor.register_hook(lambda _: _PENDING.add(self))


def run_again(replays: list[Replay], layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Follow the plan of the earlier call that had these arguments."""
    records = [record for replay in replays for record in replay.records.get(layer, ())]
    arguments = records[0].call.parameters.bind(args, kwargs)
    shapes, sketch = _sketch(arguments)
    alike = [record for record in records if record.shapes == shapes]
    if not alike:
        return records[0].call.forward(*args, **kwargs)
    record = alike[0]
    if len(alike) > 1:
        record = alike[int((torch.stack([its.sketch for its in alike]) - sketch).abs().sum(1).argmin())]
    return record.plan(replace(record.call, arguments=arguments))


class _PendingReplays:
    """The replays of the backward pass that is running. Their layers' calls come here until it ends."""

    def __init__(self) -> None:
        self._replays: list[Replay] = []
        self._overrides = ExitStack()

    def add(self, replay: Replay) -> None:
        if replay in self._replays:
            return
        for layer in replay.records:
            if not any(layer in other.records for other in self._replays):
                self._overrides.enter_context(Overridden(layer, forward=self._forward_of(layer)))
        self._replays.append(replay)
        torch.autograd.Variable._execution_engine.queue_callback(self.clear)

    def clear(self) -> None:
        self._replays = []
        self._overrides.close()

    def _forward_of(self, layer: nn.Module) -> Callable[..., Any]:
        def forward(*args: Any, **kwargs: Any) -> Any:
            if backward_pass() >= 0:
                return run_again(self._replays, layer, args, kwargs)
            self.clear()
            return layer.forward(*args, **kwargs)

        return stand_in(forward, layer.forward)


_PENDING = _PendingReplays()


def forget_failed_backward() -> None:
    """A backward pass that raised an error has not cleared up."""
    if backward_pass() < 0:
        _PENDING.clear()
