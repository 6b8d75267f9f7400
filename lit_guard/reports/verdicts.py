"""Tests whether the best entry is significantly ahead."""

from statistics import fmean
from typing import NamedTuple

from lit_guard.reports.entries import Entry
from lit_guard.reports.statistics import LEVEL, paired_t_test, sign_test


def share_splits(first: Entry, second: Entry) -> bool:
    return {its.split for its in first.splits} == {its.split for its in second.splits}


def paired_p(first: Entry, second: Entry) -> float | None:
    """Return the p-value of a test paired by split, or on one split by target or else by shared seed."""
    if not share_splits(first, second):
        return None
    seeds = [seed for seed in first.scores if seed in second.scores]
    if not (first.targets and seeds):
        return paired_t_test([first.scores[seed] - second.scores[seed] for seed in seeds])
    targets = first.targets.keys() & second.targets.keys()
    return sign_test([fmean(first.targets[t][s] - second.targets[t][s] for s in seeds) for t in targets])


def format_p(p: float) -> str:
    return "p < .001" if p < 0.001 else f"p = {p:.3f}".replace("0.", ".")


class Verdict(NamedTuple):
    """The best entry, its closest rival, and the p-value between them (None with too few runs)."""

    best: Entry
    rival: Entry
    p: float | None

    @property
    def winner(self) -> Entry | None:
        """The best, if it is clearly ahead."""
        return self.best if self.p is not None and self.p < LEVEL else None

    def __str__(self) -> str:
        if self.p is None:
            return "too few runs to say" if share_splits(self.best, self.rival) else "run on different splits"
        if self.winner:
            return f"yes, {format_p(self.p)}"
        rival = self.rival.protocol.model_label.replace("No defense", "no defense")
        return f"unclear, {format_p(self.p)} against {rival}"


def verdict(entries: list[Entry]) -> Verdict | None:
    """Test the best entry against each other one. It must pass all, so p needs no correction."""
    ranked = sorted((entry for entry in entries if entry.scores), key=lambda entry: -entry.mean)
    if len(ranked) < 2:
        return None
    tests = [Verdict(ranked[0], rival, paired_p(ranked[0], rival)) for rival in ranked[1:]]
    return max(tests, key=lambda test: 2.0 if test.p is None else test.p)
