"""Holds every attack, a user's too, to real pairs of nodes and to the budget that its figures are filed under."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.scenario import Flips
from lit_guard.errors import LitGuardError

#: A smaller rise in ROC AUC is no leak. Only the largest classes are tested.
_LEAK, _MOST_CLASSES = 0.05, 10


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
    if not flips.injected and not (allowed := graph.may_flip(flips.pairs)).all():
        rule = "the schema" if graph.has_node_types else graph.kind
        pair = " and ".join(map(graph.node_id, flips.pairs[:, ~allowed][:, 0].tolist()))
        raise LitGuardError(
            f"{name} flipped {pair}, a pair that {rule} puts out of reach. Keep to graph.may_flip(pairs)."
        )
    if flips.beyond_edges and (graph.has_node_types or isinstance(graph, GraphSet)):
        raise LitGuardError(
            f"{name} changes more than edges, which this kind of graph does not allow. Flip edges only."
        )
    if flips.beyond_edges or flips.targets or (budget := _budget_of(attack, graph)) is None:
        return flips
    if isinstance(graph, GraphSet):
        _enforce_each_budget(attack, graph, flips.pairs)
    elif (made := flips.pairs.size(1)) > budget:
        raise LitGuardError(
            f"{name} made {made:,} flips, but its budget is {budget:,}. Make it keep to that: an undirected "
            "edge counts once."
        )
    unspent = budget - flips.pairs.size(1)
    return replace(flips, notes={"unspent": unspent} | flips.notes) if unspent > 1 else flips


def _enforce_each_budget(attack: Any, graphs: GraphSet, pairs: Tensor) -> None:
    made = graphs.graph_index[pairs[0]].bincount(minlength=graphs.num_graphs)
    if hasattr(attack, "budgets"):
        budgets = attack.budgets(graphs)
    elif isinstance(getattr(attack, "num_flips", None), int):
        budgets = torch.full_like(made, attack.num_flips)
    else:
        budgets = (attack.rate * graphs.edge_counts.double() - 1e-6).ceil().long()
    for over in (made > budgets).nonzero().view(-1).tolist():
        raise LitGuardError(
            f"{type(attack).__name__} made {int(made[over]):,} flips in graph {graphs.graph_ids[over]}, whose "
            f"budget is {int(budgets[over]):,}. Make it keep to each graph's own."
        )


def _budget_of(attack: Any, graph: Graph) -> int | None:
    """An attack of the user's own has the budget that reports would show for it, and may round that up."""
    if getattr(attack, "too_many", None) is not None:
        return attack.budget(graph)
    if isinstance(count := getattr(attack, "num_flips", None), int):
        return count
    rate = getattr(attack, "rate", None)
    return math.ceil(rate * graph.num_edges - 1e-6) if isinstance(rate, int | float) else None


def note_label_leak(graph: Graph, flips: Flips) -> Flips:
    """Note if flips that were chosen by the test labels let the edges predict those labels better than before."""
    if flips.beyond_edges or flips.targets or not flips.pairs.numel():
        return flips
    before, after = _label_signals(graph), _label_signals(graph.flipped(flips.pairs))
    tested = graph.y[graph.test_mask & (graph.y != UNLABELLED)].bincount(minlength=graph.num_classes)
    # Three standard errors of an area that is there by chance.
    noise = 3 / (12 * torch.minimum(tested, tested.sum() - tested).clamp_min(1)).sqrt()
    gain = after - before - noise.clamp_min(_LEAK)
    if not (gain > 0).any():
        return flips
    index = int(gain.argmax())
    return replace(flips, notes=flips.notes | {"label_leak": [float(before[index]), float(after[index])]})


def _label_signals(graph: Graph) -> Tensor:
    """Return each class's best ROC AUC, in either direction, from the test nodes' degrees or training neighbours."""
    source, target = graph.edge_index
    tested, told = graph.test_mask & (graph.y != UNLABELLED), graph.train_mask[source]
    degrees, labels = target.bincount(minlength=graph.num_nodes), graph.y[source[told]]
    areas = torch.zeros(graph.num_classes)
    for label in graph.y[tested].bincount().argsort(descending=True)[:_MOST_CLASSES].tolist():
        is_member = graph.y[tested] == label
        if is_member.any() and not is_member.all():
            votes = (labels == label).float() - (labels == label).float().mean()
            lean = torch.zeros(graph.num_nodes).index_add_(0, target[told], votes) / (degrees + 1)
            areas[label] = max(_roc_auc(values[tested], is_member) for values in (degrees, lean))
    return areas


def _roc_auc(values: Tensor, positive: Tensor) -> float:
    others = values[~positive].sort().values
    below = sum(torch.searchsorted(others, values[positive], right=right) for right in (False, True))
    return 0.5 + abs(float(torch.as_tensor(below).double().mean()) / (2 * len(others)) - 0.5)
