"""The graph for a job that trains nothing: an audit, a repair or a poisoning."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from lit_guard._utils.console import say
from lit_guard.attacks import WhiteBoxAttack
from lit_guard.config.in_memory import InMemory, is_in_memory
from lit_guard.data.frames import with_tables
from lit_guard.data.provider import GraphProvider

_FOR_TRAINING = ("model", "trainer", "wandb", "runs", "seed_everything", "patience", "monitor", "ckpt_path")


class Chosen(NamedTuple):
    """A source, with its section of the config and the folder that was named."""

    source: GraphProvider
    section: dict[str, Any]
    out: Path | None


def choose_graph(job: str, data: Any, config: Any, keywords: dict[str, Any]) -> Chosen:
    """`data` may be a config file too. It needs no labels: an attack that does says so itself."""
    data, keywords = with_tables(data, keywords)
    if isinstance(data, str | os.PathLike) and os.fspath(data).endswith((".yaml", ".yml")) and config is None:
        data, config = None, data
    timed = keywords.keys() & {"attack_time", "data.attack_time"}
    if is_in_memory(data) and config is None and not timed:
        out = keywords.get("out")
        source = InMemory(data, {key: value for key, value in keywords.items() if key != "out"})
        return Chosen(source, source.section, Path(out).expanduser() if out else None)
    from lit_guard.config.layers import as_layers, merge_arguments
    from lit_guard.config.resolving import build
    from lit_guard.experiment.training import train_alone

    experiment = build(merge_arguments(config, data, keywords))
    out = Path(experiment.config["out"]).expanduser() if experiment.config["out"] else None
    if isinstance(experiment.data.attack, WhiteBoxAttack):
        say("Training the model to aim at.")
        train_alone(experiment, experiment.jobs()[0])
        return Chosen(experiment.data, experiment.config["data"], out)
    typed = [key for layer in [*as_layers(config), keywords] if isinstance(layer, dict) for key in layer]
    # An adaptive attack aims at the model's defense.
    used = ("data", "out", *["model.defense"] * hasattr(experiment.data.attack, "defense"))
    if unused := [
        key for key in typed if not key.startswith(used) and key.startswith(_FOR_TRAINING) and key != "model"
    ]:
        say(f"{job} trains no model, so it does not use {', '.join(unused)}.")
    experiment.data.needs_labels = False
    return Chosen(experiment.data, experiment.config["data"], out)
