"""A LightningModule without the bookkeeping that shows in an epoch of a few milliseconds."""

from typing import Any

from lightning import LightningModule


class LeanModule(LightningModule):
    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around each of its hooks, some 60 times an epoch, and nn.Module checks it every time.
        if name == "_current_fx_name":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)
