"""Tells whether a model is about to be scored on what it learned from."""

from dataclasses import replace
from typing import Any

import torch

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.graph_set import GraphSet
from lit_guard.data.kinds import LABELS, LINKS, NODES
from lit_guard.data.provider import GraphProvider
from lit_guard.data.splits import split_digest
from lit_guard.tasks.restoring import examples_seen


def without_seen_graphs(
    graphs: GraphSet, has_split: bool, about: dict[str, Any]
) -> tuple[GraphSet, list[str]]:
    """Return the set with no label on the graphs that the model was trained or validated on, and what to say of it.

    The very split of training is left alone, so that its score is the one that training reported.
    """
    if not (seen := about.get("seen")) or (has_split and examples_seen(graphs)["seen"] == seen):
        return graphs, []
    scored = graphs.y != UNLABELLED
    scored = scored & graphs.test_mask if has_split and (scored & graphs.test_mask).any() else scored
    nodes, hashes = scored.nonzero().view(-1), set(seen)
    known = nodes[
        torch.tensor([its in hashes for its in graphs.digests(graphs.graph_index[nodes])], dtype=torch.bool)
    ]
    if not len(known):
        return graphs, []
    if len(known) == len(nodes):
        return graphs, [
            "The model was trained or validated on all these graphs, which flatter it. Give others."
        ]
    return replace(graphs, y=graphs.y.index_fill(0, known, UNLABELLED)), [
        f"Not scored: the {len(known):,} of {len(nodes):,} graphs that the model was trained or validated on."
    ]


def find_split_warnings(graph: Graph, source: GraphProvider, about: dict[str, Any]) -> list[str]:
    """Return a warning if the test links, or test nodes that were drawn, are not those of training."""
    if graph.kind == LINKS:
        is_other = about.get("seen") not in (None, examples_seen(graph)["seen"])
        if source.given_pairs() is None and "known_graph" in about:
            is_other |= about["known_graph"] != graph.as_known().fingerprint()
        return [
            "These are not the links held out in training. Any that the model has learnt flatter it: on the graph "
            "of training, give the data.seed of training, and the edges in its order."
        ] * is_other
    trained = (about.get("encoding") or {}).get("split")
    is_drawn = not (source.has_own_split or source.hides_later_nodes)
    if graph.kind not in (NODES, LABELS) or not is_drawn or trained is None:
        return []
    return [
        "These test nodes were drawn anew, and are not those of training. Any that the model has learnt flatter it: "
        "give the graph a split of its own."
    ] * (trained != split_digest(source.clean()))
