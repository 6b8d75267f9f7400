"""What a reader has to tell the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from lit_guard._utils.console import format_list
from lit_guard.errors import LitGuardError

MAX_PROBLEMS_SHOWN = 20


@dataclass
class ReadLog:
    """The messages gathered while one source is read.

    Attributes:
        remarks: What was dropped or assumed, for the summary line.
        notes: Which files and columns were used, and how: a line each.
        warnings: Doubts that belong in the result.
        problems: What is wrong. The reader goes on, so that the user hears of all of it at once.
    """

    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def collect_problem(self) -> Iterator[None]:
        try:
            yield
        except LitGuardError as error:
            self.problems.append(str(error))

    def raise_problems(self) -> None:
        found = list(dict.fromkeys(self.problems))
        if len(found) > 1:
            more = [f"and {len(found) - MAX_PROBLEMS_SHOWN:,} more"] * (len(found) > MAX_PROBLEMS_SHOWN)
            raise LitGuardError(
                "\n- ".join([f"{len(found):,} problems:", *found[:MAX_PROBLEMS_SHOWN], *more])
            )
        if found:
            raise LitGuardError(found[0])

    def warn_of_unused(self, source: object, names: list[str]) -> None:
        if names:
            self.warnings.append(f"Not used from {source}: {format_list(names, 30)}.")
