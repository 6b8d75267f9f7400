"""An evaluation's plot, and its HTML page: one file, with no script and nothing to fetch."""

import base64
from itertools import cycle
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from lit_guard._utils.display import render_page
from lit_guard.evaluation.result import Evaluation
from lit_guard.reports import charts

# Okabe and Ito's colours and Tol's, which people with colour blindness can tell apart.
_COLOURS = ("#999999", "#0072B2", "#009E73", "#E69F00", "#D55E00", "#CC79A7", "#56B4E9", "#882255", "#999933")


@matplotlib.rc_context(charts.STYLE)
def draw_curve(found: Evaluation, kind: str) -> bytes:
    """Return the plot of the attacked metric against the rate, as svg or png."""
    figure = Figure(figsize=(7.2, 3.6), layout="constrained")
    axes, metric = figure.subplots(), found.metric
    rates, worst = 100 * found.curve["rate"], found.curve[metric]
    axes.fill_between(rates, worst, color="#1c2430", alpha=0.07, linewidth=0)
    lines = axes.plot(rates, worst, color="#1c2430", linewidth=2.6, marker="o", markersize=7)
    labels = ["Worst case"]
    looks = zip(cycle(_COLOURS), cycle("sD^vPX*<"))
    for (name, rows), (colour, marker) in zip(
        found.attacks.groupby("attack", sort=False), looks, strict=False
    ):
        points = [0, *100 * rows["rate"]], [found.clean[metric], *rows[metric]]
        lines += axes.plot(*points, color=colour, marker=marker, markersize=4, linewidth=1)
        labels.append(str(name))
    axes.set(xlabel="Edges flipped (%)", ylabel=metric, ylim=(0, 1.02))
    axes.grid(alpha=0.25)
    figure.legend(lines, labels, loc="outside center right")
    return charts.render(figure, kind)


def html_page(found: Evaluation) -> str:
    table = found.table
    return render_page(
        Path(__file__).with_name("page.html.j2"),
        found=found,
        plot=base64.b64encode(draw_curve(found, "svg")).decode(),
        metrics=list(table.columns[3:]),
        rows=table.to_dict("records"),
    )
