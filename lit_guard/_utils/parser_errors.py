"""jsonargparse explains a wrong value in a tree of attempts. Users get the key, the value and what is wanted."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from jsonargparse import ArgumentError

from lit_guard.errors import LitGuardError

_TYPE_NAMES = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
    "NoneType": "null",
}


@contextmanager
def short_errors(key: str = "") -> Iterator[None]:
    try:
        yield
    except (ArgumentError, TypeError, ValueError) as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, LitGuardError):
                raise cause from None
            cause = cause.__cause__ or cause.__context__
        raise LitGuardError(_one_line(" ".join(str(error).split()), key)) from None


def _one_line(message: str, outer_key: str) -> str:
    key = ".".join(re.findall(r'Parser key "([^"]+)"', message)) or outer_key
    innermost = re.split(r'Parser key "[^"]+": ', message)[-1]
    if missing := re.search(r"arguments are required: ([\w.]+)", innermost):
        name = ".".join(filter(None, [key, missing[1]]))
        return f"{name} is missing. Give it with --{name}=VALUE."
    if unknown := re.search(r"dot import path string: (\S+)", innermost):
        return f"{key}: there is no {unknown[1]!r}. Check the name, or give its full class path."
    attempts = re.split(r"Got value|Given value type", innermost)[0]
    wanted = []
    for expected in re.findall(r"Expected a (<class '[\w.]+'>|typing\.Literal\[.*?\])", attempts):
        kind = expected.removeprefix("<class '").removesuffix("'>")
        choices = kind.removeprefix("typing.Literal[").removesuffix("]").replace("'", "")
        wanted.append(_TYPE_NAMES.get(kind, "a list" if kind == "list" else choices))
    value = re.search(r"(?:Got|Given) value: (.*?)(?: - Expected|$)", innermost)
    if wanted and value and "Problem with" not in attempts:
        return f"{key} is {value[1][:80]}, but must be {' or '.join(dict.fromkeys(wanted))}."
    cause = attempts.rpartition("Errors: - ")[2].split(" - Expected")[0][:300]
    return f"{key}: {cause}" if key else cause
