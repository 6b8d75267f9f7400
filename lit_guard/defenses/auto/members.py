"""The committee's members that are fitted without gradients."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.defenses.anchor.model import AnchoredVotes
from lit_guard.defenses.anchor.votes import MORE_ROUNDS, STRENGTH
from lit_guard.defenses.auto import trees
from lit_guard.defenses.propagation import Adjacency

FEATURES, EDGES = "features_only", "edges_only"
VOTES, SOFT_VOTES, TREES = "votes", "soft_votes", "trees"
BACKBONE, GUARDED = "backbone", "guarded"
MEMBERS = (BACKBONE, GUARDED, FEATURES, EDGES, VOTES, SOFT_VOTES, TREES)
#: What is left of the anchor's scores in the soft votes.
_SOFTNESS = 0.25
_PROPAGATION_STEPS, _RESTART = 20, 0.1


def propagate_labels(adjacency: Adjacency, labels: Tensor, num_classes: int) -> Tensor:
    """Return the logits of label propagation (Zhou et al. 2004) from `labels` [N], which are -1 where unknown."""
    given = F.one_hot(labels + 1, num_classes + 1)[:, 1:].float()
    spread = given = given / given.sum(0).clamp_min(1).sqrt()
    scale = adjacency.degree.clamp_min(1).rsqrt()
    for _ in range(_PROPAGATION_STEPS):
        spread = (scale * adjacency.aggregate(scale * spread)).lerp(given, _RESTART)
    # A node that no label reaches gets the classes' shares.
    return (spread + 1e-3 * spread.detach().mean(0) + 1e-12).log()


class ResizableBuffers(nn.Module):
    """A module whose buffers take the shapes of those that are loaded."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        for name, own in self.named_buffers(recurse=False):
            if isinstance(stored := state_dict.get(prefix + name), Tensor) and stored.dim() == own.dim():
                setattr(self, name, own.new_empty(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *others)


class Trees(ResizableBuffers):
    """Boosted trees. They are fitted when first needed, so not at all if others are loaded in their place."""

    columns: Tensor
    model: Tensor
    directed: Tensor

    def __init__(self, graph: Graph, class_weights: Tensor, wanted: bool) -> None:
        super().__init__()
        has_labels = int(graph.train_mask.sum()) >= trees.MIN_LABELS and graph.num_classes > 1
        weighted = graph.edge_weight is not None and graph.num_edges > 0
        self.register_buffer("columns", trees.table_columns(graph) & (wanted and has_labels))
        self.register_buffer("model", torch.empty(0, dtype=torch.uint8))
        self.register_buffer("directed", torch.tensor(graph.directed))
        self._graph, self._class_weights = graph, class_weights
        self._unit_weight = float(graph.edge_weight.mean()) if weighted else 1.0  # type: ignore[union-attr]

    def inputs(self, edge_index: Tensor, edge_weight: Tensor | None) -> Tensor:
        weight = torch.ones_like(edge_index[0]).float() if edge_weight is None else edge_weight.float()
        x = self._graph.x[:, self.columns.cpu()].float().to(edge_index.device)
        return trees.tree_inputs(x, edge_index, weight / self._unit_weight, bool(self.directed))

    def fit(self) -> None:
        if not len(self.model) and self.columns.any():
            inputs = self.inputs(self._graph.edge_index, self._graph.edge_weight)
            with torch.inference_mode(False):
                self.model = trees.fit_trees(inputs, self._graph, self._class_weights).to(self.model.device)

    def predict(self, inputs: Tensor) -> Tensor:
        self.fit()
        return trees.predict_trees(self.model, inputs)

    def forward(self, edge_index: Tensor, edge_weight: Tensor | None) -> Tensor:
        return self.predict(self.inputs(edge_index, edge_weight))

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self.fit()
        super()._save_to_state_dict(*arguments)


class FixedMembers(nn.Module):
    """The models of the features only and of the edges only, the votes and the trees, for one graph.

    Its buffers hold what was fitted, and load for another graph.
    """

    def __init__(self, graph: Graph, without: Collection[str]) -> None:
        super().__init__()
        self.votes = AnchoredVotes(graph, strength=None, certified=False)
        self.trees = Trees(graph, self.votes.anchor.class_weights, wanted=TREES not in without)
        self._graph, self._without = graph, without

    @property
    def reads_features(self) -> bool:
        """Whether the anchor has features that no attack on the edges can move."""
        return not (self._graph.derived_features or self.votes.anchor.featureless)

    def forward(
        self,
        edge_index: Tensor,
        edge_weight: Tensor | None,
        with_labels: bool = True,
        tree_model: Callable[[Tensor, Tensor | None], Tensor] | None = None,
    ) -> dict[str, Tensor]:
        """Return the logits [N, classes] of each member that has something to go by.

        Args:
            with_labels: If off, as for a graph that has no training labels.
            tree_model: A stand-in for the trees.
        """
        graph, votes, device = self._graph, self.votes, edge_index.device
        labelled = (votes.anchor.labelled & with_labels).to(device)
        has_labels, ballot = bool(labelled.any()), votes.ballot(edge_index, edge_weight, graph.directed)
        logits = {}
        if self.reads_features:
            logits[FEATURES] = anchor = votes.anchor.scores(with_labels=with_labels).to(device)
            soft = anchor.where(labelled[:, None], _SOFTNESS * anchor)
            logits[SOFT_VOTES] = ballot.vote(soft, labelled, STRENGTH, None, MORE_ROUNDS)
        if has_labels:
            labels = graph.y.to(device).where(labelled, UNLABELLED)
            logits[EDGES] = propagate_labels(ballot, labels, graph.num_classes)
        rule = votes.rule
        # Votes that are turned off would only repeat the features' model.
        if rule.strength and (has_labels or (rule.use_features and not votes.anchor.featureless)):
            if graph.directed != rule.both_ways:
                ballot = votes.ballot(edge_index, edge_weight, rule.both_ways)
            logits[VOTES] = votes.logits(rule, ballot, with_labels)
        if self.trees.columns.any():
            logits[TREES] = (tree_model or self.trees)(edge_index, edge_weight)
        return {name: its for name, its in logits.items() if name not in self._without}
