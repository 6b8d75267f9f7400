"""A graph whose nodes have several labels each."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from lit_guard.data.graph import UNLABELLED, Graph, Part, unlabelled_fields
from lit_guard.data.kinds import LABELS, NODES, wrong_kind_error


@dataclass(frozen=True, eq=False)
class MultiLabelGraph(Graph):
    """Its `y` is [N, C]: 1 where a node has a label, 0 where it has not, and -1 where that is unknown or hidden."""

    kind: ClassVar[str] = LABELS

    @classmethod
    def of(cls, graph: Graph, y: Tensor, names: tuple[str, ...]) -> MultiLabelGraph:
        values: dict[str, Any] = {its.name: getattr(graph, its.name) for its in fields(Graph)}
        values.update(y=y.to(torch.int8), class_names=names)
        return cls(**values)

    def with_labels_of(self, visible: Tensor) -> MultiLabelGraph:
        return replace(self, y=self.y.where(visible[:, None], UNLABELLED))

    def with_one_class_a_node(self) -> Graph:
        return Graph(**unlabelled_fields(self), class_names=())

    def with_classes(self, class_names: tuple[str, ...]) -> MultiLabelGraph:
        """Return the graph with a column for each of these labels. One that it lacks is unknown."""
        columns = {name: column for column, name in enumerate(self.class_names)}
        padded = torch.cat([self.y, self.y.new_full((self.num_nodes, 1), UNLABELLED)], dim=1)
        return replace(
            self, y=padded[:, [columns.get(name, -1) for name in class_names]], class_names=class_names
        )

    def count_examples(self, part: Part) -> dict[str, int]:
        return dict(zip(self.class_names, (self.examples(part)[1] == 1).sum(0).tolist(), strict=True))

    def describe_labels(self) -> str:
        return f"{self.num_classes:,} labels, several a node"


@dataclass(frozen=True)
class AsLabelSets:
    """Reads a graph with one class a node as one whose nodes each have a single label."""

    kind: ClassVar[str] = LABELS
    needs_labels: ClassVar[bool] = True

    def __call__(self, graph: Graph, source: Any) -> Graph:
        if graph.kind != NODES:
            raise wrong_kind_error(LABELS, graph.kind)
        y = (graph.y[:, None] == torch.arange(graph.num_classes)).long()
        return MultiLabelGraph.of(
            graph, y.where(graph.y[:, None] != UNLABELLED, UNLABELLED), graph.class_names
        )
