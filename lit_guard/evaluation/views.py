"""The user's own `Data` with some edges flipped, and everything else as the user's model knows it."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import to_torch_csr_tensor

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.rewriting.data import as_data
from lit_guard.rewriting.structured import typical_row
from lit_guard.sparse.formats import from_matrix, plain_list

#: What an earlier attack or repair left, and which says nothing of this one.
_LEFT_OVER = ("flips", "edge_forged")


class DataView:
    """Makes the `Data` objects that a model is shown, on the CPU. The user's own is never handed on or changed.

    The edges stay in the user's order, with their repeats and self-loops, so the clean score is the one that the user
    gets. A new edge has weight 1, and the mean (or, for whole numbers, the commonest) value of any other attribute.

    Args:
        given: What the user gave as the graph. Unless it is a `Data`, one is made from `graph`.
        graph: The same graph, as it was read.
        refresh: Derives a flipped graph's features again, if they come from its edges.
        label: The attribute with the labels.
    """

    def __init__(self, given: Any, graph: Graph, refresh: Callable[[Graph], Graph], label: str = "y") -> None:
        is_own = isinstance(given, Data) and given.num_nodes == graph.num_nodes
        data = copy.copy(given).cpu().detach() if is_own else as_data(graph, graph, None, 0)
        for key in set(data.keys()) & set(_LEFT_OVER):
            del data[key]
        self.device = _device_of(given) if is_own else torch.device("cpu")
        self._has_matrix = "adj_t" in data
        self._only_matrix = self._has_matrix and data.edge_index is None
        if self._only_matrix:
            data.edge_index, weight = from_matrix(data.adj_t)
            data.edge_weight = data.edge_weight if weight is None else weight
        data.edge_index = plain_list(data.edge_index)
        self._data, self._graph, self._label_keys = data, graph, {"y", label} & set(data.keys())
        self._refresh = refresh if graph.derived_features and data.get("derived_features") else None
        self._keys = graph.pair_keys(data.edge_index.long())
        self._attributes = {
            key: torch.cat([data[key], typical_row(key, data[key])])
            for key in data.edge_attrs()
            if key != "edge_index" and isinstance(data[key], Tensor) and data[key].layout is torch.strided
        }

    def __deepcopy__(self, _: Any) -> "DataView":
        return self

    def flipped(self, pairs: Tensor) -> Data:
        """Return the graph with these flips, and with every label."""
        graph, edges = self._graph, self._data.edge_index
        both = pairs if graph.directed else torch.cat([pairs, pairs.flip(0)], dim=1)
        keys = graph.pair_keys(both)
        kept = (~torch.isin(self._keys, keys)).nonzero().view(-1)
        added = both[:, ~graph.has_edges(both)].to(edges.dtype)
        rows = torch.cat([kept, kept.new_full((added.size(1),), -1)])
        data = self._with_rows(torch.cat([edges[:, kept], added], dim=1), rows)
        if self._refresh is not None and pairs.numel():
            data.x = self._refresh(graph.flipped(pairs)).x
        if self._has_matrix:
            size = (graph.num_nodes, graph.num_nodes)
            data.adj_t = to_torch_csr_tensor(data.edge_index.flip(0).long(), data.edge_weight, size)
        if self._only_matrix:
            del data.edge_index
        return data

    def result(self, pairs: Tensor) -> Data:
        """Return the graph with these flips, for the user to keep."""
        data = self.flipped(pairs).apply(torch.clone)
        data.flips = pairs
        return data

    def per_node(self, output: Any) -> Any:
        """Return a model's output with a row for each node."""
        return output

    def with_edges(self, edge_index: Tensor, edge_weight: Tensor | None) -> Data:
        """Return the graph with any edges in place of its own, but for its self-loops."""
        loops = (self._data.edge_index[0] == self._data.edge_index[1]).nonzero().view(-1)
        rows = torch.full((edge_index.size(1),), -1)
        if self._attributes and len(self._keys):
            known, order = self._keys.sort()
            keys = self._graph.pair_keys(edge_index)
            index = torch.searchsorted(known, keys).clamp_max(len(known) - 1)
            rows = order[index].where(known[index] == keys, -1)
        if len(loops):
            edge_index = torch.cat([edge_index, self._data.edge_index[:, loops]], dim=1)
        data = self._with_rows(edge_index, torch.cat([rows, loops]))
        if edge_weight is not None:
            own = (
                edge_weight.new_ones(len(loops))
                if data.edge_weight is None
                else data.edge_weight[len(rows) :]
            )
            data.edge_weight = torch.cat([edge_weight, own.view(-1)]) if len(loops) else edge_weight
        if self._has_matrix:
            data.adj_t = edge_index  # PyG's layers take either form
        return data

    def hide_labels(self, data: Data) -> Data:
        """Blank all labels but those of the training and validation nodes, in `data` itself."""
        hidden = ~(self._graph.train_mask | self._graph.val_mask)
        for key in self._label_keys:
            labels = data[key]
            if isinstance(labels, Tensor) and labels.shape[:1] == hidden.shape:
                labels = labels.clone() if labels.is_signed() else labels.long()
                labels[hidden] = UNLABELLED if labels.numel() == len(labels) else 0
                data[key] = labels
            else:
                del data[key]
        return data

    def _with_rows(self, edge_index: Tensor, rows: Tensor) -> Data:
        data = copy.copy(self._data)
        data.edge_index = edge_index
        return data.update({key: values[rows] for key, values in self._attributes.items()})


def _device_of(data: Data) -> torch.device:
    return next((value.device for _, value in data if isinstance(value, Tensor)), torch.device("cpu"))
