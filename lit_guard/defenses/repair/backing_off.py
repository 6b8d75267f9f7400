"""The choice, on the validation nodes, of how much of the repair to keep."""

import math
from collections.abc import Sequence

import torch

from lit_guard.data.graph import Graph
from lit_guard.defenses.repair.suspicion import EdgeSuspicion
from lit_guard.defenses.validating import paired_gain, right_answers, validation_nodes

TOLERATED_LOSS = 0.01
STANDARD_ERRORS = 2.0
#: The probability that a link's ends agree in class more than a random pair's; 0.5 if links say nothing of classes.
HOMOPHILY = 0.7


def is_homophilous(graph: Graph, scores: EdgeSuspicion) -> bool:
    """Return whether links tend to stay within a class, over the whole graph or at the validation nodes.

    An attacker could hide the homophily by flooding the graph, and spare the validation nodes so that the repair
    shows no gain on them. Their links would then still show it.
    """
    kind = "classes" if "classes" in scores.evidence else "features"
    agreement = scores.percentiles(kind)
    totals, degrees = (scores.links.total(values) for values in (agreement, torch.ones_like(agreement)))
    at_nodes = (totals / degrees)[graph.val_mask & (degrees > 0)]
    # The largest standard error that values between 0 and 1 can have.
    error = 0.5 / math.sqrt(max(len(at_nodes), 1))
    return bool(agreement.mean() >= HOMOPHILY or at_nodes.mean() - error >= HOMOPHILY)


def first_harmless(candidates: Sequence[Graph], original: Graph, presumed_helpful: bool) -> Graph:
    """Return the first candidate that passes a paired test on the validation nodes, or else `original`.

    A candidate that is presumed helpful fails only on a clear loss, because an attack on a few nodes does not
    show in the validation accuracy. Any other needs a clear gain.
    """
    nodes = validation_nodes(original)
    if len(nodes) < 2 or not original.train_mask.any():
        return candidates[0] if presumed_helpful else original
    before = right_answers(original, nodes)
    for candidate in candidates:
        gain, error = paired_gain(right_answers(candidate, nodes), before)
        error *= STANDARD_ERRORS
        if gain + error >= -TOLERATED_LOSS if presumed_helpful else gain > error:
            return candidate
    return original
