"""Lightning without the bookkeeping that shows in an epoch of a few milliseconds."""

from contextlib import nullcontext
from typing import Any

from lightning import Callback, LightningModule
from lightning.pytorch.profilers import PassThroughProfiler

_FREQUENT_HOOKS = (
    "on_train_epoch_start",
    "on_train_batch_start",
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_train_batch_end",
    "on_train_epoch_end",
)
_NOTHING = nullcontext()


class NoProfiler(PassThroughProfiler):
    """Lightning's default still runs a generator around each hook."""

    def profile(self, action_name: str) -> Any:
        return _NOTHING


def skip_empty_hooks(callback: Callback) -> None:
    """Lightning passes over a hook that is None."""
    for hook in _FREQUENT_HOOKS:
        if getattr(type(callback), hook) is getattr(Callback, hook):
            setattr(callback, hook, None)


class LeanModule(LightningModule):
    def __setattr__(self, name: str, value: Any) -> None:
        # These are set around each hook or validation, and nn.Module would check them every time.
        if name in ("_current_fx_name", "_chooses_epoch"):
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)
