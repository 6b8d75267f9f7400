"""Checks a command line as far as that goes without running it: its flags, its config and its grid."""

from unittest import mock

from lit_guard.cli import main
from lit_guard.config.layers import as_layers, merge_layers
from lit_guard.config.resolving import build
from lit_guard.config.yaml_files import read_config
from lit_guard.sweeps.planning import expand_grid


class Checked(BaseException):
    pass


def _config(config=None, *_, **__):
    build(merge_layers(as_layers(config)))
    raise Checked


def _other_graph(*_, config, **__):
    _config(config)


def _sweep(config, **flags):
    """One cell of each kind that --only asks for is enough, and resolving them all is slow."""
    configs = expand_grid(read_config(config[0]), config[0], "group")
    build(merge_layers(config[1:], configs[-1]))
    for wanted in flags["only"]:
        for value in wanted.partition("=")[2].split(","):
            assert value == "none" or value in str(configs)
    raise Checked


def _report(*_, **__):
    raise Checked


def check_command(arguments):
    """`arguments` are the words after `lit-guard`."""
    checks = dict.fromkeys(("train", "explain", "benchmark"), _config) | {"sweep": _sweep, "report": _report}
    checks |= dict.fromkeys(("predict", "evaluate", "poison", "audit"), _other_graph)
    with mock.patch.multiple("lit_guard.api", **checks):
        try:
            status = main(arguments)
        except Checked:
            return
        except SystemExit as stop:
            status = stop.code
    assert not status, arguments
