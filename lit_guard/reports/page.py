"""The HTML page: one file, with no script and nothing to fetch."""

import base64
from pathlib import Path

from lit_guard._utils.display import render_page
from lit_guard.reports import charts
from lit_guard.reports.entries import Entry
from lit_guard.reports.headlines import Headline
from lit_guard.reports.layout import INAPPLICABLE, NOT_RUN, Field, Table, legend
from lit_guard.reports.plots import MAX_PLOTS, Plot
from lit_guard.reports.variants import format_settings

_MAX_HEADLINES = 3
#: More models than this do not fit side by side.
_MAX_COLUMNS = 8
#: With more tables than this, those of single attacks are folded away.
_MAX_OPEN_TABLES = 6


def html_page(
    title: str,
    entries: list[Entry],
    headlines: list[Headline],
    tables: tuple[list[Table], list[Table]],
    plots: dict[str, list[Plot]],
    notes: list[str],
) -> str:
    """Return the page. `tables` are those of the worst case, and all others."""
    worst, others = tables
    is_open = len(worst) + len(others) <= _MAX_OPEN_TABLES
    return render_page(
        Path(__file__).with_name("page.html.j2"),
        title=title,
        experiments=sum(bool(entry.scores) for entry in entries),
        runs=sum(len(entry.runs) for entry in entries),
        headlines=headlines[:_MAX_HEADLINES],
        more_headlines=headlines[_MAX_HEADLINES:],
        sections=[(table.title, fit_to_page(table), True) for table in worst]
        + [(table.title, fit_to_page(table), is_open or not worst) for table in others],
        legend=legend(entries),
        notes=notes,
        warnings=sum(note.startswith("Warning") for note in notes),
        plots={
            kind: [(plot.title, _data_url(plot)) for plot in its[:MAX_PLOTS]] for kind, its in plots.items()
        },
        counts={kind: len(its) for kind, its in plots.items()},
        defenses=_defense_settings(entries),
    )


def fit_to_page(table: Table) -> list[Table]:
    """Return a table's full rows without empty columns, and a list of the scores in rows that are sparse or wide."""
    if not table.scores:
        return [Table("", table.header, list(map(_with_dashes, table.rows)))]
    full, listed = [], []
    first, last = table.scores.start, table.scores.stop
    used = [place for place in table.scores if any(_is_shown(row[place]) for row in table.rows)]
    for row in table.rows:
        ran = [place for place in used if _is_shown(row[place])]
        gaps = sum(row[place] == NOT_RUN for place in used)
        if gaps <= len(ran) and len(used) <= _MAX_COLUMNS:
            full.append(row)
            continue
        for place in ran:
            rest = row[last:] if place == ran[0] else [Field("")] * len(row[last:])
            listed.append([*row[:first], Field(table.header[place]), row[place], *rest])
    kept = [
        place
        for place in range(len(table.header))
        if place not in table.scores or any(_is_shown(row[place]) for row in full)
    ]
    tables = [
        Table(
            "",
            [table.header[place] for place in kept],
            [_with_dashes([row[at] for at in kept]) for row in full],
        ),
        Table(
            "Run with only some of the models" * bool(full),
            [*table.header[:first], "Model", "Score", *table.header[last:]],
            list(map(_with_dashes, listed)),
        ),
    ]
    return [its for its in tables if its.rows]


def _is_shown(field: Field) -> bool:
    return field not in (NOT_RUN, INAPPLICABLE)


def _with_dashes(row: list[Field]) -> list[Field]:
    return [
        its._replace(text=INAPPLICABLE.text) if its.missing and its.text == NOT_RUN.text else its
        for its in row
    ]


def _data_url(plot: Plot) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(charts.render(plot.figure, 'svg')).decode()}"


def _defense_settings(entries: list[Entry]) -> dict[str, str]:
    prefix = "model.defense."
    settings = {
        entry.protocol.defense_label: {
            key.removeprefix(prefix): value for key, value in entry.settings.items() if key.startswith(prefix)
        }
        for entry in entries
    }
    return {label: format_settings(its) for label, its in settings.items() if its}
