"""The keys of a config, and the parser that checks them."""

from functools import cache
from typing import Any

from jsonargparse import ArgumentParser
from lightning import Trainer

from lit_guard.data.datamodule import GraphDataModule
from lit_guard.experiment.tracking import WandbOptions
from lit_guard.tasks.metrics import MONITORS
from lit_guard.tasks.node_classifier import NodeClassifier

SECTIONS: dict[str, type] = {"model": NodeClassifier, "trainer": Trainer, "wandb": WandbOptions}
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
#: Under this key, an unchecked config lists the options that go to the parser as they were typed.
VERBATIM = "(verbatim)"
# Patience alone often stops a model before it has started to learn.
_TRAINER_DEFAULTS = {"max_epochs": 200, "min_epochs": 100, "devices": 1}


@cache
def parser() -> ArgumentParser:
    made = ArgumentParser(prog="lit-guard COMMAND", exit_on_error=False, usage="%(prog)s [options]")
    made.add_argument(
        "--config", action="config", help="A YAML file, or the name of a shipped one. Repeatable."
    )
    for name, (kind, default, text) in OPTIONS.items():
        made.add_argument(f"--{name}", type=kind, default=default, help=text)
    made.add_subclass_arguments(GraphDataModule, "data")
    for name in ("model", "wandb", "trainer"):
        made.add_class_arguments(SECTIONS[name], name, instantiate=False, skip={"backbone"})
    # As text alone: the parser would take a name for any class of that name that happens to be loaded.
    made.add_argument("--model.backbone", type=str, default="GCN", help="A shipped model, or a class path.")
    made.set_defaults({f"trainer.{name}": value for name, value in _TRAINER_DEFAULTS.items()})
    # A default class would lend its settings to any other with keys of the same names.
    made.set_defaults({"model.defense": None})
    return made
