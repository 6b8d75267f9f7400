"""The base of the citation graphs, with the splits and poisoned graphs of Pro-GNN (Jin et al. 2020)."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from lit_guard._utils.files import read_json
from lit_guard.data.assemble import as_graph, clean_parts, keep_component, largest_component_of
from lit_guard.data.checksums import SHA256
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.download import GNNGUARD, METTACK, PROGNN, PublishedFile
from lit_guard.data.graph import Graph
from lit_guard.data.io.arrays import Archive, read_array
from lit_guard.data.io.npz import read_archive
from lit_guard.data.io.overlay import changed_pairs
from lit_guard.data.io.split_files import read_split_file
from lit_guard.data.io.split_nodes import with_split_file
from lit_guard.data.scenario import Flips
from lit_guard.data.threat import Attack
from lit_guard.errors import LitGuardError

METTACK_RATES = (0.05, 0.1, 0.15, 0.2, 0.25)


class PublishedMettack(Attack):
    """The Mettack graphs of Cora, Citeseer, CoraML and Polblogs that Pro-GNN published.

    Args:
        rate: The share of the edges flipped: 0.05, 0.1, 0.15, 0.2 or 0.25. 0 is the clean graph.

    Example:
        >>> from datamodules import Cora, PublishedMettack
        >>> data = Cora(attack=PublishedMettack(rate=0.1))
    """

    def __init__(self, rate: float = 0.2) -> None:
        if rate != 0 and rate not in METTACK_RATES:
            raise LitGuardError(
                f"data.attack.rate is {rate}, but the published rates are "
                f"{', '.join(map(str, METTACK_RATES))}. For another, use --data.attack=Mettack."
            )
        self.rate = rate


class PublishedNettack(Attack):
    """The Nettack graphs of Cora, Citeseer and Polblogs that Pro-GNN published: one for all the targets.

    Args:
        flips: The flips for each target, 1 to 5. 0 scores the same targets on the clean graph.

    Example:
        >>> from datamodules import Cora, PublishedNettack
        >>> data = Cora(attack=PublishedNettack(flips=3))
    """

    def __init__(self, flips: int = 5) -> None:
        if flips not in range(6):
            raise LitGuardError(
                f"data.attack.flips is {flips}, but the published graphs have 1 to 5 flips a target. "
                "For another budget, use --data.attack=NettackDirect."
            )
        self.flips = flips


class CitationGraph(GraphDataModule):
    """The largest component of a citation graph, its nodes numbered from 0 as in Pro-GNN.

    Args:
        split: A split file in Pro-GNN's format. By default, the published split.
        random_split: Draw a stratified 10/10/80 split from `seed` instead.
    """

    path_arguments: ClassVar[tuple[str, ...]] = ("split",)
    _name: ClassVar[str]

    def __init__(self, split: str | None = None, random_split: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if split is not None and random_split:
            raise LitGuardError("data.split and data.random_split each choose the split. Give only one.")
        if random_split and isinstance(self.attack, PublishedMettack | PublishedNettack):
            raise self._other_split_error()
        has_nettack = f"{self._name}/{self._name}_nettacked_nodes.json" in SHA256
        if isinstance(self.attack, PublishedNettack) and not has_nettack:
            raise LitGuardError(
                f"data.attack: no Nettack graphs of {type(self).__name__} were published. "
                "Use --data.attack=NettackDirect."
            )
        self.split = split
        self.random_split = random_split

    def load(self, task: str) -> Graph:
        site = GNNGUARD if self._name in ("cora", "citeseer") else METTACK
        parts = read_archive(Archive(self._fetch(site, ".npz")))
        parts = clean_parts(replace(parts, weights=None, node_ids=None), directed=None)
        split_file = None
        if not self.random_split:
            split_file = Path(self.split).expanduser() if self.split else self._published_split()
            parts = with_split_file(parts, split_file, None, restricts=True)
        graph = as_graph(
            keep_component(parts, largest_component_of(parts)), self.seed, split_source=split_file
        )
        self.remarks = ["largest component"]
        if parts.features is None:
            graph = replace(graph, x=torch.eye(graph.num_nodes), derived_features=True)
        return replace(graph, node_ids=None)

    def flips(self, clean: Graph, target: int | None) -> Flips:
        if isinstance(self.attack, PublishedMettack):
            return Flips(self._published_pairs(clean, "meta", self.attack.rate))
        if isinstance(self.attack, PublishedNettack):
            targets = read_json(self._fetch(f"{PROGNN}/nettack", "_nettacked_nodes.json"))
            pairs = self._published_pairs(clean, "nettack", float(self.attack.flips))
            return Flips(pairs, tuple(targets["attacked_test_nodes"]))
        return super().flips(clean, target)

    def _published_pairs(self, clean: Graph, attack: str, strength: float) -> torch.Tensor:
        masks = (clean.train_mask, clean.val_mask, clean.test_mask)
        for mask, nodes in zip(masks, read_split_file(self._published_split()).splits[0], strict=True):
            if not np.array_equal(np.flatnonzero(mask.numpy()), np.sort(nodes)):
                raise self._other_split_error()
        if strength == 0:
            return Flips().pairs
        poisoned = read_array(self._fetch(f"{PROGNN}/{attack}", f"_{attack}_adj_{strength}.npz"))
        return changed_pairs(clean, np.stack(poisoned.nonzero()).astype(np.int64))

    def _published_split(self) -> Path:
        return self._fetch(f"{PROGNN}/splits", "_prognn_splits.json")

    def _fetch(self, site: str, ending: str) -> Path:
        name = f"{self._name}/{self._name}{ending}"
        return PublishedFile(name, f"{site}/{self._name}{ending}", SHA256[name]).fetch(self.root)

    def _other_split_error(self) -> LitGuardError:
        return LitGuardError(
            f"data.attack: {type(self.attack).__name__} was made for the published split, and is not valid "
            "with another. Keep that split, or use --data.attack=Mettack or NettackDirect."
        )
