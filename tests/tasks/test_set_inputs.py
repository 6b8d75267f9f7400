"""What a set of graphs keeps on its way through the readers, `poison` and `evaluate`."""

import copy

import pytest
import torch
from lightning import Trainer
from torch_geometric.loader import DataLoader
from torch_geometric.nn import global_max_pool

import lit_guard
from datamodules import GraphFiles, GraphObject
from lit_guard import GraphClassifier, LitGuardError
from lit_guard.attacks import PRBCD, Random
from lit_guard.defenses import GNNGuard
from lit_guard.experiment.trainers import quiet_lightning
from tests.tasks.molecules import as_tables, rings_and_stars, write_tu

GRAPHS = rings_and_stars()
TABLES = as_tables(GRAPHS)
SPLIT = TABLES["graphs"].assign(split=["train", "val", "test"] * 12)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return lit_guard.train(data=TABLES, model="GraphClassifier", folds=4, max_epochs=1, defense=None, out=out)


def ids_tested(graphs):
    return {graphs.graph_ids[graph] for graph in graphs.graph_index[graphs.test_mask].tolist()}


def test_evaluate_scores_no_graph_that_the_model_learned_from(trained):
    own = ids_tested(GraphObject(TABLES, folds=4).clean())
    nodes = TABLES["nodes"].sort_values("graph_id", ascending=False, kind="stable")
    found = lit_guard.evaluate(trained, TABLES | {"nodes": nodes}, rate=0)
    assert set(found.graph.graph_id) == own
    assert "27 of 36 graphs" in found.warnings[0]
    assert set(lit_guard.evaluate(trained, rate=0, config={"data.seed": 2}).graph.graph_id) < own
    learnt = {name: table[~table["graph_id"].isin(own)] for name, table in TABLES.items()}
    assert "all these graphs" in lit_guard.evaluate(trained, learnt, rate=0).warnings[0]
    loaded = lit_guard.evaluate(GraphClassifier.load_from_checkpoint(trained.checkpoint), TABLES, rate=0)
    assert (set(loaded.graph.graph_id), loaded.warnings) == (own, [])


def test_a_poisoned_set_is_tested_on_the_graphs_that_were_attacked():
    poisoned = lit_guard.poison(GRAPHS, PRBCD(0.2, epochs=2))
    source = GraphObject(poisoned)
    assert source.tasks() == [""]
    assert all(poisoned[int(its)].flip_index.numel() for its in ids_tested(source.clean()))
    assert len(GraphObject(poisoned, folds=3).tasks()) == 3


def test_evaluate_says_if_the_attack_was_made_for_another_fold(trained):
    for task, count in (("fold 1", 0), ("fold 3", 1)):
        poisoned = lit_guard.poison(TABLES, Random(0.2), folds=4, task=task)
        assert len(lit_guard.evaluate(trained, poisoned, rate=0).warnings) == count


@pytest.mark.parametrize("columns", [slice(None), 1])
def test_a_users_columns_go_by_the_numbers_of_the_classes_minus_one_and_one(columns, tmp_path):
    def by_largest_degree(batch):
        largest = global_max_pool(batch.edge_index[0].bincount().float()[:, None], batch.batch)
        return torch.cat([3.5 - largest, largest - 3.5], dim=1)[:, columns]

    found = lit_guard.evaluate(by_largest_degree, write_tu(GRAPHS, tmp_path), rate=0)
    assert found.clean["accuracy"] == 1


def test_evaluate_does_not_pass_off_one_answer_for_all_as_robust(brief_attacks):
    def always_stars(batch):
        edges = batch.batch[batch.edge_index[0]].bincount().float()
        return torch.stack([-edges, edges], dim=1)

    found = lit_guard.evaluate(always_stars, GRAPHS[:4], rate=0.2, queries=2)
    assert any("right on class '1' alone" in warning for warning in found.warnings)


def test_under_graphlets_a_graph_is_scored_alike_in_any_company():
    options = {"defense": GNNGuard(similarity="graphlets", orbits=15), "split_shares": [50, 25, 25]}
    result = lit_guard.train(data=GRAPHS, model="GraphClassifier", max_epochs=2, **options)
    among_all = lit_guard.predict(result, probabilities=True)["probability_1"]
    for start in (0, 1):  # the rings, and the stars
        apart = lit_guard.predict(result, GRAPHS[start::2], probabilities=True)["probability_1"]
        assert apart.tolist() == pytest.approx(among_all[start::2].tolist(), abs=1e-5)


def test_files_as_people_save_them(tmp_path):
    expected = GraphFiles(str(write_tu(GRAPHS, tmp_path))).clean()
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_suffix(".TXT"))
    assert GraphFiles(str(tmp_path)).clean().fingerprint() == expected.fingerprint()
    nodes = TABLES["nodes"].copy()
    nodes.loc[len(nodes)] = ["Total", 999, ""]
    with pytest.raises(LitGuardError, match="row of totals"):
        GraphObject(TABLES | {"nodes": nodes}).clean()


def test_a_model_of_tables_takes_their_poisoned_graphs(trained):
    poisoned = lit_guard.poison(TABLES, Random(num_flips=0))
    assert lit_guard.predict(trained, poisoned).equals(lit_guard.predict(trained))


def test_a_label_and_a_split_that_a_join_left_on_the_nodes_are_no_features():
    graphs = GraphObject(TABLES | {"nodes": TABLES["nodes"].merge(SPLIT)}).clean()
    assert graphs.x.size(1) == 3
    assert ids_tested(graphs) == set(SPLIT["graph_id"][2::3])
    atoms = GraphObject(TABLES | {"nodes": TABLES["nodes"].rename(columns={"atom": "label"})}).clean()
    assert atoms.x.equal(graphs.x)


def test_the_index_of_a_sorted_dataframe_is_no_feature():
    nodes = TABLES["nodes"].merge(TABLES["graphs"]).sort_values("label", kind="stable")
    assert GraphObject((nodes, TABLES["edges"])).clean().x.size(1) == 3


def test_one_table_of_edges_may_give_the_labels():
    graphs = GraphObject(TABLES["edges"].merge(SPLIT)).clean()
    assert graphs.y[graphs.first_nodes].tolist() == SPLIT["label"].tolist()
    assert ids_tested(graphs) == set(SPLIT["graph_id"][2::3])


def test_tables_that_are_meant_as_a_set_say_why_they_are_none():
    nodes = TABLES["nodes"].merge(TABLES["graphs"])
    nodes.loc[3, "label"] = 1
    with pytest.raises(LitGuardError, match="graph m0 has 0, 1"):
        lit_guard.train(data=(nodes, TABLES["edges"]), model="GraphClassifier")


def test_each_graph_names_its_own_classes():
    graphs = [copy.copy(its).update({"class_names": ["ring", "star"]}) for its in GRAPHS]
    for graph in graphs[20:]:
        graph.y, graph.class_names = 1 - graph.y, ["star", "ring"]
    read = GraphObject(graphs).clean()
    assert [read.class_names[its] for its in read.y[read.first_nodes]] == ["ring", "star"] * 18
    graphs[1].class_names = ["ring"]
    with pytest.raises(LitGuardError, match="y of graph 1 is no index"):
        GraphObject(graphs).clean()


@pytest.mark.parametrize("change", [lambda y: 2 * y - 1, lambda y: y + 0.5])
def test_a_loaders_labels_must_be_classes(change):
    loader = DataLoader([copy.copy(its).update({"y": change(its.y)}) for its in GRAPHS], batch_size=8)
    with quiet_lightning(), pytest.raises(LitGuardError, match="one of 2 classes"):
        Trainer(max_epochs=1, barebones=True).fit(GraphClassifier(), loader)
