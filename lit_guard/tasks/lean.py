"""Lightning without the bookkeeping that shows in an epoch of a few milliseconds."""

from contextlib import nullcontext
from typing import Any

from lightning import Callback, LightningModule
from lightning.pytorch.profilers import PassThroughProfiler

_STEP_HOOKS = (
    "on_train_epoch_start",
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
)
_NOTHING = nullcontext()


class NoProfiler(PassThroughProfiler):
    """Lightning's default still runs a generator around each hook."""

    def profile(self, action_name: str) -> Any:
        return _NOTHING


def skip_empty_hooks(callback: Callback) -> None:
    """Lightning passes over a hook that is None."""
    for hook in _STEP_HOOKS:
        if getattr(type(callback), hook) is getattr(Callback, hook):
            setattr(callback, hook, None)


class LeanModule(LightningModule):
    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around each of its hooks, some 60 times an epoch, and nn.Module checks it every time.
        if name == "_current_fx_name":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)
