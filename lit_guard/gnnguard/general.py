"""The general path: a layer runs its own code on the kept edges, and PyG's hooks scale its messages by ω."""

from contextlib import ExitStack
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch_geometric import nn as pyg

from lit_guard.gnnguard.kept import KeptEdges, edge_attributes
from lit_guard.gnnguard.relations import Relation
from lit_guard.gnnguard.weighting import Weighting, share_of_each
from lit_guard.sparse.calls import LayerCall, Overridden, own
from lit_guard.sparse.edges import Coefficients

#: A layer's relations, each with its ω, or None if it is left unguarded.
RelationOmegas = list[tuple[Relation, Coefficients | None]]

# ω replaces these layers' degree normalisation.
_NORMALISED = (pyg.GCNConv, pyg.SGConv, pyg.SSGConv, pyg.APPNP, pyg.GCN2Conv)
# These take the node's own term from the second of a pair of inputs, and ω replaces their sum or mean.
_ROOTED = (pyg.GINConv, pyg.GINEConv, pyg.SAGEConv, pyg.GraphConv)
_ATTENDING = (pyg.GATConv, pyg.GATv2Conv)
# This tells a node's neighbours apart by their places in the list, so the node itself takes a pruned one's.
_POSITIONAL = pyg.MeshCNNConv
# Layers that turned out to normalise only after their messages were summed.
_LATE: WeakSet[nn.Module] = WeakSet()


class _LayerTraits:
    """The traits of a layer that decide how ω enters it."""

    def __init__(self, call: LayerCall) -> None:
        layer, aggregation = call.layer, type(call.layer.aggr_module)
        plain = type(layer).aggregate is pyg.MessagePassing.aggregate
        sums = plain and aggregation is pyg.SumAggregation
        self.rooted = (sums or (plain and aggregation is pyg.MeanAggregation)) and any(
            type(layer).forward is kind.forward for kind in _ROOTED
        )
        self.normalised = sums and isinstance(layer, _NORMALISED)
        self.attending = isinstance(layer, _ATTENDING)
        self.positional = isinstance(layer, _POSITIONAL)
        #: Whether the table in the docs has a formula for it.
        self.known = self.rooted or self.normalised or self.attending
        told = any(call.arguments.get(name) is not None for name in ("norm", "deg"))
        self.relative = not self.known and (not sums or told or self.positional or layer in _LATE)
        # An input self-loop is the own term of a layer that has no other.
        self.has_own = (
            self.rooted
            or self.normalised
            or isinstance(layer, pyg.SignedConv)
            or getattr(layer, "root_weight", None) is True
        )


def run_general(call: LayerCall, omegas: RelationOmegas) -> Any:
    layer, traits = call.layer, _LayerTraits(call)
    replaced: dict[str, Any] = {}
    shares, kept = [], []
    for relation, omega in omegas:
        lists, its_kept = _kept_edges(call, relation, omega, traits, replaced)
        if relation.in_dict is None:
            replaced |= lists
        else:
            replaced.setdefault(relation.in_dict, {}).update(lists)
        # Without weights of its own, an edge's weight is the number of its copies.
        weighs_itself = not traits.normalised and (relation.weight is None or "edge_weight" in replaced)
        share = _ones if omega is None else partial(share_of_each, omega, weighs_itself=weighs_itself)
        shares.append((next(iter(lists.values())), share))
        kept += its_kept
    settings = _settings(call, traits, omegas, replaced)
    if len(kept) == 1:
        settings |= kept[0].settings(layer)

    relation, omega = omegas[0]
    num_nodes = omega.edges.num_nodes if omega is not None and relation.in_dict is None else None
    hooks = Weighting(
        call, shares, num_nodes, traits.relative, unit=traits.normalised and "normalize" not in settings
    )
    with ExitStack() as stack:
        stack.enter_context(Overridden(layer, **settings))
        stack.enter_context(layer.register_propagate_forward_pre_hook(hooks.before_propagate))
        if traits.attending:
            stack.enter_context(layer.register_edge_update_forward_hook(hooks.after_attention))
        else:
            stack.enter_context(layer.register_message_forward_hook(hooks.after_message))
        if not traits.known:
            stack.enter_context(layer.register_aggregate_forward_hook(hooks.after_aggregate))
            stack.enter_context(hooks)
        out = call.run(**replaced)
    if hooks.normalised_late:
        _LATE.add(layer)
        return run_general(call, omegas)
    if hooks.by_hand and not hooks.scaled and not delegates(layer):
        raise call.refusal("it passes its messages without propagate(). Send them that way.")
    return _with_all_edges(out, kept, replaced)


def delegates(layer: nn.Module) -> bool:
    return any(isinstance(inner, pyg.MessagePassing) and inner is not layer for inner in layer.modules())


def run_on_trusted(call: LayerCall, relation: Relation, trusted: Tensor, num_nodes: int) -> Any:
    """Run a module that builds a new graph, such as pooling, on the edges that the mask `trusted` keeps."""
    ((name, edge_index),) = relation.lists.items()
    positions = trusted.nonzero().view(-1)
    names = edge_attributes(call, relation, edge_index.size(1), (num_nodes,))
    return call.run(
        **{name: edge_index[:, positions]}, **{its: call.arguments[its][positions] for its in names}
    )


def _ones(edge_index: Tensor) -> Tensor:
    return torch.ones_like(edge_index[0], dtype=torch.float)


def _kept_edges(
    call: LayerCall,
    relation: Relation,
    omega: Coefficients | None,
    traits: _LayerTraits,
    replaced: dict[str, Any],
) -> tuple[dict[Any, Tensor], list[KeptEdges]]:
    """Drop the pruned edges from the relation's lists, and from its edge attributes (into `replaced`)."""
    if omega is None:
        return relation.lists, []
    lists, kept = {}, []
    offset, num_nodes = omega.edges.offset, omega.edges.num_nodes
    for key, given in relation.lists.items():
        given = given.long()
        source, target = edge_index = call.source_first(given)
        trusted = omega.of_list(edge_index).detach() > 0
        if traits.positional:
            lists[key] = call.source_first(torch.stack([source.where(trusted, target), target]))
            continue
        loop = source + offset == target
        positions = (trusted & ~loop if traits.has_own else trusted).nonzero().view(-1)
        kept.append(KeptEdges(given, positions))
        lists[key] = given[:, positions]
        if relation.in_dict is None:
            for name in edge_attributes(
                call, relation, given.size(1), (num_nodes - offset, offset or num_nodes)
            ):
                replaced[name] = call.arguments[name][positions]
            if (weight := replaced.get("edge_weight")) is not None:  # a loop's weight is ω_uu
                replaced["edge_weight"] = weight.masked_fill(loop[positions].view(-1, *weight.shape[1:]), 1)
        if traits.normalised:
            loops = torch.arange(num_nodes, device=given.device).expand(2, -1)
            lists[key] = torch.cat([lists[key], loops], dim=1)
            x = call.arguments[call.feature_name]
            replaced["edge_weight"] = torch.ones_like(lists[key][0], dtype=x.dtype)
            if "edge_weight" not in call.parameters.named and "edge_weight" not in call.arguments:
                del replaced["edge_weight"]
    return lists, kept


def _settings(
    call: LayerCall, traits: _LayerTraits, omegas: RelationOmegas, replaced: dict[str, Any]
) -> dict[str, Any]:
    """The layer's attributes for this call. A rooted layer's own term goes into `replaced`."""
    layer, omega = call.layer, omegas[0][1]
    # A cache would hold the edges that an earlier pass kept, and a fused product passes no hook.
    settings: dict[str, Any] = {name: None for name in vars(layer) if name.startswith("_cached")}
    settings |= {"cached": False, "fuse": False, "propagate": own(layer.propagate)}
    if traits.rooted and omega is not None:
        x = call.arguments[call.feature_name]
        source, target = x if isinstance(x, tuple | list) else (x, x)
        if call.reverses and source is not target:
            raise call.refusal(
                "it takes a pair of inputs with flow='target_to_source'. Flip the edges instead."
            )
        if target is not None:
            own_share = omega.own[: target.size(layer.node_dim)].unsqueeze(1)
            replaced[call.feature_name] = (source, (own_share * target).to(target.dtype))
        settings["aggr_module"] = pyg.SumAggregation()  # ω has divided by the degree already
    if traits.normalised and hasattr(layer, "normalize"):
        settings["normalize"] = False
    if traits.attending and omega is not None:
        settings |= {"add_self_loops": layer.add_self_loops or not omega.edges.offset, "dropout": 0.0}
    return settings


def _with_all_edges(out: Any, kept: list[KeptEdges], replaced: dict[str, Any]) -> Any:
    """Expand any edge features that a layer returns from the kept edges to all of the caller's."""
    if len(kept) != 1 or type(out) is not tuple or not isinstance(out[0], Tensor):
        return out
    size = kept[0].positions.shape
    shapes = [its.shape for its in replaced.values() if isinstance(its, Tensor)]

    def is_of_edges(value: Any) -> bool:
        if not isinstance(value, Tensor) or value.shape[:1] != size:
            return False
        return out[0].shape[:1] != size or value.shape in shapes  # as many edges as nodes may be left

    return (out[0], *(kept[0].restore(its) if is_of_edges(its) else its for its in out[1:]))
