"""From a command's arguments to its own flags and the layers of a config. Nothing heavy is loaded for help."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NoReturn

from lit_guard.errors import LitGuardError

GRAPH_HELP = """The graph:
  --config FILE            A YAML file, or the name of a shipped one. Repeatable; later options win
  --data=NAME              A dataset, such as Cora, Synthetic or PyGDataset, or GraphFiles for your own
  --data.path=PATH         Your own graph: a folder of tables, or a file
  --data.label_column=COL  Its labels, if they are not found by name (--data.help=GraphFiles has the rest)
  --data.attack=NAME       Such as Mettack, NettackDirect, FeatureAttack or NodeInjection; null for none
  --data.attack.rate=0.2   The share of the edges to flip
  --data.seed=0            Decides the split, the attack and the targets"""
MORE_HELP = """More:
  --help_all               Every option
  --data.help=NAME         One class's options. So too --data.attack.help, --model.backbone.help
                           and --model.defense.help; with no NAME, the classes to choose from
  --print_config           The whole config, with its defaults"""


class Flags(argparse.ArgumentParser):
    """A command's own flags. `page` is what --help prints."""

    def __init__(self, page: str) -> None:
        super().__init__(allow_abbrev=False)
        self._page = page

    def format_help(self) -> str:
        return f"{self._page}\n"

    def error(self, message: str) -> NoReturn:
        raise LitGuardError(f"{message}. See --help.")

    def with_config(self, arguments: Sequence[str]) -> tuple[argparse.Namespace, list[Any]]:
        flags, rest = self.parse_known_args(arguments)
        return flags, layers_of(rest)


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"is {text}, but must be a number") from None


def layers_of(arguments: Sequence[str]) -> list[Any]:
    """`--config` files and `--key=value` overrides, in their order. For a long help or --print_config, it exits."""
    from lit_guard.config.yaml_files import parse_yaml

    layers: list[Any] = []
    prints = False
    for key, value in _pairs(arguments):
        if key in ("help_all", "help-all") or key.endswith(".help"):
            from lit_guard.config import printing

            print(
                printing.class_help(key.removesuffix(".help"), value)
                if "." in key
                else printing.all_options()
            )
            sys.exit(0)
        if key == "print_config":
            prints = True
        elif value is None:
            raise LitGuardError(f"--{key} needs a value, as in --{key}=VALUE.")
        elif key == "config":
            layers.append(value)
        else:
            free = "backbone_args" in key or "model.backbone." in key or value.startswith(("{", "["))
            typed = free and not (key.startswith("trainer.") and (key.count(".") > 1 or "+" in key))
            layers.append({key: parse_yaml(value, f"--{key}") if typed else value})
    if prints:
        from lit_guard.config import printing

        print(
            printing.printed_config(layers, unicode="utf" in (sys.stdout.encoding or "utf").lower()), end=""
        )
        sys.exit(0)
    return layers


def pop_checkpoint(command: str, arguments: list[str]) -> tuple[str, list[Any]]:
    """Return the first argument that is neither an option nor an option's value, and the layers of the others."""
    positions = (
        position
        for position, (before, argument) in enumerate(pairwise(["", *arguments]))
        if not argument.startswith("-") and ("=" in before or not before.startswith("-"))
    )
    checkpoint = None if (position := next(positions, None)) is None else arguments.pop(position)
    layers = layers_of(arguments)
    if checkpoint is None:
        raise LitGuardError(f"{command} needs a checkpoint, such as DIR/checkpoints/seed0.ckpt.")
    return checkpoint, layers


def names_out(layers: list[Any]) -> bool:
    """Whether any layer says where to write."""
    from lit_guard.config.yaml_files import read_config

    return any((layer if isinstance(layer, dict) else read_config(layer)).get("out") for layer in layers)


def _pairs(arguments: Sequence[str]) -> Iterator[tuple[str, str | None]]:
    pending = ["--config" if argument == "-c" else argument for argument in reversed(arguments)]
    while pending:
        argument = pending.pop()
        if not argument.startswith("--"):
            raise LitGuardError(f"{argument}: not an option. Write --config FILE or --key=value.")
        key, equals, value = argument[2:].partition("=")
        follows = not equals and pending and not pending[-1].startswith("--")
        yield key, value if equals else pending.pop() if follows else None
