"""A report as a W&B run: one table of all its figures, and the scores against the attack's rate."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lit_guard._utils.console import say
from lit_guard.experiment.tracking import WandbOptions, finish_run, start_run
from lit_guard.reports.curves import all_panels, rate_of
from lit_guard.reports.entries import Entry
from lit_guard.reports.records import COLUMNS, records
from lit_guard.reports.worst_case import find_worst_cases


def log_summary(entries: list[Entry], options: WandbOptions, root: Path) -> None:
    """Log the table and the curves to W&B. A resumed sweep logs into the same run."""
    details = {"name": f"{options.group} summary", "job_type": "summary", "config": {"sweep": options.group}}
    run = start_run(replace(options, name=None), root, **details)
    if run is None:
        return
    failed = True
    try:
        run.log(_tables(entries))
        failed = False
    except Exception as error:  # a table asks the server at once, and wandb's errors have no common base
        say(f"W&B did not take the table ({error}). `lit-guard report` writes it as report.csv.")
    finally:
        finish_run(run, failed)


def _tables(entries: list[Entry]) -> dict[str, Any]:
    import wandb

    logged = {"summary": wandb.Table(columns=list(COLUMNS), data=records(entries))}
    for number, panel in enumerate(all_panels(entries, find_worst_cases(entries)), start=1):
        logged[f"accuracy_against_rate_{number}"] = wandb.plot.line_series(
            xs=[[rate_of(entry) for entry in line] for line in panel.lines.values()],
            ys=[[entry.mean for entry in line] for line in panel.lines.values()],
            keys=list(panel.lines),
            title=f"{panel.title}: {panel.metric}",
            xname="rate",
        )
    return logged
