"""The shortest names that tell experiments with different settings apart."""

import json
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple


class Name(NamedTuple):
    """A class, and the settings in which it differs from others of its kind."""

    kind: str
    remark: str = ""

    def __str__(self) -> str:
        return f"{self.kind} ({self.remark})" if self.remark else self.kind

    def with_remark(self, remark: str) -> "Name":
        return Name(self.kind, ", ".join(filter(None, [self.remark, remark])))


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, sort_keys=True)


def format_settings(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={_text(value)}" for key, value in settings.items())


class Variants:
    """The settings that vary within a group. Names omit each key's most common value."""

    def __init__(self, sets: Iterable[dict[str, Any]]) -> None:
        every = list(sets)
        distinct = list({format_settings(dict(sorted(its.items()))): its for its in every}.values())
        #: For each key that varies, the value that names omit; None if they omit none.
        self._usual: dict[str, str | None] = {}
        for key in dict.fromkeys(key for its in distinct for key in its):
            variants, uses = (Counter(_text(its.get(key)) for its in group) for group in (distinct, every))
            if len(variants) > 1:
                ranks = {value: (variants[value], value == "null", uses[value]) for value in variants}
                first, second = sorted(ranks, key=ranks.__getitem__, reverse=True)[:2]
                self._usual[key] = None if ranks[first] == ranks[second] else first
            if key == "defense" and "null" in variants:  # an attack that names none aims at the model's own
                self._usual[key] = "null"

    def remark(self, settings: dict[str, Any]) -> str:
        unusual = [key for key, usual in self._usual.items() if _text(settings.get(key)) != usual]
        return format_settings({key: settings.get(key) for key in unusual})

    def omitted(self) -> str:
        return format_settings({key: its for key, its in self._usual.items() if its not in (None, "null")})
