"""What users can count on from every attack."""

import pickle
import random
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from datamodules import Synthetic
from lit_guard.attacks import DICE, PRBCD, Mettack, NettackDirect, NettackInfluence, Random
from lit_guard.attacks.common.surrogate import Surrogate, fork_seed, train_surrogate
from lit_guard.attacks.targeted import nettack
from lit_guard.data.graph import Graph
from lit_guard.errors import LitGuardError

GLOBAL = {
    "Random": Random,
    "DICE": DICE,
    "Mettack": lambda **budget: Mettack(flips_per_step=4, **budget),
    "Meta-Train": lambda **budget: Mettack(
        variant="train", flips_per_step=4, degree_constraint=True, **budget
    ),
    "PRBCD": lambda **budget: PRBCD(epochs=10, block_size=3000, **budget),
}


@pytest.fixture(scope="module")
def graph():
    return Synthetic(nodes=300, edges=700, features=120, classes=3).clean()


@pytest.fixture(scope="module")
def awkward(graph):
    """Directed and weighted, with text ids, unlabelled nodes in no split, and a test node with no edge."""
    generator = torch.Generator().manual_seed(0)
    lonely = graph.test_mask.nonzero()[0]
    kept = (torch.rand(graph.edge_index.size(1), generator=generator) < 0.8) & (
        graph.edge_index != lonely
    ).all(0)
    labelled = graph.train_mask | (torch.arange(300) < 200)
    return replace(
        graph.with_edges(kept).with_labels_of(labelled),
        edge_weight=torch.rand(int(kept.sum()), generator=generator) + 0.5,
        val_mask=graph.val_mask & labelled,
        test_mask=graph.test_mask & labelled,
        directed=True,
        node_ids=tuple(f"{node:03}" for node in range(300)),
    )


def known(graph, attack):
    return graph if attack.knows_all_labels else graph.with_labels_of(graph.train_mask)


def assert_distinct_pairs(graph, pairs):
    assert pairs.dtype == torch.long
    assert (pairs[0] != pairs[1]).all()
    assert len(graph.pair_keys(pairs if graph.directed else pairs.sort(0).values).unique()) == pairs.size(1)


def generator_states():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


def accuracy(graph):
    guesses = train_surrogate(graph, 1)(graph.x, graph.edge_index).argmax(1)
    return float((guesses == graph.y)[graph.test_mask].float().mean())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", GLOBAL)
@pytest.mark.parametrize("kind", ["graph", "awkward"])
def test_a_global_attack_is_seeded_and_keeps_its_budget(name, kind, request):
    graph, attack = request.getfixturevalue(kind), GLOBAL[name](num_flips=12)
    graph, states = known(graph, attack), generator_states()
    flips = attack.flips(graph, 0)
    assert generator_states() == states
    assert flips.pairs.size(1) + flips.notes.get("unspent", 0) == 12
    assert_distinct_pairs(graph, flips.pairs)
    with torch.inference_mode():
        assert torch.equal(attack.flips(graph, 0).pairs, flips.pairs)
    assert not torch.equal(attack.flips(graph, 1).pairs, flips.pairs)
    assert GLOBAL[name](rate=0).flips(graph, 0).pairs.shape == (2, 0)


@pytest.mark.parametrize("attack", [Mettack(flips_per_step=4), PRBCD(epochs=25, block_size=10_000)])
def test_gradient_attacks_hurt_more_than_noise(graph, attack):
    noisy = accuracy(graph.flipped(Random().flips(graph, 0).pairs))
    assert accuracy(graph.flipped(attack.flips(known(graph, attack), 0).pairs)) < noisy - 0.05


@given(st.integers(0, 10**6), st.booleans(), st.integers(0, 30))
def test_dice_removes_within_classes_and_adds_across(seed, directed, budget):
    generator = torch.Generator().manual_seed(seed)
    y, mask = torch.randint(-1, 3, (8,), generator=generator), torch.ones(8, dtype=torch.bool)
    pairs = torch.triu_indices(8, 8, 1)
    empty = Graph(torch.eye(8), pairs[:, :0], y, mask, mask, mask, ("a", "b", "c"), directed=directed)
    graph = empty.flipped(pairs[:, torch.rand(28, generator=generator) < 0.5])
    pairs = torch.cat([pairs, pairs.flip(0)], dim=1) if directed else pairs

    def legal(pairs):
        return (y[pairs] >= 0).all(0) & (graph.has_edges(pairs) == (y[pairs[0]] == y[pairs[1]]))

    if budget > legal(pairs).sum():
        with pytest.raises(LitGuardError, match="cannot make"):
            DICE(num_flips=budget).flips(graph, seed)
    else:
        flips = DICE(num_flips=budget).flips(graph, seed).pairs
        assert legal(flips).tolist() == [True] * budget
        assert_distinct_pairs(graph, flips)


def test_rates_count_flips_of_the_clean_edges(graph):
    assert not graph.has_edges(Random(0.29).flips(graph, 0).pairs).any()
    assert graph.has_edges(DICE(0.29).flips(graph, 0).pairs).tolist() == [True] * 101 + [False] * 102


def test_mettack_says_when_it_takes_several_flips_a_step(graph, monkeypatch, capsys):
    assert Mettack(num_flips=3).flips(graph, 0).notes == {"flips_per_step": 1, "steps": 3}
    monkeypatch.setattr("lit_guard.attacks.structure.mettack.AFFORDABLE_WORK", 1)
    monkeypatch.setattr("lit_guard.attacks.structure.mettack.MIN_STEPS", 10)
    flips = Mettack(rate=0.1).flips(graph, 0)
    assert (flips.pairs.size(1), flips.notes["flips_per_step"]) == (70, 7)
    assert "7 flips a step" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", [0, 1e-4, 1e4])
def test_mettack_takes_features_of_any_size(graph, factor):
    scaled = replace(graph, x=graph.x * factor)
    assert Mettack(num_flips=2, variant="train").flips(scaled, 0).pairs.size(1) == 2


class OddSums:
    def allowed(self, graph):
        assert (graph.y[~graph.train_mask] == -1).all()
        return lambda rows: (rows[:, None] + torch.arange(graph.num_nodes)) % 2 == 1


@pytest.mark.parametrize("base", [Mettack, NettackDirect, NettackInfluence])
def test_a_subclass_restricts_additions(graph, base):
    attack = type("Restricted", (OddSums, base), {})(num_flips=10)
    target = int(graph.test_mask.nonzero()[0])
    flips = attack.flips(known(graph, attack), 0) if base is Mettack else attack.flips(graph, target, 0)
    added = flips.pairs[:, ~graph.has_edges(flips.pairs)]
    assert added.size(1) > 4
    assert (added.sum(0) % 2 == 1).all()


def test_mettack_isolates_no_node_and_says_when_it_runs_out(graph):
    class RemovalsOnly(Mettack):
        def allowed(self, graph):
            return lambda rows: torch.zeros(len(rows), graph.num_nodes, dtype=torch.bool)

    pairs = RemovalsOnly(rate=0.6, flips_per_step=200).flips(graph, 0).pairs
    assert graph.has_edges(pairs).all()
    assert torch.equal(graph.flipped(pairs).edge_index.unique(), graph.edge_index.unique())
    with pytest.raises(LitGuardError, match=r"cannot make 700 flips.*Lower rate"):
        RemovalsOnly(rate=1, flips_per_step=200).flips(graph, 0)


def test_prbcd_attacks_a_subclasss_model(graph):
    class Aimed(PRBCD):
        def surrogate(self, graph, seed):
            return train_surrogate(graph, seed, linear=True)

    options = {"num_flips": 10, "epochs": 5, "block_size": 2000}
    assert not torch.equal(Aimed(**options).flips(graph, 0).pairs, PRBCD(**options).flips(graph, 0).pairs)


def test_the_protocol_picks_the_extremes_and_some_at_random(graph):
    targets = NettackDirect().choose_targets(graph, 0)
    assert targets == NettackInfluence().choose_targets(graph, 0)
    probabilities = train_surrogate(graph, 0)(graph.x, graph.edge_index).double().softmax(1)
    right = (graph.test_mask & (probabilities.argmax(1) == graph.y)).nonzero().view(-1)
    first, second = probabilities[right].topk(2).values.T
    ranked = right[(second - first).argsort()].tolist()
    assert targets[:20] == ranked[:10] + ranked[-10:]
    assert len(set(targets[20:]) & set(ranked[10:-10])) == 20


def test_fewer_targets_are_reported(graph, capsys):
    few = replace(graph, test_mask=graph.test_mask & (torch.arange(300) < 15))
    targets = NettackDirect().choose_targets(few, 0)
    assert 0 < len(targets) <= 15
    assert f"{len(targets)} targets, not 40" in capsys.readouterr().err


def test_targets_are_named_by_the_users_ids(awkward):
    node, train = int(awkward.test_mask.nonzero()[3]), int(awkward.train_mask.nonzero()[0])
    unlabelled = int((awkward.y == -1).nonzero()[0])
    assert NettackDirect(targets=[f"{node:03}"]).choose_targets(awkward, 0) == [node]
    for target, cause in [(node, "not in the graph"), (f"{train:03}", "training"), (unlabelled, "no label")]:
        with pytest.raises(LitGuardError, match=cause):
            NettackDirect(targets=[target]).choose_targets(awkward, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["graph", "awkward"])
def test_nettacks_keep_the_papers_budgets(kind, request):
    graph, states = request.getfixturevalue(kind), generator_states()
    direct, influence = NettackDirect(degree_constraint=False), NettackInfluence(degree_constraint=False)
    degrees = graph.edge_index[1].bincount(minlength=300)
    for target in [*graph.test_mask.nonzero()[:8, 0].tolist(), int((degrees * graph.test_mask).argmax())]:
        pairs = direct.flips(graph, target, 0).pairs
        assert pairs[1].tolist() == [target] * degrees[target]
        assert_distinct_pairs(graph, pairs)

        flips = influence.flips(graph, target, 0)
        influencers = set(map(int, flips.notes["influencers"]))
        assert len(influencers) == min(5, degrees[target])
        assert set(flips.pairs[1].tolist()) <= influencers
        assert influencers <= set(graph.edge_index[0, graph.edge_index[1] == target].tolist())
        assert flips.pairs.size(1) == degrees[list(influencers)].sum()
        assert target not in flips.pairs
        assert_distinct_pairs(graph, flips.pairs)
    assert generator_states() == states


@pytest.mark.parametrize("attack_class", [NettackDirect, NettackInfluence])
def test_a_target_with_no_neighbour_is_reported(awkward, attack_class, capsys):
    flips = attack_class().flips(awkward, int(awkward.test_mask.nonzero()[0]), 0)
    assert flips.pairs.shape == (2, 0)
    assert "no neighbours" in flips.notes["remark"]
    assert "no neighbours" in capsys.readouterr().err


def test_nettack_reports_a_budget_that_it_cannot_spend(graph):
    target = int(graph.test_mask.nonzero()[0])
    flips = NettackDirect(num_flips=299).flips(graph, target, 0)
    assert flips.notes["unspent"] == 299 - flips.pairs.size(1) > 0
    with pytest.raises(LitGuardError, match="Lower num_flips"):
        NettackDirect(num_flips=300).flips(graph, target, 0)


def test_nettack_trains_one_surrogate_for_each_graph_and_seed(graph, monkeypatch):
    trained = []

    def record(graph, seed, linear, regularised):
        trained.append(seed)
        return train_surrogate(graph, seed, linear, regularised=regularised)

    monkeypatch.setattr(nettack, "train_surrogate", record)
    attack, (one, other) = NettackDirect(), graph.test_mask.nonzero()[:2, 0].tolist()
    attack.flips(graph, one, 0)
    attack.flips(graph, other, 0)
    attack.flips(graph, other, 1)
    attack.flips(replace(graph, train_mask=graph.val_mask), other, 1)
    assert trained == [0, 1, 1]
    assert len(pickle.dumps(attack)) < 500


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda graph: Mettack(rate=20), "rate is 20, but must be between 0 and 1"),
        (lambda graph: DICE(rate=float("nan")), "rate is nan"),
        (lambda graph: Mettack(variant="slef"), "Did you mean self"),
        (lambda graph: Mettack(flips_per_step=0), "flips_per_step is 0"),
        (lambda graph: Mettack(rate=1e-4).flips(graph, 0), "less than one flip"),
        (lambda graph: Mettack(num_flips=10**6).flips(graph, 0), "only 44,850 pairs"),
        (lambda graph: Mettack().flips(replace(graph, class_names=("one",)), 0), "two classes"),
        (lambda graph: Random(num_flips=44_800).flips(graph, 0), "only 44,150 pairs"),
        (lambda graph: PRBCD(block_size=100).flips(graph, 0), "twice the 140 flips"),
        (lambda graph: PRBCD(num_flips=30_000).flips(graph, 0), "at most half"),
        (lambda graph: NettackDirect(targets=[]), "is empty"),
        (lambda graph: NettackDirect(targets=[4, "4"]), "node 4 2 times"),
        (lambda graph: NettackInfluence(num_targets=0), "num_targets is 0"),
    ],
)
def test_impossible_settings_get_one_clear_line(graph, make, message):
    with pytest.raises(LitGuardError, match=message):
        make(graph)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=15)
@given(
    st.integers(0, 10**6), st.integers(3, 7), st.sampled_from([0, 0.3, 1]), st.booleans(), st.integers(1, 4)
)
def test_a_tiny_graph_gets_flips_or_a_message(seed, size, density, directed, budget):
    generator, nodes = torch.Generator().manual_seed(seed), torch.arange(size)
    pairs, x = torch.triu_indices(size, size, 1), torch.rand(size, 1 + seed % 3, generator=generator)
    empty = Graph(x, pairs[:, :0], nodes % 2, nodes < 2, nodes < 0, nodes > 1, ("a", "b"), directed=directed)
    graph = empty.flipped(pairs[:, torch.rand(pairs.size(1), generator=generator) < density])
    for attack, arguments in [
        (Mettack(num_flips=budget, degree_constraint=seed % 2 == 0, flips_per_step=2), ()),
        (PRBCD(num_flips=budget, epochs=3), ()),
        (NettackDirect(), (2,)),
        (NettackInfluence(num_flips=budget), (2,)),
    ]:
        with pytest.MonkeyPatch.context() as patch, suppress(LitGuardError):
            patch.setattr("lit_guard.attacks.common.surrogate.EPOCHS", 3)
            assert_distinct_pairs(graph, attack.flips(graph, *arguments, seed).pairs)


@pytest.mark.parametrize("kind", ["graph", "awkward"])
def test_skip_outliers_leaves_the_nodes_whose_labelled_neighbours_are_mostly_of_their_class(kind, request):
    graph = request.getfixturevalue(kind)

    def qualifies(node):
        labels = graph.y[graph.edge_index[0, graph.edge_index[1] == node]].tolist()
        known = [label for label in labels if label >= 0]
        return bool(labels) and (not known or known.count(int(graph.y[node])) > len(known) / 2)

    everyone = NettackDirect(num_targets=300).choose_targets(graph, 0)
    kept = NettackDirect(num_targets=300, skip_outliers=True).choose_targets(graph, 0)
    assert kept == list(filter(qualifies, everyone)) != everyone
    with pytest.raises(LitGuardError, match="they are named"):
        NettackDirect(targets=kept[:1], skip_outliers=True)


def test_the_authors_surrogate_is_a_gcn_with_a_relu_and_no_regulariser(graph):
    adjacency = torch.eye(300).index_put(tuple(graph.edge_index), torch.ones(()))
    scale = adjacency.sum(1).rsqrt()
    hop = scale[:, None] * adjacency * scale
    with fork_seed(0):
        model = Surrogate(120, 3, linear=False)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(200):
        logits = (
            hop @ (hop @ graph.x @ model.first + model.first_bias).relu() @ model.second + model.second_bias
        )
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(logits[graph.train_mask], graph.y[graph.train_mask]).backward()
        optimiser.step()
    weights = NettackDirect(surrogate="relu").surrogate_weights(graph, 0)
    torch.testing.assert_close(weights, model.first @ model.second, atol=0.02, rtol=0)
    assert (weights - NettackDirect().surrogate_weights(graph, 0)).abs().max() > 0.2
