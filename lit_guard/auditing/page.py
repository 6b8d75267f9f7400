"""The audit's HTML page: one file, with no script and nothing to fetch."""

from pathlib import Path
from typing import Any

import torch
from pandas import DataFrame

from lit_guard._utils.display import render_page
from lit_guard.auditing.findings import Findings

SHOWN_EDGES, SHOWN_NODES = 100, 25
_BINS = 20


def html_page(findings: Findings, edges: DataFrame, nodes: DataFrame, summary: dict[str, Any]) -> str:
    counts = torch.histc(findings.suspicion, _BINS, 0, 1)
    # Most suspicions are near 0, so the histogram's heights are logarithms.
    heights = counts.log1p() / counts.max().log1p()
    return render_page(
        Path(__file__).with_name("page.html.j2"),
        summary=summary,
        edges=edges.head(SHOWN_EDGES).itertuples(index=False),
        nodes=nodes.head(SHOWN_NODES).itertuples(index=False),
        percentiles={kind: values[:SHOWN_EDGES].tolist() for kind, values in findings.percentiles.items()},
        bars=list(zip(counts.long().tolist(), heights.tolist(), strict=True)),
        directed=findings.graph.directed,
    )
