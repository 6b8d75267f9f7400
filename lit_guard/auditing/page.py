"""The audit's HTML page: one file, with no script and nothing to fetch."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from pandas import DataFrame

from lit_guard._utils.display import render_page
from lit_guard.auditing.findings import Findings
from lit_guard.auditing.groups import sum_at_ends

SHOWN_EDGES, SHOWN_NODES, SHOWN_GROUPS = 100, 25, 24
#: More members would blur into a disc.
_DRAWN_MEMBERS = 60
_BINS = 20


def html_page(findings: Findings, edges: DataFrame, nodes: DataFrame, summary: dict[str, Any]) -> str:
    counts = torch.histc(findings.suspicion, _BINS, 0, 1)
    # Most suspicions are near 0, so the histogram's heights are logarithms.
    heights = counts.log1p() / counts.max().log1p()
    groups = findings.ranking[1].head(SHOWN_GROUPS)
    return render_page(
        Path(__file__).with_name("page.html.j2"),
        summary=summary,
        edges=edges.head(SHOWN_EDGES).itertuples(index=False),
        nodes=nodes.head(SHOWN_NODES).astype(object).fillna("").itertuples(index=False),
        groups=[row | _draw_group(findings, row["group"]) for row in groups.to_dict("records")],
        percentiles={kind: values[:SHOWN_EDGES].tolist() for kind, values in findings.percentiles.items()},
        bars=list(zip(counts.long().tolist(), heights.tolist(), strict=True)),
        directed=findings.graph.directed,
    )


def _draw_group(findings: Findings, group: int) -> dict[str, Any]:
    """Lay the members out on a circle of radius 100. A member's spoke is as long as its share of outer edges."""
    is_member = findings.ranking[0]["group"].eq(group).to_numpy(bool, na_value=False)
    members, pairs = np.flatnonzero(is_member), findings.scores.links.pairs.numpy()
    pairs = pairs[:, is_member[pairs[0]] | is_member[pairs[1]]]
    drawn = members[np.linspace(0, len(members) - 1, min(len(members), _DRAWN_MEMBERS)).round().astype(int)]
    angles = np.linspace(0, 2 * np.pi, len(drawn), endpoint=False)
    points = 100 * np.column_stack([np.sin(angles), -np.cos(angles)])
    size, is_outer = len(is_member), ~is_member[pairs].all(0)
    outer_share = sum_at_ends(pairs, size, is_outer)[drawn] / sum_at_ends(pairs, size)[drawn]
    chords = points[np.searchsorted(drawn, pairs[:, np.isin(pairs, drawn).all(0)])]
    return {
        "members": list(zip(map(findings.graph.node_id, drawn), points.round(1).tolist(), strict=True)),
        "chords": _svg_lines(*chords),
        "spokes": _svg_lines(points * 1.04, points * (1.04 + 0.4 * outer_share[:, None])),
    }


def _svg_lines(starts: np.ndarray, ends: np.ndarray) -> str:
    return "".join("M{:.0f} {:.0f}L{:.0f} {:.0f}".format(*line) for line in np.hstack([starts, ends]))
