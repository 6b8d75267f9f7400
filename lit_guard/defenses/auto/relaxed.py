"""AutoGuard as a smooth function of the edge weights, for the attacks that aim at it.

The gradient passes through every member and through the choice of the weights, so an attacker learns to keep the
members that it has turned right on the validation nodes, and to stay under the label-free test.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import Graph
from lit_guard.defenses.anchor import network
from lit_guard.defenses.auto import scoring, shift
from lit_guard.defenses.auto.committee import Committee
from lit_guard.defenses.auto.members import FEATURES, Trees
from lit_guard.defenses.fitting import forward
from lit_guard.gnnguard import GuardedModel

#: Raises probabilities to a power, as a smooth choice of the likeliest class.
_SHARPNESS = 3.0
#: The relaxed choice is this many times wider than the real one, whose gradient would be all or nothing.
_WIDTH = 6.0
#: This share of the weight is spread evenly, since a member that is out of favour takes over when the others fall.
_LEAK = 0.05


class RelaxedCommittee:
    """A `Relaxed` model of a committee, which it changes.

    Args:
        graph: The attacker's view. If it names no validation nodes, they are the committee's own.
    """

    def __init__(self, committee: Committee, graph: Graph, prepared: Graph) -> None:
        self._committee, self._prepared, self._train = committee, prepared, graph.train_mask[:, None]
        if prepared.edge_weight is None:  # an attack's copy of the backbone needs weights
            prepared = replace(prepared, edge_weight=torch.ones(prepared.edge_index.size(1)))
        with torch.no_grad():
            guessed = forward(committee.eval(), prepared).argmax(1)
        assert committee.mix is not None
        self._mix, self._labels = committee.mix, graph.y.where(graph.y >= 0, guessed)
        validates = graph.val_mask if graph.val_mask.any() else committee.graph.val_mask
        self._validation = validates.nonzero().view(-1)
        self._others = (~validates & ~graph.train_mask).nonzero().view(-1)
        self._trees = (
            _imitate(committee.fixed.trees, prepared) if committee.fixed.trees.columns.any() else None
        )
        # On the clean graph, the relaxed merits are the real ones.
        self._offsets, self._earlier = torch.zeros(()), None
        if len(self._validation):
            real = self._mix.scores.merits - self._mix.shift.penalties
            self._offsets = real - self._merits(committee.logits)
            # After training, the committee also compares with the validation nodes as they were.
            self._earlier = None if graph.val_mask.any() else self._stack(committee.logits, self._validation)
        for module in committee.modules():
            if isinstance(module, GuardedModel):
                module.estimator.weight = (
                    None  # pruning cuts every light edge, and so the gradient of every new one
                )

    def __call__(self, edge_index: Tensor, edge_weight: Tensor, trust: Tensor) -> Tensor:
        committee, networks = self._committee, {}
        for name in committee.networks:
            with committee.networks_only(name):
                networks[name] = committee(self._prepared.x, edge_index, edge_weight=edge_weight)
        logits = networks | committee.fixed(edge_index, edge_weight, tree_model=self._trees)
        weights = self._mix.weights
        if len(self._validation):
            unit = _WIDTH * scoring.temperature(len(self._validation))
            weights = ((self._merits(logits) + self._offsets) / unit).softmax(0)
        mixed = self._mix.combine(logits, (1 - _LEAK) * weights + _LEAK / len(weights))
        # An attack through training takes the training loss from these rows.
        return committee.mean_prediction(networks).where(self._train, mixed)

    def _stack(self, logits: dict[str, Tensor], nodes: Tensor) -> Tensor:
        return self._mix.scales[:, None, None] * torch.stack(
            [logits[name][nodes] for name in self._mix.names]
        )

    def _merits(self, logits: dict[str, Tensor]) -> Tensor:
        """Return each member's smooth validation accuracy, less its penalty."""
        samples, others = [self._stack(logits, self._validation)], self._stack(logits, self._others)
        if self._earlier is not None:
            samples.append(self._earlier)
        truth = F.one_hot(self._labels[self._validation], others.size(2))
        accuracies = torch.stack([((_SHARPNESS * its).softmax(2) * truth).sum(2).mean(1) for its in samples])
        names, size, penalties = self._mix.names, len(truth), [torch.zeros(len(others))]
        if FEATURES in names and self._committee.tests and min(size, len(self._others)) >= shift.MIN_NODES:
            for scaled in (torch.cat([its, others], dim=1) for its in samples):
                confidence = scaled[names.index(FEATURES)].detach().softmax(1).amax(1)
                found = shift.compare_edges(names, (_SHARPNESS * scaled).softmax(2), confidence, size)
                penalties += [its.penalties for its in found]
        return accuracies.amin(0) - torch.stack(penalties).amax(0)


def _imitate(trees: Trees, graph: Graph) -> Callable[[Tensor, Tensor | None], Tensor]:
    """Return the trees with the gradient of a small network that was fitted to their classes."""
    with torch.no_grad():
        inputs = trees.inputs(graph.edge_index, graph.edge_weight)
        logits = trees(graph.edge_index, graph.edge_weight)
    mean, spread = inputs.mean(0), inputs.std(0).nan_to_num().clamp_min(1e-6)
    layers = network.fit_layers((inputs - mean) / spread, logits.argmax(1), graph.num_classes)

    def imitation(edge_index: Tensor, edge_weight: Tensor | None) -> Tensor:
        inputs = trees.inputs(edge_index, edge_weight)
        smooth = network.network_scores(((inputs - mean) / spread).clamp(-10, 10), *layers)
        return trees.predict(inputs) + smooth - smooth.detach()

    return imitation
