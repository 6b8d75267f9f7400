"""Turns a backbone's outputs into scores for pairs of nodes."""

import torch
from torch import Tensor
from torch.nn import functional as F

#: A pair's logit is SCALE · (cosine − OFFSET). A cosine is bounded, so no node wins every pair by its length alone.
SCALE, OFFSET = 5.0, 0.4
_CHUNK_ENTRIES = 2**26


def unit_rows(outputs: Tensor) -> Tensor:
    return F.normalize(outputs.float(), dim=1, eps=1e-6)


def pair_cosines(unit: Tensor, pairs: Tensor) -> Tensor:
    """Return the dot product [P] of the rows of each pair [2, P]."""
    chunks = pairs.split(max(1, _CHUNK_ENTRIES // max(1, unit.size(1))), dim=1)
    return torch.cat(
        [(unit.index_select(0, first) * unit.index_select(0, second)).sum(1) for first, second in chunks]
    )


def as_logits(cosines: Tensor) -> Tensor:
    return SCALE * (cosines - OFFSET)


def pair_logits(outputs: Tensor, pairs: Tensor) -> Tensor:
    """Return the logit [P] that each pair [2, P] is linked, from the outputs [N, width]."""
    return as_logits(pair_cosines(unit_rows(outputs), pairs))


def draw_examples(links: Tensor, num_nodes: int) -> tuple[Tensor, Tensor]:
    """Return the links [2, L] followed by as many random pairs, and their labels.

    Any pair may be drawn: sparing the held-out links would give them away.
    """
    drawn = torch.randint(num_nodes, links.shape, device=links.device)
    return torch.cat([links, drawn], dim=1), (
        torch.arange(2 * links.size(1), device=links.device) < links.size(1)
    ).float()
