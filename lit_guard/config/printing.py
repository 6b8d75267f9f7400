"""The long forms of help, and the config as YAML."""

import copy
import inspect

import yaml
from jsonargparse import ArgumentParser

from lit_guard._utils.building import parser_of
from lit_guard._utils.class_lookup import find_class, shipped_classes, slot_of
from lit_guard._utils.parser_errors import short_errors
from lit_guard.config.layers import Layer, merge_layers, unname_models_defense
from lit_guard.config.resolving import resolve
from lit_guard.config.schema import TRAINER_DEFAULTS, options_parser, section_classes
from lit_guard.config.yaml_files import FORMAT
from lit_guard.errors import LitGuardError, nearest

_SLOTS = (
    "data",
    "data.attack",
    "data.attack.defense",
    "model.defense",
    "model.sampler",
    "model.backbone",
    "model.optimizer",
)
_SET_ELSEWHERE = {"in_channels", "out_channels", "hidden_channels", "num_layers", "dropout"}


def printed_config(layers: list[Layer], unicode: bool) -> str:
    resolved = unname_models_defense(resolve(merge_layers(layers)))
    return yaml.safe_dump({"format": FORMAT} | resolved, sort_keys=False, allow_unicode=unicode)


def all_options() -> str:
    parser = copy.deepcopy(options_parser())
    for name, kind in section_classes({}).items():
        parser.add_class_arguments(kind, name, skip={"backbone"})
    # As text alone: the parser would list every torch module that happens to be loaded.
    parser.add_argument("--model.backbone", type=str, default="GCN", help="A shipped model, or a class path.")
    parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()})
    return "\n".join([parser.format_help(), class_help("data", "GraphFiles")])


def class_help(key: str, name: str | None) -> str:
    """Return the options of the class `name` in the slot `key`, or else the classes to choose from."""
    key = key.replace(".init_args", "")
    if key.startswith("trainer."):
        parser = parser_of("trainer", section_classes({})["trainer"], frozenset())
        with short_errors():
            parser.parse_args([f"--{key}.help={name}" if name else f"--{key}.help"])
    if slot_of(key) is None:
        raise LitGuardError(f"--{key}.help: {key} names no class. {nearest(key, _SLOTS)}")
    if not name:
        names = ", ".join(sorted(dict(shipped_classes(key))))
        return f"--{key} takes {names}, or a class path.\n--{key}.help=NAME lists the options of one."
    kind = find_class(key, name)
    if key != "model.backbone":
        return _options_of(kind, f"--{key}={name}", key, {"params"})
    text = _options_of(kind, f"--{key}={name}", "model.backbone_args", _SET_ELSEWHERE)
    sizes = "Its sizes are --model.hidden_channels, --model.num_layers and --model.dropout."
    return f"{text}\n{sizes}\nAny other argument that it takes, such as GAT's heads, is --model.backbone_args.heads=4."


def _options_of(kind: type, choice: str, key: str, skip: set[str]) -> str:
    summary = (inspect.getdoc(kind) or "").partition("\nExample:")[0]
    own = ArgumentParser(usage=f"{choice} [options]".replace("%", "%%"), add_help=False)
    own.add_class_arguments(kind, key, skip=skip, fail_untyped=False, as_group=False)
    if key == "model.backbone_args":
        return f"{summary}\n\n{own.format_help()}"
    return f"{summary.partition('Args:')[0].strip()}\n\n{own.format_help()}"
