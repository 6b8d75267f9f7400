"""A whole audit: the findings as tables, and their files."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lit_guard._utils.console import format_count
from lit_guard._utils.display import html_of
from lit_guard._utils.files import write_frame, write_json, write_text
from lit_guard._utils.folders import stage_files
from lit_guard._utils.ranking import roc_auc
from lit_guard.auditing.findings import Findings, Flagging, audit
from lit_guard.auditing.page import html_page
from lit_guard.auditing.relations import RelationFindings, audit_relations
from lit_guard.data.frames import ids_of
from lit_guard.data.provider import GraphProvider, choose_task, select_with_edges
from lit_guard.data.scenario import Scenario
from lit_guard.data.typed_graph import TypedGraph
from lit_guard.experiment.results import flat_config, labels_of

FORMAT = 1
EDGES, NODES, CLEANED = "edges.csv", "affected_nodes.csv", "cleaned_edges.csv"
GROUPS, PAGE, SUMMARY = "groups.csv", "audit.html", "audit.json"
OUTPUTS = (EDGES, NODES, CLEANED, GROUPS, PAGE, SUMMARY)


@dataclass(frozen=True, repr=False)
class Audit:
    """What `audit` returns.

    Mostly-zero features are weighted by IDF, and others z-scored. The evidence for an edge is:

    - the cosine of its ends' features;
    - `triangles`: their shared neighbours, for their degrees;
    - `surroundings`: the cosine of their 100 principal components, summed with their nearest neighbours' and links';
    - `classes`: the same for a ridge regression's probabilities, which for a training node leaves that node out;
    - `other_edges`: the share of suspicious edges at the worse end, which sets the prior.

    Direction, weights and edge features are no evidence. Without features of their own, only `triangles` and
    `other_edges` count. The mixture's random share is twice the share of edges under the random pairs' median. When
    it is over 60%, no edge is flagged unless you ask.

    Attributes:
        summary: What `audit.json` holds: the counts, the cautions and, under a known attack, the ROC AUC.

    Example:
        >>> import lit_guard
        >>> found = lit_guard.audit("Synthetic", nodes=300, attack="DICE", top=20)
        >>> found.flagged.head()
    """

    summary: dict[str, Any]
    _findings: Findings
    _rows: tuple[pd.DataFrame, np.ndarray] | None

    @cached_property
    def edges(self) -> pd.DataFrame:
        """`source`, `target` and `suspicion`, the most suspicious first. An undirected edge stands once.

        A typed graph's also have `relation`, `source_type`, `target_type`, and their `rank` within the relation.
        """
        if isinstance(findings := self._findings, RelationFindings):
            table = findings.describe(torch.arange(len(findings.columns)))
            table.insert(2, "suspicion", findings.suspicion.numpy())
            return table.assign(rank=table.groupby(findings.relations.numpy()).cumcount() + 1)
        return self._ends(self._findings.pairs).assign(suspicion=self._findings.suspicion.numpy())

    @property
    def flagged(self) -> pd.DataFrame:
        """The rows of `edges` that are flagged."""
        return self.edges[self._findings.flagged.numpy()]

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Each linked node, the most surprising for its degree first.

        The columns: `id`, `edges`, `flagged_edges`, `total_suspicion`, `surprise`, its chief `reason`, and `group`.
        """
        nodes = self._findings.affected_nodes()
        if isinstance(graph := self._findings.graph, TypedGraph):
            names = np.array([its.name for its in graph.schema.node_types])[
                graph.node_type.numpy()[nodes.index]
            ]
            return nodes.set_axis(graph.own_ids()[nodes.index]).reset_index(names="id").assign(type=names)
        return nodes.set_axis(ids_of(self._findings.graph)[nodes.index]).reset_index(names="id")

    @property
    def groups(self) -> pd.DataFrame:
        """`group`, `nodes`, `inner_edges`, `outer_edges`, `density` and `surprise` of each dense group."""
        return self._findings.ranking[1]

    @cached_property
    def cleaned(self) -> pd.DataFrame:
        """The edges that are not flagged. From a table, these are its own rows with all their columns.

        A typed graph's have only their ends, relation, types and weight.
        """
        findings, graph = self._findings, self._findings.graph
        if isinstance(findings, RelationFindings):
            rows = (~findings.flagged).nonzero().view(-1)
            table, weight = findings.describe(rows), graph.edge_weight
            return table if weight is None else table.assign(weight=weight[findings.columns[rows]].numpy())
        if self._rows is not None:
            table, ends = self._rows[0], torch.from_numpy(self._rows[1]).long()
            pairs = findings.pairs[:, findings.flagged]
            keys = graph.pair_keys(pairs if graph.directed else torch.cat([pairs, pairs.flip(0)], dim=1))
            return table[~(torch.isin(graph.pair_keys(ends), keys) & (ends >= 0).all(0)).numpy()]
        kept = graph.with_edges(findings.columns[~findings.flagged].sort().values)
        more = {} if kept.edge_weight is None else {"weight": kept.edge_weight.numpy()}
        if kept.edge_attr is not None:
            more |= {f"feature_{number}": values for number, values in enumerate(kept.edge_attr.numpy().T, 1)}
        return self._ends(kept.edge_index).assign(**more)

    @property
    def cautions(self) -> list[str]:
        """Why the scores of this graph may deserve less trust than usual."""
        return self.summary["cautions"]

    def write(self, folder: Path) -> None:
        with stage_files(folder) as staging:
            tables = {EDGES: self.edges, NODES: self.nodes, CLEANED: self.cleaned, GROUPS: self.groups}
            for name, table in tables.items():
                write_frame(staging / name, table)
            write_text(staging / PAGE, html_page(self._findings, self.edges, self.nodes, self.summary))
            write_json(staging / SUMMARY, self.summary)

    def _ends(self, pairs: Tensor) -> pd.DataFrame:
        source, target = ids_of(self._findings.graph)[pairs.numpy()]
        return pd.DataFrame({"source": source, "target": target})

    def __repr__(self) -> str:
        summary, attack = self.summary, self.summary["attack"]
        lines = [f"{summary['flagged']:,} of {summary['edges']:,} edges {summary['rule']}"]
        if count := int((self.groups.surprise >= 1).sum()):
            lines.append(f"{format_count(count, 'dense group')} with few ties to the rest of the graph")
        if attack and attack["roc_area"] is not None:
            lines.append(
                f"{attack['forged_and_flagged']:,} of the {attack['forged']:,} forged edges are among them; "
                f"ROC AUC {attack['roc_area']:.3f}"
            )
        if attack and "injected" in attack:
            lines.append(
                f"{attack['injected_in_top']:,} of the {attack['injected']:,} most suspicious nodes are fake; "
                f"ROC AUC {attack['node_roc_area']:.3f}"
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html_of(repr(self).replace("\n", ". "), self.edges.head(10), self.cautions)


def audit_graph(
    source: GraphProvider, section: dict[str, Any], task: str | None, flagging: Flagging
) -> Audit:
    """Audit the source's graph. `section` is its part of the config."""
    scenario = select_with_edges(source, choose_task(source, task), "audit")
    graph = scenario.graph.with_one_class_a_node()
    # A source that derives the features from the edges makes new ones whenever it is asked.
    has_features = not graph.derived_features and source.after_attack(graph).x is graph.x
    findings = (
        audit_relations(graph, flagging)
        if isinstance(graph, TypedGraph)
        else audit(graph, flagging, has_features)
    )
    attacked = source.attack is not None or scenario.flips.pairs.numel() > 0
    summary = {
        "format": FORMAT,
        "title": _title(section, task),
        "nodes": graph.num_nodes,
        "edges": len(findings.columns),
        "threshold": findings.threshold,
        "rule": findings.rule,
        "flagged": int(findings.flagged.sum()),
        "groups": len(findings.ranking[1]),
        "share_like_random": findings.share,
        "labels_used": findings.labels_used,
        "cautions": [*source.warnings, *findings.cautions()],
        "attack": _score_against_attack(findings, scenario) if attacked else None,
        "data": section,
    }
    return Audit(summary, findings, None if source.attack is not None else source.edge_rows())


def _score_against_attack(findings: Findings, scenario: Scenario) -> dict[str, Any]:
    forged = scenario.forged(findings.pairs)
    scores = {
        "forged": int(forged.sum()),
        "forged_and_flagged": int((forged & findings.flagged).sum()),
        "roc_area": findings.roc_auc(forged),
    }
    if count := scenario.flips.injected:
        nodes = findings.affected_nodes()
        fake = scenario.injected[nodes.index.to_numpy(copy=True)]
        scores |= {
            "injected": count,
            "injected_in_top": int(fake[:count].sum()),
            "node_roc_area": roc_auc(torch.tensor(nodes.surprise.rank(pct=True).to_numpy()), fake),
        }
    return scores


def _title(section: dict[str, Any], task: str | None) -> str:
    labels, path = labels_of({"data": section}), flat_config({"data": section}).get("data.path")
    name = Path(str(path)).name if path else labels["dataset"].replace("GraphObject", "the graph")
    attack = "" if labels["attack"] == "none" else f" under {labels['attack']}"
    return f"{name}{f' ({task})' if task else ''}{attack}"
