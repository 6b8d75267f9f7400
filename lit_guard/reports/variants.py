"""The shortest names that tell experiments with different settings apart."""

import json
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple


class Name(NamedTuple):
    """A class, and the settings in which it differs from others of its kind: as keys, and in `words`."""

    kind: str
    remark: str = ""
    words: str = ""

    def __str__(self) -> str:
        return f"{self.kind} ({self.remark})" if self.remark else self.kind

    @property
    def plain(self) -> str:
        """The name for a reader, where `str` is for a program."""
        return str(Name(self.kind, self.words or self.remark))

    def with_remark(self, remark: str, words: str = "") -> "Name":
        pairs = (self.remark, remark), (self.words or self.remark, words or remark)
        return Name(self.kind, *(", ".join(filter(None, pair)) for pair in pairs))


#: What an attack's settings mean, by key and value or by key.
_WORDS = {
    "aim=test": "validation known",
    "aim=held_out": "validation hidden",
    "defense=none": "aimed at no defense",
    "defense=Defense": "aimed at no defense",
    "defense": "aimed at {}",
    "knows_labels=true": "every label known",
    "knows_labels=false": "test labels guessed",
    "num_flips": "{} flips",
    "num_targets": "{} targets",
}


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, sort_keys=True)


def format_settings(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={_text(value)}" for key, value in settings.items())


def _in_words(settings: dict[str, str]) -> str:
    said = []
    for key, text in settings.items():
        form = _WORDS.get(f"{key}={text}") or (_WORDS.get(key) if text != "null" else None)
        if key.startswith("defense."):
            said.append(f"expecting {key.removeprefix('defense.')} {text}")
        else:
            said.append(form.format(text) if form else f"{key}={text}")
    return ", ".join(said)


class Variants:
    """The settings that vary within a group. Names omit each key's most common value."""

    def __init__(self, sets: Iterable[dict[str, Any]], in_words: bool = False) -> None:
        self._say = _in_words if in_words else format_settings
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

    def name(self, kind: str, settings: dict[str, Any]) -> Name:
        texts = {key: _text(settings.get(key)) for key in self._usual}
        unusual = {key: text for key, text in texts.items() if text != self._usual[key]}
        return Name(kind, format_settings(unusual), self._say(unusual))

    def omitted(self) -> str:
        return self._say({key: its for key, its in self._usual.items() if its and its != "null"})
