"""What an attack does otherwise when it comes after training."""

from dataclasses import replace

import torch
from torch import nn

from lit_guard.attacks.base import Attack
from lit_guard.attacks.blended_surrogate import blended_surrogate
from lit_guard.attacks.prbcd import PRBCD
from lit_guard.attacks.surrogate import held_out_nodes
from lit_guard.graph import Graph
from lit_guard.scenario import Flips

#: The share of the test nodes left alone. The least sure are often wrong already, and turning them puts some right.
_SPARED = 0.4
_MARGIN = 3.0


def after_training(attack: Attack) -> Attack:
    """A subclass of PRBCD has a surrogate of its own, and stays as it is like every other attack."""
    return EvadingPRBCD(**vars(attack)) if type(attack) is PRBCD else attack


class EvadingPRBCD(PRBCD):
    """No retraining spreads its harm, so it must turn each node itself, and in a model that may have stopped early."""

    _model: nn.Module

    def surrogate(self, graph: Graph, seed: int) -> nn.Module:
        return self._model

    def flips(self, graph: Graph, seed: int) -> Flips:
        graph = replace(graph, val_mask=torch.zeros_like(graph.val_mask))
        nodes = torch.from_numpy(held_out_nodes(graph))
        self._model = blended_surrogate(graph, seed, _MARGIN)
        logits = self._model(graph.x, graph.edge_index, graph.edge_weight)
        first, second = logits[nodes].topk(2).values.T
        aimed_at = torch.zeros_like(graph.test_mask)
        aimed_at[nodes[(first - second).argsort(stable=True)[int(_SPARED * len(nodes)) :]]] = True
        return super().flips(replace(graph, test_mask=aimed_at), seed)
