"""The bare training loop that the speed benchmarks time."""

import time
from collections.abc import Callable
from statistics import fmean, pstdev
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lit_guard.data.graph import Graph


def arxiv_like_settings(edges: int) -> dict[str, Any]:
    """For a `Synthetic` graph with arxiv's 7 edges a node, 128 dense features and 40 classes."""
    return {"nodes": edges * 17 // 120, "edges": edges, "features": 128, "classes": 40, "dense": True}


class Steps:
    def __init__(self, model: nn.Module, graph: Graph) -> None:
        self.model, self.graph = model, graph
        self.optimiser = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4, fused=True)
        self.train, self.val = graph.train_mask.nonzero().view(-1), graph.val_mask.nonzero().view(-1)

    def loss(self) -> Tensor:
        self.model.train()
        return F.cross_entropy(self._logits(self.train), self.graph.y[self.train])

    def validate(self) -> float:
        self.model.eval()
        with torch.no_grad():
            predicted = self._logits(self.val).argmax(1)
        return float((predicted == self.graph.y[self.val]).float().mean())

    def _logits(self, nodes: Tensor) -> Tensor:
        return self.model(self.graph.x, self.graph.edge_index).index_select(0, nodes)


def epoch_of(model: nn.Module, graph: Graph) -> Callable[[], float]:
    """A training step and a validation pass, which returns the validation accuracy."""
    steps = Steps(model, graph)

    def epoch() -> float:
        steps.optimiser.zero_grad()
        steps.loss().backward()
        steps.optimiser.step()
        return steps.validate()

    return epoch


def seconds_each(work: Callable[[], object], times: int) -> float:
    """CPU time, which other programs on the machine disturb less than they do the clock."""
    started = time.process_time()
    for _ in range(times):
        work()
    return (time.process_time() - started) / times


def spread(values: list[float], digits: int = 2) -> str:
    return f"{fmean(values):.{digits}f} ± {pstdev(values):.{digits}f}"
