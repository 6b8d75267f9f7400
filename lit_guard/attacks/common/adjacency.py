"""The sparse matrices that the attacks work on. Row i holds the weights of the messages that node i gets."""

import numpy as np
import torch
from scipy.sparse import csr_array, eye_array
from torch.nn.functional import embedding_bag

from lit_guard.data.graph import Graph

MAX_SPARSE_DENSITY = 0.1


def _sort_rows(matrix: csr_array) -> csr_array:
    """Sort each row in place: entries are found by bisection, and a sum from SciPy 1.13 may be unsorted."""
    matrix.sort_indices()
    return matrix


def adjacency_of(graph: Graph, dtype: type = np.float32) -> csr_array:
    """A + I, with sorted rows."""
    source, target = graph.edge_index.numpy()
    weight = np.ones(len(source)) if graph.edge_weight is None else graph.edge_weight.numpy()
    edges = csr_array((weight, (target, source)), shape=(graph.num_nodes, graph.num_nodes))
    return _sort_rows((edges + eye_array(graph.num_nodes, format="csr")).astype(dtype))


def features_of(graph: Graph) -> csr_array | np.ndarray:
    """X, sparse if most of it is zero."""
    x = graph.x.numpy()
    return csr_array(x) if np.count_nonzero(x) <= MAX_SPARSE_DENSITY * x.size else x


def with_values(pattern: csr_array, values: np.ndarray) -> csr_array:
    return csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def entry_rows(matrix: csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def normalise(adjacency: csr_array) -> csr_array:
    """Â = D^-½ (A + I) D^-½, where D holds the row sums, as in PyG's GCN."""
    scale = adjacency.sum(1) ** -0.5
    of_rows = np.repeat(scale, np.diff(adjacency.indptr))
    return with_values(adjacency, adjacency.data * of_rows * scale[adjacency.indices])


def neighbour_counts(adjacency: csr_array) -> np.ndarray:
    """Degrees that ignore weights. On a directed graph, in-degrees."""
    return np.diff(adjacency.indptr).astype(np.int64) - 1


def edge_counts(adjacency: csr_array, directed: bool) -> np.ndarray:
    """The edges that touch each node, in either direction."""
    incoming = neighbour_counts(adjacency)
    return incoming + np.bincount(adjacency.indices) - 1 if directed else incoming


def toggle(adjacency: csr_array, rows: np.ndarray, columns: np.ndarray, directed: bool) -> csr_array:
    """Remove the entries that exist, and add the others with weight 1."""
    if not directed:
        rows, columns = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    weight = adjacency[rows, columns]
    change = np.where(weight > 0, -weight, 1).astype(adjacency.dtype)
    return _sort_rows(adjacency + csr_array((change, (rows, columns)), shape=adjacency.shape))


def times(left: csr_array | np.ndarray, right: csr_array | np.ndarray) -> np.ndarray:
    """The product, dense."""
    if not isinstance(right, np.ndarray):
        return (left @ right).toarray()
    if isinstance(left, np.ndarray):
        return left @ right
    # A weighted sum of embeddings is a sparse product, and torch's kernel is much faster than SciPy's.
    return embedding_bag(
        torch.from_numpy(left.indices),
        torch.from_numpy(np.ascontiguousarray(right)),
        torch.from_numpy(left.indptr),
        mode="sum",
        per_sample_weights=torch.from_numpy(left.data),
        include_last_offset=True,
    ).numpy()


def two_hops(norm: csr_array, features: csr_array | np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(Â²X)[nodes]."""
    first = norm[nodes]
    near = np.unique(first.indices)
    inner = times(norm[near], features) if isinstance(features, np.ndarray) else norm[near] @ features
    return times(first[:, near], inner)
