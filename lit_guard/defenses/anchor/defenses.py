"""EdgeFree and AnchorGuard as config entries."""

from typing import cast

from torch import Tensor, nn
from torch_geometric.nn import models

from lit_guard._utils.console import say
from lit_guard.data.graph import Graph
from lit_guard.defenses.anchor import choice
from lit_guard.defenses.anchor.edge_free import Anchor, has_identity_features
from lit_guard.defenses.anchor.model import AnchoredVotes
from lit_guard.defenses.anchor.proof import certified_radii
from lit_guard.defenses.base import Defense, Relaxed, Trust
from lit_guard.defenses.validating import paired_gain
from lit_guard.errors import LitGuardError, require_range

CERTIFIED_STRENGTH = 10.0
_CLEAR_LOSS = 2.0
_SHARPNESS = 2.0
# The relaxed choice turns within this gain on validation. A wider one lures the gradient into merely turning the
# votes off, which does less harm than keeping them on.
_CHOICE_WIDTH = 0.005
# What is left of votes that are turned off, so that they still pass a gradient.
_LEAK = 0.1


class EdgeFree(Defense):
    """The edge-free baseline: a model of its own that reads no edge, so no attack on the edges can move it.

    It learns from the features and the training labels, and takes the place of the backbone.

    The features are scaled and reduced to 100 components. Each node is joined to its 10 nearest by those and, with
    over 200 features where affordable, by all. Cross-validation on the training nodes weighs six scores:

    - the classes' shares;
    - a ridge regression on all features;
    - one on the components, fitted twice more to its own guesses for all nodes;
    - its probabilities, spread over the nearest nodes;
    - the training labels, spread likewise;
    - from 1,000 training labels on, a network with 32 hidden units.

    A training node keeps its label. If one class has 75% of the labels, each counts by 1/√share; `class_weights` has
    no effect. Features derived from the edges are not used.

    Example:
        >>> import torch
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=200).known_graph
        >>> model = EdgeFree().wrap(torch.nn.Identity(), graph)
        >>> classes = model(graph.x, graph.edge_index).argmax(1)
    """

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        _say_if_unused(self, backbone)
        return Anchor(graph, use_features=not (graph.derived_features or has_identity_features(graph)))

    def warnings(self, model: nn.Module, prepared: Graph) -> list[str]:
        if cast(Anchor, model).featureless:
            return [
                "EdgeFree has nothing to go by: the features are missing, say nothing of the classes, or come "
                "from the edges. Use AnchorGuard, which spreads the labels along the edges."
            ]
        return _warn_of_no_labels(self, cast(Anchor, model))

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        return lambda edge_index, edge_weight, trust: model(graph.x) + 0 * edge_weight.sum()


class AnchorGuard(Defense):
    """EdgeFree's prediction, moved by bounded votes along the edges. It takes the place of the backbone.

    The validation nodes choose how strongly the votes count, and may turn them off.

    - If the features say little, strengths go up to 64, with eight rounds above 8. With none, it is label
      propagation.
    - Under heterophily, a table fitted to the training labels may read the votes and degrees. Any votes then need a
      gain of 1.5 standard errors.
    - On a directed graph, votes may also run against the edges.
    - Features derived from the edges may join the anchor. An attack can then move it, and the run says so.

    Edge weights are relative to their mean. On another graph, `predict` keeps the anchor and the rule, and uses any
    training labels there. Certificates are in `result.json`, as `certified/radius_2` or `certified/budget_0.05`.

    Args:
        certified: Use one round of votes at a fixed strength, for which each node has a proven radius.
        strength: A fixed strength for the votes, from 0 up. By default it is chosen, or 10 if certified.

    Example:
        >>> import torch
        >>> from datamodules import Synthetic
        >>> graph, defense = Synthetic(nodes=200).known_graph, AnchorGuard(certified=True)
        >>> model = defense.wrap(torch.nn.Identity(), graph)
        >>> classes, radii = model(graph.x, graph.edge_index).argmax(1), defense.radii(model, graph)
    """

    revision = 2

    def __init__(self, certified: bool = False, strength: float | None = None) -> None:
        if strength is not None:
            require_range("model.defense.strength", strength, 0, 1000)
        self.certified, self.strength = certified, None if strength is None else float(strength)

    def wrap(self, backbone: nn.Module, graph: Graph) -> nn.Module:
        _say_if_unused(self, backbone)
        if self.certified and graph.derived_features and not has_identity_features(graph):
            raise LitGuardError(
                "model.defense.certified: this graph's features are derived from its edges, so a flip changes "
                "them too and the proof fails. Give the nodes features of their own, or use certified=false."
            )
        strength = CERTIFIED_STRENGTH if self.certified and self.strength is None else self.strength
        return AnchoredVotes(graph, strength, self.certified)

    def warnings(self, model: nn.Module, prepared: Graph) -> list[str]:
        votes = cast(AnchoredVotes, model)
        rule, found = votes.rule, _warn_of_no_labels(self, votes.anchor)
        validation = choice.Validation(prepared, votes.anchor.class_weights)
        if prepared.derived_features and rule.use_features and not votes.anchor.featureless:
            found.append(
                "AnchorGuard uses features that come from the edges, so an attack can move its anchor too."
            )
        if self.strength == 0 or not prepared.num_edges:
            return found
        if rule.strength == 0:
            found.append(
                "AnchorGuard ignores the edges, since their votes do not help on the validation nodes. "
                "They may be poisoned or say little of the classes, or the validation nodes may be too few."
            )
        elif len(validation.nodes) and (self.certified or self.strength is not None):
            logits = votes(prepared.x, prepared.edge_index, prepared.edge_weight)
            loss, error = paired_gain(validation.hits(votes.anchor.scores()), validation.hits(logits))
            if loss > _CLEAR_LOSS * error:
                found.append(
                    "AnchorGuard's fixed votes do worse on the validation nodes than ignoring the edges. "
                    "Lower --model.defense.strength, or use EdgeFree."
                )
        return found

    def radii(self, model: nn.Module, prepared: Graph) -> Tensor | None:
        if not self.certified:
            return None
        votes = cast(AnchoredVotes, model)
        ballot = votes.ballot(prepared.edge_index, prepared.edge_weight)
        return certified_radii(ballot, votes.anchor.scores(), votes.anchor.labelled, votes.rule.strength)

    def trust(self, graph: Graph) -> Trust:
        """Return the mean confidence of each pair's ends: no edge is dropped, but an unsure vote says less."""
        model = self.wrap(nn.Identity(), graph)
        confidence = model(graph.x, graph.edge_index, graph.edge_weight).softmax(1).amax(1)
        return lambda rows: (confidence[rows, None] + confidence) / 2

    def relaxed(self, model: nn.Module, graph: Graph, prepared: Graph) -> Relaxed:
        """Fade the votes with their gain on the validation nodes, so that the gradient also sees the choice."""
        votes = cast(AnchoredVotes, model)
        rule, nodes = votes.rule, graph.val_mask
        anchor = votes.anchor.scores(rule.use_features)
        guessed = model(graph.x, graph.edge_index, graph.edge_weight)[nodes].softmax(1)
        chooses = self.strength is None and not self.certified and bool(nodes.any())
        if chooses and rule.strength == 0:
            # An attacker may try to have the votes turned on.
            rule = rule._replace(strength=choice.strengths(anchor, votes.anchor.labelled)[0])

        def accuracy(logits: Tensor) -> Tensor:
            return ((_SHARPNESS * logits[nodes]).softmax(1) * guessed).sum(1).mean()

        def relaxed(edge_index: Tensor, edge_weight: Tensor, trust: Tensor) -> Tensor:
            logits = votes.logits(rule, votes.ballot(edge_index, edge_weight, rule.both_ways))
            if not chooses:
                return logits + 0 * edge_weight.sum()
            kept = ((accuracy(logits) - accuracy(anchor)) / _CHOICE_WIDTH).sigmoid()
            return anchor.lerp(logits, _LEAK + (1 - _LEAK) * kept)

        return relaxed


def _say_if_unused(defense: Defense, backbone: nn.Module) -> None:
    """Say that the backbone is unused, unless it is the default GCN."""
    if not isinstance(backbone, models.GCN | nn.Identity):
        say(f"{type(defense).__name__} is a model of its own, and does not use {type(backbone).__name__}.")


def _warn_of_no_labels(defense: Defense, anchor: Anchor) -> list[str]:
    if anchor.labelled.any():
        return []
    return [
        f"{type(defense).__name__} also spreads training labels, and this graph has none: "
        "expect less than the accuracy measured in training."
    ]
