"""Lets the validation labels choose how much of the repair to keep."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.backbones import GCN
from lit_guard.defenses.fitting import adam_epochs
from lit_guard.defenses.repair.judgement import Judgement
from lit_guard.graph import Graph
from lit_guard.sparse.interception import accelerate

TOLERATED_LOSS = 0.01
STANDARD_ERRORS = 2.0
#: The chance that a link's ends agree in class more than a random pair's; 0.5 if links say nothing of classes.
HOMOPHILY = 0.7
_EPOCHS, _CHECK_EVERY = 60, 5


def is_homophilous(graph: Graph, judgement: Judgement) -> bool:
    """Whether links tend to stay within a class, over the whole graph or at the validation nodes.

    An attacker could hide the homophily by flooding the graph, and spare the validation nodes so that the repair
    shows no gain on them. Their links would then still show it.
    """
    kind = "classes" if "classes" in judgement.evidence else "features"
    agreement = judgement.percentiles(kind)
    totals, degrees = (judgement.links.total(values) for values in (agreement, torch.ones_like(agreement)))
    at_nodes = (totals / degrees)[graph.val_mask & (degrees > 0)]
    # The largest standard error that values between 0 and 1 can have.
    doubt = 0.5 / math.sqrt(max(len(at_nodes), 1))
    return bool(agreement.mean() >= HOMOPHILY or at_nodes.mean() - doubt >= HOMOPHILY)


def first_harmless(candidates: Sequence[Graph], original: Graph, presumed_helpful: bool) -> Graph:
    """The first candidate that passes a paired test against `original` on the validation nodes, else `original`.

    A candidate that is presumed helpful fails only on a clear loss, because an attack on a few nodes does not
    show in the validation accuracy. Any other needs a clear gain.
    """
    nodes = (original.val_mask & (original.y >= 0)).nonzero().view(-1)
    if len(nodes) < 2 or not original.train_mask.any():
        return candidates[0] if presumed_helpful else original
    before = _right_answers(original, nodes)
    for candidate in candidates:
        change = _right_answers(candidate, nodes) - before
        gain, doubt = float(change.mean()), STANDARD_ERRORS * float(change.std()) / math.sqrt(len(nodes))
        if gain + doubt >= -TOLERATED_LOSS if presumed_helpful else gain - doubt > 0:
            return candidate
    return original


def _right_answers(graph: Graph, nodes: Tensor) -> Tensor:
    """1 for each of `nodes` that a quickly trained GCN gets right at its best epoch, and 0 for the others."""
    train, best = graph.train_mask.nonzero().view(-1), torch.zeros(len(nodes))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        model = accelerate(GCN(graph.x.size(1), max(16, graph.num_classes), 2, graph.num_classes))

        def loss() -> Tensor:
            logits = model(graph.x, graph.edge_index, edge_weight=graph.edge_weight)
            return F.cross_entropy(logits.index_select(0, train), graph.y[train])

        for epoch in adam_epochs(model, loss, _EPOCHS, "RepairGuard's check", lr=0.02):
            if epoch % _CHECK_EVERY == 0:
                with torch.no_grad():
                    logits = model.eval()(graph.x, graph.edge_index, edge_weight=graph.edge_weight)
                right = (logits[nodes].argmax(1) == graph.y[nodes]).float()
                best = right if right.sum() > best.sum() else best
    return best
