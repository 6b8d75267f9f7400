"""Graphlet degree vectors: how often each node takes each place (orbit) in a small subgraph.

Nodes with the same role have similar vectors even where linked nodes have different classes. The counting is
ORCA's (Hočevar and Demšar 2014), and ignores directions and weights.
"""

import hashlib
import io
import re
import zipfile
import zlib
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_guard._utils.console import progress, say
from lit_guard._utils.files import atomic_path, cache_folder, lock_for
from lit_guard.data.graph import Graph
from lit_guard.data.tables.orbits import read_orbit_counts
from lit_guard.errors import LitGuardError

__all__ = ["graphlet_vectors"]

FORMAT = 1
#: The nodes in the largest graphlets, by the number of orbits.
GRAPHLET_SIZES = {15: 4, 73: 5}
MAX_SECONDS = 3600


def graphlet_vectors(graph: Graph, orbits: int = 73, orbit_file: str | Path | None = None) -> Tensor:
    """Each node's z-scored log orbit counts, [N, orbits], on the graph's device.

    In a set, each graph is z-scored by itself, so that its prediction does not depend on the others.

    Args:
        graph: The graph as the defender sees it.
        orbits: 73 for graphlets of up to five nodes, or 15 for up to four, which is far cheaper.
        orbit_file: A table of counts made elsewhere, to read instead of counting.
    """
    if orbits not in GRAPHLET_SIZES:
        raise LitGuardError(f"model.defense.orbits is {orbits}, but must be 73 or 15.")
    if orbit_file is None:
        counts = orbit_counts(graph.edge_index, graph.num_nodes, orbits)
    else:
        path = Path(orbit_file).expanduser()
        degree = np.diff(undirected_adjacency(graph.edge_index, graph.num_nodes).indptr)
        counts = read_orbit_counts(
            path, [graph.node_id(node) for node in range(graph.num_nodes)], degree, orbits
        )
        if differing := int((counts[:, 0] != degree).sum()):
            say(f"{path.name} was counted on another graph: the degrees of {differing:,} nodes differ.")
    if (starts := getattr(graph, "first_nodes", None)) is None:
        return standardised_logs(counts).to(graph.edge_index.device)
    each = map(standardised_logs, np.split(counts, starts[1:].tolist()))
    # In a ring all nodes agree. Rows of 0 would make them unlike.
    return torch.cat([its if its.any() else its + 1 for its in each]).to(graph.edge_index.device)


def standardised_logs(counts: np.ndarray) -> Tensor:
    """The z-score of log(1 + count) in each column; 0 where all nodes agree. Counts reach 1e12."""
    logs = np.log1p(counts.astype(np.float64))
    spread = logs.std(0)
    return torch.from_numpy((logs - logs.mean(0)) / np.where(spread > 1e-9, spread, np.inf)).float()


def undirected_adjacency(edge_index: Tensor, num_nodes: int) -> Any:
    """A boolean SciPy CSR matrix with both directions of each edge."""
    from scipy.sparse import csr_array

    edges = edge_index.cpu().numpy()
    edges = edges[:, edges[0] != edges[1]]
    adjacency = csr_array((np.ones(edges.shape[1], dtype=bool), tuple(edges)), shape=(num_nodes, num_nodes))
    return (adjacency + adjacency.T).tocsr().sorted_indices()


def orbit_counts(edge_index: Tensor, num_nodes: int, orbits: int = 73) -> np.ndarray:
    """The exact counts, [N, orbits], from the cache if this graph was counted before."""
    adjacency = undirected_adjacency(edge_index, num_nodes)
    edges = np.stack(adjacency.nonzero(), axis=1).astype(np.int64)
    edges = edges[edges[:, 0] < edges[:, 1]]
    key = hashlib.sha256(f"{FORMAT} {num_nodes} {orbits}".encode() + edges.tobytes()).hexdigest()
    path = cache_folder() / "orbits" / f"{key[:32]}.npz"
    with lock_for(path):
        counts = _stored(path)
        if counts is None:
            _announce(adjacency, orbits)
            counts = _count(edges, num_nodes, orbits)
            with atomic_path(path) as temporary:
                np.savez_compressed(temporary, format=FORMAT, counts=counts)
    return counts


def estimated_seconds(adjacency: Any, orbits: int) -> float:
    """ORCA visits every walk of two edges for 15 orbits, and of three edges and every claw for 73.

    The constants were fitted on one core of an AMD EPYC, to graphs from a star to a dense random one.
    """
    degree = np.diff(adjacency.indptr).astype(np.float64)
    if orbits == 15:
        return float(1e-5 * len(degree) + 1.3e-6 * (degree**2).sum())
    walks = degree @ (adjacency @ degree)
    return float(4e-5 * len(degree) + 2e-6 * walks + 6e-7 * (degree**3).sum())


def _announce(adjacency: Any, orbits: int) -> None:
    seconds = estimated_seconds(adjacency, orbits)
    if seconds > MAX_SECONDS:
        advice = "Count them with a compiled ORCA and give the table as --model.defense.orbit_file=FILE"
        if (smaller := estimated_seconds(adjacency, 15)) <= MAX_SECONDS:
            advice += f", or use the smaller orbits: --model.defense.orbits=15 (about {_duration(smaller)})"
        raise LitGuardError(
            f"Counting {orbits} orbits on this graph would take about {_duration(seconds)}. {advice}."
        )
    if seconds > 10:
        cheaper = "; --model.defense.orbits=15 is far quicker" if orbits == 73 and seconds > 300 else ""
        say(f"Counting {orbits} orbits will take about {_duration(seconds)}, once for this graph{cheaper}.")


def _duration(seconds: float) -> str:
    if seconds >= 5400:
        return f"{seconds / 3600:,.0f} hours"
    return f"{seconds / 60:.0f} minutes" if seconds >= 90 else f"{max(1, seconds):.0f} s"


def _stored(path: Path) -> np.ndarray | None:
    """None for a file that is absent or damaged: the graph is then counted anew."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            return stored["counts"]
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error):
        return None


def _count(edges: np.ndarray, num_nodes: int, orbits: int) -> np.ndarray:
    if not len(edges):
        return np.zeros((num_nodes, orbits), dtype=np.int64)
    from orca import orca_nodes

    with progress(what="Counting orbits", unit="step", total=300) as bar, redirect_stdout(_Percentages(bar)):
        return orca_nodes(edges, num_nodes, graphlet_size=GRAPHLET_SIZES[orbits], debug=True)


class _Percentages(io.TextIOBase):
    """Turns the percentages that ORCA prints in each of its three stages into steps of a bar."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar

    def write(self, text: str) -> int:
        if re.match(r"\d+%", text):
            self._bar.update()
        return len(text)
