"""Holds every attack, a user's too, to real pairs of nodes and to the budget that its figures are filed under."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.errors import LitGuardError


def enforce_budget(attack: Any, graph: Graph, flips: Flips) -> Flips:
    """Return the flips with each pair once and no self-loop, and note a budget left unspent. Refuse too many."""
    name, size = type(attack).__name__, graph.num_nodes + flips.injected
    pairs = flips.pairs
    if not isinstance(pairs, Tensor) or pairs.dim() != 2 or len(pairs) != 2 or pairs.is_floating_point():
        raise LitGuardError(
            f"{name}: its flips are no tensor of node numbers. Give Flips one of shape [2, F]."
        )
    if pairs.numel() and not 0 <= int(pairs.min()) <= int(pairs.max()) < size:
        raise LitGuardError(f"{name}: a flip names a node outside 0 to {size - 1}. Check its pairs.")
    pairs = pairs.cpu().long()
    first, second = pairs if graph.directed else pairs.sort(0).values
    keys, order = (first * size + second).sort(stable=True)
    is_new = torch.ones_like(keys, dtype=torch.bool).index_copy_(0, order[1:], keys[1:] != keys[:-1])
    flips = replace(flips, pairs=pairs[:, is_new & (first != second)])
    if flips.beyond_edges or flips.targets or (budget := _budget_of(attack, graph)) is None:
        return flips
    if (made := flips.pairs.size(1)) > budget:
        raise LitGuardError(
            f"{name} made {made:,} flips, but its budget is {budget:,}. Make it keep to that: an undirected "
            "edge counts once."
        )
    return replace(flips, notes={"unspent": budget - made} | flips.notes) if made < budget - 1 else flips


def _budget_of(attack: Any, graph: Graph) -> int | None:
    """An attack of the user's own has the budget that reports would show for it, and may round that up."""
    if getattr(attack, "too_many", None) is not None:
        return attack.budget(graph)
    if isinstance(count := getattr(attack, "num_flips", None), int):
        return count
    rate = getattr(attack, "rate", None)
    return math.ceil(rate * graph.num_edges - 1e-6) if isinstance(rate, int | float) else None
