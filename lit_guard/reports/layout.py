"""Tables independent of the output format, and the formatting of scores."""

from dataclasses import dataclass, field
from typing import NamedTuple

from lit_guard.reports import paper
from lit_guard.reports.entries import Entry
from lit_guard.reports.measurements import TARGET, TEST

_METRIC_TITLES = {
    TEST: "Test accuracy",
    TARGET: "Target accuracy",
    "test/roc_auc": "Test ROC AUC",
    "test/macro_f1": "Test macro F1",
    "test/micro_f1": "Test micro F1",
    "test/average_precision": "Test average precision",
    "val/accuracy": "Validation accuracy",
}


class Field(NamedTuple):
    """A table cell. `detail` stands beside `text` and `aside` below it, both in smaller type.

    `spread` is a standard deviation, which LaTeX shows in place of `detail`, as it does `brief` for `text`.
    """

    text: str
    detail: str = ""
    aside: str = ""
    best: bool = False
    missing: bool = False
    spread: str = ""
    brief: str = ""


NOT_RUN, FAILED, INAPPLICABLE = (Field(text, missing=True) for text in ("not run", "failed", "–"))


@dataclass
class Table:
    """A table. `scores` are the columns that hold one model each, if it has such."""

    title: str
    header: list[str]
    rows: list[list[Field]] = field(default_factory=list)
    scores: range = range(0)


def metric_title(metric: str) -> str:
    return _METRIC_TITLES.get(metric, metric)


def number(value: float, sign: str = "") -> str:
    """Format three decimals, with no 0 before the point."""
    text = f"{round(value, 3) + 0.0:{sign}.3f}"
    return text.replace("0.", ".", 1) if text.lstrip("+-").startswith("0.") else text


def score_cell(entry: Entry | None, best: bool = False) -> Field:
    if entry is None:
        return NOT_RUN
    aside = "" if entry.paper is None else f"paper {number(entry.paper)}{' †' * paper.differs(entry)}"
    if not entry.scores:
        return (FAILED if entry.failure else NOT_RUN)._replace(aside=aside)
    mean, low, high = entry.estimate
    aside = aside or entry.caused_by
    if low is None or high is None:
        return Field(number(mean), "", aside, best)
    # In brackets, as ± is a standard deviation wherever we print one.
    bounds = (
        f"{low:.2f}, {high:.2f}".replace("0.", ".") if entry.targets else f"{number(low)}, {number(high)}"
    )
    return Field(number(mean), f"[{bounds}]", aside, best, spread=number(entry.std) if entry.runs[1:] else "")


def count_runs(entries: list[Entry]) -> Field:
    """Return a cell such as "5 seeds" or "3 splits × 40 targets × 1 seed"."""
    ran = [entry for entry in entries if entry.scores]
    if not ran:
        return INAPPLICABLE
    splits = [split for entry in ran for split in entry.splits]
    counts = [_span([len(split.scores) for split in splits], "seed")]
    if targets := [len(split.targets) for split in splits if split.targets]:
        counts.insert(0, _span(targets, "target"))
    if any(entry.parts for entry in ran):
        noun = "split" if len({split.clean_graph for split in splits}) > 1 else "attack draw"
        counts.insert(0, _span([len(entry.splits) for entry in ran], noun))
    return Field(" × ".join(counts))


def _span(counts: list[int], noun: str) -> str:
    low, high = min(counts), max(counts)
    return f"{low if low == high else f'{low} to {high}'} {noun}{'s' * (high != 1)}"


def legend(entries: list[Entry]) -> list[str]:
    lines = []
    if any(entry.parts for entry in entries):
        lines.append(
            "Where splits or attack draws are pooled, each counts once: the brackets hold Student's 95% interval "
            "over their means, and the best is ahead if a two-sided t-test, paired by split, gives p < .05 against "
            "every other."
        )
    if any(entry.chosen for entry in entries):
        lines.append("Tuned settings were chosen by the validation score, for each split and figure.")
    if any(entry.scores and not entry.targets and not entry.parts for entry in entries):
        lines.append(
            "A mean has its 95% interval in brackets (Student's t over the seeds, on one graph and split). "
            "The best is ahead if a two-sided t-test, paired by seed, gives p < .05 against every other."
        )
    if any(entry.targets for entry in entries):
        lines.append(
            "Target accuracy has its 95% interval in brackets (Wilson's, over the targets). "
            "Its test is an exact sign test, paired by target."
        )
    if any(entry.paper is not None for entry in entries):
        lines.append("paper: the figure of Zhang and Zitnik (2020). † marks a gap of more than 3 points.")
    return lines
