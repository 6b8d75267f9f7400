"""The report's pictures."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from lit_guard.reports.certificates import BUDGET, RADIUS, certified_accuracy
from lit_guard.reports.curves import Panel, rate_of
from lit_guard.reports.entries import Entry
from lit_guard.reports.layout import metric_title
from lit_guard.reports.protocols import EDGE_FREE, MLP

#: Users' names are never read as mathematics, and the same results give the same file.
STYLE = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.hashsalt": "lit-guard",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9.5,
    "legend.frameon": False,
}
_NO_METADATA: dict[str, dict[str, None]] = {
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
    "png": {"Software": None},
}
# Okabe and Ito's colours and Tol's, which people with colour blindness can tell apart.
REAL, FORGED = "#0072B2", "#D55E00"
_LINE_STYLES = {
    "No defense": (FORGED, "o"),
    "Jaccard": ("#E69F00", "s"),
    "SVD": ("#CC79A7", "^"),
    "RobustGCN": ("#56B4E9", "v"),
    "SoftMedian": ("#882255", "d"),
    "GRAND": ("#44AA99", "8"),
    "RUNG": ("#117733", "H"),
    "GNNGuard": (REAL, "D"),
    "RepairGuard": ("#009E73", "P"),
    "AnchorGuard": ("#332288", "h"),
    "AutoGuard": ("#AA4499", "*"),
    EDGE_FREE: ("#000000", ""),
    MLP: ("#777777", ""),
}
_RATE_LABELS = {
    "": "Edges flipped (%)",
    "features": "Budget for features (%)",
    "nodes": "Nodes added (%)",
    "labels": "Training labels flipped (%)",
}
_OTHER_STYLES = list(
    zip(("#999933", "#8C564B", "#9467BD", "#BCBD22", "#17BECF", "#E377C2"), "X*<>hp", strict=True)
)


@matplotlib.rc_context(STYLE)
def rate_chart(panels: Sequence[Panel]) -> Figure:
    """Draw the panels side by side, with one legend. Bands are 95% intervals."""
    figure = Figure(figsize=(4.2 * len(panels) + 1.4, 3.5), layout="constrained")
    labels = dict.fromkeys(label for panel in panels for label in panel.lines)
    others = [label for label in labels if label not in _LINE_STYLES]
    styles = _LINE_STYLES | dict(zip(others, cycle(_OTHER_STYLES)))
    handles = {}
    for axes, panel in zip(
        figure.subplots(1, len(panels), sharey=True, squeeze=False)[0], panels, strict=True
    ):
        for label, line in panel.lines.items():
            handles[label] = _draw_line(axes, line, *styles[label])
        axes.set_title(textwrap.fill(panel.title, 50), fontsize=10)
        forges = max(entry.forges for line in panel.lines.values() for entry in line)
        axes.set_xlabel(_RATE_LABELS[forges])
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel(metric_title(panels[0].metric))
    figure.legend(handles.values(), handles.keys(), loc="outside center right")
    return figure


def _draw_line(axes: Any, line: list[Entry], colour: str, marker: str) -> Any:
    rates, estimates = [100 * rate_of(entry) for entry in line], [entry.estimate for entry in line]
    means = [estimate.mean for estimate in estimates]
    if not marker and len(line) == 1:
        return axes.axhline(means[0], color=colour, linestyle="--")
    low = [its.mean if its.low is None else max(its.low, 0) for its in estimates]
    high = [its.mean if its.high is None else its.high for its in estimates]
    axes.fill_between(rates, low, high, color=colour, alpha=0.15, linewidth=0)
    return axes.plot(rates, means, "-" if marker else "--", color=colour, marker=marker, markersize=4.5)[0]


@matplotlib.rc_context(STYLE)
def score_chart(title: str, entries: list[Entry]) -> Figure:
    """Draw the models one below another, the highest first. Bars are 95% intervals."""
    figure = Figure(figsize=(5.6, 1.1 + 0.3 * len(entries)), layout="constrained")
    axes, ranked = figure.subplots(), sorted(entries, key=lambda entry: entry.mean)
    labels = [entry.protocol.model_label for entry in ranked]
    for place, (label, entry) in enumerate(zip(labels, ranked, strict=True)):
        (mean, low, high), colour = entry.estimate, _LINE_STYLES.get(label, _OTHER_STYLES[0])[0]
        if low is not None and high is not None:
            axes.hlines(place, max(low, 0), high, color=colour)
        axes.plot(mean, place, "o", color=colour)
    axes.set_yticks(range(len(ranked)), [textwrap.fill(label, 30) for label in labels])
    axes.set(xlabel=metric_title(entries[0].metric), ylim=(-0.6, len(ranked) - 0.4))
    axes.set_title(textwrap.fill(title, 50), fontsize=10)
    axes.grid(alpha=0.25)
    return figure


@matplotlib.rc_context(STYLE)
def certificate_chart(entry: Entry) -> Figure:
    figure = Figure(figsize=(5.6, 2.6), layout="constrained")
    sides = ((RADIUS, 1, "Flips against a node"), (BUDGET, 100, "Edges flipped in all (%)"))
    for axes, (kind, scale, label) in zip(figure.subplots(1, 2, sharey=True), sides, strict=True):
        shares = certified_accuracy(entry, kind)
        axes.plot(
            [scale * size for size in shares], [*shares.values()], color=REAL, marker="o", markersize=4.5
        )
        axes.set(xlabel=label, ylim=(0, 1))
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("Proven accuracy")
    return figure


def layers_of(entry: Entry) -> list[str]:
    """Return the layers that have histograms of both real and forged edges."""
    layers = [name.removesuffix("/forged") for name in entry.histograms if name.endswith("/forged")]
    return [layer for layer in layers if entry.histograms.get(f"{layer}/real")]


@matplotlib.rc_context(STYLE)
def histogram_chart(entry: Entry) -> Figure:
    """Draw the coefficients of the first four layers. Each kind of edge sums to 1."""
    layers = layers_of(entry)[:4]
    figure = Figure(figsize=(2.8 * max(len(layers), 2), 2.4), layout="constrained")
    for axes, layer in zip(
        figure.subplots(1, len(layers), sharey=True, squeeze=False)[0], layers, strict=True
    ):
        for kind, colour in (("real", REAL), ("forged", FORGED)):
            counts = entry.histograms[f"{layer}/{kind}"]
            shares = [count / max(sum(counts), 1) for count in counts]
            bounds = [index / len(counts) for index in range(len(counts) + 1)]
            axes.stairs(shares, bounds, fill=True, alpha=0.6, color=colour, label=f"{kind} edges")
        axes.set(xlabel=f"Coefficient in layer {layer.rpartition('layer')[2]}")
    figure.axes[0].set_ylabel("Share of the edges")
    figure.axes[-1].legend()
    return figure


@matplotlib.rc_context(STYLE)
def render(figure: Figure, kind: str, dpi: int = 130) -> bytes:
    """Return the figure as SVG, PDF or PNG."""
    buffer = io.BytesIO()
    metadata = _NO_METADATA[kind]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a browser has its own fonts
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    figure.set_layout_engine("none")  # the layout takes most of the time, and holds for the next format
    return buffer.getvalue()
