"""RepairGuard as a config entry."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lit_guard._utils.console import say
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Relaxed, Trust
from lit_guard.defenses.repair.backing_off import first_harmless, is_homophilous
from lit_guard.defenses.repair.relaxed import RelaxedRepair
from lit_guard.defenses.repair.rewiring import (
    NEIGHBOUR_WEIGHT,
    add_neighbours,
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

    A graph counts as homophilous if linked nodes agree in predicted class more than a random pair 70% of the time,
    overall or at the validation nodes. The trial GCNs train for 60 epochs. New edges get the mean edge features.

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
        scores, neighbours = self._score_edges(graph)
        trust = self._trust(scores, scores.log_odds)[scores.links.of_edge]
        repaired = rewire(graph, trust, neighbours, NEIGHBOUR_WEIGHT)
        candidates = [repaired if "filling" in self.without else fill_blank_features(repaired)]
        if "pseudo_labels" not in self.without:
            taught_on = rewire(replace(graph, edge_attr=None), trust, neighbours, TEACHER_NEIGHBOUR_WEIGHT)
            labels = pseudo_labels(taught_on, scores.embedding.main, typical_weight(graph))
            y, train_mask = graph.y.where(labels < 0, labels), graph.train_mask | (labels >= 0)
            candidates.insert(0, replace(candidates[0], y=y, train_mask=train_mask))
        if "backing_off" in self.without:
            return candidates[0]
        chosen = first_harmless(candidates, graph, is_homophilous(graph, scores))
        if chosen is not candidates[0]:
            kept = "leaves the graph as it is" if chosen is graph else "repairs the edges but adds no labels"
            say(f"RepairGuard {kept}, since the validation nodes do not support more.")
        return chosen

    def trust(self, graph: Graph) -> Trust:
        """Judge each pair as if it alone were added to `graph`. An existing edge gets its own trust."""
        scores, _ = self._score_edges(graph)
        return lambda rows: self._trust(scores, scores.log_odds_of_rows(rows))

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        """Return the repair as far as it went on `graph`, since it may have backed off."""
        if prepared.edge_index is graph.edge_index:
            return lambda edge_index, edge_weight, trust: model(graph.x, edge_index, edge_weight=edge_weight)
        scores, neighbours = self._score_edges(graph)
        if not torch.equal(prepared.train_mask, graph.train_mask):
            return RelaxedRepair(graph, scores.embedding.main, neighbours)
        new_weight = NEIGHBOUR_WEIGHT * typical_weight(graph)

        def relaxed(edge_index: Tensor, edge_weight: Tensor, trust: Tensor) -> Tensor:
            edge_index, edge_weight = add_neighbours(edge_index, edge_weight * trust, neighbours, new_weight)
            return model(prepared.x, edge_index, edge_weight=edge_weight)

        return relaxed

    def _score_edges(self, graph: Graph) -> tuple[EdgeSuspicion, Tensor]:
        """Return the edges' suspicion, and the pairs of nearest neighbours to link."""
        scores = EdgeSuspicion(graph, [_FORMER_NAMES.get(part, part) for part in self.without])
        return scores, scores.neighbours[:, :0] if "neighbours" in self.without else scores.neighbours

    def _trust(self, scores: EdgeSuspicion, log_odds: Tensor) -> Tensor:
        if "pruning" in self.without:
            return torch.ones_like(log_odds)
        assumed, estimated = torch.tensor([max(MIN_SHARE, scores.share), scores.share]).logit()
        return trust_of(log_odds + assumed - estimated)
