"""Reads whatever a model returns as logits: logits, probabilities, one-hot rows, one column, or classes."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.data.kinds import LABELS
from lit_guard.errors import LitGuardError

#: The logit of a class that a model rules out.
_LOWEST = -1e4
#: How far from 0 and 1 the probability of one of several labels is kept.
_LABEL_OFFSET = 1e-12


class ScoreReader:
    """Learns the form of a model's output from the first one, so that all are read alike.

    Attributes:
        graph: The graph, with its classes numbered as the model's columns.
    """

    def __init__(self, output: Any, graph: Graph, name: str) -> None:
        self._name, self.graph = name, graph
        #: For a model that names each node's class, the number of each name.
        self._classes: dict[str, int] | None = None
        #: For probabilities, what is added before the logarithm.
        self._offset: float | None = None
        values = self._unpack(output)
        self._shape = values.shape
        if graph.kind == LABELS:
            if values.shape[1] != graph.num_classes:
                raise self._refusal(f"returned {values.shape[1]} columns")
            values = self._as_numbers(values).detach()
            self._offset = _LABEL_OFFSET if 0 <= values.min() <= values.max() <= 1 else None
            return
        if values.shape[1] == 1 and self._names_classes(values):
            self._classes = {name: number for number, name in enumerate(graph.class_names)}
            return
        values = self._as_numbers(values).detach()
        self.graph = self._match_columns(max(2, values.size(1)))
        sums_to_one = values.size(1) == 1 or bool(((values.sum(1) - 1).abs() < 0.02).all())
        if sums_to_one and 0 <= values.min() <= values.max() <= 1 + 1e-6:
            both = torch.cat([values, 1 - values]) if values.size(1) == 1 else values
            self._offset = min(max(0.01 * float(both[both > 0].min()), 1e-30), 1e-6)

    def __call__(self, output: Any) -> Tensor:
        """Return float32 logits [N, classes] on the CPU, with their gradient if they have one."""
        values = self._unpack(output)
        if values.shape != self._shape:
            raise self._refusal(
                f"returned scores of shape {list(self._shape)}, and then {list(values.shape)}"
            )
        if self._classes is not None:
            names, index = np.unique(_as_array(values)[:, 0], return_inverse=True)
            if unknown := [name for name in map(_class_name, names) if name not in self._classes]:
                raise self._refusal(f"predicted the class {unknown[0]!r:.40}, which the graph does not have")
            numbers = torch.tensor([self._classes[_class_name(name)] for name in names])[index]
            return (F.one_hot(numbers, len(self._classes)) + 1e-6).log()
        values = self._as_numbers(values)
        if self.graph.kind == LABELS:
            return (
                values.clamp(_LOWEST, 1e30) if self._offset is None else values.logit(self._offset)
            ).float()
        if self._offset is None:
            return (F.pad(values, (1, 0)) if values.size(1) == 1 else values).clamp(_LOWEST, 1e30).float()
        values = torch.cat([1 - values, values], dim=1) if values.size(1) == 1 else values
        return (values.clamp_min(0) + self._offset).log().float()

    def _unpack(self, output: Any) -> Any:
        """Return the tensor or array with a row for each node, from among several if need be."""
        size = self.graph.num_nodes
        if isinstance(output, tuple | dict):
            parts = output.values() if isinstance(output, dict) else output
            shapes = ((size,), (size, 1), (size, self.graph.num_classes))
            fitting = [its for its in parts if tuple(getattr(its, "shape", ())) in shapes]
            if len(fitting) != 1:
                raise self._refusal(f"returned a {type(output).__name__} in which the scores are not clear")
            output = fitting[0]
        values = output if isinstance(output, Tensor) else np.asarray(output)
        if values.ndim not in (1, 2) or len(values) != size or 0 in values.shape:
            found = f"shape {list(values.shape)}" if values.ndim else f"a {type(output).__name__}"
            raise self._refusal(f"returned {found}")
        return values.reshape(size, -1)

    def _names_classes(self, values: Any) -> bool:
        array = _as_array(values)
        if array.dtype.kind in "fiu" and not np.array_equal(array, array.round()):
            return False
        return set(map(_class_name, np.unique(array))) <= set(self.graph.class_names)

    def _as_numbers(self, values: Any) -> Tensor:
        if not isinstance(values, Tensor):
            if values.dtype.kind not in "biuf":
                raise self._refusal("returned text that is not the graph's classes")
            values = torch.from_numpy(values.astype(np.float64))
        if values.isnan().any():
            raise LitGuardError(
                f"model: {self._name} returned NaN. It must score every node, an isolated one too."
            )
        return values.cpu().double()

    def _match_columns(self, width: int) -> Graph:
        """Labels that are whole numbers name their columns, even if the graph lacks some. Others go by their order."""
        graph, names = self.graph, self.graph.class_names
        if width == len(names):
            # -1 and 1 are read as text, whose order is not the numbers'.
            are_whole = all(name.removeprefix("-").isdecimal() and len(name) < 20 for name in names)
            is_signed = are_whole and any(name.startswith("-") for name in names)
            return graph.with_classes(tuple(sorted(names, key=int))) if is_signed else graph
        if not all(name.isdecimal() and int(name) < width for name in names):
            raise self._refusal(f"returned {self._shape[1]} columns")
        y = torch.tensor([*map(int, names), UNLABELLED])[graph.y]
        return replace(graph, y=y, class_names=tuple(map(str, range(width))))

    def _refusal(self, cause: str) -> LitGuardError:
        return LitGuardError(
            f"model: {self._name} {cause}. Return one tensor or array of scores, "
            f"[{self.graph.num_nodes} nodes, {self.graph.num_classes} classes]."
        )


def _as_array(values: Any) -> np.ndarray:
    return values.detach().cpu().double().numpy() if isinstance(values, Tensor) else values


def _class_name(value: Any) -> str:
    return str(int(value)) if isinstance(value, float | np.floating) and np.isfinite(value) else str(value)
