"""What an audit finds in one graph."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pandas as pd
import torch
from torch import Tensor

from lit_guard._utils.ranking import roc_auc
from lit_guard.auditing.groups import sum_at_ends
from lit_guard.auditing.nodes import rank_nodes
from lit_guard.data.graph import Graph
from lit_guard.defenses.repair.backing_off import HOMOPHILY
from lit_guard.defenses.repair.suspicion import EdgeSuspicion
from lit_guard.errors import LitGuardError, require_range

THRESHOLD = 0.5
#: Beyond this share of edges like random pairs, real ones that the evidence cannot explain are the likelier cause.
_IMPLAUSIBLE_SHARE = 0.3
#: Beyond this share, the evidence tells an edge from a random pair less than seven times in ten.
_BLIND_SHARE = 0.6
#: From this share of flagged edges, even an attack of the usual size would not explain them all.
_MANY_FLAGGED = 0.25
_FEW_EDGES = 200


@dataclass(frozen=True)
class Flagging:
    """The rule for flagging edges. At most one of its options is given."""

    threshold: float | None = None
    top: int | None = None
    share: float | None = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if len(given) > 1:
            raise LitGuardError(f"--{' and --'.join(given)} each choose the edges to flag. Give only one.")
        for name, value in given.items():
            require_range(f"--{name}", value, 0, math.inf if name == "top" else 1)


@dataclass(frozen=True, eq=False)
class Findings:
    """An audited graph. Every tensor over its edges is in the order of `pairs`.

    Attributes:
        graph: The graph, with the training labels alone.
        columns: The columns of its `edge_index`, the most suspicious first. An undirected edge stands once.
        suspicion: From 0 to 1, to the six digits that are written out.
        flagging: Which edges the user asked to flag.
        scores: The evidence on its links.
        percentiles: For each kind of evidence that counted, the share of random pairs that each edge beats.
        has_features: Whether the nodes' features were of any use.
    """

    graph: Graph
    columns: Tensor
    suspicion: Tensor
    flagging: Flagging
    scores: EdgeSuspicion
    percentiles: dict[str, Tensor]
    has_features: bool

    @cached_property
    def pairs(self) -> Tensor:
        return self.graph.edge_index[:, self.columns]

    @cached_property
    def flagged(self) -> Tensor:
        if (count := self._count) is not None:
            return torch.arange(len(self.columns)) < count
        return self.suspicion > self.threshold

    @cached_property
    def ranking(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The nodes' surprise, and the dense groups."""
        return rank_nodes(self.scores, self.has_features)

    @property
    def share(self) -> float:
        """The estimated share of the edges that are like random pairs."""
        return self.scores.share

    @property
    def is_blind(self) -> bool:
        return self.share > _BLIND_SHARE

    @property
    def threshold(self) -> float:
        """The suspicion above which edges are flagged; with `top` or `share`, that of the first edge left out."""
        if (count := self._count) is not None:
            return float(self.suspicion[count]) if count < len(self.suspicion) else 0.0
        return THRESHOLD if self.flagging.threshold is None else self.flagging.threshold

    @property
    def rule(self) -> str:
        """The flagging rule in words, to follow "k of n edges"."""
        if self._count is None:
            return f"have a suspicion above {self.threshold:g}"
        if self.flagging == Flagging():
            return "are flagged, since the evidence cannot tell this graph's edges from random pairs"
        return "are flagged as the most suspicious"

    @property
    def _count(self) -> int | None:
        if self.flagging.share is not None:
            return round(self.flagging.share * len(self.columns))
        return 0 if self.is_blind and self.flagging == Flagging() else self.flagging.top

    @property
    def labels_used(self) -> int:
        return int((self.graph.y >= 0).sum()) if "classes" in self.percentiles else 0

    def affected_nodes(self) -> pd.DataFrame:
        """Return each linked node's edges, summed suspicion and surprise, the most surprising node first."""
        total = partial(sum_at_ends, self.pairs.numpy(), self.graph.num_nodes)
        totals = pd.DataFrame({"edges": total(), "flagged_edges": total(self.flagged.numpy()).astype(int)})
        totals = totals.assign(total_suspicion=total(self.suspicion.numpy()))[totals.edges > 0]
        return totals.round(4).join(self.ranking[0]).sort_values("surprise", ascending=False, kind="stable")

    def roc_auc(self, forged: Tensor) -> float | None:
        """The probability that a forged edge ranks above a real one, given which of `pairs` are forged."""
        return roc_auc(self.suspicion, forged)

    def cautions(self) -> list[str]:
        """Why the scores of this graph may deserve less trust than usual."""
        agreement = self.percentiles.get("classes")
        flagged = float(self.flagged.float().mean())
        checks = [
            (
                self.is_blind,
                "The evidence cannot tell this graph's edges from random pairs, so none is flagged by default. "
                "The ranking may still help a review: ask for --top=K or --share.",
            ),
            (
                self._count is None and flagged >= _MANY_FLAGGED and self.share <= _IMPLAUSIBLE_SHARE,
                f"{flagged:.0%} of the edges are flagged. Real edges between unlike nodes look just as forged ones "
                "do, so many of these may be real: review the first few, with --top=K or --share.",
            ),
            (
                not self.has_features,
                "The nodes have no features of their own, so only shared neighbours count. "
                "Any real edge outside a triangle looks suspicious.",
            ),
            (
                self.share > _IMPLAUSIBLE_SHARE,
                f"About {self.share:.0%} of the edges look like random pairs. Unless that many can be forged, "
                "the evidence says little of why nodes link here: do not use the cleaned list unchecked.",
            ),
            (
                agreement is not None and float(agreement.mean()) < HOMOPHILY,
                "Linked nodes are seldom of one predicted class. If this graph links unlike nodes by nature, "
                "or its features are weak, many real edges are flagged.",
            ),
            (
                len(self.columns) < _FEW_EDGES,
                f"With under {_FEW_EDGES} edges there is little to learn from, so the scores are rough.",
            ),
        ]
        return [caution for applies, caution in checks if applies]


def audit(graph: Graph, flagging: Flagging | None = None, use_features: bool = True) -> Findings:
    """Score every edge. Turn `use_features` off for features that were derived from the edges."""
    graph = graph.with_labels_of(graph.train_mask)
    has_features = use_features and (
        graph.x.layout is not torch.strided or bool((graph.x != graph.x[:1]).any())
    )
    scores = EdgeSuspicion(replace(graph, derived_features=not has_features), links_only=True)
    source, target = graph.edge_index
    columns = ((source < target) | graph.directed).nonzero().view(-1)
    log_odds, order = scores.log_odds[scores.links.of_edge[columns]].sort(descending=True, stable=True)
    columns, exact = columns[order], log_odds.double().sigmoid().clamp_min(1e-300)
    scale = 10 ** (5 - exact.log10().floor())
    suspicion = (exact * scale).round() / scale
    kinds = [kind for kind in scores.evidence if has_features or kind != "features"]
    percentiles = {kind: scores.percentiles(kind)[scores.links.of_edge[columns]] for kind in kinds}
    return Findings(graph, columns, suspicion, flagging or Flagging(), scores, percentiles, has_features)
