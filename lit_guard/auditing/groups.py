"""Dense groups: nodes that link to one another far more than their degrees explain."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import xlogy

from lit_guard._utils.console import progress
from lit_guard.defenses.repair.links import count_triangles

#: A group has at least this many members, links for each member, and share of its pairs linked.
MIN_SIZE, MIN_INNER_DEGREE, MIN_DENSITY = 5, 3, 0.05
#: The least log-likelihood ratio of a group. The small natural clusters of a citation graph stay about under it.
MIN_EVIDENCE = 200
#: Beyond this size a group gains no surprise: a large one is more often a community than a ring.
_FULL_SIZE = 50
#: With this many groups, holding half of the nodes, the graph is made of communities.
_MIN_COMMUNITIES = 5
_MAX_ROUNDS = 30
_NODES_AT_A_TIME = 2**14


def sum_at_ends(pairs: np.ndarray, size: int, values: np.ndarray | None = None) -> np.ndarray:
    """Return each node's sum of its links' `values`; by default its degree."""
    return np.bincount(pairs.ravel(), None if values is None else np.tile(values, 2), size)


def find_groups(
    pairs: np.ndarray, triangles: np.ndarray, size: int, doubt: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """Return each node's group, or 0, and a row for each group. They count from 1, the most surprising first.

    A group is surprising if it is dense and its edges to the rest lead to nodes that do not know one another.
    Where most nodes are in such groups, it must differ from the others. `doubt` is a z-score of each node's edges.
    """
    degree = sum_at_ends(pairs, size)
    labels = _propagate_labels(pairs, (triangles + 1.0) ** 2 / degree[pairs].prod(0), size)
    labels = _drop_loose_members(pairs, _merge_fragments(pairs, labels))
    is_inner = labels[pairs[0]] == labels[pairs[1]]
    inner = pairs[:, is_inner]
    outer_degree = degree - sum_at_ends(inner, size)
    with_a_member = sum_at_ends(inner, size, triangles[is_inner] - count_triangles(inner, size) / 2)
    with_two_outsiders = sum_at_ends(pairs, size, triangles) / 2 - with_a_member
    counts = {
        "nodes": 1,
        "doubt": doubt,
        "degree": degree,
        "outer_edges": outer_degree,
        "tied_in": np.minimum(outer_degree, 2 * with_two_outsiders),
    }
    table = pd.DataFrame(counts).groupby(labels).sum()
    table["inner_edges"] = (table.degree - table.outer_edges) // 2
    table["density"] = 2 * table.inner_edges / (table.nodes * (table.nodes - 1))
    table = table[
        (table.nodes >= MIN_SIZE)
        & (2 * table.inner_edges >= MIN_INNER_DEGREE * table.nodes)
        & (table.density >= MIN_DENSITY)
    ]
    ratio = _log_likelihood_ratio(table.inner_edges, table.degree, degree.sum())
    detachment = 1 - table.tied_in / (table.outer_edges + 1)
    table = table.assign(evidence=ratio * detachment * (_FULL_SIZE / table.nodes).clip(upper=1))
    table = table[ratio >= MIN_EVIDENCE]
    table = table.sort_values("evidence", ascending=False, kind="stable")
    table["surprise"] = 2 * np.log2((table.evidence / MIN_EVIDENCE).clip(lower=1))
    if len(table) >= _MIN_COMMUNITIES and 2 * table.nodes.sum() > (degree > 0).sum():
        table = table.assign(surprise=_surprise_among_communities(table))
        table = table.sort_values("surprise", ascending=False, kind="stable")
    table["group"] = np.arange(1, len(table) + 1)
    columns = ["group", "nodes", "inner_edges", "outer_edges", "density", "surprise"]
    return table.group.reindex(labels, fill_value=0).to_numpy(), table[columns].round(4).reset_index(
        drop=True
    )


def _surprise_among_communities(table: pd.DataFrame) -> pd.Series:
    """Return by how much over two deviations a group is closer knit, or has more doubtful edges, than the others."""
    signs = pd.DataFrame(
        {"knit": np.log(table.inner_edges / table.nodes), "doubt": table.doubt / table.nodes}
    )
    excess = signs - signs.median()
    deviations = excess / (1.4826 * excess.abs().median()).clip(lower=0.15)
    return 3 * np.arcsinh((deviations - 2).clip(lower=0).sum(axis=1) / 3)


def _propagate_labels(pairs: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """Give each node the label that weighs most among its neighbours, until none changes (Raghavan et al. 2007)."""
    ends = pairs.astype(np.int32)
    adjacency = sparse.csr_array((np.tile(weight, 2), (ends[::-1].ravel(), ends.ravel())), shape=(size, size))
    blocks = {
        start: adjacency[start : start + _NODES_AT_A_TIME] for start in range(0, size, _NODES_AT_A_TIME)
    }
    del adjacency, ends
    labels, random = np.arange(size), np.random.default_rng(0)
    for _ in progress(range(_MAX_ROUNDS), what="Finding groups", unit="round"):
        best, short = labels.copy(), labels.astype(np.int32)
        for start, block in blocks.items():
            votes = sparse.csr_array(
                (block.data.copy(), short[block.indices], block.indptr.copy()), block.shape
            )
            votes.sum_duplicates()
            counts = np.diff(votes.indptr)
            rows = np.flatnonzero(counts)
            wins = votes.data == np.maximum.reduceat(votes.data, votes.indptr[rows]).repeat(counts[rows])
            best[start + rows.repeat(counts[rows])[wins]] = votes.indices[wins]
        if (best == labels).all():
            break
        # If all moved at once, two halves of a group could swap labels for ever.
        labels = np.where(random.random(size) < 0.7, best, labels)
    return labels


def _merge_fragments(pairs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Join groups that are densely linked to each other: label propagation may leave a sparse ring in pieces."""
    size, of_node = len(labels), sum_at_ends(pairs, len(labels))
    # The links between groups. Each round contracts those of the round before.
    ends, counts = labels.astype(np.int32)[pairs], np.ones(pairs.shape[1], np.int32)
    for _ in progress(range(_MAX_ROUNDS), what="Joining groups", unit="round"):
        links = sparse.csr_array((counts, (np.minimum(*ends), np.maximum(*ends))), shape=(size, size)).tocoo()
        ends, counts = np.stack([links.row, links.col]), links.data
        nodes, degree = np.bincount(labels, minlength=size), np.bincount(labels, of_node, size)
        inner = links.diagonal().astype(np.float64)
        density = 2 * inner / (nodes * (nodes - 1)).clip(1)
        near = (counts / nodes[links.row] / nodes[links.col] >= MIN_DENSITY / 2) & (links.row != links.col)
        both, between = ends[:, near], counts[near]
        gain = _log_likelihood_ratio(inner[both].sum(0) + between, degree[both].sum(0), pairs.size)
        gain -= _log_likelihood_ratio(inner[both], degree[both], pairs.size).sum(0)
        is_dense = between / nodes[both].prod(0) >= (density[both].min(0) / 4).clip(MIN_DENSITY)
        chosen = np.flatnonzero(is_dense & (gain > 0))
        if not len(chosen):
            break
        # Only where each is the other's best partner, so that no chain of groups is joined at once.
        chosen = both[:, chosen[np.argsort(-gain[chosen], kind="stable")]]
        rank, best = np.arange(len(chosen.T)), np.full(size, len(chosen.T))
        np.minimum.at(best, chosen.ravel(), np.tile(rank, 2))
        kept, absorbed = chosen[:, (best[chosen] == rank).all(0)]
        renamed = np.arange(size)
        renamed[absorbed] = kept
        labels, ends = renamed[labels], renamed.astype(np.int32)[ends]
    return labels


def _log_likelihood_ratio(inner_edges: Any, degree: Any, total_degree: int) -> Any:
    """Return how much likelier groups' inner edges are than if edges fell at random on nodes of these degrees."""
    return xlogy(2 * inner_edges, 2 * inner_edges * total_degree / degree**2)


def _drop_loose_members(pairs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give a label of its own to each member with under a third of its group's mean links to the group."""
    size = len(labels)
    for _ in range(_MAX_ROUNDS):
        pairs = pairs[:, labels[pairs[0]] == labels[pairs[1]]]
        inner_degree = sum_at_ends(pairs, size)
        mean = np.bincount(labels, inner_degree)[labels] / np.bincount(labels)[labels]
        loose = (inner_degree < np.maximum(2, mean / 3)) & (labels < size)
        if not loose.any():
            break
        labels = np.where(loose, size + np.arange(size), labels)
    return labels
