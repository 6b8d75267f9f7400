"""Draws the neighbourhoods of a batch of nodes from CSR arrays (Hamilton et al., 2017), with NumPy and torch alone."""

import weakref
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lit_guard.data.graph import Batch, Graph
from lit_guard.sparse.sampled import Context, SampledEdges, WholeGraph

_wholes: weakref.WeakKeyDictionary[Graph, WholeGraph] = weakref.WeakKeyDictionary()


@torch.inference_mode(False)
def whole_of(graph: Graph) -> WholeGraph:
    """Return the graph's edges by target. They are arranged once, and then live as long as the graph."""
    if graph not in _wholes:
        _wholes[graph] = WholeGraph(graph.x, graph.edge_index, graph.edge_weight, graph.node_vectors)
    return _wholes[graph]


class Draw(NamedTuple):
    """A sample, as a worker hands it over.

    Attributes:
        nodes: Its nodes in the graph, rising.
        seeds: The indices among `nodes` of those that it was drawn for.
        entries: Its edges, as entries of the graph's adjacency by target. `row` and `col` are their ends.
        boost: One over the probability that each was drawn.
        back: The weight of each one's reverse, if the graph is directed.
        x: The nodes' features, if they are dense.
    """

    nodes: Tensor
    seeds: Tensor
    entries: Tensor
    row: Tensor
    col: Tensor
    boost: Tensor
    back: Tensor | None
    x: Tensor | None


def draw_neighbourhoods(
    whole: WholeGraph, seeds: np.ndarray, fanouts: list[int], rng: np.random.Generator
) -> Draw:
    """Draw `fanouts[k]` edges into each node that is first reached after k hops, or all for -1.

    A node's edges are taken at equal steps from a random start, so none twice and each as likely as another.
    """
    pointer, neighbours = whole.incoming.pointer.numpy(), whole.incoming.col.numpy()
    reached = frontier = _distinct(seeds)
    hops = []
    for fanout in fanouts:
        start = pointer[frontier]
        degree = pointer[frontier + 1] - start
        count = degree if fanout < 0 else degree.clip(max=fanout)
        place = np.repeat(np.arange(len(frontier)), count)
        rank = np.arange(len(place)) - (count.cumsum() - count)[place]
        offset = rng.integers(degree.clip(min=1))
        entries = start[place] + (rank * degree[place] + offset[place]) // count[place]
        sources = neighbours[entries]
        hops.append((entries, sources, frontier[place], (degree / count.clip(min=1))[place]))
        found = _distinct(sources)
        frontier = found[~np.isin(found, reached, assume_unique=True, kind="sort")].astype(np.int64)
        reached = np.sort(np.concatenate([reached, frontier]), kind="stable")
    entries, sources, targets, boost = map(np.concatenate, zip(*hops, strict=True))
    order = entries.argsort(kind="stable")
    number = np.empty(whole.incoming.num_nodes, np.int32)
    number[reached] = np.arange(len(reached))
    arrays = (reached, number[seeds], entries[order], number[targets[order]], number[sources[order]])
    nodes, placed, drawn, row, col = (torch.from_numpy(its.astype(np.int64, copy=False)) for its in arrays)
    back = None
    if whole.outgoing is not whole.incoming:
        rows, place_of = row.unique_consecutive(return_inverse=True)
        back = whole.outgoing.weights_at(nodes[rows], place_of, nodes[col])
    x = whole.x.index_select(0, nodes) if whole.x.layout is torch.strided else None
    return Draw(nodes, placed, drawn, row, col, torch.from_numpy(boost[order]).float(), back, x)


def _distinct(values: np.ndarray) -> np.ndarray:
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) > 0]


class Neighbourhoods:
    """A draw from the graph of a defended batch, with its seeds' `labels`. Lightning leaves it where it is."""

    def __init__(self, source: Batch, draw: Draw, labels: Tensor) -> None:
        self.source, self.draw, self.labels = source, draw, labels

    def to_batch(self, device: torch.device) -> Batch:
        """Return the sample as a graph on the device. Its edge weights make sums over neighbours unbiased."""
        graph, draw, whole = self.source.graph, self.draw, whole_of(self.source.graph)
        values: dict[str, Any] = {} if draw.x is None else {"x": draw.x}
        for name, value in graph.tensors().items():
            if not name.startswith("edge_") and name not in values:
                values[name] = value.index_select(0, draw.nodes)
            elif name.startswith("edge_") and name not in ("edge_index", "edge_weight"):
                values[name] = value[whole.positions_of(draw.entries)]
        values["train_mask"] = torch.zeros_like(values["train_mask"]).index_fill_(0, draw.seeds, True)
        if draw.x is not None and whole.sparse_features is not None:
            whole.sparse_features.lend_to(draw.x, draw.nodes)
        elif draw.x is not None:
            draw.x.sparse_form = None  # type: ignore[attr-defined]
        values = {name: value.to(device) for name, value in values.items()}
        own = (
            torch.ones_like(draw.boost)
            if whole.incoming.weight is None
            else whole.incoming.weight[draw.entries]
        )
        parts = (draw.row, draw.col, own * draw.boost, draw.boost, own if draw.back is None else draw.back)
        context = Context(whole, draw.nodes, weakref.ref(values["x"]))
        edges = SampledEdges(context, *(its.to(device) for its in parts))
        part = replace(
            graph, **values, edge_index=edges.as_edge_index(), edge_weight=edges.weight, node_ids=None
        )
        return Batch(part, draw.seeds.to(device), self.labels.to(device))
