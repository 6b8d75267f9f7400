"""How suspicious each link of a graph is. RepairGuard and the audit share this."""

from collections.abc import Collection

import torch
from torch import Tensor

from lit_guard.data.graph import UNLABELLED, Graph
from lit_guard.defenses.repair.classifier import held_out_probabilities
from lit_guard.defenses.repair.embedding import Embedding, embed, unit
from lit_guard.defenses.repair.evidence import Evidence, Similarity, Surroundings, Triangles
from lit_guard.defenses.repair.links import Links
from lit_guard.defenses.repair.mixture import fit_mixture
from lit_guard.defenses.repair.neighbours import nearest_neighbours
from lit_guard.sparse.memo import TensorMemo

#: The evidence that an ablation can leave out. The rest builds on the features, so they stay.
EVIDENCE = ("triangles", "surroundings", "classes", "other_edges")
NEIGHBOURS = 10
_NON_EDGE_COUNT_RANGE = (20_000, 100_000)
# A link that beats nine random pairs in ten counts for 0.43 in a node's surroundings; a middling one for 0.004.
_STRICTNESS = 8
# An attack judges many graphs that share their features.
_MEMO = TensorMemo()


class EdgeSuspicion:
    """Weighs the evidence on every link. It reads the features, the edges and the training labels.

    Features that were derived from the edges would vouch for those very edges, so they are left out.
    With `links_only` there is no `log_odds_of_rows`, which on a large graph saves gigabytes.

    Attributes:
        embedding: The features as unit vectors.
        neighbours: The pairs [2, P] of a node and one of its nearest.
        links: The graph's edges without their direction.
        log_odds: For each link, the log odds that it is a random pair rather than one of the graph's own kind.
        share: The estimated share of the links that are like random pairs.
        evidence: Each kind's value for every link, by name.
        random_evidence: The same for the random pairs that the links were compared with.
    """

    def __init__(self, graph: Graph, without: Collection[str] = (), links_only: bool = False) -> None:
        x = graph.x
        if graph.derived_features:
            x, without = torch.empty(len(x), 0), [*without, "surroundings", "classes"]
        self.embedding, self.neighbours, state = _MEMO.get("", (x,), lambda: _embed_features(x))
        generator = torch.Generator().set_state(state)
        self.links = links = Links(graph.edge_index, graph.num_nodes)
        self._blank, self._non_edges = self.embedding.blank, _sample_non_edges(links, generator)
        self._links_only = links_only
        self._kinds: dict[str, Evidence] = {}
        self.evidence: dict[str, Tensor] = {}
        self.random_evidence: dict[str, Tensor] = {}

        self._add("features", Similarity(links, self.embedding.full))
        if "triangles" not in without:
            # A path has two links, so each counts by the root.
            self._add("triangles", Triangles(links, self._link_weights().sqrt()))
        weight = self._link_weights()
        similar, main = Links(self.neighbours, graph.num_nodes), self.embedding.main
        vectors = unit(main + unit(similar.gather(torch.ones(len(similar)), main)))
        del similar
        if "surroundings" not in without:
            self._add("surroundings", Surroundings(links, vectors, weight))
        labels = graph.y.where(graph.train_mask, UNLABELLED)
        if "classes" not in without and labels[labels >= 0].unique().numel() > 1:
            probabilities = held_out_probabilities(vectors, labels, graph.num_classes)
            self._add("classes", Surroundings(links, probabilities - 1 / graph.num_classes, weight))
        del vectors
        self._fit()

        self.log_odds = self._log_odds_from(_stack(self.evidence), self._blank[links.pairs].any(0))
        self._other_edges = None if "other_edges" in without else _OtherEdges(links, self.log_odds.sigmoid())
        if self._other_edges is not None:
            self.log_odds = self.log_odds + self._other_edges.of_links()

    def log_odds_of_rows(self, rows: Tensor) -> Tensor:
        """Return the log odds [R, N] of a link from each of `rows` to each node, were it the only one added."""
        evidence = torch.stack([kind.of_rows(rows) for kind in self._kinds.values()], dim=-1)
        log_odds = self._log_odds_from(evidence, self._blank[rows, None] | self._blank)
        if self._other_edges is not None:
            log_odds += self._other_edges.of_rows(rows)
        row, node, link = self.links.at(rows)
        log_odds[row, node] = self.log_odds[link]
        return log_odds

    def percentiles(self, kind: str) -> Tensor:
        """For each link, the share of the random pairs with less of this evidence. A tie counts half."""
        ranked, values = self.random_evidence[kind].sort().values, self.evidence[kind]
        beaten = torch.searchsorted(ranked, values) + torch.searchsorted(ranked, values, right=True)
        return beaten / (2 * len(ranked)) if len(ranked) else torch.full_like(values, 0.5)

    def _add(self, name: str, kind: Evidence) -> None:
        if not self._links_only:
            self._kinds[name] = kind
        self.evidence[name], self.random_evidence[name] = kind.of_links(), kind.of_non_edges(self._non_edges)

    def _link_weights(self) -> Tensor:
        """Return strict link weights from the evidence so far, so that forged links can hardly vouch for each other."""
        links, non_edges = _stack(self.evidence), _stack(self.random_evidence)
        mixture = fit_mixture(links, non_edges)
        beaten = torch.searchsorted(mixture.log_ratio(non_edges).sort().values, mixture.log_ratio(links))
        weight = (beaten / max(len(non_edges), 1)) ** _STRICTNESS
        blank = self._blank[self.links.pairs].any(0)
        return weight.where(~blank, weight.clamp_min(weight[~blank].mean().nan_to_num(1)))

    def _fit(self) -> None:
        """Fit the mixtures. Pairs with a featureless end get their own, since a lack of evidence is not evidence."""
        links, non_edges = _stack(self.evidence), _stack(self.random_evidence)
        blank, blank_non_edges = (self._blank[pairs].any(0) for pairs in (self.links.pairs, self._non_edges))
        self._mixture = fit_mixture(links[~blank], non_edges[~blank_non_edges])
        share = None if blank.all() else self._mixture.share
        self._blank_mixture = fit_mixture(links[blank], non_edges[blank_non_edges], share)
        self.share = self._blank_mixture.share

    def _log_odds_from(self, evidence: Tensor, blank: Tensor) -> Tensor:
        ratio = torch.where(blank, self._blank_mixture.log_ratio(evidence), self._mixture.log_ratio(evidence))
        return torch.tensor(self.share).logit() - ratio


class _OtherEdges:
    """A link's prior, from the other links of its ends: forged links often gather at a few nodes.

    Each node has its own rate of suspicious links under a beta prior. The prior's strength comes from how much
    the links of one node resemble each other: where they do not, nothing shifts.
    """

    def __init__(self, links: Links, suspicion: Tensor) -> None:
        self._links, self._suspicion = links, suspicion
        self._mean = suspicion.mean().nan_to_num(0.5)
        self._total, self._degree = links.total(suspicion), links.total(torch.ones_like(suspicion))
        excess = suspicion - self._mean
        # Each node counts once, or a hub's many pairs of links would decide alone.
        pairs = self._degree * (self._degree - 1)
        covariance = ((links.total(excess).square() - links.total(excess.square())) / pairs)[pairs > 0]
        covariance = covariance @ self._degree[pairs > 0] / self._degree[pairs > 0].sum()
        correlation = (covariance / excess.square().mean()).nan_to_num(0).clamp(1e-4, 0.5)
        self._strength = 1 / correlation - 1

    def of_links(self) -> Tensor:
        pairs = self._links.pairs
        return self._shift(self._total[pairs] - self._suspicion, self._degree[pairs] - 1).amax(0)

    def of_rows(self, rows: Tensor) -> Tensor:
        shift = self._shift(self._total, self._degree)
        return torch.maximum(shift[rows, None], shift)

    def _shift(self, total: Tensor, degree: Tensor) -> Tensor:
        rate = (total + self._strength * self._mean) / (degree + self._strength)
        return rate.logit(1e-6) - self._mean.logit(1e-6)


@torch.inference_mode(False)
def _embed_features(x: Tensor) -> tuple[Embedding, Tensor, Tensor]:
    """Return the embedding, the nearest neighbours, and the random generator's state after both."""
    generator = torch.Generator().manual_seed(0)
    embedding = embed(x, generator)
    return embedding, nearest_neighbours(embedding.main, NEIGHBOURS, generator), generator.get_state()


def _stack(evidence: dict[str, Tensor]) -> Tensor:
    return torch.stack(list(evidence.values()), dim=1)


def _sample_non_edges(links: Links, generator: torch.Generator) -> Tensor:
    """Draw unlinked pairs from the links' own ends.

    A node is as common among them as among the links, so what holds of one node alone is no evidence.
    """
    ends = links.pairs.flatten()
    if not len(ends):
        return links.pairs
    count = min(max(len(ends), _NON_EDGE_COUNT_RANGE[0]), _NON_EDGE_COUNT_RANGE[1])
    pairs = ends[torch.randint(len(ends), (2, count), generator=generator)]
    return pairs[:, (pairs[0] != pairs[1]) & (links.locate(pairs) == len(links))]
