"""A progress bar that is cheap enough for epochs of a few milliseconds."""

from typing import Any

from lightning import Callback, Trainer

from lit_guard._utils.console import progress


class EpochProgress(Callback):
    def __init__(self, what: str) -> None:
        self._what = what
        self._bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        limit = trainer.max_epochs or -1
        total = limit - trainer.current_epoch if limit > 0 else None
        self._bar = progress(what=self._what, unit="epoch", total=total)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (name := f"val/{pl_module.headline}") in pl_module.scores:
            self._bar.set_postfix_str(f"{name} {pl_module.scores[name]:.3f}", refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if self._bar is not None:
            self._bar.close()
