"""A program written against a release keeps working: its names, arguments, flags and config keys are all there."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

from lit_guard._utils.building import arguments_of, defaults_of
from lit_guard.config.resolving import resolve
from lit_guard.experiment.results import flat_config
from tests.release.write_files import signature_of

RELEASES = {
    path.parent.name: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/interface.json")
}


def entries_of(section):
    return [(release, name) for release in sorted(RELEASES) for name in RELEASES[release][section]]


def assert_takes_the_same_calls(function, released):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(signature_of(function))}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in [its[1] for its in now.values()]
            continue
        assert name in now
        assert kind != "POSITIONAL_OR_KEYWORD" or now[name][:2] == (place, kind)
        assert default in ("required", now[name][2])
    added = now.keys() - {name for name, _, _ in released}
    assert all(now[name][2] != "required" or now[name][1].startswith("VAR_") for name in added)


@pytest.mark.parametrize(("release", "path"), entries_of("names"))
def test_a_released_name_takes_the_same_calls(release, path):
    package, _, name = path.rpartition(".")
    assert name in import_module(package).__all__
    value, released = getattr(import_module(package), name), RELEASES[release]["names"][path]
    if "signature" in released:
        assert_takes_the_same_calls(value, released["signature"])
    for member, signature in released.get("members", {}).items():
        if signature is not None:
            assert_takes_the_same_calls(getattr(value, member), signature)
        else:
            assert hasattr(value, member) or any(
                member in inspect.get_annotations(its) for its in value.__mro__
            )
    if "keys" in released:
        assert set(released["keys"]) <= set(arguments_of(value))


@pytest.mark.parametrize(("release", "command"), entries_of("flags"))
def test_released_flags(release, command):
    parser = import_module(f"lit_guard.cli.{command}").FLAGS
    assert set(RELEASES[release]["flags"][command]) <= {
        flag for its in parser._actions for flag in its.option_strings
    }


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_released_config_keys_keep_their_defaults(release):
    now, released = flat_config(resolve({})), RELEASES[release]["defaults"]
    assert {key: now.get(key, "gone") for key in released} == released


@pytest.mark.parametrize(
    ("release", "path"),
    [(release, path) for release, path in entries_of("names") if "keys" in RELEASES[release]["names"][path]],
)
def test_a_key_added_since_is_null_by_default_so_that_results_stay_comparable(release, path):
    package, _, name = path.rpartition(".")
    defaults = defaults_of(getattr(import_module(package), name))
    # The one exception, which `bearing_on_scores` leaves out just as it does a null.
    assert defaults.pop("attack_time", "poisoning") == "poisoning"
    assert {key for key, value in defaults.items() if value is not None} <= set(
        RELEASES[release]["names"][path]["keys"]
    )
