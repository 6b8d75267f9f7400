"""AnchorGuard's model: an anchor, and the rule by which edges vote."""

from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from lit_guard._utils.console import progress
from lit_guard.data.graph import Graph
from lit_guard.defenses.anchor import choice
from lit_guard.defenses.anchor.edge_free import Anchor, has_identity_features
from lit_guard.defenses.anchor.votes import Ballot, Rule


class AnchoredVotes(nn.Module):
    """An anchor moved by votes. Its buffers hold what was fitted and chosen, and load for another graph.

    Args:
        graph: The graph to classify, on the CPU.
        strength: A fixed J, or None to choose the rule on the validation nodes.
        certified: One round, in which no edge weighs more than 1.
    """

    table: Tensor
    stored_rule: Tensor

    def __init__(self, graph: Graph, strength: float | None, certified: bool) -> None:
        super().__init__()
        self.anchor, self.certified = Anchor(graph, not has_identity_features(graph)), certified
        weighted = graph.edge_weight is not None and graph.num_edges > 0
        self._unit_weight = float(graph.edge_weight.mean()) if weighted else 1.0  # type: ignore[union-attr]
        self.register_buffer("table", torch.zeros(graph.num_classes + 2, graph.num_classes))
        rule = Rule(strength or 0.0)
        if strength is None and self.anchor.is_fitted and graph.num_edges:
            rule = self._choose(graph)
        self.register_buffer("stored_rule", torch.tensor(rule, dtype=torch.float))

    @property
    def rule(self) -> Rule:
        strength, *switches = self.stored_rule.tolist()
        return Rule(strength, *map(bool, switches))

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None, **_: Any) -> Tensor:
        self.anchor.require_same_features(x)
        # The proof allows for the rounding of single precision, and no more.
        with torch.autocast(x.device.type, enabled=False):
            return self.logits(self.rule, self.ballot(edge_index, edge_weight, self.rule.both_ways))

    def ballot(self, edge_index: Tensor, edge_weight: Tensor | None, both_ways: bool = False) -> Ballot:
        weight = torch.ones_like(edge_index[0]).float() if edge_weight is None else edge_weight.float()
        # Not a clamp, which would hide a full edge from an attack's gradient.
        weight = weight / (weight.detach().clamp_min(1) if self.certified else self._unit_weight)
        return Ballot(edge_index, weight, len(self.anchor.labelled), both_ways)

    def logits(self, rule: Rule, ballot: Ballot, with_labels: bool = True) -> Tensor:
        device = ballot.weight.device
        anchor = self.anchor.scores(rule.use_features, with_labels).to(device)
        labelled = (self.anchor.labelled & with_labels).to(device)
        table = self.table.float() if rule.learned else None
        return ballot.vote(anchor, labelled, rule.strength, table, 1 if self.certified else rule.rounds)

    def _choose(self, graph: Graph) -> Rule:
        """Return the rule that the validation nodes choose, and store its table if it has one."""
        labelled, validation = self.anchor.labelled, choice.Validation(graph, self.anchor.class_weights)
        ballots = {
            both_ways: self.ballot(graph.edge_index, graph.edge_weight, both_ways)
            for both_ways in (False, True)[: 1 + graph.directed]
        }
        # Features that come from the edges can be poisoned, so they have to win on validation.
        doubts_features = graph.derived_features and not self.anchor.featureless
        anchors = {use: self.anchor.scores(use) for use in (False, True)[not doubts_features :]}
        homophilous = max(ballots[False].agreement(anchor) for anchor in anchors.values()) >= choice.HOMOPHILY
        kinds = product(anchors, ballots, (False,) if homophilous else (False, True))
        rules = [
            Rule(strength, both_ways, learned, use_features)
            for use_features, both_ways, learned in kinds
            for strength in choice.strengths(anchors[use_features], labelled)
        ]
        if not len(validation.nodes):
            return rules[0] if homophilous else Rule()
        tables = {
            (both_ways, use): ballot.fit_table(anchor, labelled)
            for (both_ways, ballot), (use, anchor) in product(ballots.items(), anchors.items())
        }
        hits = []
        for rule in progress(rules, what="AnchorGuard's choice", unit="rule"):
            self.table = tables[rule.both_ways, rule.use_features]
            hits.append(validation.hits(self.logits(rule, ballots[rule.both_ways])))
        index = choice.choose(hits, validation.hits(anchors[True]), homophilous)
        rule = Rule() if index is None else rules[index]
        self.table = tables[rule.both_ways, rule.use_features].contiguous() * rule.learned
        return rule
