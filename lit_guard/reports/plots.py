"""A report's plots, each with its numbers, and their files."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from lit_guard._utils.console import progress
from lit_guard._utils.files import atomic_path, write_csv
from lit_guard.reports import charts
from lit_guard.reports.certificates import BUDGET, RADIUS, certified_accuracy, with_certificates
from lit_guard.reports.comparisons import main_entries
from lit_guard.reports.curves import Panel, all_panels, rate_of
from lit_guard.reports.entries import Entry
from lit_guard.reports.headlines import Headline
from lit_guard.reports.worst_case import WorstCase

#: Of each kind. More would make the page slow to write and to read.
MAX_PLOTS = 12
VERDICT, RATES, PROOFS, HISTOGRAMS = KINDS = "verdict", "rates", "proofs", "histograms"
_OUR_FILE = re.compile(rf"({'|'.join(KINDS)})-\d+-.*\.(pdf|png|csv)")
_SCORE_COLUMNS = ("model", "rate", "metric", "mean", "std", "low", "high", "runs")


@dataclass
class Plot:
    title: str
    draw: Callable[[], Figure]
    columns: Sequence[str]
    rows: list[list[Any]]

    @cached_property
    def figure(self) -> Figure:
        return self.draw()


def plan_plots(
    entries: list[Entry], worst: list[WorstCase], headline: Headline | None
) -> dict[str, list[Plot]]:
    """Return the plots of each kind, not yet drawn. The verdict's is its curve, or else its scores."""
    panels, verdict = all_panels(entries, worst), []
    if headline:
        shown = headline.entries[0].protocol, headline.entries[0].metric
        for panel in panels:
            # A clean entry stands in every curve of its model, and so picks none.
            if shown[0].rate and any(
                (its.protocol, its.metric) == shown for line in panel.lines.values() for its in line
            ):
                verdict.append(_curve(panel))
                panels.remove(panel)
                break
        if not verdict and len(headline.entries) > 1:
            rows = [_score_row(entry.protocol.model_label, entry) for entry in headline.entries]
            draw = partial(charts.score_chart, headline.subject, headline.entries)
            verdict.append(Plot(headline.subject, draw, _SCORE_COLUMNS, rows))
    with_forged = [entry for entry in main_entries(entries) if charts.layers_of(entry)]
    return {
        VERDICT: verdict,
        RATES: list(map(_curve, panels)),
        PROOFS: list(map(_proof, with_certificates(entries))),
        HISTOGRAMS: list(map(_histogram, sorted(with_forged, key=lambda entry: -rate_of(entry)))),
    }


def write_plots(folder: Path, plots: dict[str, list[Plot]]) -> None:
    """Write each plot as PDF, PNG and CSV, in place of an earlier report's."""
    named = {
        f"{kind}-{place}-{re.sub('[^a-z0-9]+', '-', plot.title.lower())[:80].strip('-')}": plot
        for kind, its in plots.items()
        for place, plot in enumerate(its[:MAX_PLOTS], start=1)
    }
    for name, plot in progress(named.items(), what="Plots", unit="plot"):
        write_csv(folder / f"{name}.csv", plot.columns, plot.rows)
        for suffix in ("pdf", "png"):
            with atomic_path(folder / f"{name}.{suffix}") as temporary:
                temporary.write_bytes(charts.render(plot.figure, suffix, dpi=200))
    for path in folder.glob("*"):
        if _OUR_FILE.fullmatch(path.name) and path.stem not in named:
            path.unlink()


def _score_row(label: str, entry: Entry) -> list[Any]:
    mean, low, high = entry.estimate
    figures = [None if value is None else round(value, 6) for value in (mean, entry.std, low, high)]
    return [label, rate_of(entry), entry.metric, *figures, len(entry.runs)]


def _curve(panel: Panel) -> Plot:
    rows = [_score_row(label, entry) for label, line in panel.lines.items() for entry in line]
    return Plot(panel.title, partial(charts.rate_chart, [panel]), _SCORE_COLUMNS, rows)


def _proof(entry: Entry) -> Plot:
    rows = [[kind, *point] for kind in (RADIUS, BUDGET) for point in certified_accuracy(entry, kind).items()]
    return Plot(
        str(entry.protocol), partial(charts.certificate_chart, entry), ("kind", "size", "accuracy"), rows
    )


def _histogram(entry: Entry) -> Plot:
    rows = [
        [*name.rsplit("/", 1), index / len(counts), (index + 1) / len(counts), count]
        for name, counts in entry.histograms.items()
        for index, count in enumerate(counts)
    ]
    columns = ("layer", "edges", "from", "to", "count")
    return Plot(str(entry.protocol), partial(charts.histogram_chart, entry), columns, rows)
