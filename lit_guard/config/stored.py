"""The config with which a checkpoint predicts: its own, under whatever the caller names."""

from typing import Any

from lit_guard._utils.descriptions import require_rebuildable
from lit_guard.config.layers import Config, as_layers, merge_arguments, merge_layers
from lit_guard.config.yaml_files import read_config
from lit_guard.data.frames import with_tables
from lit_guard.errors import LitGuardError
from lit_guard.experiment.results import flat_config
from lit_guard.tasks.restoring import without_unbuildable_training


def config_to_predict(
    source: object, checkpoint: Config, objects: Config, data: Any, config: Any, keywords: Config
) -> tuple[Config, bool]:
    """The config, and whether it names the graph that was trained on. `objects` were given in training."""
    about, (data, keywords) = checkpoint["lit_guard"], with_tables(data, keywords)
    if "classes" not in about:
        raise LitGuardError(
            f"{source}: holds weights alone. Load it with NodeClassifier.load_from_checkpoint, with its arguments."
        )
    layers = [layer if isinstance(layer, dict) else read_config(str(layer)) for layer in as_layers(config)]
    named = _named_keys(layers, data, keywords)
    new_graph = bool(named & {"data", "data.path", "data.class_path"})
    new_files = any(key.startswith("data.") and key.endswith("_file") for key in named)

    trained = about["config"]["data"] if "config" in about else about["data"]
    arguments = trained.get("init_args", {})
    # Another graph is not to be poisoned, and the old one's files are not its own.
    dropped = {
        key
        for key in arguments
        if (new_graph and _is_about_old_graph(key)) or (new_files and key == "attack")
    }
    dropped |= {"path", "graph"} if "data" in named else set()
    objects = {
        key: value
        for key, value in objects.items()
        if key.rpartition(".")[2] not in dropped and key not in named and not key.startswith("trainer.")
    }
    held = {key.replace(".init_args.", ".") for key in objects} | named
    arguments = {
        key: value for key, value in arguments.items() if key not in dropped and f"data.{key}" not in held
    }
    model = {
        key: value for key, value in checkpoint["hyper_parameters"].items() if f"model.{key}" not in held
    }
    base: Config = {"model": (model := without_unbuildable_training(model))}
    if "data" not in objects and not ("data" in named and not _is_users_graph(trained)):
        base["data"] = trained | {"init_args": arguments}
    for key, value in [*model.items(), ("data", base.get("data"))]:
        require_rebuildable(source, key, value)
    return merge_arguments(layers, data, keywords, merge_layers([base, objects])), not (
        new_graph or new_files
    )


def _named_keys(layers: list[Config], data: Any, keywords: Config) -> set[str]:
    """The dotted keys that the caller sets, however they are spelt. `data` is there only if a class is named."""
    keys = {key.replace(".init_args", "") for layer in [*layers, keywords] for key in flat_config(layer)}
    short = {"path": "data", "attack": "data", "backbone": "model", "defense": "model", "sampler": "model"}
    keys = {
        f"{short.get(key, 'data')}.{key}"
        if key in short or (key.endswith("_file") and "." not in key)
        else key
        for key in keys
    }
    return keys | ({"data"} if data is not None else set())


def _is_users_graph(section: Config) -> bool:
    """Its options say how to read the columns, which holds for the next export too."""
    return section["class_path"] in ("GraphFiles", "GraphObject")


def _is_about_old_graph(key: str) -> bool:
    return key in ("attack", "split") or key.endswith("_file")
