"""Signs that attacks were too weak for their figures to be trusted. This module loads nothing heavy.

`evaluate`, `train`, the benchmark and the report all describe their attacks as `Outcome`s and call `check_attacks`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from lit_guard.experiment.results import headline_metric

Family = Literal["gradient", "transfer", "search", "random", "other"]

#: The share of the budget that may stay unspent with no warning.
UNSPENT = 0.2
#: A search that starts from the gradient's flips improves on them by up to this share of their harm in any model.
_USUAL_GAIN = 0.3
_FAMILIES: dict[str, Family] = {
    "WhiteBoxPRBCD": "gradient",
    "AdaptivePRBCD": "gradient",
    "Evolutionary": "search",
    "AdaptiveGreedy": "search",
    "Random": "random",
    **dict.fromkeys(("PRBCD", "Mettack", "PublishedMettack", "DeepRobustMetattack"), "transfer"),
}


class Outcome(NamedTuple):
    """What one attack did to one model.

    Attributes:
        attack: Its name, which is the same at every rate.
        score: The model's score under it; higher is better for the model.
        rate: Its budget as a share of the edges, if it has one.
        family: How it finds its flips: by the model's own gradient, on another model, or with no gradient.
        flips: The flips that it made, if they are known.
        notes: Its notes: `unspent`, `detour`, `label_leak`, `uses_edges`.
    """

    attack: str
    score: float
    rate: float | None = None
    family: Family = "other"
    flips: float | None = None
    notes: Mapping[str, Any] = {}

    def __str__(self) -> str:
        return self.attack if self.rate is None else f"{self.attack} at {self.rate * 100:g}%"


def family_of(attack: str, aims_at_the_model: bool = True) -> Family:
    """Return the family of a shipped attack. An adaptive one that aims at another defense is a transfer."""
    family = _FAMILIES.get(attack.rpartition(".")[2], "other")
    return "transfer" if attack.startswith("Adaptive") and not aims_at_the_model else family


def noise_of(num_scored: float) -> float:
    """Return the difference between two scores on so many nodes that chance can explain."""
    return max(0.02, 0.7 / math.sqrt(max(num_scored, 1)))


def check_attacks(
    outcomes: Sequence[Outcome], clean: float | None = None, metric: str = "accuracy", noise: float = 0.02
) -> list[str]:
    """Return a sentence for each doubt about attacks on one model, all at one time and with the same knowledge."""
    found = [
        *_hidden_gradients(outcomes),
        *_unspent(outcomes, noise),
        *_beaten_gradients(outcomes, clean, metric, noise),
        *_rising_curves(outcomes, metric, noise),
        *_helpful(outcomes, clean, metric, noise),
    ]
    return list(dict.fromkeys(found))


def check_result(result: Mapping[str, Any]) -> list[str]:
    """Return the doubts about the attack of one experiment, from its result."""
    labels, attack = result["labels"], result["attack"]
    scores = {name: values["mean"] for name, values in result["metrics"].items()}
    metric = headline_metric(scores)
    if labels["attack"] == "none" or metric == "target/accuracy" or metric not in scores:
        return []
    outcome = Outcome(
        labels["attack"], scores[metric], labels["rate"], "other", attack["flips"], attack["notes"]
    )
    noise = noise_of(sum(result["split"]["test"].values()))
    return check_attacks([outcome], scores.get(metric.replace("/", "/clean_")), metric, noise)


def _hidden_gradients(outcomes: Sequence[Outcome]) -> Iterator[str]:
    for outcome in outcomes:
        if detour := outcome.notes.get("detour"):
            yield (
                f"The model hides its gradient, so the attack took one {detour}. A plain gradient attack would "
                "flatter this model."
            )


def _unspent(outcomes: Sequence[Outcome], noise: float) -> Iterator[str]:
    """Only the worst case is named. With nothing left to harm, there is no need to spend more."""
    idle = [
        (unspent / (unspent + outcome.flips), outcome)
        for outcome in outcomes
        if outcome.flips is not None and (unspent := outcome.notes.get("unspent"))
        if outcome.score > noise and outcome.notes.get("uses_edges", True)
    ]
    share, outcome = max(idle, key=lambda pair: pair[0], default=(0, None))
    if outcome is not None and outcome.flips is not None and share > UNSPENT:
        yield (
            f"{outcome} left {share:.0%} of its budget unspent: it made {outcome.flips:,.0f} of "
            f"{outcome.flips + outcome.notes['unspent']:,.0f} flips. Unless its limits allow no more, the figure "
            "may flatter the model."
        )


def _beaten_gradients(
    outcomes: Sequence[Outcome], clean: float | None, metric: str, noise: float
) -> Iterator[str]:
    for rate in dict.fromkeys(outcome.rate for outcome in reversed(outcomes)):
        gradient, other = (
            min(
                (its for its in outcomes if its.rate == rate and its.family in families),
                key=_score,
                default=None,
            )
            for families in (("gradient",), ("transfer", "search", "random"))
        )
        if gradient is None or other is None:
            continue
        usual = 0 if clean is None else _USUAL_GAIN * max(clean - gradient.score, 0)
        if other.score < gradient.score - noise - usual:
            yield (
                f"{other} beats the model's own gradient: {metric} {other.score:.3f} against {gradient.score:.3f} "
                f"under {gradient.attack}. The gradient misleads, so an attack made for this model may do more harm."
            )
            return


def _rising_curves(outcomes: Sequence[Outcome], metric: str, noise: float) -> Iterator[str]:
    for attack in dict.fromkeys(outcome.attack for outcome in outcomes):
        line = [its for its in outcomes if its.attack == attack and its.rate is not None]
        rises = [
            (a, b) for a in line for b in line if (a.rate or 0) < (b.rate or 0) and b.score > a.score + noise
        ]
        if rises:
            less, more = max(rises, key=lambda pair: pair[1].score - pair[0].score)
            yield (
                f"More budget does less harm: {metric} is {more.score:.3f} under {more}, but {less.score:.3f} under "
                f"{less}. The attack is not doing its best."
            )


def _helpful(outcomes: Sequence[Outcome], clean: float | None, metric: str, noise: float) -> Iterator[str]:
    for outcome in outcomes:
        if leak := outcome.notes.get("label_leak"):
            yield (
                f"{outcome} may help the model: it rewires by the test labels, which the edges alone then predict "
                f"with a ROC AUC of {leak[1]:.2f}, up from {leak[0]:.2f}. Use an attack that lacks them, such as PRBCD."
            )
    for attack in dict.fromkeys(outcome.attack for outcome in outcomes):
        best = max((its for its in outcomes if its.attack == attack), key=_score)
        if clean is not None and best.score > clean + noise:
            cause = "It rewires by the test labels, and so gives them away. " * attack.startswith("DICE")
            yield (
                f"{best} helps the model: {metric} rises from {clean:.3f} to {best.score:.3f}. {cause}"
                "This figure says nothing of robustness."
            )


def _score(outcome: Outcome) -> float:
    return outcome.score
