"""Ranks nodes by what is surprising for their degree."""

import numpy as np
import pandas as pd
import torch

from lit_guard.auditing.groups import find_groups, sum_at_ends
from lit_guard.defenses.repair.centred import CentredRows
from lit_guard.defenses.repair.links import count_triangles
from lit_guard.defenses.repair.suspicion import EdgeSuspicion

#: The width of the kernel over log degrees: a node is compared with those of about half to twice its degree.
_BANDWIDTH = 0.5
#: No degree counts for more nodes than this, or fake nodes of one degree would set the norm for it.
_MAX_WEIGHT = 30


def rank_nodes(scores: EdgeSuspicion, has_features: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return every node's `surprise`, its chief `reason` and its `group`, and the table of the dense groups."""
    pairs, size = scores.links.pairs.numpy(), scores.links.num_nodes
    degree = sum_at_ends(pairs, size)
    copying = _mimicry(scores, degree)
    scores.links.release()
    triangles = count_triangles(pairs, size)

    def mean_at_ends(values: np.ndarray) -> np.ndarray:
        return sum_at_ends(pairs, size, values) / degree.clip(1)

    edges = _standardise(mean_at_ends(scores.log_odds.numpy()), degree, degree > 0)
    group, groups = find_groups(pairs, triangles, size, edges)
    # Triangles clear no node: a ring makes its own.
    unrelated = _standardise(mean_at_ends(triangles == 0), degree, degree > 1).clip(0)
    comparable = (degree > 1) & ~scores.embedding.blank.numpy() & has_features
    mimicry = _standardise(copying, degree, comparable)
    mimicry[~comparable] = -np.inf
    in_group = np.append(0, groups["surprise"])[group]
    # A fake node's edges look random unless it copies its neighbours' features: one sign hides the other.
    surprise = unrelated + np.maximum(edges, mimicry) + in_group
    signs = pd.DataFrame(
        {
            "suspicious edges": edges,
            "unrelated neighbours": unrelated,
            "mimics its neighbours": mimicry,
            "dense group": in_group,
        }
    )
    nodes = {
        "surprise": surprise.round(4),
        "reason": signs.idxmax(axis=1).where(signs.max(axis=1) >= 1),
        "group": pd.Series(group, dtype="Int64").where(group > 0),
    }
    return pd.DataFrame(nodes), groups


def _mimicry(scores: EdgeSuspicion, degree: np.ndarray) -> np.ndarray:
    """Return each node's mean cosine with its neighbours, less their mean cosine with one another."""
    vectors, ones = scores.embedding.full, torch.ones(len(scores.links))
    if isinstance(vectors, CentredRows):
        own, (with_itself, with_node) = vectors.row_dots(vectors), vectors.neighbour_dots(scores.links.pairs)
    else:
        own, sums = vectors.norm(dim=1).square(), scores.links.gather(ones, vectors)
        with_itself, with_node = sums.norm(dim=1).square(), sums.mul_(vectors).sum(1)
    among = (with_itself - scores.links.gather(ones, own[:, None])[:, 0]).numpy()
    return with_node.numpy() / degree.clip(1) - among / (degree * (degree - 1)).clip(1)


def _standardise(values: np.ndarray, degree: np.ndarray, defined: np.ndarray) -> np.ndarray:
    """Return the z-scores among nodes of a like degree, with long tails drawn in; 0 where not `defined`."""
    scores = np.zeros(len(values))
    if defined.any():
        excess = values[defined] - _trend(values[defined], degree[defined])
        least = max(0.25 * np.mean(excess**2), 1e-6)
        scores[defined] = excess / np.sqrt(_trend(excess**2, degree[defined]).clip(least))
    return 3 * np.arcsinh(scores / 3)


def _trend(values: np.ndarray, degree: np.ndarray) -> np.ndarray:
    """Return the value expected of each node's degree, by local linear regression on the log degree."""
    degrees, index, counts = np.unique(degree, return_inverse=True, return_counts=True)
    means = np.bincount(index, values) / counts
    offsets = np.log(degrees) - np.log(degrees)[:, None]
    weights = counts.clip(max=_MAX_WEIGHT) * np.exp(-((offsets / _BANDWIDTH) ** 2) / 2)
    weights /= weights.sum(1, keepdims=True)
    centre = (weights * offsets).sum(1)
    offsets -= centre[:, None]
    slope = (weights * offsets) @ means / ((weights * offsets**2).sum(1) + 1e-3)
    return (weights @ means - slope * centre)[index]
