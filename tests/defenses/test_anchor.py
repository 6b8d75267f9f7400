"""EdgeFree, AnchorGuard and its certificates."""

import csv
import json
from dataclasses import replace
from itertools import chain, combinations, permutations

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from datamodules import Synthetic
from lit_guard.attacks import AdaptiveGreedy, AdaptivePRBCD, Random
from lit_guard.cli import main
from lit_guard.data.graph import Graph
from lit_guard.data.threat import AttackContext
from lit_guard.defenses import AnchorGuard, EdgeFree, Jaccard, RepairGuard
from lit_guard.defenses.anchor.proof import certified_radii
from lit_guard.defenses.anchor.votes import Ballot
from lit_guard.errors import LitGuardError
from lit_guard.experiment.certificates import certified_scores


def fitted(defense, graph):
    return defense.wrap(torch.nn.Identity(), graph.with_labels_of(graph.train_mask | graph.val_mask))


def logits(model, graph):
    return model(graph.x, graph.edge_index, edge_weight=graph.edge_weight)


def accuracy(defense, graph, model=None):
    right = logits(model or fitted(defense, graph), graph).argmax(1) == graph.y
    return float(right[graph.test_mask].float().mean())


def planted(chance, shares=(1, 1, 1), nodes=600, edges=2400, signal=0.9, directed=False):
    """An edge from class a to class b is drawn with `chance(a, b)`."""
    random = torch.Generator().manual_seed(0)
    y = torch.multinomial(torch.tensor(shares).float(), nodes, True, generator=random)
    pairs = torch.randint(nodes, (2, 20 * edges), generator=random)
    drawn = torch.rand(20 * edges, generator=random) < chance(*y[pairs])
    pairs = pairs[:, drawn & (pairs[0] != pairs[1])][:, :edges]
    pairs = (pairs if directed else torch.cat([pairs, pairs.flip(0)], dim=1)).unique(dim=1)
    x = torch.randn(nodes, 6, generator=random) + signal * torch.eye(6)[y]
    part, names = torch.arange(nodes) % 5, tuple("abc"[: len(shares)])
    return Graph(x, pairs, y, part == 0, part == 1, part > 1, names, directed=directed)


def alike(a, b):
    return 0.05 + 0.9 * (a == b)


@pytest.fixture(scope="module")
def graph():
    return Synthetic(nodes=400, features=150, classes=4).clean()


def test_edge_free_reads_neither_edges_nor_validation_labels_nor_global_randomness(graph):
    other = replace(graph.with_edges(slice(0)), x=graph.x.clone(), y=graph.y.where(graph.train_mask, 0))
    before = torch.get_rng_state()
    assert torch.equal(logits(fitted(EdgeFree(), graph), graph), logits(fitted(EdgeFree(), other), other))
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(other.x, graph.x)
    assert 0.6 < accuracy(EdgeFree(), graph) < accuracy(AnchorGuard(), graph) - 0.05
    assert not AnchorGuard().warnings(fitted(AnchorGuard(), graph), graph)


@pytest.mark.parametrize(("width", "rule"), [(2, lambda x: x.prod(1) > 0), (1, lambda x: x[:, 0] > 0.5)])
def test_edge_free_learns_from_few_columns(width, rule):
    graph = planted(alike, (1, 1), signal=0)
    assert (
        accuracy(EdgeFree(), replace(graph, x=graph.x[:, :width], y=rule(graph.x[:, :width]).long())) > 0.85
    )


def test_with_many_labels_edge_free_sees_what_neither_lines_nor_neighbours_do():
    graph = planted(alike, (1, 1), nodes=1500, edges=10)
    x = torch.randn(1500, 40, generator=torch.Generator().manual_seed(0))
    train = torch.arange(1500) < 1200
    graph = replace(graph, x=x, y=(x[:, 0].abs() > 0.67).long(), train_mask=train, test_mask=~train)
    before = torch.get_rng_state()
    assert accuracy(EdgeFree(), graph) > 0.75
    assert torch.equal(before, torch.get_rng_state())


def test_the_votes_are_the_dense_equation():
    graph = planted(alike, nodes=60, edges=150, directed=True)
    graph = replace(graph, edge_weight=torch.linspace(1, 30, graph.num_edges))
    weights = torch.zeros(60, 60).index_put_(tuple(graph.edge_index.flip(0)), graph.edge_weight / 15.5)
    anchor = logits(fitted(EdgeFree(), graph), graph)
    p = anchor.softmax(1)
    for _ in range(4):
        z = anchor + 5 * weights @ (p - p.mean(0)) / (weights.sum(1, keepdim=True) + 4)
        z[graph.train_mask] = anchor[graph.train_mask]
        p = 0.75 * z.softmax(1) + 0.25 * p
    torch.testing.assert_close(logits(fitted(AnchorGuard(strength=5), graph), graph), z, atol=1e-4, rtol=0)


def test_useless_edges_are_ignored_and_it_says_so():
    graph = planted(lambda a, b: 0.5, signal=2)
    model = fitted(AnchorGuard(), graph)
    assert torch.equal(logits(model, graph), logits(fitted(EdgeFree(), graph), graph))
    assert "ignores the edges" in AnchorGuard().warnings(model, graph)[0]


@pytest.mark.parametrize(
    "graph",
    [
        planted(lambda a, b: 0.03 + 0.9 * ((a + 1) % 3 == b)),
        planted(alike, edges=20_000),
        planted(alike, directed=True),
        replace(planted(alike), x=torch.eye(600), derived_features=True),
        replace(planted(alike), x=torch.zeros(600, 0)),
        replace(planted(alike), x=torch.ones(600, 1)),
    ],
    ids=["heterophily", "high degrees", "directed", "identity", "no features", "constant features"],
)
def test_votes_help_on_other_kinds_of_graph(graph):
    assert accuracy(AnchorGuard(), graph) > max(accuracy(EdgeFree(), graph) + 0.15, 0.75)


def test_votes_go_against_the_edges_where_only_that_helps():
    graph = planted(alike, directed=True, edges=9000)
    graph = graph.with_edges(graph.train_mask[graph.edge_index[1]])
    assert accuracy(AnchorGuard(), graph) > accuracy(AnchorGuard(strength=8), graph) + 0.1


def test_heavy_edges_count_for_more_in_any_unit():
    graph = planted(lambda a, b: 0.5)
    weight = 0.02 + (graph.y[graph.edge_index[0]] == graph.y[graph.edge_index[1]])
    small, large = (
        accuracy(AnchorGuard(), replace(graph, edge_weight=weight * unit)) for unit in (2**-10, 2**10)
    )
    assert small == large > accuracy(AnchorGuard(), graph) + 0.15


@pytest.mark.parametrize("defense", [EdgeFree(), AnchorGuard(), AnchorGuard(certified=True)])
def test_a_rare_class_is_found(defense):
    graph = planted(lambda a, b: 0.1 + 0.9 * a * b, (24, 1), nodes=1500, signal=1.3)
    found = logits(fitted(defense, graph), graph).argmax(1)[graph.test_mask]
    truth = graph.y[graph.test_mask]
    assert found[truth == 1].float().mean() > 0.4
    assert found[truth == 0].float().mean() < 0.15


def test_what_was_fitted_classifies_another_graph_with_no_labels():
    whole = planted(alike, nodes=900, edges=9000, signal=1.5)

    def part(start, end):
        inside = ((whole.edge_index >= start) & (whole.edge_index < end)).all(0)
        rows = {
            name: getattr(whole, name)[start:end]
            for name in ("x", "y", "train_mask", "val_mask", "test_mask")
        }
        return replace(whole, edge_index=whole.edge_index[:, inside] - start, **rows)

    old, new = part(0, 500), part(500, 900)
    new = replace(new, train_mask=new.train_mask & False, val_mask=new.val_mask & False)
    for defense, least in ((EdgeFree(), 0.65), (AnchorGuard(), 0.85)):
        trained, model = fitted(defense, old), fitted(defense, new)
        with pytest.raises(LitGuardError, match="no training label"):
            logits(model, new)
        with pytest.raises(LitGuardError, match="other features"):
            logits(trained, new)
        model.load_state_dict(trained.state_dict())
        assert accuracy(defense, new, model) > least
        assert "has none" in defense.warnings(model, new)[0]
    old, new = (replace(its, x=torch.eye(its.num_nodes)) for its in (old, new))
    model = fitted(AnchorGuard(), new)
    model.load_state_dict(fitted(AnchorGuard(), old).state_dict())
    with pytest.raises(LitGuardError, match="only spreads labels"):
        logits(model, new)


def test_features_from_the_edges_void_the_proof_and_judge_no_edge(graph):
    derived = replace(graph, derived_features=True)
    with pytest.raises(LitGuardError, match="the proof fails"):
        fitted(AnchorGuard(certified=True), derived)
    assert "nothing to go by" in EdgeFree().warnings(fitted(EdgeFree(), derived), derived)[0]
    assert Jaccard(0.5).prepare(derived) is derived
    repair, rows = RepairGuard(), torch.arange(5)
    assert torch.equal(repair.trust(derived)(rows), repair.trust(replace(derived, x=derived.x.flip(0)))(rows))


def test_fixed_votes_that_do_harm_are_warned_of():
    graph, defense = planted(lambda a, b: 0.9 * (a != b), (1, 1), signal=1.5), AnchorGuard(True, 30)
    assert "do worse" in defense.warnings(fitted(defense, graph), graph)[0]


@pytest.mark.parametrize(("directed", "weighted"), [(False, False), (False, True), (True, False)])
def test_no_set_of_flips_within_a_radius_changes_a_class(directed, weighted):
    size = 5
    graph = planted(alike, (1, 1), nodes=size, edges=9, signal=2, directed=directed)
    x = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.9, 0.3], [0.2, 0.8], [0.6, 0.5]])
    graph = replace(graph, x=x, train_mask=torch.arange(size) < 2, y=torch.arange(size) % 2)
    if weighted:
        graph = replace(graph, edge_weight=0.2 + graph.edge_index.sum(0) % 4 * 0.6)
    defense = AnchorGuard(certified=True, strength=14)
    model = fitted(defense, graph)
    classes, radii = logits(model, graph).argmax(1), defense.radii(model, graph)
    pairs = list((permutations if directed else combinations)(range(size), 2))
    most = int(radii[~graph.train_mask].max()) + (not directed)
    fewest = torch.full((size,), size)
    for number, flips in enumerate(chain(*(combinations(pairs, count + 1) for count in range(most)))):
        flipped = graph.flipped(torch.tensor(flips).T)
        after = logits(model, flipped)
        if number % 50 == 0:  # flips before training come to the same
            assert torch.equal(after, logits(fitted(defense, flipped), flipped))
        fewest = fewest.where(after.argmax(1) == classes, fewest.clamp_max(len(flips)))
    assert (radii < fewest).all()
    # Some certificate says something, and is tight.
    assert ((radii > 0) & (radii + 1 == fewest) & (fewest <= most)).any()


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.floats(0, 30), st.integers(2, 4))
def test_radii_hold_against_every_choice_of_voters(seed, strength, classes):
    """In one round only a node's own voters count, so this covers sets of flips of every size."""
    random = torch.Generator().manual_seed(seed)
    anchor = (2 * torch.randn(9, classes, generator=random)).log_softmax(1)
    weight = (2 * torch.rand(8, generator=random)).clamp_max(1) * (torch.rand(8, generator=random) < 0.6)
    voters = weight.nonzero().view(-1)
    ballot = Ballot(torch.stack([voters + 1, 0 * voters]), weight[voters], 9)
    radius = certified_radii(ballot, anchor, torch.zeros(9, dtype=torch.bool), strength)[0]
    flipped = (torch.arange(256)[:, None] >> torch.arange(8)) % 2 == 1
    weights = torch.where(flipped, (weight == 0).float(), weight)
    votes = (anchor.softmax(1) - anchor.softmax(1).mean(0))[1:]
    after = (anchor[0] + strength * weights @ votes / (weights.sum(1, keepdim=True) + 4)).argmax(1)
    assert (after[flipped.sum(1) <= radius] == after[0]).all()


def test_proven_accuracy_turns_the_cheapest_nodes_first_two_to_a_flip():
    scores = certified_scores(
        torch.tensor([0, 2, 1, 9, 9]), torch.tensor([1, 1, 1, 1, 0]).bool(), num_edges=20
    )
    assert [scores[f"certified/radius_{radius}"] for radius in (1, 2, 3, 10)] == [0.6, 0.4, 0.2, 0]
    assert [scores[f"certified/budget_{budget}"] for budget in (0.01, 0.05, 0.1, 0.2)] == [0.8, 0.6, 0.4, 0.2]


def test_the_radii_reach_the_result_and_the_predictions(tmp_path):
    options = ["--data=Synthetic", "--data.nodes=200", "--model.defense=AnchorGuard", "--runs=1"]
    assert main(["train", *options, "--model.defense.certified=true", f"--out={tmp_path}"]) == 0
    assert main(["predict", str(tmp_path / "checkpoints/seed0.ckpt"), f"--out={tmp_path / 'p.csv'}"]) == 0
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text("utf-8").splitlines()))
    graph = Synthetic(nodes=200).clean()
    proven = torch.tensor(
        [
            int(row["radius"]) >= 2 and int(row["class"]) == y
            for row, y in zip(rows, graph.y.tolist(), strict=True)
        ]
    )
    stored = json.loads((tmp_path / "result.json").read_text("utf-8"))["metrics"]["certified/radius_2"][
        "mean"
    ]
    assert 0 < stored == pytest.approx(float(proven[graph.test_mask].float().mean()))


def test_adaptive_attacks_hurt_but_break_no_certificate(graph):
    defense = AnchorGuard(certified=True)
    model = fitted(defense, graph)
    right = (logits(model, graph).argmax(1) == graph.y)[graph.test_mask]
    proven = certified_scores(defense.radii(model, graph)[graph.test_mask], right, graph.num_edges)
    attacks = (
        Random(0.1),
        AdaptiveGreedy(defense, 0.1, rounds=4),
        AdaptivePRBCD(defense, 0.1, None, 1, 15, 3000),
    )
    random, *adaptive = (
        accuracy(defense, graph.flipped(attack.flips_for(graph, 0, AttackContext(cached=False)).pairs))
        for attack in attacks
    )
    assert all(proven["certified/budget_0.1"] <= score < random - 0.05 for score in adaptive)


@pytest.mark.parametrize("directed", [False, True])
def test_the_greedy_attack_spends_its_budget_on_distinct_pairs_and_spares_known_validation_nodes(directed):
    graph = planted(alike, nodes=100, edges=300, directed=directed)
    pairs = (
        AdaptiveGreedy(AnchorGuard(), num_flips=40, rounds=3)
        .flips_for(graph, 0, AttackContext(cached=False))
        .pairs
    )
    assert (pairs if directed else pairs.sort(0).values).unique(dim=1).shape == (2, 40)
    assert (pairs[0] != pairs[1]).all()
    assert not graph.val_mask[pairs].any()


def test_an_attacker_who_does_not_know_the_validation_nodes_cannot_use_them():
    graph = planted(alike, nodes=100, edges=300)
    others = graph.val_mask.roll(1)
    swapped = replace(graph, val_mask=others, test_mask=~graph.train_mask & ~others)
    attack = AdaptiveGreedy(AnchorGuard(), rounds=2, aim="held_out")
    assert torch.equal(
        *(attack.flips_for(its, 0, AttackContext(cached=False)).pairs for its in (graph, swapped))
    )


def test_the_relaxed_votes_fade_when_they_harm_the_validation_nodes(graph):
    known = graph.with_labels_of(graph.train_mask)
    model, baseline = fitted(AnchorGuard(), known), logits(fitted(EdgeFree(), known), known)
    relaxed = AnchorGuard().relaxed(model, known, known)
    shuffled = torch.randperm(graph.num_nodes, generator=torch.Generator().manual_seed(0))[graph.edge_index]
    ones = torch.ones(shuffled.size(1))
    torch.testing.assert_close(relaxed(graph.edge_index, ones, ones), logits(model, known), atol=0.01, rtol=0)
    assert (relaxed(shuffled, ones, ones) - baseline).norm() < 0.2 * (
        model(graph.x, shuffled) - baseline
    ).norm()
