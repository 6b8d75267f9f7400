"""The bare training loop that the speed benchmarks time."""

import time
from collections.abc import Callable
from statistics import fmean, pstdev
from typing import Any

import torch
from torch import nn
from torch.nn import functional as F

from lit_guard.data.graph import Graph


def arxiv_like_settings(edges: int) -> dict[str, Any]:
    """For a `Synthetic` graph with arxiv's 7 edges a node, 128 dense features and 40 classes."""
    return {"nodes": edges * 17 // 120, "edges": edges, "features": 128, "classes": 40, "dense": True}


def epoch_of(model: nn.Module, graph: Graph) -> Callable[[], float]:
    """A training step and a validation pass, which returns the validation accuracy."""
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4, fused=True)
    train, val = graph.train_mask.nonzero().view(-1), graph.val_mask.nonzero().view(-1)

    def epoch() -> float:
        model.train()
        optimiser.zero_grad()
        F.cross_entropy(model(graph.x, graph.edge_index).index_select(0, train), graph.y[train]).backward()
        optimiser.step()
        model.eval()
        with torch.no_grad():
            predicted = model(graph.x, graph.edge_index).index_select(0, val).argmax(1)
        return float((predicted == graph.y[val]).float().mean())

    return epoch


def seconds_each(work: Callable[[], object], times: int) -> float:
    """CPU time, which other programs on the machine disturb less than they do the clock."""
    started = time.process_time()
    for _ in range(times):
        work()
    return (time.process_time() - started) / times


def spread(values: list[float], digits: int = 2) -> str:
    return f"{fmean(values):.{digits}f} ± {pstdev(values):.{digits}f}"
