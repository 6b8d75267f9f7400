"""The user's own graph, from files or from a Python object."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal

from datamodules.assemble import assemble
from datamodules.base import GraphDataModule
from datamodules.parts import GraphParts
from datamodules.readers.locate import FileNames, read_graph
from datamodules.readers.objects import read_object
from datamodules.readers.options import TableOptions
from datamodules.structure import is_identity, with_features_by_row
from lit_guard.errors import LitGuardError
from lit_guard.graph import Graph

DECIMAL_MARKS = {None: None, "point": ".", "comma": ","}
#: Text that often stands for no label, but may be a class: NA is also North America.
MAYBE_MISSING = frozenset({"na", "n/a", "#n/a", "nan", "none", "null", "?", "-", "-1", "-1.0", "\\n"})


class _UserGraph(GraphDataModule):
    """What the two ways in have in common.

    Args:
        split: A split file in Pro-GNN's format. By default, the graph's own split, or else a stratified
            10/10/80 one drawn from `seed`.
        directed: Keep the edges' direction. By default, only if the source says that they have one.
        largest_component: Drop the nodes outside the largest connected component.
    """

    is_users_graph = True

    def __init__(
        self,
        split: str | None = None,
        directed: bool | None = None,
        largest_component: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.split = split
        self.directed = directed
        self.largest_component = largest_component
        self._has_features = True

    def read(self) -> GraphParts:
        raise NotImplementedError

    def load(self, task: str) -> Graph:
        parts = self.read()
        graph = assemble(
            parts,
            self.seed,
            directed=self.directed,
            largest_component=self.largest_component,
            needs_labels=self.needs_labels,
            split_file=None if self.split is None else Path(self.split).expanduser(),
        )
        self.remarks = parts.remarks + _doubts_about_classes(graph)
        self._has_features = graph.x.size(1) > 0
        if not self._has_features:
            self.remarks.append("no features given, so these are derived from the edges")
        return self.after_attack(replace(graph, derived_features=is_identity(graph.x.numpy())))

    def after_attack(self, graph: Graph) -> Graph:
        if self._has_features:
            return graph
        return with_features_by_row(graph)


def _doubts_about_classes(graph: Graph) -> list[str]:
    """Labels are any text, so a slip makes a class of its own."""
    doubts = []
    alike: dict[str, str] = {}
    sizes = graph.y[graph.y >= 0].bincount(minlength=graph.num_classes).tolist()
    for name, size in zip(graph.class_names, sizes, strict=True):
        twin = alike.setdefault(re.sub(r"(?<=\d)\.0$", "", name.casefold()), name)
        if name.lower() in MAYBE_MISSING:
            doubts.append(f"{name!r} is a class (if it means no label, give --data.no_label={name})")
        elif twin != name:
            doubts.append(f"{twin!r:.40} and {name!r:.40} are different classes")
        elif size == 1:
            doubts.append(f"class {name!r:.40} has one node")
    return doubts[:3]


def _one_or_many(given: list[int | str] | int | str | None) -> tuple[int | str, ...]:
    return (given,) if isinstance(given, int | str) else tuple(given or ())


class GraphFiles(_UserGraph):
    """A graph in files: two tables, a DeepRobust .npz, a SciPy adjacency or a folder in OGB's raw format.

    A column is given by its name, or by its number from 1; -1 is the last.

    Args:
        path: The folder, the .npz file or the table of edges.
        edges_file: The table of edges, if it is not edges.csv. Like the next three, it is looked for in the
            current folder, then in the graph's.
        nodes_file: The table of nodes, if it is not nodes.csv.
        features_file: The features that go with an adjacency matrix, if they are not features.npy.
        labels_file: The labels that go with an adjacency matrix, if they are not labels.npy.
        id_column: The nodes' ids, if the column is not `id`.
        label_column: Their labels, if it is not `label`.
        split_column: Their split, if it is not `split`.
        source_column: The edges' sources, if it is not `source`.
        target_column: Their targets, if it is not `target`.
        weight_column: Their weights, if it is not `weight`.
        edge_feature_columns: The columns of the edge table that are features.
        ignore_columns: The columns of the node table that are not features.
        no_label: What stands for no label, besides an empty cell.
        encoding: The code page of tables that are not Unicode, such as cp1251.
        decimal: The tables' decimal mark. The other mark may then group thousands.
    """

    path_arguments: ClassVar[tuple[str, ...]] = (
        "path",
        "split",
        "edges_file",
        "nodes_file",
        "features_file",
        "labels_file",
    )

    def __init__(
        self,
        path: str,
        edges_file: str | None = None,
        nodes_file: str | None = None,
        features_file: str | None = None,
        labels_file: str | None = None,
        id_column: int | str | None = None,
        label_column: int | str | None = None,
        split_column: int | str | None = None,
        source_column: int | str | None = None,
        target_column: int | str | None = None,
        weight_column: int | str | None = None,
        edge_feature_columns: list[int | str] | int | str | None = None,
        ignore_columns: list[int | str] | int | str | None = None,
        no_label: list[int | str] | int | str | None = None,
        encoding: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        try:
            codecs.getincrementaldecoder(encoding or "utf-8")
            "".encode(encoding or "utf-8")
        except LookupError:
            raise LitGuardError(f"data.encoding: {encoding} is unknown. Name one such as cp1252.") from None
        if decimal not in DECIMAL_MARKS:
            raise LitGuardError(f"data.decimal is {decimal!r}, but must be point or comma.")
        self.path = path
        self._names = FileNames(edges_file, nodes_file, features_file, labels_file)
        self._options = TableOptions(
            id_column=id_column,
            label_column=label_column,
            split_column=split_column,
            source_column=source_column,
            target_column=target_column,
            weight_column=weight_column,
            edge_feature_columns=_one_or_many(edge_feature_columns),
            ignore_columns=_one_or_many(ignore_columns),
            no_label=tuple(map(str, _one_or_many(no_label))),
            encoding=encoding,
            decimal=DECIMAL_MARKS[decimal],
        )

    def read(self) -> GraphParts:
        options = replace(self._options, needs_labels=self.needs_labels)
        return read_graph(Path(self.path).expanduser(), self._names, options)


class GraphObject(_UserGraph):
    """A PyG `Data`, a NetworkX graph or a DeepRobust `Dataset`, which is left as it is.

    Args:
        graph: The object.
        label: The node attribute with the classes. By default, `y`, or for NetworkX first `label`.
        features: The node attributes with the features. By default, `x`, or for NetworkX first `features`.
    """

    def __init__(
        self, graph: Any, label: str | None = None, features: str | Sequence[str] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._source = graph, label, features

    def read(self) -> GraphParts:
        return read_object(*self._source)
