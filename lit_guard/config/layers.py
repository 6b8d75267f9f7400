"""A config comes in layers, each laid over those before: files, dicts, keywords and the graph itself."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lit_guard._utils.building import Held, arguments_of, class_of, defaults_of
from lit_guard._utils.datasets import named_datasets
from lit_guard.config import merging
from lit_guard.config.schema import ALIASES, OPTIONS, SECTIONS, VERBATIM, section_classes
from lit_guard.config.yaml_files import read_config
from lit_guard.data.frames import with_tables
from lit_guard.data.user_graph import is_in_memory
from lit_guard.errors import LitGuardError, nearest

Config = dict[str, Any]
Layer = str | os.PathLike[str] | Config


def merge_layers(layers: Iterable[Layer], base: Config | None = None) -> Config:
    """Merge the layers into one config, not yet checked. It may hold objects."""
    config = base or {}
    for layer in layers:
        if not isinstance(layer, str | os.PathLike | dict):
            raise LitGuardError(
                f"A config is a name, a path or a dict, not a {type(layer).__name__}. Give a graph as data=..."
            )
        update = dict(layer) if isinstance(layer, dict) else read_config(os.fspath(layer))
        if earlier := update.pop(VERBATIM, None):
            config = config | {VERBATIM: [*config.get(VERBATIM, ()), *earlier]}
        if isinstance(layer, dict) and update.pop("format", 1) != 1:
            raise LitGuardError(f"format is {layer['format']}, but this release reads configs of format 1.")
        # Such as --trainer.callbacks+=..., which only jsonargparse can apply.
        for key in [
            key
            for key, value in update.items()
            if re.match(r"trainer\.\w+[.+]", str(key)) and isinstance(value, str)
        ]:
            config = config | {VERBATIM: [*config.get(VERBATIM, ()), f"--{key}={update.pop(key)}"]}
        config = merging.merge(config, _drop_filled_defaults(_expand_aliases(update, config)))
    return config


def _expand_aliases(layer: Config, config: Config) -> Config:
    """The full keys come first, so that the layer's own win."""
    expanded: Config = {}
    for key in [key for key in layer if str(key).partition(".")[0] in ALIASES]:
        alias, dot, rest = key.partition(".")
        expanded |= dict.fromkeys((f"{full}{dot}{rest}" for full in ALIASES[alias]), layer.pop(key))
    if hasattr(type(layer.get("data", config.get("data"))), "known_graph"):
        expanded.pop("data.seed", None)  # a datamodule has its own
    return expanded | layer


def _drop_filled_defaults(layer: Config) -> Config:
    """Drop the defaults from a printed or stored config, as they would stick to any other class named next."""
    if not {"runs", "patience", "ckpt_path", "checkpoint_seconds", *SECTIONS, "data"} <= layer.keys():
        return layer
    config = unname_models_defense(merging.merge({}, layer))
    data = (config["data"] or {}).get("init_args", {})
    for slot, entry in (("defense", (config["model"] or {}).get("defense")), ("attack", data.get("attack"))):
        if isinstance(entry, dict) and entry["class_path"]:
            defaults = defaults_of(class_of(slot, entry))
            arguments = entry["init_args"].items()
            entry["init_args"] = {
                k: v
                for k, v in arguments
                if k in ("rate", "defense") or k not in defaults or v != defaults[k]
            }
    return config


def unname_models_defense(config: Config) -> Config:
    """Drop the attack's defense where it is the model's, so that it follows when the model's changes."""
    data = config["data"] or {}
    attack = data.get("init_args", {}).get("attack") or {}
    aim = attack.get("init_args", {}) if isinstance(attack, dict) else {}
    if "defense" not in aim or aim["defense"] != (config["model"] or {}).get("defense"):
        return config
    attack = attack | {"init_args": {key: value for key, value in aim.items() if key != "defense"}}
    return config | {"data": data | {"init_args": data["init_args"] | {"attack": attack}}}


def data_layer(data: Any) -> Config:
    """Return the layer for a dataset's name, a path, a `data` section, a datamodule or a graph in memory."""
    if data is None:
        return {}
    if isinstance(data, str) and data not in named_datasets().__all__ and _names_a_file(data):
        data = Path(data)
    if isinstance(data, os.PathLike):
        return {"data": {"class_path": "GraphFiles", "init_args": {"path": os.fspath(data)}}}
    if is_in_memory(data):
        return {"data": {"class_path": "GraphObject", "init_args": {"graph": Held(data)}}}
    return {"data": data}


def _names_a_file(text: str) -> bool:
    """A class path ends in a capital's name, and a file's name in a suffix."""
    return Path(text).expanduser().exists() or not re.fullmatch(r"(\w+\.)*[A-Z]\w*", text)


def keyword_layer(keywords: Config, config: Config) -> Config:
    """Turn Python's keywords into config keys: `backbone` is model.backbone, and `max_epochs` trainer.max_epochs."""
    sections = section_classes(merge_layers([{"model": keywords.get("model") or {}}], config))
    homes = {name: section for section in ("trainer", "model") for name in arguments_of(sections[section])}
    data = config.get("data") or {}
    kind: Any = (
        class_of("data", {"class_path": data.get("class_path") or "Cora"})
        if isinstance(data, dict)
        else type(data)
    )
    homes = dict.fromkeys([*arguments_of(kind), "attack", "path"], "data") | homes
    layer = {}
    for key, value in keywords.items():
        if key.partition(".")[0] in (*OPTIONS, *SECTIONS, *ALIASES, "data"):
            layer[key] = value
        elif (first := key.partition(".")[0]) in homes:
            layer[f"{homes[first]}.{key}"] = value
        else:
            raise LitGuardError(
                f"{key}: there is no such option. {nearest(key, [*OPTIONS, *SECTIONS, *homes])}"
            )
    return layer


def as_layers(config: Any) -> list[Layer]:
    return [] if config is None else list(config) if isinstance(config, list | tuple) else [config]


def merge_arguments(config: Any, data: Any, keywords: Config, base: Config | None = None) -> Config:
    """Merge the arguments of a call such as `train` into one config."""
    data, keywords = with_tables(data, keywords)
    so_far = merge_layers([*as_layers(config), data_layer(data)], base)
    return merge_layers([keyword_layer(keywords, so_far)], so_far)
