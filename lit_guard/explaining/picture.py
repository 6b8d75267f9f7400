"""The picture of one node: one neighbourhood and one prediction, when clean, attacked and defended."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lit_guard.reports.charts import FORGED, STYLE, render

if TYPE_CHECKING:
    from lit_guard.explaining.case_study import CaseStudy, Neighbour

#: More would hide one another. The forged ones are drawn first.
MAX_NEIGHBOURS = 24
_MAX_CLASSES = 8
_EDGE_COLOURS = {"real": "#555555", "forged": FORGED, "removed": "#555555", "suggested": "#009E73"}
_SAME, _OTHER, _UNKNOWN = "#A6CEE3", "#FDD0A2", "#EEEEEE"


@matplotlib.rc_context(STYLE)
def render_png(study: CaseStudy) -> bytes:
    figure = Figure(figsize=(13, 7), layout="constrained")
    grid = figure.subplots(2, 3, height_ratios=(3, 1))
    by_interest = sorted(
        study.neighbours, key=lambda one: (one.edge == "suggested", one.edge == "real", not one.own_edges)
    )
    shown = sorted(by_interest[:MAX_NEIGHBOURS], key=lambda one: list(_EDGE_COLOURS).index(one.edge))
    for stage, above, below in zip(study.chances, *grid, strict=True):
        _draw_neighbourhood(above, study, shown, stage)
        _draw_probabilities(below, study, stage)
    label = "unlabelled" if study.label is None else f"class {_shorten(study.label)}"
    part = f". {len(shown)} of {len(study.neighbours)} neighbours" * (len(shown) < len(study.neighbours))
    figure.suptitle(f"Node {_shorten(study.node)} ({label}). {study.setting}{part}", fontsize=12)
    figure.legend(handles=_legend(shown), loc="outside lower center", ncols=8)
    return render(figure, "png")


def _shorten(name: str, length: int = 24) -> str:
    return name if len(name) <= length else f"{name[: length - 1]}…"


def _draw_neighbourhood(axes: Any, study: CaseStudy, shown: list[Neighbour], stage: str) -> None:
    axes.set(xlim=(-1.45, 1.45), ylim=(-1.45, 1.45), aspect="equal", title=study.title(stage))
    axes.axis("off")
    area = 620 if len(shown) < 17 else 420
    absent = {"clean": ("forged", "suggested"), "attacked": ("suggested",), "defended": ()}[stage]
    peak = max((one.coefficients[0] for one in shown), default=0) or 1
    for index, neighbour in enumerate(shown):
        if neighbour.edge in absent:
            continue
        angle = math.pi / 2 - 2 * math.pi * (index + 0.5) / len(shown)
        x, y = math.cos(angle), math.sin(angle)
        gone = neighbour.edge == "removed" and stage != "clean"
        style = _stroke(neighbour.edge, neighbour.coefficients[0] / peak if stage == "defended" else None)
        axes.plot([0, x], [0, y], **style | ({"linestyle": ":", "linewidth": 1} if gone else {}))
        if stage == "defended" and (not gone or any(neighbour.coefficients)):
            _label_edge(axes, neighbour.coefficients, angle)
        for number, weight in enumerate(neighbour.own_edges[:7] if stage != "clean" else []):
            turn = angle + 0.3 * (number - (len(neighbour.own_edges[:7]) - 1) / 2)
            ends = [x, x + 0.4 * math.cos(turn)], [y, y + 0.4 * math.sin(turn)]
            axes.plot(*ends, **_stroke("forged", min(weight / peak, 1) if stage == "defended" else None))
        _draw_node(axes, x, y, neighbour.id, _colour(neighbour.label, study.label), area)
    _draw_node(axes, 0, 0, study.node, _colour(study.label, study.label), 1000, outline=2)


def _stroke(edge: str, strength: float | None) -> dict[str, Any]:
    style = {"color": _EDGE_COLOURS[edge], "zorder": 1}
    if strength == 0:
        return style | {"linewidth": 1, "linestyle": "--", "alpha": 0.6}
    return style | {"linewidth": 1.8 if strength is None else 0.8 + 4 * strength}


def _label_edge(axes: Any, coefficients: list[float], angle: float) -> None:
    text = " / ".join(f"{value:.2f}".replace("0.", ".", value < 1) for value in coefficients[:2])
    along = (math.degrees(angle) + 90) % 180 - 90
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
    position = 0.58 * math.cos(angle), 0.58 * math.sin(angle)
    axes.text(
        *position,
        text if any(coefficients) else "0",
        rotation=along,
        ha="center",
        va="center",
        size=8,
        bbox=box,
    )


def _colour(label: str | None, centre: str | None) -> str:
    return _UNKNOWN if label is None or centre is None else _SAME if label == centre else _OTHER


def _draw_node(
    axes: Any, x: float, y: float, name: str, colour: str, area: int, outline: float = 0.6
) -> None:
    axes.scatter([x], [y], s=area, color=colour, edgecolors="#333333", linewidths=outline, zorder=4)
    axes.text(x, y, _shorten(name, 9), ha="center", va="center", size=7, zorder=5)


def _draw_probabilities(axes: Any, study: CaseStudy, stage: str) -> None:
    """Draw one stage's bars. Every stage shows the true class and those that are likeliest in any stage."""
    stages = study.chances.values()
    ranked = sorted(
        study.chances[stage], key=lambda name: (name != study.label, -max(one[name] for one in stages))
    )
    names = [name for name in study.chances[stage] if name in ranked[:_MAX_CLASSES]]
    colours = [_colour(name, study.label) for name in names]
    heights = [study.chances[stage][name] for name in names]
    axes.bar(range(len(names)), heights, color=colours, edgecolor="#333333", linewidth=0.6)
    long = any(len(name) > 5 for name in names)
    axes.set_xticks(range(len(names)), [_shorten(name, 14) for name in names], rotation=30 * long)
    predicted, probability = study.prediction(stage)
    verdict = "" if study.label is None else ": right" if predicted == study.label else ": wrong"
    axes.set(ylim=(0, 1), xlabel="Class", ylabel="Probability")
    axes.set_title(f"Predicts {_shorten(predicted)} at {probability:.0%}{verdict}")


def _legend(shown: list[Neighbour]) -> list[Line2D]:
    kinds = {one.edge for one in shown} | {"forged" for one in shown if one.own_edges}
    lines: dict[str, tuple[str, dict[str, Any]]] = {
        "real": ("real edge", {}),
        "forged": ("forged edge", {}),
        "removed": ("removed by the attack", {"linestyle": ":", "linewidth": 1}),
        "suggested": ("added by the defense", {}),
    }
    handles = [
        Line2D([], [], label=text, **_stroke(k, None) | more)
        for k, (text, more) in lines.items()
        if k in kinds
    ]
    handles.append(Line2D([], [], label="dropped by the defense", **_stroke("real", 0)))
    dot: dict[str, Any] = {"marker": "o", "markersize": 10, "linestyle": "", "markeredgecolor": "#333333"}
    handles += [
        Line2D([], [], label=t, color=c, **dot) for t, c in (("same class", _SAME), ("other class", _OTHER))
    ]
    return [*handles, Line2D([], [], linestyle="", label="numbers: coefficient in layer 1 / 2")]
