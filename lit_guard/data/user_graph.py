"""The user's own graph: its options, and the graph in memory. Nothing here needs Lightning."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch

from lit_guard._utils.descriptions import is_plain
from lit_guard._utils.files import require_format
from lit_guard.data.encoding.features import FORMAT
from lit_guard.data.graph import Graph
from lit_guard.data.io.held_out import join_link_split
from lit_guard.data.io.locate import Source
from lit_guard.data.io.objects import read_object
from lit_guard.data.io.structured import read_structured_object
from lit_guard.data.loading import Loaded, load
from lit_guard.data.options import Name, Names, Options
from lit_guard.data.parts import GraphParts
from lit_guard.data.provider import GraphProvider
from lit_guard.data.scenario import Flips
from lit_guard.data.structure import with_features_by_row
from lit_guard.errors import LitGuardError

if TYPE_CHECKING:
    from pandas import DataFrame


def options_among(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name in Options.__dataclass_fields__}


class UserGraph(GraphProvider):
    """The user's own graph, however it comes. A column is given by its name, or by its number from 1.

    Args:
        split: A split file: Pro-GNN's JSON, masks in a .npz, or a table of id and split. By default, the
            graph's own split, or else a stratified one drawn from `seed`.
        directed: Keep the edges' direction. By default, only if the source says that they have one.
        largest_component: Drop the nodes outside the largest connected component.
        id_column: The nodes' ids, if the column is not found by itself. The next five likewise.
        label_column: Their labels. Several columns of flags, or lists in the cells, are several labels a node.
        split_column: Their split.
        source_column: The edges' sources.
        target_column: Their targets.
        weight_column: Their weights.
        edge_feature_columns: The columns of the edge table that are features.
        ignore_columns: The columns that are no features, or of the edge table no weight.
        no_label: What stands for no label, besides an empty cell.
        decimal: The decimal mark of the numbers that allow either, such as 1,200.
        unknown_nodes: For edges to nodes that the node table lacks: drop them, or add the nodes.
        feature_columns: The only columns of the node table that are features.
        category_columns: Columns to read as categories, whatever they look like.
        number_columns: Columns to read as numbers.
        date_columns: Columns to read as dates.
        unscaled_columns: Columns never to scale.
        scale: Scale all numbers, or nothing. By default, numbers whose scales differ widely, and dates.
        no_value: What stands for a gap in a feature, besides an empty cell, NA, null and the like.
        day_first: Whether 01/02/2024 is in February, where no date in the column tells.
        split_shares: Draw a split with these shares for training, validation and test, such as 60,20,20.
        split_index: Which of several given splits to use, from 0.
        time_column: Split by the nodes' dates or numbers here: the earliest train and the latest test, by
            `split_shares` or 60,20,20. Later nodes and edges are kept from training. It is no feature.
        edge_time_column: The edges' times. By default the one column of dates in their table, if there is one.
        split_dates: The starts of validation and test, in place of shares, such as 2024-01-01,2024-03-01.
        label_separator: What separates several labels in a cell, if that is not found by itself; none for nothing.
        types: Keep the types of nodes and edges apart. By default, if the source names any.
        node_type_column: The nodes' types, if the column is not named node_type.
        edge_type_column: The edges' relations, if it is not named edge_type or relation.
        target_type: The type of node to classify, if several have labels.
        graph_column: For a set of graphs: each row's graph, if the column is not named graph_id.
        folds: For a set of graphs: the number of stratified folds. By default 10, unless it has a split.
    """

    is_users_graph = True

    def __init__(
        self,
        split: str | None = None,
        directed: bool | None = None,
        largest_component: bool = False,
        id_column: Name | None = None,
        label_column: Names = None,
        split_column: Name | None = None,
        source_column: Name | None = None,
        target_column: Name | None = None,
        weight_column: Name | None = None,
        edge_feature_columns: Names = None,
        ignore_columns: Names = None,
        no_label: Names = None,
        decimal: Literal["point", "comma"] | None = None,
        unknown_nodes: Literal["error", "drop", "add"] | None = None,
        feature_columns: Names = None,
        category_columns: Names = None,
        number_columns: Names = None,
        date_columns: Names = None,
        unscaled_columns: Names = None,
        scale: bool | None = None,
        no_value: Names = None,
        day_first: bool | None = None,
        split_shares: list[float] | str | None = None,
        split_index: int | None = None,
        time_column: Name | None = None,
        edge_time_column: Name | None = None,
        split_dates: list[float | str] | str | None = None,
        label_separator: str | None = None,
        types: bool | None = None,
        node_type_column: Name | None = None,
        edge_type_column: Name | None = None,
        target_type: str | None = None,
        graph_column: Name | None = None,
        folds: int | None = None,
        **kwargs: Any,
    ) -> None:
        given = options_among(locals())
        super().__init__(**kwargs)
        self.split = split
        self.directed = directed
        self.largest_component = largest_component
        self._options = Options(**given)
        self._loaded: Loaded | None = None
        if time_column is not None and self.inductive is False:
            raise LitGuardError(
                "data.inductive is false, but data.time_column keeps later nodes from training."
            )

    def read(self) -> GraphParts:
        """Return what the source holds, before it is encoded, cleaned and split."""
        parts = self._source().parts
        parts.log.raise_problems()
        return parts

    def _source(self) -> Source:
        raise NotImplementedError

    def _current_options(self) -> Options:
        changeable = ("split", "directed", "largest_component", "needs_labels")
        read_for = None if self._framing is None else self._framing.kind
        return replace(self._options, read_for=read_for, **{name: getattr(self, name) for name in changeable})

    def tasks(self) -> list[str]:
        return self._result.tasks

    def load(self, task: str) -> Graph:
        graph = self._result.graph_of(task, self.seed)
        if self._result.unused_split and not graph.test_mask.equal(self._result.graph.test_mask):
            self.warnings.append(
                f"The test graphs are those of the checkpoint's {task}, and not the set's own. If an attack made the "
                f"set, it may have spared them: poison it with task={task!r}."
            )
        return graph

    @property
    def _result(self) -> Loaded:
        if self._loaded is None:
            self._loaded = self._load_source()
            self.remarks, self.warnings = list(self._loaded.log.remarks), list(self._loaded.log.warnings)
            self.has_own_split = self._loaded.has_own_split
        return self._loaded

    def _load_source(self) -> Loaded:
        return load(self._source(), self._current_options(), self.seed)

    def _forget(self) -> None:
        super()._forget()
        self._loaded = None

    def fitted_encoding(self) -> dict[str, Any]:
        return self._result.encoding

    def use_encoding(self, stored: dict[str, Any] | None) -> None:
        if stored is not None:
            require_format(Path("the checkpoint's encoding"), stored, FORMAT)
        unencoded = stored is None or stored.get("unencoded", False)
        self._options = replace(self._options, stored=None if unencoded else stored, unencoded=unencoded)
        self._forget()

    def edge_rows(self) -> "tuple[DataFrame, np.ndarray] | None":
        return self._result.edge_rows()

    def given_pairs(self) -> torch.Tensor | None:
        held_out = self._loaded and self._loaded.held_out
        return None if held_out is None else torch.from_numpy(held_out)

    def after_attack(self, graph: Graph) -> Graph:
        by_row = self._loaded is not None and self._loaded.by_row
        return with_features_by_row(graph) if by_row else super().after_attack(graph)

    @property
    def hides_later_nodes(self) -> bool:
        return super().hides_later_nodes or self._options.time_column is not None

    def _training_part(self, graph: Graph, clean: Graph) -> Graph:
        past = self._result.past
        return super()._training_part(graph, clean) if past is None else past.restrict(graph, clean)

    def targets(self, task: str | None = None) -> list[int]:
        if self.attack and self.attack.needs_target and self._result.flips.targets:
            return list(self._result.flips.targets)
        return super().targets(task)

    def flips(self, clean: Graph, target: int | None) -> Flips:
        known = self._result.flips
        if self._result.poisoned is not None and clean.kind != self._result.graph.kind:
            raise LitGuardError(
                f"data.edges_file: a poisoned adjacency does not serve {clean.kind}. Use data.attack."
            )
        if self.attack is None:
            return known
        if self._result.poisoned is not None:
            raise LitGuardError("data.attack and data.edges_file each poison the graph. Give only one.")
        flips = super().flips(clean, target)
        return flips if self.attack.needs_target else replace(flips, targets=flips.targets or known.targets)

    def _poisoned(self, clean: Graph, flips: Flips) -> Graph:
        given = self._result.poisoned
        return super()._poisoned(clean, flips) if given is None else self.after_attack(given)

    def _summary(self, graph: Graph) -> str:
        return "\n  ".join([super()._summary(graph), *(self._loaded.log.notes if self._loaded else ())])


class InMemoryGraph(UserGraph):
    """A graph that is a Python object. `GraphObject` serves it to a Trainer.

    Args:
        graph: The object. DataFrames come as `(nodes, edges)`, as a dict with those keys, or as the edges alone.
        label: The node attribute or column with the classes. By default, `y` or another usual name.
        features: Those with the features. By default, `x` or `features`, or else all that can be.
    """

    def __init__(
        self,
        graph: Any,
        label: str | Sequence[str] | None = None,
        features: str | Sequence[str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._object = graph
        self._options = Options(**_with_short_names(vars(self._options), label, features))

    def _source(self) -> Source:
        options, given = self._current_options(), join_link_split(self._object)
        return Source(read_structured_object(given, options) or read_object(given, options))


def is_in_memory(data: Any) -> bool:
    """Whether it is a graph, and not a name, a path, a config's section or a datamodule."""
    if isinstance(data, dict):
        has_tables = data.keys() & {"nodes", "edges"} or any(hasattr(its, "columns") for its in data.values())
        return not is_plain(data) and bool(has_tables) and "class_path" not in data
    return not (
        data is None or isinstance(data, str | os.PathLike | type) or hasattr(type(data), "known_graph")
    )


def _with_short_names(
    options: dict[str, Any], label: str | Sequence[str] | None, features: str | Sequence[str] | None
) -> dict[str, Any]:
    """`label` and `features` are the short names of two options."""
    for short, name, value in (("label", "label_column", label), ("features", "feature_columns", features)):
        if value is not None:
            if options.get(name) is not None:
                raise LitGuardError(f"data.{short} and data.{name} are the same option. Give only one.")
            options = options | {name: value}
    return options
