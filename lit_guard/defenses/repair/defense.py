"""RepairGuard as a config entry."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from lit_guard._utils.console import say
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Relaxed
from lit_guard.defenses.repair.backing_off import first_harmless, is_homophilous
from lit_guard.defenses.repair.relaxed import RelaxedRepair, with_neighbours
from lit_guard.defenses.repair.rewiring import (
    NEIGHBOUR_WEIGHT,
    fill_blank_features,
    rewire,
    trust_of,
    typical_weight,
)
from lit_guard.defenses.repair.suspicion import EVIDENCE, EdgeSuspicion
from lit_guard.defenses.repair.teacher import TEACHER_NEIGHBOUR_WEIGHT, pseudo_labels
from lit_guard.errors import LitGuardError, nearest

PARTS = ("pruning", "neighbours", "filling", "pseudo_labels", "backing_off")
#: An attack on a few nodes hardly shows in the estimated share of forged links, so assume at least this one.
MIN_SHARE = 0.1
_FORMER_NAMES = {"company": "other_edges"}


class RepairGuard(Defense):
    """Repairs the graph before training: drops doubtful edges, links similar nodes and adds pseudo-labels.

    It calibrates itself on the graph, and leaves the graph alone where the repair would do harm.

    Args:
        without: Parts to leave out, for an ablation: pruning, neighbours, filling, pseudo_labels, backing_off,
            or the evidence of triangles, surroundings, classes or other_edges.

    Example:
        >>> from datamodules import Synthetic
        >>> repaired = RepairGuard(without=["backing_off"]).prepare(Synthetic(nodes=200).known_graph)
    """

    def __init__(self, without: list[str] | None = None) -> None:
        for part in without or ():
            if _FORMER_NAMES.get(part, part) not in PARTS + EVIDENCE:
                raise LitGuardError(
                    f"model.defense.without: there is no part {part!r}. {nearest(part, PARTS + EVIDENCE)}"
                )
        self.without = sorted(set(without or ()))

    def prepare(self, graph: Graph) -> Graph:
        scores = self._score_edges(graph)
        trust = self._trust(scores, scores.log_odds)[scores.links.of_edge]
        neighbours = scores.neighbours[:, :0] if "neighbours" in self.without else scores.neighbours
        repaired = rewire(graph, trust, neighbours, NEIGHBOUR_WEIGHT)
        candidates = [repaired if "filling" in self.without else fill_blank_features(repaired)]
        if "pseudo_labels" not in self.without:
            taught_on = rewire(replace(graph, edge_attr=None), trust, neighbours, TEACHER_NEIGHBOUR_WEIGHT)
            guesses = pseudo_labels(taught_on, scores.embedding.main, typical_weight(graph))
            y, train_mask = graph.y.where(guesses < 0, guesses), graph.train_mask | (guesses >= 0)
            candidates.insert(0, replace(candidates[0], y=y, train_mask=train_mask))
        if "backing_off" in self.without:
            return candidates[0]
        chosen = first_harmless(candidates, graph, is_homophilous(graph, scores))
        if chosen is not candidates[0]:
            kept = "leaves the graph as it is" if chosen is graph else "repairs the edges but adds no labels"
            say(f"RepairGuard {kept}, since the validation nodes do not support more.")
        return chosen

    def trust(self, graph: Graph) -> Callable[[Tensor], Tensor]:
        """A function from node indices [R] to the weight [R, N] that a new edge from each to each would keep.

        0 means that the edge would be dropped. Each pair is judged as if it alone were added to `graph`; a pair
        that is an edge already gets that edge's own trust. The answer is symmetric, but for rounding.
        """
        scores = self._score_edges(graph)
        return lambda rows: self._trust(scores, scores.log_odds_of_rows(rows))

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        """The repair as far as it went on `graph`, since it may have backed off."""
        if prepared.edge_index is graph.edge_index:
            return lambda edge_index, edge_weight, trust: model(graph.x, edge_index, edge_weight=edge_weight)
        scores = self._score_edges(graph)
        neighbours = scores.neighbours[:, :0] if "neighbours" in self.without else scores.neighbours
        if torch.equal(prepared.train_mask, graph.train_mask):
            return with_neighbours(model, graph, prepared.x, neighbours)
        return RelaxedRepair(graph, scores.embedding.main, neighbours)

    def _score_edges(self, graph: Graph) -> EdgeSuspicion:
        return EdgeSuspicion(graph, [_FORMER_NAMES.get(part, part) for part in self.without])

    def _trust(self, scores: EdgeSuspicion, log_odds: Tensor) -> Tensor:
        if "pruning" in self.without:
            return torch.ones_like(log_odds)
        assumed, estimated = torch.tensor([max(MIN_SHARE, scores.share), scores.share]).logit()
        return trust_of(log_odds + assumed - estimated)
