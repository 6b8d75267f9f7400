"""Forged features, fake nodes, many targets and the white-box attack: budgets, oracles, cache and export."""

import json
import math
import sys
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch_geometric import nn as pyg
from torch_geometric.data import Data
from torch_geometric.utils import add_self_loops

import lit_guard
from datamodules import Cora, GraphFiles, PublishedNettack, Synthetic
from lit_guard.attacks import (
    PRBCD,
    AdaptiveNodeInjection,
    FeatureAttack,
    MultiTargetNettack,
    NettackDirect,
    NettackInfluence,
    NodeInjection,
    WhiteBoxPRBCD,
)
from lit_guard.attacks.adaptive import attacker, trust
from lit_guard.attacks.common import surrogate
from lit_guard.attacks.common.columns import Columns
from lit_guard.attacks.common.edge_weights import add_edge_weights
from lit_guard.attacks.deeprobust.adapters import deeprobust_surrogate, scipy_inputs
from lit_guard.attacks.deeprobust.loader import deeprobust_class, quiet_deeprobust
from lit_guard.attacks.injection import node_injection as injection
from lit_guard.backbones import GCN
from lit_guard.data.scenario import Scenario
from lit_guard.data.threat import AttackContext
from lit_guard.defenses import Defense, GNNGuard, Jaccard
from lit_guard.defenses.recipe import Recipe
from lit_guard.defenses.victim import Victim
from lit_guard.errors import LitGuardError
from lit_guard.sparse.interception import accelerate

few = settings(max_examples=10)


@pytest.fixture(autouse=True, scope="module")
def brief_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(surrogate, "EPOCHS", 15)
        patch.setattr(attacker, "Recipe", partial(Recipe, max_epochs=10))
        yield


@cache
def graph_of(kind="binary", directed=False):
    graph = Synthetic(nodes=80, features=60, classes=3).clean()
    if kind != "binary":
        numbers = Synthetic(nodes=80, features=5, classes=3, dense=True).clean().x * torch.logspace(-2, 2, 5)
        parts = [numbers, torch.full((80, 1), 7.0), *[graph.x] * (kind == "mixed")]
        graph = replace(graph, x=torch.cat(parts, dim=1))
    if directed:
        graph = replace(graph.with_edges(torch.arange(graph.edge_index.size(1)) % 3 > 0), directed=True)
    return graph


graphs = st.builds(graph_of, st.sampled_from(["binary", "continuous", "mixed"]), st.booleans())


def is_binary(x):
    return ((x == 0) | (x == 1)).all(0)


def assert_in_range(forged, x):
    assert ((x.amin(0) <= forged) & (forged <= x.amax(0))).all()
    assert is_binary(forged)[is_binary(x)].all()


def assert_distinct(graph, pairs):
    ends = pairs if graph.directed else pairs.sort(0).values
    assert (ends[0] != ends[1]).all()
    assert ends.unique(dim=1).shape == pairs.shape


@few
@given(graphs, st.floats(0.05, 2), st.sampled_from([0.25, 1.0]), st.integers(1, 4))
def test_a_feature_attack_keeps_its_budget(graph, rate, share, steps):
    flips = FeatureAttack(rate, node_share=share, steps=steps).flips_for(
        graph, 0, AttackContext(cached=False)
    )
    x, after, binary = graph.x, flips.applied_to(graph), is_binary(graph.x)
    moved = (after.x - x).abs()
    assert torch.equal(after.edge_index, graph.edge_index)
    assert_in_range(after.x, x)
    assert moved[:, binary].sum(1).max() <= math.ceil(rate * x[:, binary].sum(1).double().mean())
    assert (moved <= rate * x.std(0) * 1.001)[:, ~binary].all()
    assert not moved[graph.train_mask].any()
    assert 0 < moved.any(1).sum() <= math.ceil(share * (~graph.train_mask).sum())


@few
@given(graphs, st.integers(1, 40), st.integers(1, 9), st.sampled_from(injection.DISGUISES))
def test_an_injection_keeps_its_budget(graph, count, degree, disguise):
    nodes = graph.test_mask.nonzero().view(-1)
    flips = injection._Plan(graph, Columns(None, graph), nodes, count, degree, 0).flips(disguise)
    after, binary = flips.applied_to(graph), is_binary(graph.x)
    real = after.with_nodes(torch.arange(80 + count) < 80)
    assert real.fingerprint() == graph.fingerprint()
    assert after.edge_index[0].bincount()[80:].tolist() == [degree] * count
    assert_distinct(graph, flips.pairs)
    assert_in_range(after.x[80:], graph.x)
    assert after.x[80:, binary].sum(1).max() <= math.ceil(graph.x[:, binary].sum(1).mean())
    assert (after.y[80:] == -1).all()
    assert not (after.train_mask | after.val_mask | after.test_mask)[80:].any()
    assert torch.equal(
        Scenario(after, graph, flips).forged(after.edge_index), (after.edge_index >= 80).any(0)
    )


@few
@given(st.booleans(), st.integers(0, 4), st.sampled_from([None, "features", "both"]))
def test_many_targets_keep_their_budgets(directed, count, perturb):
    graph = graph_of("mixed", directed)
    flips = MultiTargetNettack(count, num_targets=8, perturb=perturb).flips(graph, 0)
    owners = torch.cat([flips.pairs[1], flips.cells[0]]).bincount(minlength=80)
    assert len(flips.targets) == 8
    assert graph.test_mask[list(flips.targets)].all()
    assert owners[list(flips.targets)].sum() == owners.sum() == 8 * count - flips.notes["unspent"]
    assert owners.max() == count
    assert_distinct(graph, flips.pairs)
    assert torch.equal(flips.values, 1 - graph.x[tuple(flips.cells)])
    assert not (
        flips.pairs if perturb == "features" else flips.cells if perturb is None else owners[:0]
    ).numel()


def victim_of(graph, defense):
    torch.manual_seed(0)
    prepared = defense.prepare(graph)
    return Victim.of(defense, defense.wrap(GCN(graph.x.size(1), 8, 2, 3), prepared), graph, prepared)


@few
@given(graphs, st.integers(1, 30), st.integers(1, 6), st.sampled_from([Defense(), GNNGuard()]))
def test_a_white_box_attack_keeps_its_budget(graph, budget, epochs, defense):
    attack = WhiteBoxPRBCD(num_flips=budget, epochs=epochs, block_size=300)
    flips = attack.flips(graph, victim_of(graph, defense), 0)
    assert 0 < flips.pairs.size(1) == budget - flips.notes["unspent"] <= budget
    assert_distinct(graph, flips.pairs)


@pytest.mark.parametrize("whole", [1000, 50], ids=["whole", "in parts"])
def test_a_white_box_attack_spends_nothing_on_pairs_that_the_defense_drops(monkeypatch, whole):
    monkeypatch.setattr(trust, "MAX_TABLE_NODES", whole)
    monkeypatch.setattr(trust, "PART", 30)
    graph, defense = graph_of(), Jaccard(0.15)
    pairs = WhiteBoxPRBCD(epochs=5, block_size=300).flips(graph, victim_of(graph, defense), 0).pairs
    assert (~graph.has_edges(pairs)).sum() > 10
    assert defense.trusts(graph.x, pairs).all()


class Plain(pyg.MessagePassing):
    def forward(self, x, edge_index):
        return self.propagate(edge_index, x=x)


class Own(nn.Module):
    """It takes no weights, and its layer gets another list of edges than it does."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, edge_index, edge_attr=None):
        if isinstance(self.layer, pyg.GINEConv):
            return self.layer(x, edge_index, edge_attr)
        return self.layer(x, add_self_loops(edge_index)[0])


@pytest.mark.parametrize(
    "layer",
    [
        lambda: Plain("sum"),
        lambda: Plain("mean"),
        lambda: pyg.GATv2Conv(60, 3),
        lambda: pyg.SAGEConv(60, 3),
        lambda: pyg.TAGConv(60, 3),
        lambda: pyg.GINEConv(nn.Linear(60, 3), edge_dim=2),
    ],
    ids=["sum", "mean", "GATv2", "SAGE", "TAG", "GINE"],
)
def test_a_weight_of_0_or_1_is_the_edge_gone_or_there_in_a_model_that_takes_no_weights(layer):
    torch.manual_seed(0)
    graph, model = graph_of(), Own(layer()).eval()
    graph = replace(graph, edge_attr=torch.rand(graph.edge_index.size(1), 2))
    kept = torch.rand(graph.edge_index.size(1)) < 0.6
    weight = kept.float().requires_grad_()
    relaxed = add_edge_weights(accelerate(model), graph)(graph.x, graph.edge_index, edge_weight=weight)
    expected = model(graph.x, graph.edge_index[:, kept], graph.edge_attr[kept])
    torch.testing.assert_close(relaxed, expected, atol=1e-4, rtol=1e-4)
    assert torch.autograd.grad(relaxed.square().sum(), weight)[0][~kept].any()


@pytest.mark.parametrize(
    ("kind", "perturb"),
    [(NettackDirect, "features"), (NettackDirect, "both"), (NettackInfluence, "features")],
)
def test_nettack_flips_deeprobusts_features(kind, perturb, monkeypatch):
    module = sys.modules[deeprobust_class("Nettack").__module__]
    for name, value in list(vars(module).items()):
        if hasattr(value, "py_func"):  # compiling takes far longer than running it on so small a graph
            monkeypatch.setattr(module, name, value.py_func)
    graph = graph_of()
    model, (features, adjacency, labels) = fitted_by_deeprobust(), scipy_inputs(graph)

    class SameSurrogate(kind):
        def surrogate_weights(self, graph, seed):
            return (model.gc1.weight @ model.gc2.weight).detach()

    direct, words, edges = kind is NettackDirect, 0, 0
    for target in np.flatnonzero((np.diff(adjacency.indptr) >= 5) & graph.test_mask.numpy())[:3].tolist():
        ours = SameSurrogate(num_flips=6, perturb=perturb).flips(graph, target, 0)
        theirs = deeprobust_class("Nettack")(
            model, 80, attack_structure=perturb == "both", attack_features=True
        )
        with quiet_deeprobust():
            theirs.attack(features, adjacency, labels, target, 6, direct, n_influencers=5)
        assert ours.cells[1].tolist() == [flip[1] for flip in theirs.feature_perturbations if flip]
        assert list(map(set, ours.pairs.T.tolist())) == [
            set(flip) for flip in theirs.structure_perturbations if flip
        ]
        # Two influencers may tie, so the nodes are compared by what they do to the target.
        after = (theirs.adj_norm @ theirs.adj_norm)[target] @ ours.applied_to(graph).x.numpy() @ theirs.W
        np.testing.assert_allclose(after[0], theirs.compute_logits(), atol=1e-5)
        words, edges = words + len(ours.values), edges + ours.pairs.size(1)
    assert words > 0
    assert (edges > 0) == (perturb == "both")


@cache
def fitted_by_deeprobust():
    return deeprobust_surrogate(graph_of(), 0)


def test_many_targets_on_cora_are_pro_gnns(real_data):
    data = Cora(root=str(real_data), attack=PublishedNettack(0))
    assert MultiTargetNettack()._choose_by_degree(data.clean(), 0) == sorted(data.scenario.flips.targets)


def test_features_come_back_from_the_cache_and_a_damaged_file_is_made_anew(tmp_path, monkeypatch):
    monkeypatch.setenv("LIT_GUARD_CACHE", str(tmp_path))
    graph = graph_of("mixed")

    def attacked():
        return NodeInjection().flips_for(graph, 0).applied_to(graph).fingerprint()

    made = attacked()
    (arrays,) = tmp_path.glob("flips/*.npz")
    written = arrays.stat().st_mtime_ns
    assert (attacked(), arrays.stat().st_mtime_ns) == (made, written)
    arrays.write_bytes(arrays.read_bytes()[:100])
    assert attacked() == made
    assert arrays.stat().st_size > 100


def test_disguised_fake_nodes_get_past_the_defense(monkeypatch):
    monkeypatch.setattr(attacker, "Recipe", partial(Recipe, max_epochs=30))
    graph, defense = Synthetic(nodes=120, features=300, classes=3).clean(), Jaccard(0.1)
    plain, adaptive = (
        attack.flips_for(graph, 0, AttackContext(cached=False))
        for attack in (NodeInjection(0.2), AdaptiveNodeInjection(defense, rate=0.2))
    )
    passed = [defense.trusts(flips.applied_to(graph).x, flips.pairs).sum() for flips in (plain, adaptive)]
    assert adaptive.notes["disguise"] > 0
    assert passed[1] > 2 * passed[0]


@pytest.mark.parametrize(
    ("attack", "graph", "message"),
    [
        (FeatureAttack(), lambda: replace(graph_of(), derived_features=True), "none of its own"),
        (NodeInjection(), lambda: replace(graph_of(), derived_features=True), "none of its own"),
        (FeatureAttack(flips_a_node=2), lambda: graph_of("continuous"), "no feature is binary"),
        (MultiTargetNettack(perturb="both"), lambda: graph_of("continuous"), "no feature is binary"),
        (MultiTargetNettack(min_degree=70), graph_of, "Lower it"),
        (NodeInjection(0.001), graph_of, "less than one"),
        (NodeInjection(degree=79), graph_of, "Lower it"),
    ],
)
def test_an_attack_that_cannot_run_says_why(attack, graph, message):
    with pytest.raises(LitGuardError, match=f"{type(attack).__name__}.*{message}"):
        attack.flips_for(graph(), 0, AttackContext(cached=False))


@pytest.mark.parametrize("attack", [FeatureAttack(), NodeInjection(0.1)], ids=["features", "nodes"])
def test_a_data_is_poisoned_and_its_export_reads_back(attack, tmp_path):
    graph = graph_of()
    given = Data(**graph.tensors(), age=torch.arange(80.0), num_nodes=80)
    poisoned = lit_guard.poison(given, attack, out=tmp_path / "out")
    expected, added = (
        attack.flips_for(graph, 0, AttackContext(cached=False)).applied_to(graph),
        poisoned.num_nodes - 80,
    )
    assert poisoned.validate()
    assert given.num_nodes == len(given.y) == len(given.x) == 80
    for name, value in expected.tensors().items():
        assert torch.equal(poisoned[name], value), name
    assert poisoned.age.tolist() == [*range(80), *[0] * added]
    assert poisoned.node_injected.tolist() == [False] * 80 + [True] * added
    assert torch.equal(poisoned.changed_features, (poisoned.x[:80] != given.x).nonzero().T)
    assert GraphFiles(str(tmp_path / "out")).clean().fingerprint() == expected.fingerprint()
    about = json.loads((tmp_path / "out" / "attack.json").read_text())
    assert (about["format"], len(about["graphs"][0]["injected_nodes"])) == (2, added)
    if not added:
        with np.load(tmp_path / "out" / "features.npz") as changes:
            undone = poisoned.x.numpy().copy()
            undone[changes["node"], changes["column"]] = changes["before"]
        assert np.array_equal(undone, given.x.numpy())


def test_the_audit_is_scored_on_finding_the_fake_nodes(tmp_path):
    found = lit_guard.audit(
        "Synthetic", nodes=200, features=200, attack=NodeInjection(0.05), out=tmp_path / "out"
    )
    scores, nodes = found.summary["attack"], found.nodes
    fake, totals = nodes["id"].to_numpy() >= 200, nodes["surprise"].to_numpy()
    assert (scores["injected"], scores["injected_in_top"]) == (10, fake[:10].sum())
    assert scores["node_roc_area"] == pytest.approx((totals[fake, None] > totals[~fake]).mean(), abs=0.01)
    assert scores["node_roc_area"] > 0.7
    assert "10 fake nodes" in (tmp_path / "out" / "audit.html").read_text()


def test_forged_features_never_help_a_weak_model():
    graph = Synthetic(nodes=1500, features=16, dense=True).clean()
    attacked = FeatureAttack().flips_for(graph, 0, AttackContext(cached=False)).applied_to(graph)
    before, after = (
        (surrogate.train_surrogate(its, 1)(its.x, its.edge_index).argmax(1) == its.y)[its.test_mask]
        .float()
        .mean()
        for its in (graph, attacked)
    )
    assert after < before - 0.05


def test_evading_prbcd_keeps_its_budget_and_is_cached_apart_from_poisoning():
    attack = PRBCD(num_flips=12, epochs=4, block_size=300)
    early, late = (
        Synthetic(nodes=80, features=60, attack=attack, attack_time=time).scenario
        for time in ("poisoning", "evasion")
    )
    assert 0 < late.flips.pairs.size(1) <= 12
    assert_distinct(late.clean, late.flips.pairs)
    assert early.graph.fingerprint() != late.graph.fingerprint()
