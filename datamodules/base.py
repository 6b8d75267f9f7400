"""The base of every datamodule: it loads a graph once, poisons it and serves it."""

import copy
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from lightning import LightningDataModule

from datamodules.assemble import require_finite
from datamodules.structure import refreshed
from lit_guard.attacks import Attack, GlobalAttack, TargetedAttack
from lit_guard.attacks.cache import chosen_targets, global_flips, targeted_flips
from lit_guard.console import counted, say
from lit_guard.errors import LitGuardError, require_range
from lit_guard.graph import Batch, Graph
from lit_guard.scenario import Flips, Scenario

if TYPE_CHECKING:
    from pandas import DataFrame


class GraphDataModule(LightningDataModule):
    """Serves one graph, clean or poisoned. A dataset subclasses it and writes `load`.

    Args:
        attack: The attack that poisons the graph, or null for the clean graph.
        root: The folder of raw data, which may be read-only. By default, $LIT_GUARD_DATA.
        seed: Decides the split, the attack and the targets, but not the model's weights.

    Example:
        >>> from datamodules import GraphDataModule, Synthetic
        >>> class Small(GraphDataModule):
        ...     def load(self, task):
        ...         return Synthetic(nodes=60, features=20, classes=3).clean()
        >>> Small().known_graph.num_nodes
    """

    #: Auditing and predicting turn this off before loading; a dataset may then serve a graph with no labels.
    needs_labels = True
    #: Whether the graph is the user's own, and no benchmark with a protocol to keep to.
    is_users_graph: ClassVar[bool] = False
    #: The batches of a training epoch. A model that trains on sampled subgraphs draws one from each.
    steps_per_epoch = 1

    def __init__(self, attack: Attack | None = None, root: str | None = None, seed: int = 0) -> None:
        super().__init__()
        require_range("data.seed", seed, 0, 2**32 - 1)
        self.attack = attack
        root = root or os.environ.get("LIT_GUARD_DATA")
        self.root = Path(root).expanduser() if root else None
        self.seed = seed
        #: What loading dropped or merged, such as "12 self-loops dropped", for the summary line.
        self.remarks: list[str] = []
        #: Doubts from loading, for the result's warnings.
        self.warnings: list[str] = []
        self._clean: dict[str, Graph] = {}
        self._selection: tuple[str, int | None] | None = None
        self._scenario: Scenario | None = None
        self._known: Graph | None = None

    def with_attack(self, attack: Attack | None) -> Self:
        """A copy under another attack, with nothing selected. It shares the graphs loaded so far."""
        other = copy.copy(self)
        vars(other).update(
            {name: value.copy() for name, value in vars(self).items() if isinstance(value, dict | list)}
        )
        other.attack, other._scenario, other._known = attack, None, None
        return other

    def tasks(self) -> list[str]:
        """The names of the tasks whose scores are averaged. Most datasets have one, with no name."""
        return [""]

    def load(self, task: str) -> Graph:
        """The clean graph of a task, with its split."""
        raise LitGuardError(
            f"data: {type(self).__name__} has no graph of its own. Name a dataset, or define load()."
        )

    def after_attack(self, graph: Graph) -> Graph:
        """A dataset whose features are derived from its edges derives them again here."""
        return refreshed(graph)

    def fitted_encoding(self) -> dict[str, Any]:
        """How the source became features, as plain JSON values for a checkpoint."""
        return {"format": 1}

    def use_encoding(self, stored: dict[str, Any] | None) -> None:
        """Make the features as a checkpoint's `fitted_encoding` says; None if it has none. Call it before loading.

        A dataset whose features are fixed has nothing to do.
        """

    def _forget(self) -> None:
        self._clean, self._scenario, self._known = {}, None, None

    def edge_rows(self) -> "tuple[DataFrame, np.ndarray] | None":
        """The user's table of edges as written, and each row's nodes [2, rows]; -1 if it was dropped."""
        return None

    def clean(self, task: str | None = None) -> Graph:
        task = self.tasks()[0] if task is None else task
        if task not in self._clean:
            graph = self.load(task)
            require_finite(type(self).__name__, graph)
            if not self._clean:
                say(self._summary(graph))
            self._clean[task] = graph
        return self._clean[task]

    def targets(self, task: str | None = None) -> list[int]:
        """The nodes that each get a poisoned graph of their own; none unless the attack is targeted."""
        if not isinstance(self.attack, TargetedAttack):
            return []
        return chosen_targets(self.attack, self.clean(task), self.seed)

    def flips(self, clean: Graph, target: int | None) -> Flips:
        if isinstance(self.attack, GlobalAttack):
            return global_flips(self.attack, clean, self.seed)
        if isinstance(self.attack, TargetedAttack):
            return Flips() if target is None else targeted_flips(self.attack, clean, target, self.seed)
        if self.attack is not None:
            raise LitGuardError(
                f"data.attack: {type(self).__name__} has no {type(self.attack).__name__} graphs. "
                "Choose an attack that makes its own, such as --data.attack=Mettack, or --data.attack=null."
            )
        return Flips()

    def select(self, task: str | None = None, target: int | None = None) -> Scenario:
        """Serve this task from now on, poisoned for this target. With no target, a targeted attack rests."""
        task = self.tasks()[0] if task is None else task
        if self._scenario is None or self._selection != (task, target):
            clean = self.clean(task)
            flips = self.flips(clean, target)
            graph = self._poisoned(clean, flips)
            self._selection, self._scenario = (task, target), Scenario(graph, clean, flips)
            self._known = None
        return self._scenario

    def _poisoned(self, clean: Graph, flips: Flips) -> Graph:
        return self.after_attack(clean.flipped(flips.pairs)) if flips.pairs.numel() else clean

    @property
    def scenario(self) -> Scenario:
        """What is being served, with the truth about it. For metrics and callbacks, never for a defense."""
        if self._scenario is None and isinstance(self.attack, TargetedAttack):
            raise LitGuardError(
                f"data.attack: {type(self.attack).__name__} poisons a graph for each target, and none is "
                "selected. Call data.select(target=data.targets()[0]) first, or data.select() for the clean graph."
            )
        return self._scenario or self.select()

    @property
    def known_graph(self) -> Graph:
        """What the defender has: the poisoned graph, with the training and validation labels."""
        if self._known is None:
            graph = self.scenario.graph
            self._known = graph.with_labels_of(graph.train_mask | graph.val_mask)
        return self._known

    def train_dataloader(self) -> "_Batches":
        return _Batches(self._batch(lambda graph: graph.train_mask), self.steps_per_epoch)

    def val_dataloader(self) -> "_Batches":
        return _Batches(self._batch(lambda graph: graph.val_mask))

    def test_dataloader(self) -> "_Batches":
        return _Batches(self._batch(lambda graph: graph.test_mask))

    def predict_dataloader(self) -> "_Batches":
        return _Batches(self._batch(lambda graph: torch.ones_like(graph.test_mask)))

    def _batch(self, mask_of: Callable[[Graph], torch.Tensor]) -> Batch:
        graph = self.scenario.graph
        nodes = mask_of(graph).nonzero().view(-1)
        return Batch(self.known_graph, nodes, graph.y[nodes])

    def _summary(self, graph: Graph) -> str:
        edges = f"{graph.num_edges:,} {'directed ' if graph.directed else ''}edges"
        features = counted(graph.x.size(1), "feature")
        sizes = f"{graph.num_nodes:,} nodes, {edges}, {features}, {graph.num_classes} classes"
        return "; ".join([f"{type(self).__name__}: {sizes}", *self.remarks])


@dataclass
class _Batches:
    """One batch, repeated. A DataLoader would cost more than a small graph's training step."""

    batch: Batch
    count: int = 1

    def __iter__(self) -> Iterator[Batch]:
        return repeat(self.batch, self.count)

    def __len__(self) -> int:
        return self.count
