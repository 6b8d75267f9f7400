"""The attacks that know the defense, and what the defenses tell them."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from datamodules import Synthetic
from lit_guard.attacks import (
    AdaptiveMettack,
    AdaptiveNettackDirect,
    AdaptiveNettackInfluence,
    AdaptivePRBCD,
    Mettack,
    NettackDirect,
    NettackInfluence,
)
from lit_guard.attacks.adaptive import attacker
from lit_guard.attacks.adaptive.block import Block, project
from lit_guard.attacks.adaptive.knowledge import TrainedVictim
from lit_guard.attacks.adaptive.trust import PairTrust
from lit_guard.attacks.common.surrogate import fork_seed
from lit_guard.config.resolving import build
from lit_guard.defenses import SVD, Defense, GNNGuard, Jaccard, RepairGuard, RobustGCN
from lit_guard.defenses.recipe import Recipe
from lit_guard.errors import LitGuardError
from tests.quick import resolved

QUICK = {"attempts": 1, "epochs": 10, "block_size": 1500}


class SameParity(Defense):
    """A user's defense, with no `relaxed` of its own."""

    def prepare(self, graph):
        return graph.with_edges(graph.edge_index.sum(0) % 2 == 0)

    def trust(self, graph):
        return lambda rows: (rows[:, None] + torch.arange(graph.num_nodes)) % 2 == 0


DEFENSES = {
    "none": Defense(),
    "Jaccard": Jaccard(0.08),
    "SVD": SVD(rank=6),
    "GNNGuard": GNNGuard(),
    "RepairGuard": RepairGuard(without=["backing_off"]),
    "RepairGuard-unlabelled": RepairGuard(without=["backing_off", "pseudo_labels"]),
    "RobustGCN": RobustGCN(),
    "user": SameParity(),
}


@pytest.fixture(scope="module", autouse=True)
def short_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(attacker, "Recipe", partial(Recipe, max_epochs=30))
        yield


@pytest.fixture(scope="module")
def labelled():
    return Synthetic(nodes=200, edges=500, features=120, classes=3).clean()


@pytest.fixture(scope="module")
def graph(labelled):
    return labelled.with_labels_of(labelled.train_mask)


@pytest.fixture(scope="module")
def awkward(graph):
    """Directed and weighted, with edge features and a node that has no edge."""
    generator = torch.Generator().manual_seed(0)
    kept = (torch.rand(graph.edge_index.size(1), generator=generator) < 0.8) & (graph.edge_index != 0).all(0)
    weight = torch.rand(int(kept.sum()), generator=generator) + 0.5
    return replace(graph.with_edges(kept), edge_weight=weight, edge_attr=weight[:, None], directed=True)


def victim(defense, graph):
    with fork_seed(1):
        return TrainedVictim(Recipe(defense, max_epochs=30), graph)


def accuracy(defense, graph, labelled):
    return float(
        (victim(defense, graph).probabilities.argmax(1) == labelled.y)[graph.test_mask].float().mean()
    )


def added(graph, flips):
    return flips.pairs[:, ~graph.has_edges(flips.pairs)]


def with_aim(graph, labelled, target):
    return labelled.with_labels_of(graph.train_mask | (torch.arange(graph.num_nodes) == target))


@pytest.mark.parametrize("defense", [GNNGuard(pruning=False), GNNGuard("jaccard", pruning=False)])
def test_gnnguard_trusts_the_edges_that_its_first_layer_keeps(defense, graph):
    kept = victim(defense, graph).model.coefficients[0].edges > 0
    assert 0 < kept.sum() < len(kept)
    assert torch.equal(PairTrust(defense, graph).of_pairs(graph.edge_index) > 0, kept)


@pytest.mark.parametrize("scale", [1, 2], ids=["binary", "counts"])
def test_jaccard_trusts_the_edges_that_it_keeps(scale, graph):
    graph, defense = replace(graph, x=scale * graph.x), Jaccard(0.083)
    trusted = PairTrust(defense, graph).of_pairs(graph.edge_index) > 0
    assert 0 < trusted.sum() < len(trusted)
    assert torch.equal(graph.edge_index[:, trusted], defense.prepare(graph).edge_index)


def test_svd_trusts_the_part_of_an_edge_within_its_subspace(awkward):
    dense = torch.zeros(200, 200).index_put_(tuple(awkward.edge_index.flip(0)), awkward.edge_weight)
    u, _, vt = torch.linalg.svd(dense)
    left, right = u[:, :6] @ u[:, :6].T, vt[:6].T @ vt[:6]
    edge = torch.zeros(200, 200)
    edge[3, 8] = 1
    within = left @ edge + edge @ right - left @ edge @ right
    assert SVD(6).trust(awkward)(torch.tensor([3]))[0, 8] == pytest.approx(
        float(within.square().sum()), rel=1e-3
    )


@pytest.mark.parametrize("name", ["none", "Jaccard", "SVD", "RepairGuard-unlabelled", "RobustGCN", "user"])
def test_the_relaxed_model_is_the_defended_one_on_whole_edges(name, awkward):
    defense, trained = DEFENSES[name], victim(DEFENSES[name], awkward)
    block = Block(awkward, 1)
    logits = defense.relaxed(trained.model, awkward, trained.graph)(
        *block.edges(block.amount, PairTrust(defense, awkward))
    )
    assert (logits.softmax(1) - trained.probabilities).abs().max() < 0.02


def test_the_relaxed_repair_agrees_with_the_real_one(graph):
    defense, block = DEFENSES["RepairGuard"], Block(graph, 1)
    trained = victim(defense, graph)
    logits = defense.relaxed(trained.model, graph, trained.graph)(
        *block.edges(block.amount, PairTrust(defense, graph))
    )
    assert (logits.argmax(1) == trained.probabilities.argmax(1)).float().mean() > 0.85


@pytest.mark.parametrize("name", DEFENSES)
def test_the_gradient_reaches_edges_that_are_not_there_yet(name, graph):
    defense, trained = DEFENSES[name], victim(DEFENSES[name], graph)
    trust, block = PairTrust(defense, graph), Block(graph, 1)
    with fork_seed(0):
        block.refill(graph.pair_keys(trust.draw(500)))
    amount = block.amount.requires_grad_()
    defense.relaxed(trained.model, graph, trained.graph)(
        *block.edges(amount, trust)
    ).square().sum().backward()
    new = amount.grad[graph.num_edges :].abs()
    assert len(new) > 100
    assert new.median() > 0.01 * amount.grad[: graph.num_edges].abs().mean()


@pytest.mark.parametrize("name", ["Jaccard", "SVD", "GNNGuard", "RepairGuard", "user"])
def test_prbcd_hurts_a_defense_more_than_the_plain_mettack_does(name, graph, labelled):
    defense = DEFENSES[name]
    flips = AdaptivePRBCD(defense, **QUICK | {"epochs": 20}).flips(graph, 0)
    assert flips.pairs.size(1) + flips.notes["unspent"] == 100
    plain = Mettack(flips_per_step=10).flips_for(graph, 0)
    after, otherwise = (accuracy(defense, graph.flipped(its.pairs), labelled) for its in (flips, plain))
    assert after < otherwise - 0.02


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("name", ["Jaccard", "user"])
def test_global_attacks_add_only_edges_that_survive(name, directed, graph, awkward):
    graph, defense = awkward if directed else graph, DEFENSES[name]
    for attack in (
        AdaptiveMettack(defense, num_flips=30, flips_per_step=5),
        AdaptivePRBCD(defense, num_flips=30, **QUICK),
    ):
        flips = attack.flips(graph, 0)
        poisoned = graph.flipped(flips.pairs)
        changed = np.setxor1d(*(its.pair_keys(its.edge_index) for its in (graph, poisoned)))
        spent = 30 - flips.notes.get("unspent", 0)
        assert spent >= 28
        assert len(changed) == spent * (1 if directed else 2)
        assert added(graph, flips).numel()
        assert defense.prepare(poisoned).has_edges(added(graph, flips)).all()


@pytest.mark.parametrize("kind", [AdaptiveNettackDirect, AdaptiveNettackInfluence])
def test_nettack_spends_nothing_on_pairs_that_the_defense_drops(kind, graph, labelled):
    attack = kind(SameParity(), num_targets=4, num_flips=4)
    targets = attack.choose_targets(labelled, 0)
    assert targets == NettackDirect(num_targets=4).choose_targets(labelled, 0)
    pairs = torch.cat([attack.flips(with_aim(graph, labelled, at), at, 0).pairs for at in targets], dim=1)
    assert pairs.size(1) == 16
    assert (pairs.sum(0) % 2 == 0).all()
    assert pickle.loads(pickle.dumps(attack)).num_flips == 4


def test_with_full_trust_the_restricted_attacks_are_the_plain_ones(graph, labelled):
    class Trusting(Defense):
        def trust(self, graph):
            return lambda rows: torch.ones(len(rows), graph.num_nodes)

    ours, plain = AdaptiveMettack(Trusting(), num_flips=6), Mettack(num_flips=6)
    assert torch.equal(ours.flips(graph, 0).pairs, plain.flips(graph, 0).pairs)
    target = int(graph.test_mask.nonzero()[0])
    known = with_aim(graph, labelled, target)
    ours, plain = AdaptiveNettackInfluence(Trusting(), num_flips=4), NettackInfluence(num_flips=4)
    assert torch.equal(ours.flips(known, target, 0).pairs, plain.flips(known, target, 0).pairs)


def test_a_defense_with_no_trust_is_not_passed_off_as_attacked(graph, capsys):
    AdaptiveMettack(RobustGCN(), num_flips=1).flips(graph, 0)
    assert (
        "RobustGCN drops no edge that a probe can see, so this is the plain attack" in capsys.readouterr().err
    )


def test_the_defense_is_asked_again_and_sees_no_held_out_label(labelled):
    class Watched(SameParity):
        def trust(self, graph):
            asked.append(graph)
            return super().trust(graph)

    for attack in AdaptiveMettack(Watched(), num_flips=10), AdaptivePRBCD(Watched(), num_flips=10, **QUICK):
        asked = []
        attack.flips_for(labelled, 0)
        assert len({graph.fingerprint() for graph in asked}) == 5
        assert all((graph.y[~graph.train_mask] == -1).all() for graph in asked)


def test_prbcd_follows_its_seed_alone_and_keeps_its_best_attempt(graph):
    attack, before = AdaptivePRBCD(None, **QUICK | {"attempts": 3}), torch.get_rng_state()
    flips = attack.flips(graph, 0)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(attack.flips(graph, 0).pairs, flips.pairs)
    first = AdaptivePRBCD(None, **QUICK).flips(graph, 0)
    assert torch.equal(first.pairs, flips.pairs) == (np.argmin(flips.notes["guessed_accuracies"]) == 0)


def test_a_defense_that_drops_everything_leaves_the_budget_unspent(graph):
    assert AdaptivePRBCD(Jaccard(1), num_flips=5, **QUICK).flips(graph, 0).notes["unspent"] == 5


def test_the_cache_tells_defenses_and_their_code_apart(graph, monkeypatch):
    def pairs(threshold):
        return AdaptiveMettack(Jaccard(threshold), num_flips=5).flips_for(graph, 0).pairs

    strict = pairs(0.15)
    assert not torch.equal(strict, pairs(0))
    monkeypatch.setattr(Jaccard, "trust", SameParity.trust)
    assert not torch.equal(strict, pairs(0.15))


@given(st.lists(st.floats(-2, 3, width=32), min_size=1, max_size=30), st.integers(1, 5))
def test_the_projection_is_the_nearest_point_within_the_budget(values, budget):
    def excess(shift):
        return np.clip(np.array(values) - shift, 0, 1).sum() - budget

    shift = brentq(excess, 0, 3) if excess(0) > 0 else 0
    assert np.allclose(
        project(torch.tensor(values), budget), np.clip(np.array(values) - shift, 0, 1), atol=1e-4
    )


@pytest.mark.parametrize(
    ("method", "answer", "message"),
    [
        ("trust", lambda rows: torch.ones(3), r"trust\(\) gave shape \[3\]"),
        ("trust", lambda rows: torch.full((len(rows), 200), torch.nan), r"outside \[0, 1\]"),
        ("relaxed", lambda *edges: torch.ones(200, 3), "passes no gradient"),
        ("relaxed", lambda *edges: edges[1], r"logits of shape \[200, 3\]"),
        ("relaxed", lambda *edges: torch.ones(200, 3) * (-edges[1].sum()).sqrt(), "not finite"),
    ],
)
def test_a_faulty_defense_is_named(method, answer, message, graph):
    faulty = type("Faulty", (Defense,), {method: lambda *_: answer})()
    with pytest.raises(LitGuardError, match=f"Faulty.*{message}"):
        AdaptivePRBCD(faulty, **QUICK).flips(graph, 0)


@pytest.mark.parametrize("kind", [AdaptiveMettack, AdaptivePRBCD])
def test_a_graph_too_large_for_a_table_is_attacked_all_the_same(kind, graph, monkeypatch):
    monkeypatch.setattr("lit_guard.attacks.adaptive.trust.MAX_TABLE_NODES", 199)
    monkeypatch.setattr("lit_guard.attacks.adaptive.trust.PART", 100)
    options = QUICK if kind is AdaptivePRBCD else {"flips_per_step": 5}
    new = added(graph, kind(Jaccard(0.08), num_flips=30, **options).flips(graph, 0))
    assert new.size(1) > 15
    assert Jaccard(0.08).trusts(graph.x, new).all()


@pytest.mark.parametrize(
    ("options", "kind", "threshold"),
    [
        ([], GNNGuard, 0.5),
        (["--model.defense=Jaccard", "--model.defense.threshold=0.2"], Jaccard, 0.2),
        (["--model.defense=SVD", "--data.attack.defense=Jaccard"], Jaccard, 0.01),
        (["--model.defense=null"], Defense, None),
        (["--data.attack.defense=null"], Defense, None),
    ],
)
def test_an_attack_aims_at_the_models_defense_unless_told_otherwise(options, kind, threshold):
    defense = build(resolved("--config=cora_adaptive_mettack.yaml", *options)).data.attack.defense
    assert (type(defense), getattr(defense, "threshold", None)) == (kind, threshold)


def test_a_run_against_a_users_defense(train):
    result = train(
        "--model.defense=tests.attacks.test_adaptive.SameParity",
        "--data.attack=AdaptivePRBCD",
        *(f"--data.attack.{key}={value}" for key, value in QUICK.items()),
    )
    assert result["config"]["data"]["init_args"]["attack"]["init_args"]["defense"]["class_path"].endswith(
        "Parity"
    )
    assert result["graph"]["hash"] != result["graph"]["clean_hash"]
