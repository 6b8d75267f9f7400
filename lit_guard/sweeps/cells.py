"""One experiment of a sweep, and its stored state. This module loads nothing heavy."""

import json
import re
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lit_guard._utils.console import silence
from lit_guard._utils.files import write_json
from lit_guard._utils.resource_errors import explain_resource_error
from lit_guard.errors import LitGuardError
from lit_guard.experiment.results import FAILURE, FAILURE_FORMAT, labels_of, read_result, title_of
from lit_guard.experiment.settings import digest_of

LABELS = ("dataset", "attack", "rate", "backbone", "defense")
Config = dict[str, Any]
#: Runs a resolved config. It must be a module's own function, so that another process can import it.
RunConfig = Callable[[Config], object]


@dataclass(frozen=True)
class Cell:
    """A resolved config whose `out` is named after its settings, so that any sweep finds it again.

    `roles` has the tuned keys of each choice in which it is a candidate, and no keys if it is reported as it is.
    """

    config: Config
    roles: tuple[tuple[str, ...], ...] = ((),)

    @classmethod
    def under(cls, root: Path, config: Config) -> "Cell":
        labels = labels_of(config)
        words = [labels[key] for key in LABELS if labels[key]]
        name = re.sub(r"[^a-z0-9.]+", "-", "-".join(map(str, words)).lower())[:120]
        return cls(config | {"out": str(root / "cells" / f"{name}-{digest_of(config)}")})

    @property
    def folder(self) -> Path:
        return Path(self.config["out"])

    @property
    def stem(self) -> str:
        """The folder's name without the digest."""
        return self.folder.name.rpartition("-")[0]

    @property
    def title(self) -> str:
        return title_of(labels_of(self.config))

    def result(self) -> dict[str, Any] | None:
        """The result, once every run has finished."""
        path = self.folder / "result.json"
        result = read_result(path) if path.exists() else None
        return result if result and result.get("complete", True) else None

    def record(self, failure: "Failure | None") -> None:
        if failure is None:
            (self.folder / FAILURE).unlink(missing_ok=True)
        else:
            content = {"format": FAILURE_FORMAT, "cause": failure.cause, "traceback": failure.trace}
            write_json(self.folder / FAILURE, content | {"config": self.config})


@dataclass(frozen=True)
class Failure:
    cause: str
    trace: str | None = None


Outcome = tuple[Cell, Failure | None]


def attempt(run: RunConfig, cell: Cell) -> Failure | None:
    """Run a cell in this process."""
    try:
        with silence():
            run(cell.config)
    except LitGuardError as error:
        return Failure(str(error))
    except (Exception, SystemExit) as error:
        cause = explain_resource_error(error) or " ".join(f"{type(error).__name__}: {error}".split())[:500]
        return Failure(cause, traceback.format_exc())
    return None


def new_graphs_first(cells: list[Cell]) -> list[Cell]:
    """Put each graph's first cell first, so that workers poison different graphs at once."""
    graphs = [json.dumps(cell.config["data"], sort_keys=True) for cell in cells]
    first = {graph: index for index, graph in reversed(list(enumerate(graphs)))}
    return [cells[index] for index in sorted(range(len(cells)), key=lambda at: first[graphs[at]] != at)]
