"""Filters with no `trust`, which the attacks must find out by themselves."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn.functional import normalize

from datamodules import Synthetic
from lit_guard.attacks import AdaptiveMettack, AdaptivePRBCD, MetaPGD
from lit_guard.attacks.adaptive.probing import Probe, infer_trust
from lit_guard.backbones import GCN
from lit_guard.defenses import Defense, Jaccard
from lit_guard.defenses.recipe import Recipe


@pytest.fixture(scope="module")
def graph():
    return Synthetic(nodes=120, edges=400, features=80, classes=3).known_graph


def cosines(x, pairs):
    source, target = normalize(x)[pairs]
    return (source * target).sum(1)


def is_similar(x, pairs):
    return cosines(x, pairs) > 0.27


def is_even(x, pairs):
    return pairs.sum(0) % 2 == 0


class InPrepare(Defense):
    def __init__(self, keeps):
        self.keeps = keeps

    def prepare(self, graph):
        return graph.with_edges(self.keeps(graph.x, graph.edge_index))


class Filtering(nn.Module):
    """It drops the edge weights too, and so every gradient."""

    def __init__(self, backbone, keeps):
        super().__init__()
        self.backbone, self.keeps = backbone, keeps

    def forward(self, x, edge_index, **_):
        return self.backbone(x, edge_index[:, self.keeps(x, edge_index)])


class InWrap(Defense):
    def __init__(self, keeps):
        self.keeps = keeps

    def wrap(self, backbone, graph):
        return Filtering(backbone, self.keeps)


def every_pair(graph):
    pairs = torch.cartesian_prod(*[torch.arange(graph.num_nodes)] * 2).T
    return pairs[:, pairs[0] != pairs[1]]


@pytest.mark.parametrize("kind", [InPrepare, InWrap])
@pytest.mark.parametrize("keeps", [is_similar, is_even])
def test_probing_finds_the_pairs_that_a_filter_keeps(kind, keeps, graph):
    defense, pairs = kind(keeps), every_pair(graph)
    trust = infer_trust(defense, graph, defense.wrap(GCN(80, 4, 2, 3), graph).eval())
    found = trust(torch.arange(graph.num_nodes))[pairs[1], pairs[0]]
    assert (found != keeps(graph.x, pairs)).float().mean() < 0.005
    assert isinstance(trust, Probe) == (keeps is is_even)


def test_probing_finds_weights_and_a_subclasss_further_filter(graph):
    class Weighting(Defense):
        def prepare(self, graph):
            return replace(graph, edge_weight=0.1 + 0.9 * cosines(graph.x, graph.edge_index))

    class Stricter(Jaccard):
        def prepare(self, graph):
            return InPrepare(is_even).prepare(super().prepare(graph))

    rows, pairs = torch.arange(graph.num_nodes), every_pair(graph)
    found = infer_trust(Weighting(), graph)(rows)[pairs[1], pairs[0]]
    assert (found - 0.1 - 0.9 * cosines(graph.x, pairs)).abs().mean() < 0.01
    assert not infer_trust(Stricter(), graph)(rows[:1])[0, 1::2].any()
    assert infer_trust(InPrepare(lambda x, pairs: pairs[0] >= 0), graph) is None


@pytest.mark.parametrize("defense", [InPrepare(is_similar), InPrepare(is_even), InWrap(is_similar)])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (AdaptiveMettack, {"flips_per_step": 10}),
        (AdaptivePRBCD, {"attempts": 1, "epochs": 5, "block_size": 500}),
        (MetaPGD, {"epochs": 3, "block_size": 500}),
    ],
)
def test_attacks_spend_their_flips_on_edges_that_survive(kind, options, defense, graph):
    attack = kind(defense, num_flips=30, **options).against(defense, lambda: Recipe(defense, max_epochs=8))
    pairs = attack.flips(graph.with_labels_of(graph.train_mask), 0).pairs
    assert pairs.size(1) == 30
    assert defense.keeps(graph.x, pairs).float().mean() > 0.9
