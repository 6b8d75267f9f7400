"""A trained model, as a white-box attack sees it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from lit_guard._utils.console import silence
from lit_guard._utils.hashing import digest_of_tensors
from lit_guard.backbones.adapters import bind_graph
from lit_guard.data.graph import Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.structure import refresh_features
from lit_guard.defenses.base import Defense, Relaxed
from lit_guard.defenses.fitting import forward
from lit_guard.defenses.preparing import prepare_once


@dataclass(frozen=True, eq=False)
class Victim:
    """The attacker's copy of the trained model, frozen and on the CPU.

    Attributes:
        defense: The defense that it runs under.
        model: What the defense's `wrap` made, with the trained weights.
        graph: The clean graph, with the training labels.
        prepared: What the defense made of the clean graph.
        logits: The model's output on it, [N, classes].
        predict: From flips [2, F] to the logits of the real model, defense included, on the graph that has them.
        readout: From such outputs and the examples asked about to their logits, if a task supplied it.
        head: What turns the model's output into `logits`, such as a threshold. By default nothing.
    """

    defense: Defense
    model: nn.Module
    graph: Graph
    prepared: Graph
    logits: Tensor
    predict: Callable[[Tensor], Tensor]
    readout: Callable[[Tensor, Tensor], Tensor] | None = None
    head: Callable[[Tensor], Tensor] = lambda logits: logits

    @classmethod
    def of(
        cls,
        defense: Defense,
        model: nn.Module,
        graph: Graph,
        prepared: Graph,
        classify: Callable[[Graph], Tensor] | None = None,
    ) -> "Victim":
        """`classify` runs the defense and the model on another graph. By default `model` serves every graph."""
        logits = forward(model.eval().requires_grad_(False), prepared)
        predict = partial(_predict, classify or partial(_classify, defense, model), graph)
        graph = graph.with_labels_of(graph.train_mask)
        # Training is over, so the labels that a defense added for it are of no account.
        prepared = replace(prepared, y=graph.y, train_mask=graph.train_mask)
        return cls(defense, model, graph, prepared, logits, predict)

    def with_head(self, head: Callable[[Tensor], Tensor]) -> "Victim":
        """Return the victim whose classes are decided by `head`, so that attacks aim at those."""
        predict = self.predict
        return replace(self, logits=head(self.logits), predict=lambda pairs: head(predict(pairs)), head=head)

    def on_graphs(self, chosen: Tensor) -> "Victim":
        """Return the victim on some graphs of its set."""
        assert isinstance(self.graph, GraphSet)
        part, model = self.graph.with_graphs(chosen), copy.deepcopy(self.model)
        bind_graph(model, part)
        return Victim.of(self.defense, model, part, prepare_once(self.defense, part)).with_head(self.head)

    def digest(self) -> str:
        """Return a digest of the weights, and of the logits, which also show a change to the model's code."""
        return digest_of_tensors([*self.model.state_dict().values(), self.logits])

    def relaxed(self) -> Relaxed:
        """Return the defense's relaxed model. It gets no validation nodes, since its choices on them are final."""
        none = torch.zeros_like(self.graph.val_mask)
        graph, prepared = (replace(its, val_mask=none) for its in (self.graph, self.prepared))
        relaxed = self.defense.relaxed(self.model, graph, prepared)
        return lambda edge_index, edge_weight, trust: self.head(relaxed(edge_index, edge_weight, trust))


def _classify(defense: Defense, model: nn.Module, graph: Graph) -> Tensor:
    return forward(model, prepare_once(defense, graph))


@torch.no_grad()
def _predict(classify: Callable[[Graph], Tensor], graph: Graph, pairs: Tensor) -> Tensor:
    with silence():
        return classify(refresh_features(graph.flipped(pairs)) if pairs.numel() else graph)
