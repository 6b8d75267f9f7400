from collections import Counter
from functools import cache
from itertools import combinations, permutations

import networkx as nx
import numpy as np
import pytest
import torch

from datamodules import Houses
from lit_guard._utils.files import write_csv
from lit_guard.data import graphlets
from lit_guard.data.graphlets import graphlet_vectors, orbit_counts
from lit_guard.errors import LitGuardError


@pytest.fixture(scope="module")
def houses():
    return Houses(houses=4, random_edges=10).clean()


@cache
def orbit(size, edges, root):
    """A name that two places in two graphlets share exactly when an isomorphism maps one to the other."""
    orders = (order for order in permutations(range(size)) if order[root] == 0)
    return min(tuple(sorted(tuple(sorted((order[u], order[v]))) for u, v in edges)) for order in orders)


def brute_force(network, largest):
    counts = Counter()
    for component in nx.connected_components(network):
        for nodes in (c for size in range(2, largest + 1) for c in combinations(sorted(component), size)):
            pairs = combinations(range(len(nodes)), 2)
            edges = tuple((u, v) for u, v in pairs if network.has_edge(nodes[u], nodes[v]))
            if edges and nx.is_connected(nx.Graph(edges)) and len(nx.Graph(edges)) == len(nodes):
                counts.update((orbit(len(nodes), edges, root), node) for root, node in enumerate(nodes))
    return {name: [counts[name, node] for node in network] for name, _ in counts}


@pytest.mark.parametrize(("orbits", "largest"), [(15, 4), (73, 5)])
def test_counts_match_brute_force(orbits, largest):
    pieces = [nx.gnp_random_graph(9, chance, seed=1) for chance in (0.3, 0.5, 0.8)]
    # The atlas starts with every graph of up to five nodes, so that each orbit occurs.
    network = nx.disjoint_union_all([*pieces, *nx.graph_atlas_g()[1:53]])
    expected = brute_force(network, largest)
    counted = orbit_counts(torch.tensor(list(network.edges)).T, len(network), orbits)
    assert len(expected) == orbits
    assert sorted(counted.T.tolist()) == sorted(expected.values())
    assert counted[:, 0].tolist() == [degree for _, degree in network.degree]
    assert counted[:, 3].tolist() == list(nx.triangles(network).values())
    assert counted[:, -1].tolist() == expected[tuple(combinations(range(largest), 2))]


def test_vectors_are_z_scored_logs(houses):
    vectors = graphlet_vectors(houses, 15)
    logs = houses.edge_index[0].bincount().log1p()
    assert torch.allclose(vectors[:, 0], (logs - logs.mean()) / logs.std(correction=0), atol=1e-5)
    assert torch.equal(vectors, graphlet_vectors(houses)[:, :15])
    assert not graphlet_vectors(houses.with_edges(torch.arange(0))).any()


def test_counts_are_cached_and_a_damaged_cache_is_replaced(houses, tmp_path, monkeypatch):
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path))
    calls, count = [], graphlets._count
    monkeypatch.setattr(graphlets, "_count", lambda *arguments: calls.append(1) or count(*arguments))
    assert torch.equal(graphlet_vectors(houses), graphlet_vectors(houses))
    assert len(calls) == 1
    next(tmp_path.glob("orbits/*.npz")).write_bytes(b"PK\x03\x04")
    assert torch.equal(graphlet_vectors(houses), houses.x)
    assert len(calls) == 2


def test_hours_of_counting_are_refused_with_the_ways_out():
    star = torch.stack([torch.zeros(5000, dtype=torch.long), torch.arange(1, 5001)])
    with pytest.raises(LitGuardError, match=r"about \d+ hours.*orbit_file=.*--model.defense.orbits=15"):
        orbit_counts(star, 5001)


def test_a_file_of_counts(houses, tmp_path):
    counts, path = orbit_counts(houses.edge_index, houses.num_nodes), tmp_path / "counts.csv"
    np.savetxt(path, counts, fmt="%d")
    assert torch.equal(graphlet_vectors(houses, 73, path), houses.x)
    rows = [[node, *row] for node, row in enumerate(counts.tolist())][::-1]
    for header in (["id", *(f"orbit_{i}" for i in range(73))], ["protein number", *map(str, range(73))]):
        write_csv(path, header, rows)
        assert torch.equal(graphlet_vectors(houses, 15, path), houses.x[:, :15])
    write_csv(path, header[::-1], [row[::-1] for row in rows])
    assert torch.equal(graphlet_vectors(houses, 73, path), houses.x)
    write_csv(path, header, rows[1:])
    with pytest.raises(LitGuardError, match="has no row for node 39"):
        graphlet_vectors(houses, 73, path)
    np.savetxt(path, counts[:, :15], fmt="%d")
    with pytest.raises(LitGuardError, match="has 15 orbits, not 73"):
        graphlet_vectors(houses, 73, path)
