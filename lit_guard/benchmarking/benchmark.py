"""One defense's scores in the suite, set among those of ours. This module loads nothing heavy."""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from statistics import fmean, pstdev
from typing import TYPE_CHECKING

from lit_guard._utils.display import html_of
from lit_guard._utils.files import read_versioned
from lit_guard.benchmarking.suite import COLUMNS, COLUMNS_APART
from lit_guard.reports.layout import Field, Table, number
from lit_guard.reports.text import for_terminal

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT = 1
MEASUREMENTS = Path(__file__).with_name("measurements.json")
EDGE_FREE, BASELINE, WORST = "EdgeFree", "the edge-free baseline", "Worst of all"
_IS_BASELINE = " (baseline)"
#: For each case, each run's test accuracy.
Scores = dict[str, list[float]]


def read_measurements() -> dict[str, Scores]:
    """Return the scores of the shipped defenses, from `python -m benchmarks.defenses`."""
    return read_versioned(MEASUREMENTS, FORMAT)["defenses"]


def row_of(scores: Scores) -> Scores:
    """Return, for each column, the runs of its lowest case."""
    row, apart = (
        {
            column: min(runs, key=fmean)
            for column, cases in columns.items()
            if (runs := [scores[case] for case in cases if case in scores])
        }
        for columns in (COLUMNS, COLUMNS_APART)
    )
    return row | {WORST: min(row.values(), key=fmean)} | apart


def rank_defenses(defenses: dict[str, Scores]) -> dict[str, Scores]:
    """Return the table's rows, the best worst case first. One that lacks a case has no worst of all, and comes last."""
    needed = {case for scores in defenses.values() for case in scores} & set(chain(*COLUMNS.values()))
    rows = {}
    for name, scores in sorted(defenses.items(), key=lambda item: -fmean(row_of(item[1])[WORST])):
        row = rows[name + _IS_BASELINE * (name == EDGE_FREE)] = row_of(scores)
        if not needed <= scores.keys():
            del row[WORST]
    return dict(sorted(rows.items(), key=lambda item: WORST not in item[1]))


def table_of(defenses: dict[str, Scores]) -> Table:
    """Return the ranked table. A † marks a figure that lacks some of the cases which another defense met."""
    met = {case for scores in defenses.values() for case in scores}
    covered = COLUMNS | {WORST: tuple(chain(*COLUMNS.values()))} | COLUMNS_APART
    columns = {
        column: met.intersection(cases) for column, cases in covered.items() if met.intersection(cases)
    }

    def format_runs(runs: list[float] | None, is_whole: bool) -> Field:
        if runs is None:
            return Field("–")
        spread = f"± {number(pstdev(runs))}" if len(runs) > 1 else ""
        return Field(number(fmean(runs)), f"{spread}{'' if is_whole else ' †'}".strip())

    body = [
        [
            Field(name),
            *(
                format_runs(row.get(column), cases <= defenses[name.removesuffix(_IS_BASELINE)].keys())
                for column, cases in columns.items()
            ),
        ]
        for name, row in rank_defenses(defenses).items()
    ]
    title = "Test accuracy on Cora: mean ± standard deviation of the runs"
    is_partial = any(scores.keys() != met for scores in defenses.values())
    return Table(title + "; † lacks some cases" * is_partial, ["Defense", *columns], body)


@dataclass(frozen=True, repr=False)
class Benchmark:
    """What `benchmark` returns.

    Attributes:
        name: The defense's name.
        scores: For each case that was run, each run's test accuracy.
        folder: Where each case has its result.
        warnings: Doubts about the runs and the attacks.

    Example:
        >>> from pathlib import Path
        >>> cases = ("clean", "mettack", "white_box", "features", "injection")
        >>> Benchmark("A coin", dict.fromkeys(cases, [0.14]), Path()).table
    """

    name: str
    scores: Scores
    folder: Path
    warnings: list[str] | None = None

    @property
    def table(self) -> "DataFrame":
        """The mean accuracies, a row for each defense. Ours count only the cases that this one met."""
        from pandas import DataFrame

        means = {
            name: {column: fmean(runs) for column, runs in row.items()}
            for name, row in rank_defenses(self._defenses).items()
        }
        return DataFrame.from_dict(means, orient="index")

    @property
    def under_the_floor(self) -> list[str]:
        """The columns in which it scores less than the edge-free baseline."""
        own, baseline = row_of(self.scores), row_of(self._ours[EDGE_FREE])
        return [
            column for column in COLUMNS if column in own and fmean(own[column]) < fmean(baseline[column])
        ]

    @property
    def _ours(self) -> dict[str, Scores]:
        return {
            name: {case: scores[case] for case in self.scores if case in scores}
            for name, scores in read_measurements().items()
            if not self.scores.keys().isdisjoint(scores)
        }

    @property
    def _defenses(self) -> dict[str, Scores]:
        return self._ours | {f"{self.name} (yours)": self.scores}

    @property
    def _verdict(self) -> str:
        below = "; ".join(self.under_the_floor)
        standing = f"under {BASELINE} in: {below}" if below else f"nowhere under {BASELINE}"
        cases = [case for its in COLUMNS.values() for case in its if case in self.scores]
        worst = min(cases, key=lambda case: fmean(self.scores[case]))
        return (
            f"{self.name} is {standing}. Its worst case is {number(fmean(self.scores[worst]))} ({worst}), "
            "and a better attack can only lower that."
        )

    def __repr__(self) -> str:
        return for_terminal([table_of(self._defenses)], [self._verdict])

    def _repr_html_(self) -> str:
        return html_of(self._verdict, self.table, self.warnings or [])
