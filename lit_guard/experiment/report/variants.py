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


def spelled(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={_text(value)}" for key, value in settings.items())


class Variants:
    """Sets of settings. A value goes unsaid if more of the distinct sets have it than any other."""

    def __init__(self, sets: Iterable[dict[str, Any]]) -> None:
        distinct = list({spelled(dict(sorted(its.items()))): its for its in sets}.values())
        #: For each key that varies, the unsaid value; None where every value is said.
        self._usual: dict[str, str | None] = {}
        for key in dict.fromkeys(key for its in distinct for key in its):
            counts = Counter(_text(its.get(key)) for its in distinct)
            if len(counts) > 1:
                commonest = [value for value, count in counts.items() if count == max(counts.values())]
                self._usual[key] = "null" if "null" in commonest else None if commonest[1:] else commonest[0]

    def remark(self, settings: dict[str, Any]) -> str:
        return spelled(
            {
                key: settings.get(key)
                for key, usual in self._usual.items()
                if _text(settings.get(key)) != usual
            }
        )

    def unsaid(self) -> str:
        return spelled({key: usual for key, usual in self._usual.items() if usual not in (None, "null")})
