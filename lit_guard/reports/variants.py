"""Names that keep apart the things whose settings differ, and say no more than that takes."""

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

    def adding(self, remark: str) -> "Name":
        return Name(self.kind, ", ".join(filter(None, [self.remark, remark])))


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, sort_keys=True)


def format_settings(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={_text(value)}" for key, value in settings.items())


class Variants:
    """Sets of settings. A key's usual value goes unsaid: that of the most distinct sets, or else of the most sets."""

    def __init__(self, sets: Iterable[dict[str, Any]]) -> None:
        every = list(sets)
        distinct = list({format_settings(dict(sorted(its.items()))): its for its in every}.values())
        #: For each key that varies, the unsaid value; None where every value is said.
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
        return format_settings(
            {
                key: settings.get(key)
                for key, usual in self._usual.items()
                if _text(settings.get(key)) != usual
            }
        )

    def unsaid(self) -> str:
        return format_settings(
            {key: usual for key, usual in self._usual.items() if usual not in (None, "null")}
        )
