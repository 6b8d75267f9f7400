"""The small training loop of the models that attacks and defenses keep for themselves."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from lit_guard._utils.console import progress
from lit_guard.data.graph import Graph


def forward(model: nn.Module, graph: Graph) -> Tensor:
    """Call a model that came from `Defense.wrap` on a prepared graph."""
    given = {name: getattr(graph, name) for name in ("edge_weight", "edge_attr", "node_vectors")}
    return model(graph.x, graph.edge_index, **{name: its for name, its in given.items() if its is not None})


def adam_epochs(
    model: nn.Module,
    loss: Callable[[], Tensor],
    epochs: int,
    what: str,
    lr: float = 0.01,
    fused: bool = True,
    weight_decay: float = 5e-4,
) -> Iterator[int]:
    """Take an Adam step on `loss` and yield its number, from 1. A model with nothing to learn takes none."""
    if not any(parameter.requires_grad for parameter in model.parameters()):
        return
    optimiser = torch.optim.Adam(model.parameters(), lr=lr, weight_decay=weight_decay, fused=fused or None)
    for epoch in progress(range(1, epochs + 1), what=what, unit="epoch"):
        model.train()
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        yield epoch
