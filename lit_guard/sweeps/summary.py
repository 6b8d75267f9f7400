"""The sweep's own W&B run: one table of all its cells, and accuracy against the attack's rate."""

from dataclasses import replace
from pathlib import Path

from lit_guard.experiment.tracking import WandbOptions, finish_run, start_run
from lit_guard.reports.curves import panels, rate_of
from lit_guard.reports.entries import Entry
from lit_guard.reports.records import COLUMNS, records


def log_summary(entries: list[Entry], options: WandbOptions, root: Path) -> None:
    run = start_run(replace(options, name=None), root, name=f"{options.group} summary", job_type="summary")
    if run is None:
        return
    import wandb

    logged = {"summary": wandb.Table(columns=list(COLUMNS), data=records(entries))}
    for number, panel in enumerate(panels(entries), start=1):
        logged[f"accuracy_against_rate_{number}"] = wandb.plot.line_series(
            xs=[[rate_of(entry) for entry in line] for line in panel.lines.values()],
            ys=[[entry.mean for entry in line] for line in panel.lines.values()],
            keys=list(panel.lines),
            title=f"{panel.title}: {panel.metric}",
            xname="rate",
        )
    run.log(logged)
    finish_run(run)
