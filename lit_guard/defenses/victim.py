"""A trained model, as a white-box attack sees it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from lit_guard._utils.hashing import digest_of_tensors
from lit_guard.data.graph import Graph
from lit_guard.defenses.base import Defense, Relaxed


@dataclass(frozen=True, eq=False)
class Victim:
    """The attacker's copy of the trained model, frozen and on the CPU.

    Attributes:
        defense: The defense that it runs under.
        model: What the defense's `wrap` made, with the trained weights.
        graph: The clean graph, with the training labels.
        prepared: What the defense made of the clean graph.
        logits: The model's output on it, [N, classes].
    """

    defense: Defense
    model: nn.Module
    graph: Graph
    prepared: Graph
    logits: Tensor

    @classmethod
    def of(cls, defense: Defense, model: nn.Module, graph: Graph, prepared: Graph) -> "Victim":
        given = {name: getattr(prepared, name) for name in ("edge_weight", "edge_attr", "node_vectors")}
        options = {name: value for name, value in given.items() if value is not None}
        logits = model.eval().requires_grad_(False)(prepared.x, prepared.edge_index, **options)
        graph = graph.with_labels_of(graph.train_mask)
        # Training is over, so the labels that a defense added for it are of no account.
        return cls(defense, model, graph, replace(prepared, y=graph.y, train_mask=graph.train_mask), logits)

    def digest(self) -> str:
        """Return a digest of the weights, and of the logits, which also show a change to the model's code."""
        return digest_of_tensors([*self.model.state_dict().values(), self.logits])

    def relaxed(self) -> Relaxed:
        """Return the defense's relaxed model. It gets no validation nodes, since its choices on them are final."""
        none = torch.zeros_like(self.graph.val_mask)
        graph, prepared = (replace(its, val_mask=none) for its in (self.graph, self.prepared))
        return self.defense.relaxed(self.model, graph, prepared)
