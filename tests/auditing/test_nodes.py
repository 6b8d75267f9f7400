import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.data import Data
from torch_geometric.utils import from_networkx, scatter

import lit_guard
from benchmarks.audit_nodes import Ring, plant
from datamodules import Synthetic
from lit_guard.defenses.repair.links import count_triangles


@pytest.fixture(scope="module")
def network():
    """Skewed degrees and many triangles, with features that linked nodes share."""
    edge_index = from_networkx(nx.powerlaw_cluster_graph(1200, 4, 0.8, seed=0)).edge_index
    x = torch.randn(1200, 24, generator=torch.Generator().manual_seed(0))
    for _ in range(2):
        x = x + scatter(x[edge_index[1]], edge_index[0], reduce="mean")
    return Data(x, edge_index)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 25), st.floats(0.2, 1), st.integers(0, 100))
def test_triangles_are_the_common_neighbours(size, density, seed):
    graph = nx.gnp_random_graph(size, density, seed)
    pairs = np.array(sorted(graph.edges), dtype=int).reshape(-1, 2)
    expected = [len(list(nx.common_neighbors(graph, *pair))) for pair in pairs]
    assert count_triangles(pairs.T, size).tolist() == expected


@pytest.mark.parametrize("ring", [Ring(30, 0.5, 3), Ring(14, 1.0, 0), Ring(60, 0.2, 4, popular=True)])
def test_a_planted_ring_is_the_first_group_and_leads_the_ranking(network, ring):
    found = lit_guard.audit(plant(network, ring, seed=0))
    nodes, first = found.nodes, found.groups.iloc[0]
    members = nodes["id"][nodes["group"] == 1]
    assert (members >= 1200).sum() >= 0.9 * max(ring.size, len(members))
    assert (nodes["id"].head(2 * ring.size) >= 1200).sum() >= 0.8 * ring.size
    inside = found.edges[["source", "target"]].isin(set(members)).sum(axis=1)
    assert (first.inner_edges, first.outer_edges) == ((inside == 2).sum(), (inside == 1).sum())
    assert first.density == pytest.approx(
        first.inner_edges / (len(members) * (len(members) - 1) / 2), abs=1e-4
    )


def test_the_ranking_does_not_follow_degree_and_a_plain_network_has_no_surprising_group(network):
    found = lit_guard.audit(network)
    assert abs(found.nodes["surprise"].corr(found.nodes["edges"], "spearman")) < 0.2
    assert not (found.groups["surprise"] >= 1).any()


def test_disguised_fake_nodes_rank_high():
    graph = Synthetic(nodes=300, features=300).clean()
    victims = torch.randperm(300, generator=torch.Generator().manual_seed(0))[:60].view(15, 4)
    words = graph.x[victims].gather(1, (torch.arange(300) % 4).expand(15, 1, 300))[:, 0]
    links = torch.stack([300 + torch.arange(15).repeat_interleave(4), victims.flatten()])
    edges = torch.cat([graph.edge_index, links, links.flip(0)], dim=1)
    nodes = lit_guard.audit(Data(torch.cat([graph.x, words]), edges)).nodes
    fake = nodes["id"] >= 300
    assert nodes["surprise"].rank(pct=True)[fake].mean() > 0.75
    assert nodes["reason"][fake].mode()[0] == "mimics its neighbours"


def test_the_page_draws_each_group_and_keeps_ids_as_text(network, tmp_path):
    data = plant(network, Ring(20, 0.7, 2), seed=1)
    ids = np.array([f"<b>{node}" for node in range(data.num_nodes)])
    edges = pd.DataFrame(ids[data.edge_index.T], columns=["source", "target"])
    found = lit_guard.audit(
        (pd.DataFrame(data.x.numpy()).add_prefix("f").assign(id=ids), edges), out=tmp_path
    )
    page = (tmp_path / "audit.html").read_text("utf-8")
    pictures = re.findall(r"<figure>.*?</figure>", page, re.DOTALL)
    assert len(pictures) == len(found.groups) == len(pd.read_csv(tmp_path / "groups.csv"))
    assert pictures[0].count("<circle") == found.groups["nodes"][0]
    assert re.search(r'<path d="(.*?)"', pictures[0])[1].count("M") == found.groups["inner_edges"][0]
    assert "&lt;b&gt;1200" in pictures[0]
    assert "<b>1200" not in page
