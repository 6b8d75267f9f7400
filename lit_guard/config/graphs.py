"""The graph for a job that trains nothing: an audit, a repair or a poisoning."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from lit_guard._utils.building import parse_entry
from lit_guard._utils.console import say
from lit_guard._utils.descriptions import OPAQUE, describe
from lit_guard.data.frames import with_tables
from lit_guard.data.options import Options
from lit_guard.data.provider import GraphProvider
from lit_guard.data.user_graph import InMemoryGraph, is_in_memory

_FOR_TRAINING = ("model", "trainer", "wandb", "runs", "seed_everything", "patience", "monitor", "ckpt_path")


class Chosen(NamedTuple):
    """A source, with its section of the config and the folder that was named."""

    source: GraphProvider
    section: dict[str, Any]
    out: Path | None


def choose_graph(job: str, data: Any, config: Any, keywords: dict[str, Any]) -> Chosen:
    """Return the graph that the arguments name. `data` may be a config file too. It needs no labels."""
    data, keywords = with_tables(data, keywords)
    if isinstance(data, str | os.PathLike) and os.fspath(data).endswith((".yaml", ".yml")) and config is None:
        data, config = None, data
    needs_config = keywords.keys() & {"attack_time", "data.attack_time", "model"}
    if is_in_memory(data) and config is None and not needs_config:
        return _choose_in_memory(data, keywords)
    from lit_guard.config.layers import as_layers, merge_arguments
    from lit_guard.config.resolving import build
    from lit_guard.experiment.training import train_alone

    experiment = build(merge_arguments(config, data, keywords))
    out = Path(experiment.config["out"]).expanduser() if experiment.config["out"] else None
    if experiment.data.aims_at_model:
        say("Training the model to aim at.")
        train_alone(experiment, experiment.jobs()[0])
        return Chosen(experiment.data, experiment.config["data"], out)
    typed = [key for layer in [*as_layers(config), keywords] if isinstance(layer, dict) for key in layer]
    # An adaptive attack follows the model and its training.
    used = (
        "data",
        "out",
        *("model", "trainer.m", "patience", "monitor") * hasattr(experiment.data.attack, "against"),
    )
    if unused := [
        key for key in typed if not key.startswith(used) and key.startswith(_FOR_TRAINING) and key != "model"
    ]:
        say(f"{job} trains no model, so it does not use {', '.join(unused)}.")
    experiment.data.needs_labels = False
    return Chosen(experiment.data, experiment.config["data"], out)


def _choose_in_memory(graph: Any, keywords: dict[str, Any]) -> Chosen:
    """This loads no Lightning and writes no file: not even an attack's flips are cached."""
    options = {key.removeprefix("data."): value for key, value in keywords.items()}
    out, options["attack"] = options.pop("out", None), parse_entry("attack", options.get("attack")).build()
    Options.of(
        {key: its for key, its in options.items() if key not in ("attack", "seed", "label", "features")}
    )
    source = InMemoryGraph(graph, **options)
    source.needs_labels = source.caches_flips = False
    section = {
        "class_path": "GraphObject",
        "init_args": {"graph": f"{type(graph).__name__}{OPAQUE}", **describe(options)},
    }
    return Chosen(source, section, Path(out).expanduser() if out else None)
