"""An object's digest changes with whatever could change what it does, and with nothing else."""

import importlib
import sys
import threading

import pytest

from lit_guard import attacks, defenses
from lit_guard._utils.identity import identify

SOURCE = """
import helper
from helper import scale
from lit_guard.defenses import Defense

LIMITS = {"low": 1}
calls = []

def make(shift):
    return lambda value, power=2: value**power + shift

class Base(Defense):
    WIDTH = 3

    @property
    def size(self):
        return 4

    @staticmethod
    def fixed():
        return 5

class Mine(Base):
    def __init__(self):
        self._threshold, self._rule = 6, make(7)

    def prepare(self, graph):
        '''Words.'''
        import late
        calls.append(graph)
        return [scale(LIMITS["low"]) + helper.offset() + late.VALUE for _ in graph]  # a remark
"""
HELPER = "FACTOR = 8\ndef scale(value):\n    return FACTOR * value\ndef offset():\n    return 9\n"
FILES = {"mine": SOURCE, "helper": HELPER, "late": "VALUE = 10"}


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("mine").Mine()

    yield load
    for name in FILES:
        sys.modules.pop(name, None)


@pytest.mark.parametrize("follow_shipped", [False, True])
def test_any_number_in_the_code_counts_and_no_remark_does(load, follow_shipped):
    edits = [("", ""), *((str(number), "99") for number in range(1, 11))]
    digests = [identify(load(*edit), follow_shipped) for edit in edits]
    assert len(set(digests) - {None}) == len(edits)
    for edit in ("", ""), ("Words", "Others"), ("a remark", "\n# and more"):
        assert identify(load(*edit), follow_shipped) == digests[0]


def test_a_log_does_not_count_and_a_named_file_does(load, tmp_path):
    defense, path = load(), tmp_path / "table.txt"
    defense.path = str(path)
    path.write_text("a")
    before = identify(defense)
    defense.prepare([])
    assert identify(defense) == before
    path.write_text("b")
    assert identify(defense) != before


def test_what_cannot_be_read_has_no_digest(load):
    defense = load()
    defense._lock = threading.Lock()
    assert identify(defense) is None


def test_every_shipped_attack_and_defense_has_one():
    assert identify([getattr(package, name) for package in (attacks, defenses) for name in package.__all__])
