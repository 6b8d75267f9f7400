"""A graph whose task is to predict links, and how its edges are held out."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lit_guard._utils.hashing import digest_of_tensors
from lit_guard.data.graph import UNLABELLED, Graph, Part, unlabelled_fields
from lit_guard.data.kinds import GRAPHS, LINKS, wrong_kind_error
from lit_guard.data.non_edges import draw_non_edges
from lit_guard.errors import LitGuardError

CLASS_NAMES = ("no link", "link")
VAL_SHARE, TEST_SHARE = 0.05, 0.1


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The pairs that a link predictor is asked about. None of them is an edge that messages pass along.

    Attributes:
        pairs: The pairs [2, P], lower node first. They are sorted, so their order tells nothing of their labels.
        labels: 1 for a link, 0 for none and -1 where that is hidden, [P].
        is_test: Which are for the test [P]. The others are for validation.
    """

    pairs: Tensor = field(default_factory=lambda: torch.empty(2, 0, dtype=torch.long))
    labels: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.long))
    is_test: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.bool))

    def select(self, chosen: Tensor) -> HeldOut:
        return HeldOut(self.pairs[:, chosen], self.labels[chosen], self.is_test[chosen])


@dataclass(frozen=True, eq=False)
class LinkGraph(Graph):
    """The training edges, and the pairs held out from them. Its nodes have no labels."""

    kind: ClassVar[str] = LINKS
    held_out: HeldOut = field(default_factory=HeldOut)

    @classmethod
    def of(cls, graph: Graph, held_out: HeldOut) -> LinkGraph:
        """Return `graph` without its labels, and without any edge between a held-out pair."""
        held_out = held_out.select(graph.pair_keys(held_out.pairs).argsort())
        whole = cls(**unlabelled_fields(graph), class_names=CLASS_NAMES, held_out=held_out)
        return whole.with_edges(whole.may_flip(whole.edge_index))

    def examples(self, part: Part) -> tuple[Tensor, Tensor]:
        """Return pairs [2, P] and their labels. Those for training are all links: each step draws the others."""
        if part == "train":
            links = linked_pairs(self)
            return links, torch.ones_like(links[0])
        asked = self.held_out.select(self.held_out.is_test == (part != "val"))
        return asked.pairs, asked.labels

    def as_known(self) -> LinkGraph:
        return replace(self, held_out=self.held_out.select(~self.held_out.is_test))

    def with_validation_as_test(self) -> LinkGraph:
        return replace(self, held_out=replace(self.held_out, is_test=torch.ones_like(self.held_out.is_test)))

    def with_labels_of(self, visible: Tensor) -> LinkGraph:
        """Return the graph with the label of every pair hidden, unless both its ends are in the mask `visible`."""
        labels = self.held_out.labels.where(visible[self.held_out.pairs].all(0), UNLABELLED)
        return replace(self, held_out=replace(self.held_out, labels=labels))

    def with_nodes(self, kept: Tensor) -> LinkGraph:
        inside = self.held_out.select(kept[self.held_out.pairs].all(0))
        return replace(
            super().with_nodes(kept), held_out=replace(inside, pairs=(kept.cumsum(0) - 1)[inside.pairs])
        )

    def may_flip(self, pairs: Tensor) -> Tensor:
        return ~torch.isin(self.pair_keys(pairs.sort(0).values), self.pair_keys(self.held_out.pairs))

    def describe_labels(self) -> str:
        val, test = (self.count_examples(part)["link"] for part in ("val", "test"))
        return (
            f"{val:,} more links held out for validation and {test:,} for the test" if test else "no labels"
        )

    def task_tensors(self) -> dict[str, Tensor]:
        return {
            f"{part}_{name}": value
            for part in ("val", "test")
            for name, value in zip(("edge_label_index", "edge_label"), self.examples(part), strict=True)
        }

    def fingerprint(self) -> str:
        asked = digest_of_tensors(vars(self.held_out).values())
        return hashlib.sha256(f"{super().fingerprint()}{asked}".encode()).hexdigest()


def linked_pairs(graph: Graph) -> Tensor:
    """Return each pair [2, L] with an edge in either direction once, lower node first."""
    keys = graph.pair_keys(graph.edge_index.sort(0).values).unique()
    return torch.stack([keys // graph.num_nodes, keys % graph.num_nodes])


def with_all_links(graph: Graph) -> Graph:
    """Return a graph whose edges are every link that is known, held out or not, in both directions."""
    held = [pairs[:, labels == 1] for pairs, labels in (graph.examples("val"), graph.examples("test"))]
    links = torch.cat([graph.edge_index, *held], dim=1)
    return replace(
        graph, edge_index=torch.cat([links, links.flip(0)], dim=1), edge_weight=None, edge_attr=None
    )


@dataclass(frozen=True)
class LinkSplit:
    """Holds out these shares of a graph's links, each with as many pairs that have none."""

    val_share: float = VAL_SHARE
    test_share: float = TEST_SHARE
    kind: ClassVar[str] = LINKS
    needs_labels: ClassVar[bool] = False

    def __call__(self, graph: Graph, source: Any) -> Graph:
        if graph.kind == GRAPHS:
            raise wrong_kind_error(LINKS, GRAPHS)
        if source.hides_later_nodes:
            raise LitGuardError(
                f"data: {LINKS} holds out edges and no nodes. Leave out data.inductive and data.time_column."
            )
        if source.counts_clean_edges:
            name = type(source).__name__
            raise LitGuardError(
                f"data: {name} does not serve {LINKS}, as its features count the held-out edges."
            )
        if not source.holds_out:
            return LinkGraph.of(graph, _links_beside(graph, source.given_pairs()))
        if graph.directed:
            source.remarks.append("a link is predicted without its direction")
        if (given := source.given_pairs()) is not None:
            source.remarks.append("the pairs held out are its own, and go by no shares")
        held_out = self._draw(graph, source.seed) if given is None else _complete(given, graph, source.seed)
        posed = LinkGraph.of(graph, held_out)
        if not posed.num_edges:
            raise LitGuardError(f"data: every edge is held out, but {LINKS} needs some to learn from.")
        # Features that were derived from all the edges would give the held-out ones away.
        return source.after_attack(posed)

    def _draw(self, graph: Graph, seed: int) -> HeldOut:
        links, random = linked_pairs(graph), np.random.default_rng(seed)
        val, test = (max(1, round(share * links.size(1))) for share in (self.val_share, self.test_share))
        if val + test >= links.size(1):
            raise LitGuardError(
                f"data: the graph has {links.size(1)} links, too few to train, validate and test on. Give more."
            )
        held = links[:, random.permutation(links.size(1))[: val + test]]
        return _add_non_links(held, torch.arange(val + test) >= val, graph, random)


def _links_beside(graph: Graph, given: Tensor | None) -> HeldOut:
    """Return the source's held-out links that are not among its edges. They are known, so none is predicted as new."""
    if given is None:
        return HeldOut()
    pairs = given[:2, given[2] == 1].sort(0).values
    pairs = pairs[:, ~graph.has_edges(pairs) & ~graph.has_edges(pairs.flip(0))]
    return HeldOut(pairs, torch.ones_like(pairs[0]), torch.ones_like(pairs[0], dtype=torch.bool))


def _add_non_links(held: Tensor, is_test: Tensor, graph: Graph, random: np.random.Generator) -> HeldOut:
    """Give each held-out link a pair that has no link, neither in the graph nor among those held out."""
    links = linked_pairs(replace(graph, edge_index=torch.cat([graph.edge_index, held], dim=1)))
    whole = replace(graph, edge_index=torch.cat([links, links.flip(0)], dim=1), directed=False)
    others = draw_non_edges(whole, torch.arange(graph.num_nodes), held.size(1), random)
    if others.size(1) < held.size(1):
        raise LitGuardError(
            f"data: only {others.size(1):,} pairs of nodes have no link, but {held.size(1):,} are needed to set "
            "against the held-out links. Lower model.val_share and model.test_share."
        )
    labels = torch.arange(2 * held.size(1)).lt(held.size(1)).long()
    return HeldOut(torch.cat([held, others.sort(0).values], dim=1), labels, is_test.repeat(2))


def _complete(given: Tensor, graph: Graph, seed: int) -> HeldOut:
    """Check the source's own held-out pairs, whose rows are the two ends, the label and whether it is a test."""
    given = torch.cat([given[:2].sort(0).values, given[2:]]).unique(dim=1)
    held = HeldOut(given[:2], given[2], given[3].bool())
    # PyG's RandomLinkSplit draws the pairs with no link so that one may stand twice, or turned round.
    keys = graph.pair_keys(held.pairs)
    repeated = torch.isin(keys, keys[1:][keys[1:] == keys[:-1]])
    is_edge = graph.has_edges(held.pairs) | graph.has_edges(held.pairs.flip(0))
    wrong = repeated & (held.labels == 1) | (held.labels == 0) & is_edge
    for pair in held.pairs[:, wrong].T.tolist():
        raise LitGuardError(
            f"data: the held-out pair of {' and '.join(map(graph.node_id, pair))} is in both validation and test, "
            "or both a link and none. Give each pair once."
        )
    held = held.select((held.pairs[0] != held.pairs[1]) & ~(repeated & ~held.is_test))
    if held.labels.all():
        held = _add_non_links(held.pairs, held.is_test, graph, np.random.default_rng(seed))
    if len((2 * held.is_test + held.labels).unique()) < 4:
        raise LitGuardError(
            "data: the held-out pairs lack links, or pairs with none, for validation or the test. Give both kinds "
            "for both, or links alone."
        )
    return held
