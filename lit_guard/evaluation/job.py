"""One evaluation, from its settings to its result."""

import copy
import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from pandas import DataFrame
from torch import Tensor

from lit_guard._utils.console import progress, silence
from lit_guard.attacks import GlobalAttack, WhiteBoxAttack
from lit_guard.attacks.common.budget import flips_at_rate
from lit_guard.attacks.evasion.base import NodeThreat, threat_for
from lit_guard.data.graph import Graph
from lit_guard.data.kinds import LABELS, TYPES, require_support
from lit_guard.data.scenario import Flips
from lit_guard.data.threat import AttackContext
from lit_guard.errors import LitGuardError, require_range
from lit_guard.evaluation.result import Evaluation
from lit_guard.evaluation.subjects import Subject
from lit_guard.evaluation.suite import Row, Suite
from lit_guard.experiment.attack_checks import Outcome, check_attacks, family_of, noise_of

MAX_RATES = 100
#: From a rate to a user's attack with that rate, or an attack that keeps its own settings.
ExtraAttack = Callable[[float], Any] | GlobalAttack | WhiteBoxAttack


@dataclass(frozen=True)
class Settings:
    """`evaluate`'s arguments, checked."""

    rates: list[float]
    threat: NodeThreat
    attacks: Sequence[ExtraAttack]
    queries: int | None
    seed: int

    def __post_init__(self) -> None:
        require_range("seed", self.seed, 0, 2**32 - 1)
        require_range("queries", 2 if self.queries is None else self.queries, 2)
        require_range("max_degree_share", self.threat.max_degree_share or 0, 0)
        if self.attacks and not self.rates:
            raise LitGuardError("attacks: with rate=0 no attack runs. Give a rate, or leave the attacks out.")


def parse_rates(rate: Any) -> list[float]:
    """Return the distinct rates above 0 in rising order, from a number or several."""
    given = rate.tolist() if hasattr(rate, "tolist") else rate
    rates = list(given) if isinstance(given, list | tuple | set | range) else [given]
    if not 0 < len(rates) <= MAX_RATES or any(
        isinstance(its, bool) or not isinstance(its, Real) for its in rates
    ):
        raise LitGuardError(
            f"rate is {rate!r:.60}, but must be a number, or a list of 1 to {MAX_RATES} numbers."
        )
    for its in rates:
        require_range("rate", its, 0, 1)
    return sorted({float(its) for its in rates if its > 0})


def run_evaluation(subject: Subject, settings: Settings) -> Evaluation:
    """Attack the model at every rate. It seeds the global generators, which the caller puts back."""
    random.seed(settings.seed)
    np.random.seed(settings.seed)
    torch.default_generator.manual_seed(settings.seed)
    name, victim, graph, measure, view, warnings = subject.prepare()
    settings = replace(settings, threat=threat_for(graph, settings.threat, victim))
    settings.threat.targets(graph)
    budgets = {rate: flips_at_rate("rate", rate, graph) for rate in settings.rates}
    suite = Suite(victim, graph, settings.threat, measure, settings.queries)
    clean = Row("none", 0.0, 0, Flips().pairs, suite.score(Flips().pairs))
    # The user's attacks come first, so that one which overspends is refused at once.
    extra, rows = list(_run_extra_attacks(suite, settings, budgets)), list[Row]()
    with progress(what="Attacking", unit="attack", total=None) as bar:
        for rate, budget in budgets.items():
            for row in suite.attack(rate, budget, rows):
                rows.append(row)
                bar.set_postfix_str(
                    f"{row.attack} at {rate:g}: {row.metrics[suite.metric]:.3f}", refresh=False
                )
                bar.update()
            rows += [row for row in extra if row.rate == rate]
    worst = min([clean, *rows], key=lambda row: row.metrics[suite.metric])
    curve = DataFrame(
        {"rate": rate, **_worst_of([clean, *(row for row in rows if row.rate <= rate)])}
        for rate in (0.0, *budgets)
    )
    changes = zip(worst.pairs.T.tolist(), graph.has_edges(worst.pairs).tolist(), strict=True)
    return Evaluation(
        title=_title(name, graph, settings, suite.oracle.is_random),
        metric=suite.metric,
        clean=clean.metrics,
        worst=_worst_of([clean, *rows]),
        attacks=DataFrame(
            [[row.attack, row.rate, row.pairs.size(1), *row.metrics.values()] for row in rows],
            columns=["attack", "rate", "flips", *clean.metrics],
        ),
        curve=curve,
        area={
            metric: _mean_height(curve["rate"].tolist(), curve[metric].tolist()) for metric in clean.metrics
        },
        graph=view.result(worst.pairs).to(view.device),
        flips=[
            (graph.node_id(u), graph.node_id(v), "removed" if was else "added") for (u, v), was in changes
        ],
        warnings=[*warnings, *_doubts(suite, clean, rows)],
        subject=_describe_subject(name, subject, graph, settings.threat),
    )


def _describe_subject(name: str, subject: Subject, graph: Graph, threat: NodeThreat) -> dict[str, Any]:
    backbone, _, defense = name.partition(" with ")
    return {
        "dataset": type(subject.source).__name__,
        "backbone": backbone,
        "defense": defense,
        "kind": graph.kind,
        "graph": subject.graph.fingerprint(),
        "threat": {
            "knows_labels": bool(threat.knows_labels),
            "target_class": None if threat.target_class is None else str(threat.target_class),
            "max_degree_share": None if threat.max_degree_share is None else float(threat.max_degree_share),
        },
    }


def _run_extra_attacks(suite: Suite, settings: Settings, budgets: dict[float, int]) -> Iterator[Row]:
    names: list[str] = []
    for entry in settings.attacks:
        is_built = not callable(entry) or isinstance(entry, GlobalAttack | WhiteBoxAttack)
        for rate in [max(budgets)] if is_built else budgets:
            attack = copy.deepcopy(entry) if is_built else entry(rate)  # type: ignore[operator]
            pairs, name = _flips_of(attack, suite, budgets[rate], settings.seed), type(attack).__name__
            if is_built:
                rate = min(rate for rate, budget in budgets.items() if budget >= pairs.size(1))
            label = f"{name} (yours{f', {names.count(name) + 1}' * (name in names)})"
            # With settings of its own it need not fill the budget, so it is no measure for the others.
            family = "other" if is_built else family_of(name, aims_at_the_model=False)
            yield Row(
                label, rate, pairs.size(1) if is_built else budgets[rate], pairs, suite.score(pairs), family
            )
        names.append(name)


def _flips_of(attack: Any, suite: Suite, budget: int, seed: int) -> Tensor:
    name, flips = type(attack).__name__, None
    if isinstance(attack, GlobalAttack | WhiteBoxAttack):
        require_support("data.attack", attack, TYPES if suite.graph.has_node_types else suite.graph.kind)
        context = AttackContext(victim=suite.victim, evasion=True, cached=False)
        with silence(keep_progress=True):
            flips = attack.flips_for(suite.graph, seed, context)
    if flips is None or flips.beyond_edges:
        raise LitGuardError(
            f"attacks: {name} is no GlobalAttack or WhiteBoxAttack that flips edges only. For another threat, "
            "use train with attack_time=evasion."
        )
    if violation := suite.threat.space(suite.graph, budget).find_violation(flips.pairs):
        raise LitGuardError(
            f"attacks: {name} {violation}. Make it keep to that, or give evaluate a wider threat."
        )
    return flips.pairs


def _worst_of(rows: list[Row]) -> dict[str, float]:
    return {
        name: (max if name.endswith("loss") else min)(row.metrics[name] for row in rows)
        for name in rows[0].metrics
    }


def _mean_height(rates: list[float], values: list[float]) -> float:
    if len(rates) == 1:
        return values[0]
    steps = zip(rates, rates[1:], values, values[1:], strict=False)
    return (
        math.fsum((right - left) * (first + second) / 2 for left, right, first, second in steps) / rates[-1]
    )


def _doubts(suite: Suite, clean: Row, rows: list[Row]) -> list[str]:
    if not rows:
        return []
    if suite.ignores_edges:
        return [
            "The model's scores do not depend on the edges, so no flip can harm it. If they should, look for a "
            "graph that it has stored."
        ]
    noise, gradient = noise_of(len(suite.threat.targets(suite.graph))), suite.gradient
    found = [] if gradient else ["The model gives no gradient, so only transfers and a search attacked it."]
    recalls = {name: its for name, its in clean.metrics.items() if name.startswith("recall/")}
    if suite.graph.kind != LABELS and len(recalls) > 1 and sorted(recalls.values())[-2:] == [0, 1]:
        found.append(
            f"The model is right on class {max(recalls, key=recalls.__getitem__).partition('/')[2]!r:.40} alone, even "
            "with no attack. If that is all it ever predicts, there is nothing for an attack to take."
        )

    def outcomes(metric: str) -> list[Outcome]:
        return [
            Outcome(row.attack, row.metrics[metric], row.rate, row.family, row.pairs.size(1), notes(row))
            for row in rows
        ]

    def notes(row: Row) -> dict[str, Any]:
        detour = gradient.detour if gradient and row.family == "gradient" else None
        # A transfer that finds nothing more to flip says something of its surrogate only.
        counts = row.family in ("gradient", "search") or "(yours" in row.attack
        return {"unspent": counts * (row.budget - row.pairs.size(1)), "detour": detour}

    found += check_attacks(outcomes(suite.metric), clean.metrics[suite.metric], suite.metric, noise)
    if (
        "roc_auc" in clean.metrics and suite.metric != "roc_auc"
    ):  # accuracy says little where one class is rare
        yours = [
            its._replace(family="other", notes={}) for its in outcomes("roc_auc") if "(yours" in its.attack
        ]
        found += check_attacks(yours, clean.metrics["roc_auc"], "roc_auc", noise)
    return found


def _title(name: str, graph: Graph, settings: Settings, is_random: bool) -> str:
    threat = settings.threat
    tested = f"{len(graph.examples('test')[1]):,} test {threat.examples}"
    parts = [f"{name[0].upper()}{name[1:]} on {tested} and {graph.num_edges:,} edges"]
    parts += ["mean of its random draws"] * is_random
    if settings.rates:
        parts += [f"the attacker {'knows' if threat.knows_labels else 'guesses'} the test labels"]
        parts += [f"flips only at class {threat.target_class}"] * (threat.target_class is not None)
        if threat.max_degree_share is not None:
            parts += [f"at most {threat.max_degree_share * 100:g}% of a node's degree"]
    return "; ".join(parts)
