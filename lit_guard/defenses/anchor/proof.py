"""Certified radii for one round of votes. docs/anchorguard.md has the proof."""

import torch
from torch import Tensor

from lit_guard.defenses.anchor.votes import ABSTAINERS, Ballot

# A class must lead by this much, so that rounding cannot change it.
_SLACK = 1e-4


def certified_radii(ballot: Ballot, anchor: Tensor, labelled: Tensor, strength: float) -> Tensor:
    """Return for each node a number of flips that cannot change its class. N − 1 means that no number can.

    No weight of the ballot, and none of a forged edge, may exceed 1.
    """
    size, row, col = len(anchor), ballot.edges.row, ballot.edges.col
    winner = ballot.vote(anchor, labelled, strength, None, rounds=1).argmax(1)
    anchor, weight = anchor.double(), ballot.weight.double()
    votes = anchor.softmax(1)
    votes = strength * (votes - votes.mean(0))
    for_winner, own = votes[col, winner[row]], anchor.gather(1, winner[:, None]).view(-1)
    needed = torch.full_like(own, torch.inf)
    for rival in range(anchor.size(1)):
        lead = own - anchor[:, rival] - _SLACK * max(strength, 1)
        # The margin, times the node's degree + 4, is a sum with one term for each edge.
        terms = weight * (lead[row] + for_winner - votes[:, rival][col])
        margin = ABSTAINERS * lead + ballot.edges.row_sum(terms)
        by_adding = ((votes[:, rival, None] - votes).amax(0)[winner] - lead).clamp_min(0)
        by_cutting = by_adding.scatter_reduce(0, row, terms, "amax")
        cut = torch.minimum(margin, ballot.edges.row_sum(terms.clamp_min(0)))
        flips = (cut / by_cutting).where(cut > 0, 0) + ((margin - cut) / by_adding).where(margin > cut, 0)
        needed = needed.minimum(flips.where(margin > 0, 0).where(winner != rival, torch.inf))
    return (needed.ceil() - 1).clamp(0, size - 1).long().masked_fill(labelled, size - 1)
