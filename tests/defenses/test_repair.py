from dataclasses import replace

import networkx as nx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from datamodules import Cora, Houses, PublishedMettack, Synthetic
from lit_guard import Graph, LitGuardError, NodeClassifier
from lit_guard.attacks import DICE
from lit_guard.config.resolving import build
from lit_guard.defenses import RepairGuard
from lit_guard.defenses.repair import neighbours
from lit_guard.defenses.repair.backing_off import first_harmless
from lit_guard.defenses.repair.classifier import held_out_probabilities
from lit_guard.defenses.repair.embedding import embed
from lit_guard.defenses.repair.evidence import Similarity, Surroundings, Triangles
from lit_guard.defenses.repair.links import Links
from lit_guard.defenses.repair.mixture import fit_mixture
from lit_guard.defenses.repair.suspicion import EdgeSuspicion
from tests.quick import resolved

ALWAYS = RepairGuard(without=["backing_off"])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.fixture(scope="module")
def data():
    return Synthetic(nodes=600, features=200, attack=DICE(0.4))


def dense(graph):
    weight = torch.ones(graph.edge_index.size(1)) if graph.edge_weight is None else graph.edge_weight
    return torch.zeros(graph.num_nodes, graph.num_nodes).index_put_(tuple(graph.edge_index), weight)


def test_evidence_matches_its_definition_with_the_link_taken_out():
    graph = nx.gnm_random_graph(25, 70, seed=0)
    links = Links(torch.tensor(list(graph.edges)).T, 25)
    weight, vectors = torch.rand(70, generator=seeded()), F.normalize(torch.randn(25, 6, generator=seeded()))
    adjacency = torch.zeros(25, 25).index_put_(tuple(links.pairs), weight)
    non_edges = torch.tensor(list(nx.non_edges(graph))).T

    def literal(u, v):
        a = adjacency + adjacency.T
        a[u, v] = a[v, u] = 0
        around, degrees = F.normalize(vectors + a @ vectors), a[u].count_nonzero() * a[v].count_nonzero()
        return [
            vectors[u] @ vectors[v],
            around[u] @ around[v],
            (a[u] @ a[v] / degrees.clamp_min(1) ** 0.5) ** 0.5,
        ]

    of_links, of_non_edges = (torch.tensor([literal(*p) for p in ps.T]).T for ps in (links.pairs, non_edges))
    kinds = Similarity(links, vectors), Surroundings(links, vectors, weight), Triangles(links, weight)
    for kind, linked, unlinked in zip(kinds, of_links, of_non_edges, strict=True):
        torch.testing.assert_close(kind.of_links(), linked)
        torch.testing.assert_close(kind.of_non_edges(non_edges), unlinked)
        torch.testing.assert_close(kind.of_rows(torch.arange(25))[tuple(non_edges)], unlinked)


@pytest.mark.parametrize("share", [0.1, 0.4])
def test_the_mixture_recovers_a_planted_share_and_ratio(share):
    non_edges, links = torch.randn(2, 20_000, 2, generator=seeded())
    links[int(share * len(links)) :, 0] += 3
    mixture = fit_mixture(links, non_edges)
    assert mixture.share == pytest.approx(share, abs=0.02)
    # Between normals that lie 3 apart, the log ratio is 3x - 4.5.
    assert [*mixture.weight.tolist(), mixture.bias] == pytest.approx([3, 0, -4.5], abs=0.3)


def test_a_labelled_node_is_predicted_by_the_fit_without_it():
    vectors, labels = F.normalize(torch.randn(60, 40, generator=seeded())), torch.arange(60) % 3
    vectors[:, :3] += 0.3 * F.one_hot(labels)
    probabilities, wanted = held_out_probabilities(vectors, labels, 3), F.one_hot(labels) - 1 / 3
    for node in range(10):
        others = torch.arange(60) != node
        x = vectors[others]
        refit = vectors[node] @ torch.linalg.solve(x.T @ x + torch.eye(40), x.T @ wanted[others])
        logits = probabilities[node].log()
        torch.testing.assert_close(
            F.normalize(logits - logits.mean(), dim=0), F.normalize(refit, dim=0), atol=1e-3, rtol=0
        )


def test_the_units_of_a_feature_do_not_matter():
    x = torch.randn(80, 8, generator=seeded())
    x[:, 4:] *= x[:, 4:] > 1
    other = x * torch.tensor([1e-20, 1, 1e20, 7, 1e-20, 3, 1e20, 1])
    other[:, 1] += 100
    torch.testing.assert_close(embed(other, seeded()).main, embed(x, seeded()).main, atol=1e-3, rtol=0)


def test_nearest_neighbours_are_exact_when_few_and_near_it_when_many(monkeypatch):
    vectors = F.normalize(torch.randn(2000, 8, generator=seeded()))
    best = (vectors @ vectors.T).fill_diagonal_(0).topk(5).indices

    def recall():
        node, other = pairs = neighbours.nearest_neighbours(vectors, 5, seeded())
        assert pairs.unique(dim=1).size(1) == pairs.size(1) == best.numel()
        return (best[node] == other[:, None]).any(1).float().mean()

    monkeypatch.setattr(neighbours, "_BLOCK_CELLS", 50_000)
    assert recall() > 0.999
    monkeypatch.setattr(neighbours, "EXACT_UP_TO", 100)
    monkeypatch.setattr(neighbours, "LEAF_SIZE", 250)
    assert 0.9 < recall() < 1


def test_it_drops_forged_edges_and_adds_labels_that_beat_the_features_alone(data):
    graph, truth = data.known_graph, data.scenario.graph.y
    repaired = ALWAYS.prepare(graph)
    weight, forged = dense(repaired)[tuple(graph.edge_index)], data.scenario.forged(graph.edge_index)
    assert weight[forged].mean() < 0.2 * weight[~forged].mean()
    added = repaired.train_mask & ~graph.train_mask
    assert added.sum() > 300
    by_features = held_out_probabilities(
        embed(graph.x, seeded()).main, graph.y.where(graph.train_mask, -1), 5
    )
    assert (repaired.y == truth)[added].sum() > 1.1 * (by_features.argmax(1) == truth)[added].sum()
    assert not (added & graph.val_mask).any()
    assert torch.equal(repaired.y[~added], graph.y[~added])


def test_only_training_labels_shape_the_repair_and_no_global_seed_does(data):
    graph = data.known_graph
    lying = replace(graph, y=graph.y.where(graph.train_mask, 0))
    torch.manual_seed(1)
    first = ALWAYS.prepare(graph)
    state = torch.manual_seed(2).get_state()
    second = ALWAYS.prepare(lying)
    RepairGuard().prepare(graph)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(dense(first), dense(second))
    assert torch.equal(first.y.where(first.train_mask, -1), second.y.where(second.train_mask, -1))


def test_joining_the_training_set_does_not_shift_the_suspicion_of_a_nodes_edges(data):
    graph, shifts = data.scenario.graph, []
    for seed in range(4):
        order = torch.randperm(graph.num_nodes, generator=seeded(seed))
        masks = [order < 100, order >= 500]
        judged = [EdgeSuspicion(replace(graph, train_mask=mask).with_labels_of(mask)) for mask in masks]
        first, second = (mask[judged[0].links.pairs].any(0) for mask in masks)
        change = (judged[0].log_odds - judged[1].log_odds) / judged[0].log_odds.std()
        shifts.append(torch.cat([change[first & ~second], -change[second & ~first]]))
    shifts = torch.cat(shifts)
    assert shifts.abs().mean() > 1e-3, "the labels are used"
    assert shifts.mean().abs() < 0.01


def test_forged_edges_at_training_nodes_are_found_no_better_than_under_another_split(real_data):
    scenario = Cora(attack=PublishedMettack(0.2), root=str(real_data)).scenario
    graph, ranks = scenario.graph, []
    for mask in (graph.train_mask, graph.val_mask):
        scores = EdgeSuspicion(replace(graph, train_mask=mask).with_labels_of(mask))
        forged = scenario.forged(scores.links.pairs)
        ranks.append((scores.log_odds[forged, None] > scores.log_odds[~forged]).float().mean())
    assert ranks[1] > 0.92
    assert ranks[0] - ranks[1] < 0.01


def test_trust_foretells_the_weight_of_a_new_edge(data):
    graph = data.known_graph
    trust = RepairGuard().trust(graph)(torch.arange(graph.num_nodes))
    torch.testing.assert_close(trust, trust.T, atol=1e-4, rtol=0)
    plain = RepairGuard(without=["neighbours", "pseudo_labels", "backing_off"])
    torch.testing.assert_close(trust * dense(graph), dense(plain.prepare(graph)))
    free = ((trust > 0) & (dense(graph) == 0)).triu(1).nonzero()
    pairs = free[torch.randperm(len(free), generator=seeded())[:15]].T
    error = (trust - dense(plain.prepare(graph.flipped(pairs))))[tuple(pairs)]
    assert error.abs().mean() < 0.1


def test_weights_direction_and_edge_features_are_kept(data):
    graph = data.known_graph
    graph = replace(graph.with_edges(graph.edge_index[0] < graph.edge_index[1]), directed=True)
    weight = 1 + torch.rand(graph.num_edges, generator=seeded())
    graph = replace(graph, edge_weight=weight, edge_attr=graph.edge_index.T.float())
    repaired, heavier = ALWAYS.prepare(graph), ALWAYS.prepare(replace(graph, edge_weight=1024 * weight))
    torch.testing.assert_close(heavier.edge_weight, 1024 * repaired.edge_weight)
    assert torch.equal(heavier.y, repaired.y)
    strong = repaired.with_edges(repaired.edge_weight > 0.2)
    assert strong.num_edges > 300
    assert graph.has_edges(strong.edge_index).all()
    assert torch.equal(strong.edge_attr, strong.edge_index.T.float())


def test_nodes_without_features_keep_their_edges_and_get_features(data):
    graph = data.clean()
    blank = torch.arange(graph.num_nodes) % 5 == 0
    graph = replace(graph, x=graph.x * ~blank[:, None]).with_labels_of(graph.train_mask)
    repaired = ALWAYS.prepare(graph)
    kept, at_blank = repaired.has_edges(graph.edge_index).float(), blank[graph.edge_index].any(0)
    assert kept[at_blank].mean() > 0.7 * kept[~at_blank].mean()
    assert repaired.x[blank].any(1).float().mean() > 0.6
    assert torch.equal(repaired.x[~blank], graph.x[~blank])


def test_it_leaves_a_heterophilous_graph_alone(capsys):
    graph = Houses().known_graph
    assert RepairGuard().prepare(graph) is graph
    assert "leaves the graph as it is" in capsys.readouterr().err


def test_backing_off_needs_a_clear_loss_or_else_a_clear_gain(data):
    graph = data.known_graph
    same, ruined = replace(graph), replace(graph, y=graph.y.where(~graph.train_mask, 0))
    assert first_harmless([ruined, same], graph, presumed_helpful=True) is same
    assert first_harmless([same], graph, presumed_helpful=False) is graph
    assert first_harmless([same], ruined, presumed_helpful=False) is same


@given(
    st.integers(2, 12), st.integers(0, 3), st.sampled_from([0, 0.2, 1]), st.booleans(), st.integers(0, 999)
)
def test_any_small_graph_gives_a_valid_graph(nodes, features, density, directed, seed):
    random = seeded(seed)
    linked = torch.rand(nodes, nodes, generator=random) < density
    linked = (linked if directed else linked | linked.T).fill_diagonal_(False)
    part, y = torch.randint(4, (nodes,), generator=random), torch.randint(3, (nodes,), generator=random)
    x = torch.randint(-1, 2, (nodes, features), generator=random).float()
    graph = Graph(x, linked.nonzero().T, y, part == 0, part == 1, part == 2, tuple("abc"), directed=directed)
    repaired = ALWAYS.prepare(graph.with_labels_of(part < 2))
    assert repaired.x.isfinite().all()
    assert ((repaired.edge_weight > 0) & (repaired.edge_weight < 1.2)).all()
    assert (repaired.pair_keys(repaired.edge_index).diff() > 0).all()
    assert not dense(repaired).diagonal().any()
    assert directed or torch.allclose(dense(repaired), dense(repaired).T)
    assert (repaired.y[repaired.train_mask] >= 0).all()


@pytest.mark.parametrize(
    "backbone", ["GCN", "GAT", "GIN", "JKNet", "GraphSAINT", "MLP", "torch_geometric.nn.models.EdgeCNN"]
)
def test_any_backbone_runs_on_the_repaired_graph(data, backbone):
    module = NodeClassifier(backbone, ALWAYS)
    module.build(data.known_graph)
    logits = module.eval().evaluate(data.known_graph)
    assert logits.shape == (600, 5)
    assert logits.isfinite().all()


def test_a_misspelt_part_gets_the_nearest():
    with pytest.raises(LitGuardError, match="Did you mean neighbours"):
        RepairGuard(without=["neighbors"])


def test_parts_can_be_left_out_on_the_command_line():
    config = resolved("--config=gcn_repair_mettack.yaml", "--model.defense.without=[neighbours]")
    assert build(config).make_module().defense.without == ["neighbours"]
