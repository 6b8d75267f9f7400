"""Link prediction: the split, what reaches training, the attacks, the defenses and the table of `predict`."""

import copy
import json

import networkx as nx
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning import Trainer
from sklearn.metrics import average_precision_score, roc_auc_score
from torch_geometric.data import Data
from torch_geometric.transforms import RandomLinkSplit
from torch_geometric.utils import to_undirected

import lit_guard
from datamodules import GraphObject, Synthetic
from lit_guard import LinkPredictor, LitGuardError, NodeClassifier
from lit_guard.attacks import PRBCD, Flips, GlobalAttack, Random, WhiteBoxPRBCD
from lit_guard.backbones import GCN
from lit_guard.cli import main
from lit_guard.data.links import LinkSplit
from lit_guard.defenses import Defense, Jaccard
from lit_guard.defenses.link_heuristics import adamic_adar
from lit_guard.experiment.trainers import quiet_lightning

BRIEF = {"model": "LinkPredictor", "runs": 1, "max_epochs": 12, "hidden_channels": 16}


def plane(size=150, features=True):
    """Points that are linked to their nearest, with features that tell roughly where they are. It has no labels."""
    generator = torch.Generator().manual_seed(0)
    places = torch.rand(size, 2, generator=generator)
    nearest = torch.cdist(places, places).topk(5, largest=False).indices[:, 1:]
    edges = to_undirected(torch.stack([torch.arange(size).repeat_interleave(4), nearest.flatten()]))
    noisy = places + 0.15 * torch.randn(size, 2, generator=generator)
    x = (torch.cdist(noisy, torch.rand(60, 2, generator=generator)) < 0.25).float()
    return Data(x=x, edge_index=edges) if features else Data(edge_index=edges, num_nodes=size)


def framed(data, **options):
    source = GraphObject(data, **options)
    source.frame(LinkSplit(0.1, 0.2))
    return source


def as_set(pairs):
    return {frozenset(pair) for pair in pairs.T.tolist()}


def fit(module, source, epochs=2):
    with quiet_lightning():
        off = dict.fromkeys(
            ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
        )
        trainer = Trainer(max_epochs=epochs, accelerator="cpu", **off)
        trainer.fit(module, datamodule=source)
        trainer.test(module, datamodule=source, verbose=False)


@pytest.fixture(scope="module")
def trained():
    return lit_guard.train(data=plane(), **BRIEF)


@given(st.integers(0, 1000), st.booleans())
def test_the_split_parts_the_links_and_sets_true_non_links_against_them(seed, directed):
    edges = torch.randint(30, (2, 120), generator=torch.Generator().manual_seed(seed))
    edges = edges[:, edges[0] != edges[1]]
    graph = framed(Data(x=torch.rand(30, 3), edge_index=edges), seed=seed, directed=directed).clean()
    links, non_links = (
        [as_set(p[:, y == kind]) for p, y in map(graph.examples, ("val", "test"))] for kind in (1, 0)
    )
    parts = [as_set(graph.edge_index), *links]
    assert set().union(*parts) == as_set(edges)
    assert sum(map(len, parts)) == len(as_set(edges))
    assert not (non_links[0] | non_links[1]) & as_set(edges)
    assert not non_links[0] & non_links[1]
    assert (
        list(map(len, non_links))
        == list(map(len, links))
        == [round(s * len(as_set(edges))) for s in (0.1, 0.2)]
    )


@pytest.mark.parametrize("defense", [None, "AutoGuard"])
@pytest.mark.parametrize("features", [True, False])
def test_other_test_links_give_the_very_same_weights(defense, features):
    """So they reach training by no way: not as messages, examples, spared negatives or derived features."""
    data, weights = plane(60, features), []
    links = data.edge_index[:, data.edge_index[0] < data.edge_index[1]]
    val = torch.cat(
        [links[:, 1::10][:, :6], torch.stack([torch.arange(6), torch.arange(6) + 200]) % 59], dim=1
    )
    val = val[
        :, [*range(6), *(i for i in range(6, 12) if frozenset(val[:, i].tolist()) not in as_set(links))]
    ]
    kept = links[:, torch.arange(links.size(1)) % 10 != 0]
    absent = torch.tensor(
        [sorted(its) for its in nx.non_edges(nx.Graph(torch.cat([links, val], 1).T.tolist()))]
    ).T
    for test in (links[:, ::10], absent[:, 50:70]):
        own = copy.copy(data)
        own.edge_index = to_undirected(torch.cat([kept, test], dim=1))
        own.val_edge_label_index, own.val_edge_label = val, (torch.arange(val.size(1)) < 6).long()
        own.test_edge_label_index = torch.cat([test, absent[:, :10]], dim=1)
        own.test_edge_label = (torch.arange(test.size(1) + 10) < test.size(1)).long()
        result = lit_guard.train(data=own, defense=defense, **BRIEF | {"max_epochs": 3})
        weights.append(result.checkpoint["state_dict"])
    assert all(torch.equal(value, weights[1][name]) for name, value in weights[0].items())


def test_no_message_passes_along_a_held_out_link_and_no_defense_sees_a_test_pair():
    passed, shown = set(), set()

    class Watched(GCN):
        def forward(self, x, edge_index):
            passed.update(as_set(edge_index))
            return super().forward(x, edge_index)

    class Curious(Defense):
        def prepare(self, graph):
            shown.update(as_set(graph.held_out.pairs))
            return graph

    source = GraphObject(plane(), attack=Random(0.5), attack_time="evasion")
    fit(LinkPredictor(Watched, defense=Curious()), source)
    val, test = (as_set(source.clean().examples(part)[0]) for part in ("val", "test"))
    assert passed == as_set(source.scenario.graph.edge_index)
    assert not passed & (val | test)
    assert shown == val


def test_the_metrics_are_those_of_the_scores_that_predict_gives(trained):
    source = GraphObject(plane())
    source.frame(LinkPredictor().framing)
    pairs, labels = source.clean().examples("test")
    table = lit_guard.predict(trained, pairs=pairs)
    scores, metrics = table["probability"].to_numpy(), trained.metrics
    assert table["linked"].tolist() == labels.bool().tolist()
    assert metrics["test/roc_auc"].mean == pytest.approx(roc_auc_score(labels, scores), abs=1e-3)
    assert metrics["test/average_precision"].mean == pytest.approx(
        average_precision_score(labels, scores), abs=1e-3
    )
    tenth = sorted(scores[labels == 0])[-10]
    assert metrics["test/hits@10"].mean == pytest.approx((scores[labels == 1] > tenth).mean())
    assert "test/hits@100" not in metrics  # with fewer non-links it would be 1 for any model
    assert metrics["test/roc_auc"].mean > 0.75
    assert "test/roc_auc" in repr(trained)
    assert "common neighbours" in repr(trained)


def test_the_baseline_is_networkxs_adamic_adar():
    graph = framed(plane()).clean()
    pairs, known = graph.examples("test")[0], nx.empty_graph(150)
    known.add_edges_from(graph.edge_index.T.tolist())
    expected = [score for *_, score in nx.adamic_adar_index(known, pairs.T.tolist())]
    assert adamic_adar(graph, pairs).tolist() == pytest.approx(expected, abs=1e-5)


def test_the_best_new_links_are_the_best_of_all_pairs_that_have_none(trained):
    best = lit_guard.predict(trained, top=3)
    assert len(best) == 450
    assert not as_set(torch.tensor(best[["source", "target"]].values).T) & as_set(plane().edge_index)
    every = lit_guard.predict(trained, pairs=[(7, other) for other in range(150) if other != 7])
    expected = every[~every["linked"]].nlargest(3, "probability")
    own = best[best["source"] == 7]
    assert own["target"].tolist() == expected["target"].tolist()
    assert own["rank"].tolist() == [1, 2, 3]


def test_tables_with_no_labels_train_and_pairs_go_by_their_ids(tmp_path):
    edges = pd.DataFrame(
        [(f"u{a}", f"u{b}") for a, b in plane(60).edge_index.T.tolist()], columns=["from", "to"]
    )
    edges.to_csv(tmp_path / "edges.csv", index=False)
    (tmp_path / "ask.csv").write_text("to;from\nu9;u3\nu3;u9\n")
    options = [
        f"--data.path={tmp_path / 'edges.csv'}",
        "--runs=1",
        "--trainer.max_epochs=3",
        f"--out={tmp_path / 'run'}",
    ]
    assert main(["train", "--model=LinkPredictor", *options]) == 0
    checkpoint = tmp_path / "run" / "checkpoints" / "seed0.ckpt"
    assert (
        main(["predict", str(checkpoint), f"--pairs={tmp_path / 'ask.csv'}", f"--out={tmp_path / 'p.csv'}"])
        == 0
    )
    table = pd.read_csv(tmp_path / "p.csv")
    assert table[["source", "target"]].values.tolist() == [["u3", "u9"], ["u9", "u3"]]
    assert table["probability"].nunique() == 1
    with pytest.raises(LitGuardError, match=r"pairs: .*nobody"):
        lit_guard.predict(checkpoint, pairs=[("u3", "nobody")])
    assert lit_guard.report(tmp_path / "run").table["metric"].tolist() == ["test/roc_auc"]
    assert json.loads((tmp_path / "run" / "result.json").read_text())["split"]["test"]["link"] > 0


def test_attacks_spare_the_asked_pairs_and_the_gradient_beats_chance(trained):
    scores = {}
    for attack in (Random(0.3), PRBCD(0.3, epochs=8, block_size=1500)):
        poisoned = lit_guard.poison(plane(), attack, model="LinkPredictor")
        asked = torch.cat([poisoned.val_edge_label_index, poisoned.test_edge_label_index], dim=1)
        assert not as_set(asked) & (as_set(poisoned.flips) | as_set(poisoned.edge_index))
        # The Data brings its held-out pairs along, so no forged edge comes to be tested on.
        assert as_set(framed(poisoned).clean().held_out.pairs) == as_set(asked)
        scores[type(attack)] = (
            lit_guard.train(data=poisoned, defense=None, **BRIEF).metrics["test/roc_auc"].mean
        )
    assert scores[PRBCD] < scores[Random] - 0.05


def test_an_attacker_is_not_told_which_asked_pairs_are_links_and_may_not_flip_them():
    class Cheat(GlobalAttack):
        def flips(self, graph, seed):
            pairs, labels = graph.examples("test")
            assert (labels == -1).all()
            assert (graph.pair_keys(pairs).diff() > 0).all()
            return Flips(pairs[:, :1].flip(0))

    with pytest.raises(LitGuardError, match="out of reach"):
        framed(plane(), attack=Cheat()).select()


@pytest.mark.parametrize("defense", ["GNNGuard", "AutoGuard"])
def test_the_white_box_attack_gets_through(defense, brief_attacks):
    attack = WhiteBoxPRBCD(0.3, epochs=8, block_size=1500, knows_labels=True)
    result = lit_guard.train(data=plane(), attack=attack, attack_time="evasion", defense=defense, **BRIEF)
    assert result.metrics["test/roc_auc"].mean < result.metrics["test/clean_roc_auc"].mean - 0.05
    assert "detour" not in result["attack"]["notes"]
    assert result["histograms"]["guard/layer1/forged"]


def test_evaluate_reports_the_real_model_on_its_worst_graph(trained, brief_attacks):
    found = lit_guard.evaluate(trained, rate=0.2, queries=4)
    assert found.clean["roc_auc"] == pytest.approx(trained.metrics["test/roc_auc"].mean)
    assert found.metric == "roc_auc"
    assert found.worst["roc_auc"] < found.clean["roc_auc"] - 0.1
    assert lit_guard.evaluate(trained, found.graph, rate=0).clean["roc_auc"] == pytest.approx(
        found.worst["roc_auc"]
    )


def test_evaluate_warns_if_the_test_links_may_have_been_trained_on(trained):
    assert not lit_guard.evaluate(trained, plane(), rate=0).warnings
    (warning,) = lit_guard.evaluate(trained, plane(), rate=0, config={"data.seed": 1}).warnings
    assert "not the links held out in training" in warning


def test_an_edge_that_jaccard_drops_is_no_example_either():
    source = framed(plane(), attack=Random(0.5))
    module = LinkPredictor(defense=Jaccard(0.05))
    (batch,) = source.train_dataloader()
    examples = module.defend_batch(batch).nodes
    assert source.scenario.forged(examples).sum() < 0.5 * source.scenario.forged(batch.nodes).sum()
    assert as_set(examples) == as_set(module.prepare(source.known_graph).edge_index)


def test_autoguard_leaves_poisoned_edges_and_keeps_its_weights_for_a_new_graph():
    options = BRIEF | {"attack": Random(1.0), "val_share": 0.2}
    plain, auto = (lit_guard.train(data=plane(), defense=its, **options) for its in (None, "AutoGuard"))
    assert auto.metrics["test/roc_auc"].mean > plain.metrics["test/roc_auc"].mean
    assert auto.checkpoint["hyper_parameters"]["defense"]["class_path"] == "AutoGuard"
    scores = auto.checkpoint["state_dict"]["model.scores"]
    assert scores[0] == pytest.approx(plain.metrics["val/roc_auc"].mean, abs=0.06)
    assert scores.std() > 0
    assert auto.metrics["members/votes/weight"].mean > auto.metrics["members/edges_only/weight"].mean
    assert len(lit_guard.predict(auto, plane(80), top=2)) == 160


def test_pygs_own_split_is_kept():
    train, val, test = RandomLinkSplit(is_undirected=True)(plane())
    data = Data(x=train.x, edge_index=train.edge_index)
    for name, part in (("val", val), ("test", test)):
        data.update({f"{name}_{key}": part[key] for key in ("edge_label_index", "edge_label")})
    pairs, labels = framed(data).clean().examples("test")
    assert as_set(pairs[:, labels == 1]) == as_set(test.edge_label_index[:, test.edge_label == 1])


def test_one_datamodule_serves_both_tasks_in_turn():
    source, links, nodes = Synthetic(nodes=80, features=30), LinkPredictor(GCN(30, 8, 2, 5)), NodeClassifier()
    whole = source.clean().num_edges
    fit(links, source)
    assert source.clean().num_edges < whole
    assert "test/roc_auc" in links.scores
    fit(nodes, source)
    assert source.clean().num_edges == whole
    assert "test/accuracy" in nodes.scores


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attack": "Mettack"}, "Mettack does not serve link prediction. Use .*PRBCD"),
        ({"attack": "NettackDirect"}, "NettackDirect does not serve link prediction"),
        ({"defense": "AnchorGuard"}, "AnchorGuard does not serve link prediction. Use .*GNNGuard"),
        ({"sampler": "NeighborSampler"}, "does not serve link prediction"),
        ({"defense": Jaccard("auto")}, "auto does not serve"),
        ({"data": "Houses", "recount": False}, "count the held-out edges"),
        ({"inductive": True}, "holds out edges and no nodes"),
        ({"data": Data(x=torch.eye(3), edge_index=torch.tensor([[0, 1], [1, 2]]))}, "2 links, too few"),
        ({"data": nx.complete_graph(8)}, "only 0 pairs of nodes have no link"),
    ],
)
def test_what_cannot_serve_says_so_in_one_line(options, message):
    with pytest.raises(LitGuardError, match=message) as refusal:
        lit_guard.train(**BRIEF | {"data": plane(40)} | options)
    assert "\n" not in str(refusal.value)
