"""A whole report: the results that were found, compared, and written in every format."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from lit_guard._utils.files import write_csv, write_text
from lit_guard.errors import LitGuardError
from lit_guard.reports import latex, paper, text
from lit_guard.reports.checks import attack_warnings
from lit_guard.reports.comparisons import ablation_tables, comparisons, tuning_tables
from lit_guard.reports.entries import Entry, pool_seeds
from lit_guard.reports.headlines import Headline, find_headlines
from lit_guard.reports.layout import Table, legend
from lit_guard.reports.measurements import Measurement
from lit_guard.reports.records import COLUMNS, records
from lit_guard.reports.sources import collect
from lit_guard.reports.worst_case import WorstCase, find_worst_cases, worst_cases

if TYPE_CHECKING:
    from pandas import DataFrame

    from lit_guard.reports.plots import Plot


@dataclass(frozen=True, repr=False)
class Report:
    """What `report` returns. It prints as tables, and a notebook shows its page.

    Attributes:
        title: The folders' names.
        notes: What the reader should know, such as the runs' warnings and the files left out.
        entries: The pooled figures behind the tables. Their form is internal.
        measurements: The results as they were read. Their form is internal.

    Example:
        >>> import lit_guard
        >>> _ = lit_guard.train(data="Synthetic", nodes=200, runs=2, max_epochs=10, out="runs/small")
        >>> lit_guard.report("runs/small").table
    """

    title: str
    notes: list[str]
    entries: list[Entry]
    measurements: list[Measurement]

    @classmethod
    def of(
        cls,
        paths: Sequence[Path],
        metric: str | None = None,
        with_paper: bool = False,
        title: str | None = None,
    ) -> "Report":
        measurements, problems = collect(paths)
        entries, notes = pool_seeds(measurements, metric)
        if not entries:
            raise LitGuardError(f"{paths[0]}: no result has an accuracy. Choose another score with --metric.")
        notes += attack_warnings(entries)
        if with_paper:
            paper.attach_figures(entries)
        title = title or ", ".join(path.resolve().name for path in paths[:3]) + ", ..." * (len(paths) > 3)
        return cls(title, notes + [f"Left out: {problem}" for problem in problems], entries, measurements)

    @property
    def table(self) -> "DataFrame":
        """A row for each dataset, attack, backbone and defense, as in `report.csv`."""
        from pandas import DataFrame

        return DataFrame(records(self.entries), columns=list(COLUMNS))

    @property
    def verdict(self) -> str:
        """A line for each dataset and backbone: who is best under the hardest attack, and whether clearly."""
        return "\n".join(f"{its.subject}: {its.finding}" for its in self._headlines)

    @property
    def markdown(self) -> str:
        """The tables as Markdown."""
        return text.for_markdown(self._tables, self._remarks)

    @property
    def latex(self) -> str:
        """The tables as LaTeX, with mean ± standard deviation. It compiles alone, and a paper can input it."""
        return latex.for_latex(self._tables, self._remarks)

    @property
    def html(self) -> str:
        """The page, with its charts."""
        from lit_guard.reports.page import html_page

        tables = worst_cases(self.entries), self._other_tables
        return html_page(self.title, self.entries, self._headlines, tables, self._plots, self.notes)

    def write(self, folder: Path) -> None:
        """Write report.csv, .md, .tex and .html, and each plot as PDF, PNG and CSV in report-plots/."""
        from lit_guard.reports.plots import write_plots

        write_plots(folder / "report-plots", self._plots)
        write_csv(folder / "report.csv", COLUMNS, records(self.entries))
        for suffix, content in (("md", self.markdown), ("tex", self.latex), ("html", self.html)):
            write_text(folder / f"report.{suffix}", content)

    @cached_property
    def _worst(self) -> list[WorstCase]:
        return find_worst_cases(self.entries)

    @cached_property
    def _headlines(self) -> list[Headline]:
        return find_headlines(self.entries, self._worst)

    @cached_property
    def _plots(self) -> "dict[str, list[Plot]]":
        from lit_guard.reports.plots import plan_plots

        return plan_plots(self.entries, self._worst, next(iter(self._headlines), None))

    @cached_property
    def _other_tables(self) -> list[Table]:
        return [*comparisons(self.entries), *tuning_tables(self.entries), *ablation_tables(self.entries)]

    @cached_property
    def _tables(self) -> list[Table]:
        return [*self._other_tables, *worst_cases(self.entries)]

    @property
    def _remarks(self) -> list[str]:
        return legend(self.entries) + self.notes

    def __repr__(self) -> str:
        return text.for_terminal(self._tables, self._remarks)

    def _repr_html_(self) -> str:
        # In a frame, so that the page's styles stay out of the notebook.
        return (
            f'<iframe sandbox srcdoc="{escape(self.html)}" style="width:100%;height:40em;border:0"></iframe>'
        )
