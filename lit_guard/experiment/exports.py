"""Readies a user's graph for a stored model: in one order whatever its rows', and with every known label."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.kinds import GRAPHS, NODES
from lit_guard.data.provider import GraphProvider
from lit_guard.data.splits import split_digest, stratified_split
from lit_guard.data.structure import is_identity
from lit_guard.defenses import Defense

#: The shares of a new graph's labels, for a defense that decides anew on each graph.
_TRAINING_AND_VALIDATION = (0.8, 0.2)


def graph_to_classify(
    data: GraphProvider, checkpoint: dict[str, Any], defense: Defense
) -> tuple[Graph, Tensor]:
    """Return the graph for the model, with the checkpoint's classes, and each source node's row in it."""
    about = checkpoint["lit_guard"]
    classes = tuple(about["classes"])
    if not _is_export(data, about):
        return data.tested_graph.with_classes(classes), torch.arange(data.tested_graph.num_nodes)
    if _keeps_split(data, about):
        return _sort_nodes(data.tested_graph.with_classes(classes), checkpoint["state_dict"])
    graph, rows = _sort_nodes(data.scenario.graph.with_classes(classes), checkpoint["state_dict"])
    return _use_every_label(graph, defense), rows


def _is_export(data: GraphProvider, about: dict[str, Any]) -> bool:
    """Whether the graph is the user's own to classify: no experiment's, and not what an earlier release trained on."""
    if data.loaded_kind != NODES:
        return False
    if not data.is_users_graph or data.attack is not None or data.scenario.flips.changes_graph:
        return False
    if "split" in (about["encoding"] or {}):
        return True
    hashes = {data.known_graph.fingerprint(), data.training_scenario.graph.fingerprint()}
    return hashes.isdisjoint({about.get("known_graph"), about.get("graph")})


def _keeps_split(data: GraphProvider, about: dict[str, Any]) -> bool:
    """Whether the graph brings the split of training with it, as for a test. Its test labels then stay unused."""
    trained = (about["encoding"] or {}).get("split")
    return data.has_own_split and trained in (None, split_digest(data.clean()))


def _sort_nodes(graph: Graph, weights: dict[str, Any]) -> tuple[Graph, Tensor]:
    """Return the graph in the order of its ids, and each node's row there. Ties and draws then always fall alike."""
    # The nodes of a set stay together by graph, and their order decides nothing.
    ids, size = None if graph.kind == GRAPHS else graph.node_ids, graph.num_nodes
    if ids is not None and graph.x.layout is torch.strided and is_identity(graph.x.numpy()):
        order = graph.x.argmax(1).argsort(stable=True)  # as in training
    elif ids is None or any(size in getattr(its, "shape", ()) for its in weights.values()):
        return graph, torch.arange(size)  # the model may know a node by its row
    else:
        order = torch.tensor(sorted(range(size), key=lambda node: (len(ids[node]), ids[node])))
    rows = order.argsort()
    moved: dict[str, Any] = {
        name: its[order] for name, its in graph.tensors().items() if not name.startswith("edge_")
    }
    graph = replace(
        graph, edge_index=rows[graph.edge_index], node_ids=tuple(ids[n] for n in order.tolist()), **moved
    )
    return graph.with_edges(graph.pair_keys(graph.edge_index).argsort()), rows


def _use_every_label(graph: Graph, defense: Defense) -> Graph:
    """Make every labelled node a training node, but for those that a defense needs to check its changes on."""
    validation = torch.zeros_like(graph.val_mask)
    if type(defense).prepare is not Defense.prepare:
        validation[stratified_split(graph.y.numpy(), 0, _TRAINING_AND_VALIDATION)[1]] = True
    train = (graph.y != UNLABELLED) & ~validation
    return replace(graph, train_mask=train, val_mask=validation, test_mask=torch.zeros_like(train))
