"""The audit's HTML page: one file, with no script and nothing to fetch."""

import math
from pathlib import Path
from typing import Any

import torch
from jinja2 import Environment, StrictUndefined
from pandas import DataFrame

from lit_guard.auditing.findings import Findings

SHOWN_EDGES, SHOWN_NODES = 100, 25
_BINS = 20


def html_page(findings: Findings, nodes: DataFrame, summary: dict[str, Any]) -> str:
    edges = [
        {
            "ends": [findings.graph.node_id(node) for node in pair],
            "suspicion": float(findings.suspicion[rank]),
            "flagged": bool(findings.flagged[rank]),
            "percentiles": [float(values[rank]) for values in findings.percentiles.values()],
        }
        for rank, pair in enumerate(findings.pairs[:, :SHOWN_EDGES].T.tolist())
    ]
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"count": "{:,}".format, "percent": "{:.0%}".format}
    return environment.from_string(Path(__file__).with_name("page.html.j2").read_text("utf-8")).render(
        summary=summary,
        edges=edges,
        nodes=list(nodes.head(SHOWN_NODES).itertuples(index=False)),
        kinds=list(findings.percentiles),
        bars=_bars(findings),
        directed=findings.graph.directed,
    )


def _bars(findings: Findings) -> list[dict[str, float]]:
    """The histogram of the suspicions. Most are near 0, so the heights are logarithms."""
    counts = torch.histc(findings.suspicion, _BINS, 0, 1).long().tolist()
    return [
        {
            "from": place / _BINS,
            "to": (place + 1) / _BINS,
            "count": count,
            "height": math.log1p(count) / math.log1p(max(counts)),
        }
        for place, count in enumerate(counts)
    ]
