"""Runs the cells of a sweep that are not done, and records how each ended."""

from collections.abc import Callable, Generator
from contextlib import closing

from lit_guard._utils.console import format_count, progress, say
from lit_guard.experiment.results import headline_metric
from lit_guard.sweeps.cells import Cell, Failure, Outcome

#: Runs cells somewhere, and yields each one's outcome.
Executor = Callable[[list[Cell]], Generator[Outcome, None, None]]


def describe_sweep(cells: list[Cell], pending: list[Cell]) -> str:
    """Return a line that counts cells and runs. A targeted attack trains once for each target."""
    runs = sum(cell.config["runs"] for cell in cells)
    text = f"{format_count(len(cells), 'cell')}, {format_count(runs, 'run')} in all"
    if (trainings := sum(map(_trainings, cells))) > runs:
        text += f" ({trainings:,} trainings a task, as each target has its own)"
    return f"{text}: {format_count(len(cells) - len(pending), 'cell')} done already, {len(pending):,} to run."


def _trainings(cell: Cell) -> int:
    attack = (cell.config["data"].get("init_args", {}).get("attack") or {}).get("init_args", {})
    return cell.config["runs"] * (1 + (len(attack.get("targets") or ()) or attack.get("num_targets") or 0))


def run_cells(pending: list[Cell], execute: Executor) -> list[Cell]:
    """Run the cells and return those that failed. Each stores its cause, and the next sweep retries it."""
    failed: list[Cell] = []
    with (
        progress(what="Sweep", unit="cell", total=len(pending)) as bar,
        closing(execute(pending)) as outcomes,
    ):
        for number, (cell, failure) in enumerate(outcomes, start=1):
            result = cell.result()
            failure = None if result else failure or Failure("It wrote no result.")
            cell.record(failure)
            if result:
                name = headline_metric(result["metrics"])
                if all(cell.roles):  # a candidate's test score is not to sway anyone
                    name = headline_metric(result["metrics"], targeted=False).replace("test/", "val/")
                score = result["metrics"].get(name)
                ending = f"{name} {score['mean']:.3f}" if score else "done"
            else:
                failed.append(cell)
                ending = f"FAILED. {failure and failure.cause}"
            say(f"[{number}/{len(pending)}] {cell.title}: {ending}")
            bar.update()
    return failed
