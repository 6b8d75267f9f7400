"""The base of every datamodule: it serves a provider's graph in batches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import torch
from lightning import LightningDataModule

from lit_guard.data.graph import Batch, Graph, Part
from lit_guard.data.provider import GraphProvider
from lit_guard.data.scenario import Flips


class GraphDataModule(GraphProvider, LightningDataModule):
    """Serves one graph, clean or poisoned. A dataset subclasses it and writes `load`.

    Example:
        >>> from datamodules import GraphDataModule, Synthetic
        >>> class Small(GraphDataModule):
        ...     def load(self, task):
        ...         return Synthetic(nodes=60, features=20, classes=3).clean()
        >>> Small().known_graph.num_nodes
    """

    #: The batches of a training epoch. A model that trains on sampled subgraphs draws one from each.
    steps_per_epoch = 1

    def flips(self, clean: Graph, target: int | None) -> Flips:
        """In the user's own Trainer, an attack that follows the victim learns of it here."""
        attack: Any = self.attack
        module = self.trainer and self.trainer.lightning_module
        if getattr(attack, "awaits_victim", False) and hasattr(module, "current_recipe"):
            self.attack = attack.against(module.defense, module.current_recipe)  # type: ignore[union-attr]
        try:
            return super().flips(clean, target)
        finally:
            self.attack = attack

    def train_dataloader(self) -> Iterable[Any]:
        batch = Batch(self.known_graph, *self.known_graph.examples("train"))
        module = self.trainer and self.trainer.lightning_module
        sampled = module.sample_batches(batch) if hasattr(module, "sample_batches") else None  # type: ignore[union-attr,operator]
        return _Batches(batch, self.steps_per_epoch) if sampled is None else sampled

    def val_dataloader(self) -> "_Batches":
        return _Batches(Batch(self.known_graph, *self.known_graph.examples("val")))

    def test_dataloader(self) -> "_Batches":
        return _Batches(self._tested_batch("test"))

    def predict_dataloader(self) -> "_Batches":
        return _Batches(self._tested_batch("predict"))

    @torch.inference_mode(False)  # a Trainer tests in that mode, and an attack may run here
    def _tested_batch(self, part: Part) -> Batch:
        if self.trainer is not None:
            self.aim_at(self.trainer.lightning_module)
        graph, tested = self.scenario.graph, self.tested_graph
        return Batch(tested, *graph.examples(part), unseen=tested is not self.known_graph)


@dataclass
class _Batches:
    """One batch, repeated. A DataLoader would cost more than a small graph's training step."""

    batch: Batch
    count: int = 1

    def __iter__(self) -> Iterator[Batch]:
        return repeat(self.batch, self.count)

    def __len__(self) -> int:
        return self.count
