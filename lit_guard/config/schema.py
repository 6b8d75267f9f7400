"""The keys of a config."""

from functools import cache
from typing import Any

from jsonargparse import ArgumentParser
from lightning import Trainer

from lit_guard._utils.building import class_of
from lit_guard.experiment.tracking import WandbOptions
from lit_guard.tasks.metrics import MONITORS

SECTIONS = ("model", "trainer", "wandb")
OPTIONS: dict[str, tuple[Any, Any, str]] = {
    "runs": (int, 5, "Train this many times, with seeds from seed_everything on."),
    "seed_everything": (int, 0, "The first seed of the model's weights. The graph follows data.seed."),
    "patience": (int, 10, "Stop when the monitored metric has not improved for this many epochs."),
    "monitor": (
        str | None,
        None,
        f"The validation metric that picks the epoch: {', '.join(MONITORS)}. By default accuracy, "
        "or macro_f1 on your own graph if one class has three quarters of the labels.",
    ),
    "out": (
        str | None,
        None,
        "The folder to write; by default a new one in runs/. An unfinished run resumes.",
    ),
    "ckpt_path": (str | None, None, "Continue one run from this checkpoint, in a new folder."),
    "checkpoint_seconds": (float, 180.0, "The time between checkpoints during a run."),
}
#: Keys that stand for others. `seed` decides all that is random: the split, the attack and the weights.
ALIASES = {"seed": ("data.seed", "seed_everything")} | {
    name: (f"model.{name}",) for name in ("optimizer", "lr_scheduler", "loss")
}
#: Under this key, an unchecked config lists the options that go to the parser as they were typed.
VERBATIM = "(verbatim)"
# Patience alone often stops a model before it has started to learn.
TRAINER_DEFAULTS = {"max_epochs": 200, "min_epochs": 100, "devices": 1}


@cache
def options_parser() -> ArgumentParser:
    made = ArgumentParser(prog="lit-guard COMMAND", exit_on_error=False, usage="%(prog)s [options]")
    for name, (kind, default, text) in OPTIONS.items():
        made.add_argument(f"--{name}", type=kind, default=default, help=text)
    return made


def section_classes(config: dict[str, Any]) -> dict[str, type]:
    """Return the class whose arguments each section holds."""
    return {"model": class_of("model", config.get("model") or {}), "wandb": WandbOptions, "trainer": Trainer}
