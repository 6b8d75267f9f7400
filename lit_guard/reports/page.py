"""The HTML page: one file, with no script and nothing to fetch."""

import base64
from pathlib import Path

from matplotlib.figure import Figure

from lit_guard._utils.console import progress
from lit_guard._utils.display import render_page
from lit_guard.reports import charts
from lit_guard.reports.certificates import with_certificates
from lit_guard.reports.comparisons import main_entries
from lit_guard.reports.curves import panels, rate_of
from lit_guard.reports.entries import Entry
from lit_guard.reports.layout import Table
from lit_guard.reports.variants import format_settings

#: Of each kind. More would make the page slow to write and to read.
MAX_CHARTS = 12


def html_page(
    title: str, entries: list[Entry], tables: list[Table], legend: list[str], notes: list[str]
) -> str:
    curves, proofs = panels(entries), with_certificates(entries)
    with_forged = [entry for entry in main_entries(entries) if charts.layers_of(entry)]
    with_forged.sort(key=lambda entry: -rate_of(entry))
    return render_page(
        Path(__file__).with_name("page.html.j2"),
        title=title,
        experiments=sum(bool(entry.scores) for entry in entries),
        runs=sum(len(entry.scores) for entry in entries),
        tables=tables,
        legend=legend,
        notes=notes,
        curves=[(panel.title, _data_url(charts.rate_chart([panel]))) for panel in curves[:MAX_CHARTS]],
        curves_in_all=len(curves),
        proofs=[
            (str(entry.protocol), _data_url(charts.certificate_chart(entry))) for entry in proofs[:MAX_CHARTS]
        ],
        proofs_in_all=len(proofs),
        histograms=[
            (str(entry.protocol), _data_url(charts.histogram_chart(entry)))
            for entry in progress(with_forged[:MAX_CHARTS], what="Histograms", unit="chart")
        ],
        histograms_in_all=len(with_forged),
        defenses=_defense_settings(entries),
    )


def _data_url(figure: Figure) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(charts.render(figure, 'svg')).decode()}"


def _defense_settings(entries: list[Entry]) -> dict[str, str]:
    prefix = "model.defense."
    settings = {
        entry.protocol.defense_label: {
            key.removeprefix(prefix): value for key, value in entry.settings.items() if key.startswith(prefix)
        }
        for entry in entries
    }
    return {label: format_settings(its) for label, its in settings.items() if its}
