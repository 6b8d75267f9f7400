"""The human protein network and the proteins of 519 diseases (Agrawal, Zitnik and Leskovec 2018)."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch

from lit_guard._utils.console import format_count
from lit_guard.data.assemble import as_graph, simplify_edges
from lit_guard.data.checksums import SHA256
from lit_guard.data.datamodule import GraphDataModule
from lit_guard.data.download import GNNGUARD, PublishedFile
from lit_guard.data.graph import Graph
from lit_guard.data.graphlets import standardised_logs
from lit_guard.data.parts import GraphParts
from lit_guard.data.read_log import ReadLog
from lit_guard.data.splits import stratified_split
from lit_guard.data.tables import TextTable, read_matrix
from lit_guard.data.tables.orbits import read_orbit_counts
from lit_guard.errors import LitGuardError, nearest

FOLDER = "disease_pathways"
NETWORK, ASSOCIATIONS = (
    PublishedFile(f"{FOLDER}/{name}", f"{GNNGUARD}/DP/{name}", SHA256[f"{FOLDER}/{name}"])
    for name in ("bio-pathways-network.csv", "bio-pathways-associations.csv")
)
MOTIFS = PublishedFile(
    f"{FOLDER}/bio-pathways-proteinmotifs.csv",
    f"{GNNGUARD}/DP/bio-pathways-proteinmotifs.csv",
    "git:7598d9e811ce88f9e815c98bdf21c80e16eb3bf1",
)
#: Counts that the user made, which are read instead of the published ones if they are in the data folder.
OWN_COUNTS = f"{FOLDER}/orbit-counts.csv.gz"
PAPER_TASKS = 10


@dataclass(frozen=True)
class _Disease:
    id: str
    name: str
    proteins: np.ndarray


class DiseasePathways(GraphDataModule):
    """For each disease, a balanced task: its proteins against as many others, on the whole network.

    The features are the z-scored log orbit counts of the clean network, and stay so under attack.

    Each task is split 10/10/80, and `result.json` has each under `tasks`. The network's 3,717 self-loops are dropped.
    The paper's 22,552 proteins include 995 disease genes outside it.

    The files are `disease_pathways/bio-pathways-network.csv`, `-associations.csv` and `-proteinmotifs.csv`. If the
    data folder has `orbit-counts.csv.gz` there (gene ids, then 73 counts), it replaces the last.

    Args:
        diseases: Diseases by id or name. By default, the ten with the most proteins in the network.
        negatives: What the others are drawn from: any protein (the default), or those with no_disease at all.
        multilabel: One task, with a label for each disease on every protein, and one split for all. With no_disease,
            a protein of other diseases alone is neither a positive nor a negative.

    Example:
        >>> from datamodules import DiseasePathways
        >>> data = DiseasePathways(diseases=["Obesity"])
    """

    counts_clean_edges = True

    def __init__(
        self,
        diseases: list[str] | str | None = None,
        negatives: Literal["any", "no_disease"] | None = None,
        multilabel: bool | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.multilabel = multilabel
        if negatives not in (None, "any", "no_disease"):
            raise LitGuardError(f"data.negatives is {negatives!r:.40}, but must be any or no_disease.")
        self.negatives = negatives
        if diseases is not None and not diseases:
            raise LitGuardError("data.diseases is empty. Name some, or leave it out for the paper's ten.")
        self.diseases = [diseases] if isinstance(diseases, str) else diseases

    def tasks(self) -> list[str]:
        return [""] if self.multilabel else list(self._chosen)

    def load(self, task: str) -> Graph:
        if self.multilabel:
            return self._load_label_sets()
        if task not in self._chosen:
            raise LitGuardError(f"DiseasePathways has no task {task!r}. {nearest(task, self._chosen)}")
        disease, network = self._chosen[task], self._unlabelled
        # A disease's draw does not depend on which others were asked for.
        rng = np.random.default_rng([self.seed, zlib.crc32(disease.id.encode())])
        ruled_out = self._all_diseases if self.negatives == "no_disease" else [disease]
        others = np.setdiff1d(
            np.arange(network.num_nodes), np.concatenate([its.proteins for its in ruled_out])
        )
        labels = np.full(network.num_nodes, -1)
        labels[rng.choice(others, len(disease.proteins), replace=False)] = 0
        labels[disease.proteins] = 1
        split = stratified_split(labels, int(rng.integers(2**32)))
        train, val, test = (torch.from_numpy(np.isin(np.arange(len(labels)), nodes)) for nodes in split)
        return replace(network, y=torch.from_numpy(labels), train_mask=train, val_mask=val, test_mask=test)

    def _load_label_sets(self) -> Graph:
        matrix = np.zeros((self._network.num_nodes, len(self._chosen)), np.int8)
        for disease in self._all_diseases if self.negatives == "no_disease" else ():
            matrix[disease.proteins] = -1
        for column, disease in enumerate(self._chosen.values()):
            matrix[disease.proteins, column] = 1
        parts = replace(self._network, labels=matrix, class_names=tuple(self._chosen), log=ReadLog())
        return replace(as_graph(parts, self.seed), x=self._unlabelled.x)

    @cached_property
    def _network(self) -> GraphParts:
        rows = read_matrix(NETWORK.fetch(self.root), np.int64)
        genes, edges = np.unique(rows, return_inverse=True)
        parts = GraphParts(
            NETWORK.name,
            edges=edges.reshape(-1, 2).T,
            labels=np.full(len(genes), -1),
            class_names=("other", "disease"),
            node_ids=tuple(map(str, genes)),
        )
        return simplify_edges(parts, directed=False)

    @cached_property
    def _unlabelled(self) -> Graph:
        """The tensors that all tasks share."""
        network = self._network
        self.remarks = [
            *network.log.remarks,
            *[format_count(len(self._chosen), "task")] * (not self.multilabel),
        ]
        graph = as_graph(network, self.seed, needs_labels=False)
        return replace(graph, x=standardised_logs(self._orbit_counts()))

    def _orbit_counts(self) -> np.ndarray:
        network = self._network
        own = self.root and self.root / OWN_COUNTS
        path = own if own and own.exists() else MOTIFS.fetch(self.root)
        degree = np.bincount(network.edges[0], minlength=network.num_nodes)
        counts = read_orbit_counts(path, network.node_ids or (), degree, 73)
        # Whoever counted may have kept the self-loops, each of which adds 1 or 2.
        excess = counts[:, 0] - degree
        if (wrong := np.flatnonzero(~np.isin(excess, (0, 1, 2)))).size or (excess > 0).mean() > 0.2:
            node = wrong[0] if wrong.size else excess.argmax()
            raise LitGuardError(
                f"{path}: these are not the network's orbit counts: orbit 0 of gene {network.node_id(node)} "
                f"is {counts[node, 0]:g}, but its degree is {degree[node]}. Count them with ORCA, and put "
                f"the table in the data folder as {OWN_COUNTS}."
            )
        return counts

    @cached_property
    def _chosen(self) -> dict[str, _Disease]:
        known = self._all_diseases
        if self.diseases is None:
            largest = sorted(known, key=lambda disease: (-len(disease.proteins), disease.id))
            return {disease.name: disease for disease in largest[:PAPER_TASKS]}
        by_name = {name.casefold(): disease for disease in known for name in (disease.id, disease.name)}
        chosen = {}
        for wanted in self.diseases:
            if (disease := by_name.get(wanted.strip().casefold())) is None:
                names = [name for disease in known for name in (disease.name, disease.id)]
                raise LitGuardError(
                    f"data.diseases: no disease is called {wanted!r}. {nearest(wanted, names)}"
                )
            chosen[disease.name] = disease
        return chosen

    @cached_property
    def _all_diseases(self) -> list[_Disease]:
        table = TextTable(ASSOCIATIONS.fetch(self.root), ("Disease ID", "Disease Name"))
        numbers = {gene: number for number, gene in enumerate(self._network.node_ids or ())}
        diseases = []
        table.read(range(3))
        for code, name, genes in zip(*map(table.cells, range(3)), strict=True):
            proteins = {numbers[gene] for gene in map(str.strip, genes.split(",")) if gene in numbers}
            diseases.append(_Disease(code, name, np.array(sorted(proteins), dtype=np.int64)))
        return diseases
