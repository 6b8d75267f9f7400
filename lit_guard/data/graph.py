"""The graph that datamodules, attacks and defenses hand to one another."""

import hashlib
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from lit_guard.data.fingerprints import feed
from lit_guard.data.kinds import NODES

UNLABELLED = -1
#: A part of the split, or all that `predict` answers.
Part = Literal["train", "val", "test", "predict"]


@dataclass(frozen=True, eq=False)
class Graph:
    """A node classification task. Treat it as immutable: derive others with `dataclasses.replace`.

    Another kind of task has a subclass, which says what its `examples` are.

    Attributes:
        x: Float32 features, [N, D]. They are dense, unless a sparse source has over 2³¹ cells: then CSR.
        edge_index: Sources and targets, [2, E], sorted, with no duplicate and no self-loop.
            An undirected graph holds both directions of each edge.
        y: Class indices, [N]; -1 where the label is unknown or hidden.
        train_mask: The training nodes, [N].
        val_mask: The validation nodes, [N].
        test_mask: The test nodes, [N].
        class_names: The user's name for each class index.
        edge_weight: Positive weights, [E], or None if all are 1.
        edge_attr: Edge features, [E, F], or None.
        directed: Whether an edge may lack its reverse.
        node_ids: The user's id for each node, or None if the ids are 0..N-1.
        node_vectors: Fixed vectors [N, V] that a defense adds for the guard to compare, or None.
        derived_features: Whether `x` was derived from the edges or is the identity, and so is no evidence
            for or against an edge.

    Example:
        >>> from datamodules import Synthetic
        >>> graph = Synthetic(nodes=60, features=20, classes=3).clean()
        >>> graph.with_edges(graph.y[graph.edge_index[0]] == graph.y[graph.edge_index[1]]).num_edges
    """

    kind: ClassVar[str] = NODES

    x: Tensor
    edge_index: Tensor
    y: Tensor
    train_mask: Tensor
    val_mask: Tensor
    test_mask: Tensor
    class_names: tuple[str, ...]
    edge_weight: Tensor | None = None
    edge_attr: Tensor | None = None
    directed: bool = False
    node_ids: tuple[str, ...] | None = None
    node_vectors: Tensor | None = None
    derived_features: bool = False

    @property
    def num_nodes(self) -> int:
        return self.x.size(0)

    @property
    def num_edges(self) -> int:
        """An undirected edge counts once."""
        return self.edge_index.size(1) // (1 if self.directed else 2)

    @property
    def num_classes(self) -> int:
        return len(self.class_names)

    def node_id(self, node: int) -> str:
        return str(node) if self.node_ids is None else self.node_ids[node]

    def pair_keys(self, pairs: Tensor) -> Tensor:
        """One integer for each (source, target) column of `pairs`."""
        return pairs[0] * self.num_nodes + pairs[1]

    def has_edges(self, pairs: Tensor) -> Tensor:
        return torch.isin(self.pair_keys(pairs), self.pair_keys(self.edge_index))

    def examples(self, part: Part) -> tuple[Tensor, Tensor]:
        """Return what a model is asked about in a part of the split, here nodes, and the labels."""
        mask = torch.ones_like(self.test_mask) if part == "predict" else getattr(self, f"{part}_mask")
        nodes = mask.nonzero().view(-1)
        return nodes, self.y[nodes]

    def count_examples(self, part: Part) -> dict[str, int]:
        """Return how many examples each class has in a part of the split."""
        labels = self.examples(part)[1]
        counts = labels[labels != UNLABELLED].bincount(minlength=self.num_classes)
        return dict(zip(self.class_names, counts.tolist(), strict=True))

    def describe_labels(self) -> str:
        return f"{self.num_classes} classes"

    def task_tensors(self) -> dict[str, Tensor]:
        """Return what a copy needs besides the features, edges, labels and masks, under PyG's names."""
        return {}

    def may_flip(self, pairs: Tensor) -> Tensor:
        """Return a mask of the pairs [2, P] that the task lets an attack flip."""
        return torch.ones_like(pairs[0], dtype=torch.bool)

    def draw_partners(self, nodes: Tensor) -> Tensor:
        """Return a random node for each of `nodes`, among those that its graph or its type lets it link to."""
        return torch.randint(self.num_nodes, nodes.shape, device=nodes.device)

    @property
    def has_node_types(self) -> bool:
        return False

    def as_known(self) -> "Graph":
        """Return the graph as its defender knows it: with the training and validation labels alone."""
        return self.with_labels_of(self.train_mask | self.val_mask)

    def with_one_class_a_node(self) -> "Graph":
        """Return the graph for a job that can read only one class a node: without its labels, if they are more."""
        return self

    def with_validation_as_test(self) -> "Graph":
        """Return the graph with its validation examples among the test's, for an attack that aims at both."""
        return replace(
            self, val_mask=torch.zeros_like(self.val_mask), test_mask=self.test_mask | self.val_mask
        )

    def with_labels_of(self, visible: Tensor) -> "Graph":
        """The same graph with every label outside the mask `visible` hidden."""
        return replace(self, y=self.y.where(visible, UNLABELLED))

    def with_classes(self, class_names: tuple[str, ...]) -> "Graph":
        """Return the graph with its labels numbered as in `class_names`. A node of another class loses its label."""
        # An export writes the class 1 as 1.0 as soon as one label is missing.
        whole = {name.removesuffix(".0"): number for number, name in enumerate(class_names)}
        numbers = whole | {f"{name}.0": number for name, number in whole.items()}
        numbers |= {name: number for number, name in enumerate(class_names)}
        y = torch.tensor([*(numbers.get(name, UNLABELLED) for name in self.class_names), UNLABELLED])[self.y]
        train, val = self.train_mask & (y != UNLABELLED), self.val_mask & (y != UNLABELLED)
        return replace(self, y=y, class_names=class_names, train_mask=train, val_mask=val)

    def with_edges(self, chosen: Tensor) -> Self:
        """The same graph with the columns of `edge_index` that a mask or an index picks."""
        return replace(
            self,
            edge_index=self.edge_index[:, chosen],
            edge_weight=None if self.edge_weight is None else self.edge_weight[chosen],
            edge_attr=None if self.edge_attr is None else self.edge_attr[chosen],
        )

    def with_nodes(self, kept: Tensor) -> Self:
        """The nodes in the mask `kept` and the edges between them. They are numbered anew, and keep their ids."""
        graph = self.with_edges(kept[self.edge_index].all(0))
        rows: dict[str, Any] = {
            name: value[kept] for name, value in self.tensors().items() if not name.startswith("edge_")
        }
        ids = tuple(map(self.node_id, kept.nonzero().view(-1).tolist()))
        return replace(graph, edge_index=(kept.cumsum(0) - 1)[graph.edge_index], node_ids=ids, **rows)

    def grown(self, count: int) -> "Graph":
        """With more nodes at the end. Their features are 0, and they have no edge, no label and no split."""
        rows: dict[str, Any] = {
            name: torch.cat([value, value.new_full((count, *value.shape[1:]), UNLABELLED * (name == "y"))])
            for name, value in self.tensors().items()
            if not name.startswith("edge_")
        }
        if self.node_ids is not None:
            prefix = "injected-"
            while any(name.startswith(prefix) for name in self.node_ids):
                prefix += "-"
            rows["node_ids"] = (*self.node_ids, *(f"{prefix}{number}" for number in range(count)))
        return replace(self, **rows)

    def flipped(self, pairs: Tensor) -> "Graph":
        """Remove the pairs [2, F] that are edges and add the others.

        A new edge has weight 1 and the mean edge features. An undirected pair is given once, either way round.
        """
        if not self.directed:
            pairs = torch.cat([pairs, pairs.flip(0)], dim=1)
        kept = self.with_edges(~torch.isin(self.pair_keys(self.edge_index), self.pair_keys(pairs)))
        added = pairs[:, ~self.has_edges(pairs)]
        weight, attr = kept.edge_weight, kept.edge_attr
        if weight is not None:
            weight = torch.cat([weight, weight.new_ones(added.size(1))])
        if attr is not None:
            attr = torch.cat([attr, attr.mean(0).expand(added.size(1), -1)])
        edge_index = torch.cat([kept.edge_index, added], dim=1)
        grown = replace(self, edge_index=edge_index, edge_weight=weight, edge_attr=attr)
        return grown.with_edges(self.pair_keys(edge_index).argsort())

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def to(self, device: torch.device | str) -> "Graph":
        moved: dict[str, Any] = {name: value.to(device) for name, value in self.tensors().items()}
        return replace(self, **moved)

    def fingerprint(self) -> str:
        """A SHA-256 of the features, edges, labels and split."""
        digest = hashlib.sha256(f"{self.directed}{self.num_classes}".encode())
        for name, value in self.tensors().items():
            digest = feed(digest, name, value)
        return digest.hexdigest()


def unlabelled_fields(graph: Graph) -> dict[str, Any]:
    """Return the arguments of a `Graph` like this one with no label and no split, all but `class_names`."""
    values = {
        field.name: getattr(graph, field.name) for field in fields(Graph) if field.name != "class_names"
    }
    masks = dict.fromkeys(("train_mask", "val_mask", "test_mask"), torch.zeros_like(graph.train_mask))
    return values | masks | {"y": torch.full((graph.num_nodes,), UNLABELLED)}


class Batch:
    """What a dataloader serves. It is no tuple or dataclass, so Lightning leaves moving it to the module.

    Attributes:
        graph: The graph to run the model on, with no test label.
        nodes: What is predicted: nodes [n], or whatever else a task's `readout` takes.
        labels: Their labels.
        unseen: Whether the model was trained on another graph.
        shares: Each label's share of the loss, or None for equal shares.
    """

    def __init__(
        self, graph: Graph, nodes: Tensor, labels: Tensor, unseen: bool = False, shares: Tensor | None = None
    ) -> None:
        self.graph, self.nodes, self.labels, self.unseen, self.shares = graph, nodes, labels, unseen, shares
