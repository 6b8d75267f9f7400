"""The files of an audit."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch import Tensor

from lit_guard.auditing.findings import Findings
from lit_guard.auditing.page import html_page
from lit_guard.errors import LitGuardError
from lit_guard.files import write_csv, write_json, write_text

FORMAT = 1
EDGES, NODES, CLEANED = "edges.csv", "affected_nodes.csv", "cleaned_edges.csv"
PAGE, SUMMARY = "audit.html", "audit.json"
_OUTPUTS = (EDGES, NODES, CLEANED, PAGE, SUMMARY)


def require_free(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise LitGuardError(f"{folder}: is a file, not a folder. Choose another --out.")
    for path in (folder / name for name in _OUTPUTS):
        if path.exists() or path.is_symlink():
            raise LitGuardError(f"{path}: exists already, and is never overwritten. Choose another --out.")


def summary_of(findings: Findings, title: str, forged: Tensor | None) -> dict[str, Any]:
    """`forged` says which of the findings' pairs an attack added, if that is known."""
    summary = {
        "format": FORMAT,
        "title": title,
        "nodes": findings.graph.num_nodes,
        "edges": len(findings.columns),
        "threshold": findings.threshold,
        "flagged": int(findings.flagged.sum()),
        "share_like_random": findings.share,
        "labels_used": findings.labels_used,
        "cautions": findings.cautions(),
        "attack": None,
    }
    if forged is not None:
        summary["attack"] = {
            "forged": int(forged.sum()),
            "forged_and_flagged": int((forged & findings.flagged).sum()),
            "roc_area": findings.roc_area(forged),
        }
    return summary


def write_audit(folder: Path, findings: Findings, summary: dict[str, Any]) -> None:
    """Nothing shows in `folder` until every file is written."""
    folder.mkdir(parents=True, exist_ok=True)
    ids = [findings.graph.node_id(node) for node in range(findings.graph.num_nodes)]
    nodes = findings.affected_nodes()
    with TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        staging = Path(name)
        ends = ([ids[node] for node in end] for end in findings.pairs.tolist())
        ranked = zip(*ends, findings.suspicion.tolist(), strict=True)
        write_csv(staging / EDGES, ("source", "target", "suspicion"), ranked)
        write_csv(staging / NODES, ("id", "edges", "flagged_edges", "total_suspicion"), nodes)
        _write_cleaned(staging / CLEANED, findings, ids)
        write_text(staging / PAGE, html_page(findings, nodes, summary))
        write_json(staging / SUMMARY, summary)
        require_free(folder)
        for output in _OUTPUTS:
            (staging / output).rename(folder / output)


def _write_cleaned(path: Path, findings: Findings, ids: list[str]) -> None:
    kept = findings.graph.with_edges(findings.columns[~findings.flagged].sort().values)
    ends = zip(("source", "target"), kept.edge_index.tolist(), strict=True)
    columns: dict[str, Any] = {name: [ids[node] for node in end] for name, end in ends}
    # NumPy prints a float32 with just the digits that bring it back.
    if kept.edge_weight is not None:
        columns["weight"] = kept.edge_weight.numpy()
    if kept.edge_attr is not None:
        columns |= {f"feature_{number}": values for number, values in enumerate(kept.edge_attr.numpy().T, 1)}
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
