import copy
import zipfile
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning import Trainer
from torch_geometric.data import Batch, InMemoryDataset
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv, global_add_pool

import lit_guard
from datamodules import MUTAG, GraphFiles, GraphObject
from lit_guard import GraphClassifier, LitGuardError
from lit_guard.attacks import PRBCD, Evolutionary, Flips, GlobalAttack, Random, WhiteBoxPRBCD
from lit_guard.attacks.evasion.problem import Problem
from lit_guard.attacks.evasion.proposals import Neighbourhoods
from lit_guard.attacks.evasion.search import evolve
from lit_guard.attacks.evasion.threat import GraphThreat
from lit_guard.defenses import AdversarialTraining, GNNGuard
from lit_guard.experiment.trainers import quiet_lightning
from tests.tasks.molecules import as_tables, rings_and_stars, write_tu

GRAPHS = rings_and_stars()
ONE_SPLIT = {"model": "GraphClassifier", "split_shares": [50, 25, 25], "min_epochs": 0, "max_epochs": 2}
QUIET = dict.fromkeys(
    ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
)


@pytest.fixture(scope="module")
def trained():
    options = {"folds": 3, "max_epochs": 15, "batch_size": 4, "monitor": "loss", "defense": None}
    return lit_guard.train(data=GRAPHS, model="GraphClassifier", **options)


def edges_of(graph):
    return {(u, v) for u, v in graph.edge_index.T.tolist() if u < v}


def test_it_learns_the_shapes_which_a_model_without_edges_cannot(trained):
    assert list(trained["tasks"]) == ["fold 1", "fold 2", "fold 3"]
    assert trained.metrics["test/accuracy"].mean > 0.9
    blind = lit_guard.train(data=GRAPHS, model="GraphClassifier", backbone="MLP", folds=3, max_epochs=15)
    assert blind.metrics["test/accuracy"].mean < 0.75


@given(st.integers(3, 12), st.integers(0, 99))
def test_folds_are_stratified_and_test_each_graph_once(folds, seed):
    data = GraphObject(GRAPHS, folds=folds, seed=seed)
    graphs = [data.clean(task) for task in data.tasks()]
    assert (sum(its.test_mask.long() for its in graphs)[graphs[0].first_nodes] == 1).all()
    for its in graphs:
        assert (its.train_mask.long() + its.val_mask + its.test_mask)[its.first_nodes].eq(1).all()
        assert all(abs(count - 18 / folds) < 1 for count in its.count_examples("test").values())


class Listed(InMemoryDataset):
    def __init__(self, graphs):
        super().__init__()
        self.data, self.slices = self.collate(graphs)


def test_every_form_gives_the_same_set(tmp_path):
    tables = as_tables(GRAPHS)
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    labelled = tables["nodes"].merge(tables["graphs"]), tables["edges"]
    write_tu(GRAPHS, tmp_path / "TOY" / "raw")
    sources = [GraphObject(its) for its in (Listed(GRAPHS), Batch.from_data_list(GRAPHS), tables, labelled)]
    expected = Batch.from_data_list(GRAPHS)
    for source in [
        GraphObject(GRAPHS),
        *sources,
        GraphFiles(str(tmp_path)),
        GraphFiles(str(tmp_path / "TOY")),
    ]:
        graphs = source.clean()
        assert edges_of(graphs) == edges_of(expected)
        assert graphs.graph_index.equal(expected.batch)
        assert (graphs.y[graphs.first_nodes] == graphs.class_names.index("1")).equal(expected.y == 1)
        assert (graphs.x @ graphs.x.T > 0).equal(expected.x @ expected.x.T > 0)
        assert (len(source.tasks()), source.warnings) == (10, [])


def test_a_graph_id_does_not_turn_labelled_nodes_into_a_set():
    nodes = as_tables(GRAPHS)["nodes"].reset_index(names="id").drop(columns="node_id")
    edges = Batch.from_data_list(GRAPHS).edge_index.numpy()
    frames = (
        nodes.rename(columns={"atom": "label"}),
        nodes.iloc[:0, :0].assign(source=edges[0], target=edges[1]),
    )
    assert GraphObject(frames).clean().kind == "node classification"


def test_a_named_set_is_unpacked_from_its_archive(tmp_path):
    folder = write_tu(rings_and_stars(188), tmp_path / "files", "MUTAG")
    (tmp_path / "tu").mkdir()
    with zipfile.ZipFile(tmp_path / "tu" / "MUTAG.zip", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, f"MUTAG/{file.name}")
    assert MUTAG(root=str(tmp_path)).clean().num_graphs == 188


def test_mutag_has_its_published_size(real_data):
    graphs = MUTAG(root=str(real_data)).clean()
    assert (graphs.num_graphs, graphs.num_nodes, graphs.num_edges, graphs.x.size(1)) == (188, 3371, 3721, 7)


def test_no_held_out_label_or_graph_reaches_training():
    def weights(change):
        graphs = [copy.copy(graph) for graph in GRAPHS]
        for number, graph in enumerate(graphs):
            graph.split = ("train", "val", "test")[number % 3]
            if graph.split in change:
                graph.y, graph.x = 1 - graph.y, graph.x.roll(1, 1)
        options = {"max_epochs": 2, "batch_size": 5, "backbone_args": {"norm": "batch_norm"}}
        result = lit_guard.train(data=graphs, model="GraphClassifier", **options)
        return torch.cat([its.flatten() for its in result.checkpoint["best_epoch"]["latest"].values()])

    assert weights(()).equal(weights(("val", "test")))
    assert not weights(()).equal(weights(("train",)))


def test_an_epoch_shows_each_training_graph_once_in_a_new_order():
    class Watching(GraphClassifier):
        def draw_batch(self, batch, batch_idx):
            drawn = super().draw_batch(batch, batch_idx)
            seen[self.current_epoch].append(drawn.graph.graph_ids)
            return drawn

    seen, data = ([], []), GraphObject(GRAPHS, folds=4)
    with quiet_lightning():
        Trainer(max_epochs=2, **QUIET).fit(Watching(batch_size=5), datamodule=data)
    expected = sorted(map(str, data.clean().graph_index[data.clean().train_mask].tolist()))
    assert sorted(sum(seen[0], ())) == sorted(sum(seen[1], ())) == expected
    assert seen[0] != seen[1]
    assert max(map(len, seen[0])) == 5


def test_predict_gives_a_row_a_graph_whatever_else_is_in_the_set(trained):
    new = rings_and_stars(6, seed=1)
    labels = [int(graph.pop("y")) for graph in new]
    table = lit_guard.predict(trained, new, probabilities=True)
    assert (table["id"].tolist(), table["class"].tolist()) == (list(range(6)), labels)
    alone = lit_guard.predict(trained, new[3], probabilities=True)
    assert alone["probability_1"].item() == pytest.approx(table["probability_1"][3], abs=1e-5)


@pytest.mark.parametrize(
    "attack", [Random(0.2), PRBCD(0.2, epochs=8), Evolutionary(0.2, queries=6), Random(num_flips=2)]
)
def test_flips_keep_within_each_graph_and_its_budget(attack):
    poisoned, made = lit_guard.poison(GRAPHS, attack), 0
    for before, after in zip(GRAPHS, poisoned, strict=True):
        flips = edges_of(before) ^ edges_of(after)
        assert flips == set(map(tuple, after.flip_index.T.tolist()))
        assert len(flips) <= (attack.num_flips or len(edges_of(before)) // 5)
        assert (after.validate(), after.is_undirected(), after.y) == (True, True, before.y)
        made += len(flips)
    assert made >= (len(GRAPHS) if isinstance(attack, Random) else 3)


class Rogue(GlobalAttack):
    def __init__(self, pairs):
        self.rate, self.pairs = 0.2, pairs

    def flips(self, graph, seed):
        return Flips(torch.tensor(self.pairs))


@pytest.mark.parametrize(
    ("pairs", "message"), [([[0], [40]], "out of reach"), ([[0] * 5, [2, 3, 4, 5, 6]], "in graph 0")]
)
def test_an_attack_that_joins_graphs_or_overspends_in_one_is_refused(pairs, message):
    with pytest.raises(LitGuardError, match=message):
        lit_guard.poison(GRAPHS, Rogue(pairs))


def test_a_poisoned_set_is_read_back_from_its_files(tmp_path):
    poisoned = lit_guard.poison(GRAPHS, Random(0.2), out=tmp_path)
    graphs = GraphFiles(str(tmp_path / "graph.npz")).clean()
    assert edges_of(graphs) == edges_of(Batch.from_data_list(poisoned))
    assert graphs.test_mask.equal(GraphObject(GRAPHS).clean().test_mask)


def test_evaluate_attacks_the_folds_test_graphs_and_its_worst_case_is_real(trained):
    found = lit_guard.evaluate(trained, rate=0.5, queries=6)
    assert found.clean["accuracy"] == pytest.approx(
        trained["tasks"]["fold 1"]["metrics"]["test/accuracy"]["mean"]
    )
    assert found.worst["accuracy"] < found.clean["accuracy"] - 0.3
    graphs = found.graph.to_data_list()
    right = lit_guard.predict(trained, graphs)["class"] == [int(graph.y) for graph in graphs]
    assert (len(graphs), right.mean()) == (12, pytest.approx(found.worst["accuracy"]))
    assert "on 6 test graphs" in lit_guard.evaluate(trained, rings_and_stars(6, seed=1), rate=0).title


class PoolsItself(torch.nn.Module):
    def __init__(self, in_channels=3, hidden_channels=8, num_layers=1, out_channels=2):
        super().__init__()
        self.conv, self.head = (
            GCNConv(in_channels, hidden_channels),
            torch.nn.Linear(hidden_channels, out_channels),
        )

    def forward(self, x, edge_index, batch):
        return self.head(global_add_pool(self.conv(x, edge_index).relu(), batch))


class TakesData(PoolsItself):
    def forward(self, data):
        return super().forward(data.x, data.edge_index, data.batch)


def test_evaluate_takes_a_function_of_a_batch():
    def by_largest_degree(batch):
        assert batch.y is None
        degree = batch.edge_index[0].bincount(minlength=batch.num_nodes).float()
        largest = torch.zeros(batch.num_graphs).scatter_reduce(0, batch.batch, degree, "amax")
        return torch.stack([3.5 - largest, largest - 3.5], dim=1)

    found = lit_guard.evaluate(by_largest_degree, GRAPHS[:10], rate=0.3, queries=30)
    assert found.clean["accuracy"] == 1
    assert found.worst["accuracy"] <= 0.8


def test_the_search_finds_each_graphs_best_flip_as_trying_them_all_does():
    graphs, none = GraphObject(GRAPHS).clean().with_graphs(torch.tensor([0, 2, 4])), Flips().pairs
    worth = torch.rand(graphs.num_nodes, graphs.num_nodes, generator=torch.Generator().manual_seed(0))

    def predict(pairs):
        harm = torch.zeros(3).index_add(0, graphs.graph_index[pairs[0]], worth[pairs[0], pairs[1]])
        return torch.stack([2 - harm, 0 * harm], dim=1)[graphs.graph_index]

    graphs, threat = replace(graphs, test_mask=graphs.y >= 0), GraphThreat()
    space = replace(threat.space(graphs, 3), budgets=torch.ones(3, dtype=torch.long))
    problem = Problem(space, threat.objective(graphs, predict(none)), predict)
    torch.manual_seed(0)
    found = evolve(problem, Neighbourhoods(graphs), queries=300).pairs
    blocks = (worth.triu(1)[nodes][:, nodes] for nodes in graphs.graph_index == torch.arange(3)[:, None])
    assert sorted(worth[found[0], found[1]].tolist()) == pytest.approx(
        sorted(float(its.max()) for its in blocks), abs=0.03
    )


def test_evaluate_finds_the_gradient_of_a_users_own_module():
    torch.manual_seed(0)
    found = lit_guard.evaluate(PoolsItself(), GRAPHS[:6], rate=0.2, queries=2)
    assert "WhiteBoxPRBCD" in set(found.attacks["attack"])


@pytest.mark.parametrize(
    "options",
    [
        {"backbone": PoolsItself},
        {"backbone": TakesData},
        {"backbone": PoolsItself()},
        {"backbone": "GAT", "pooling": "max"},
        {"backbone": "GraphSAGE", "pooling": "mean", "defense": "Jaccard"},
        {"defense": GNNGuard(similarity="graphlets", orbits=15)},
        {"defense": AdversarialTraining(0.2)},
        {"attack": WhiteBoxPRBCD(0.2, epochs=4), "attack_time": "evasion"},
        {"calibrate": True, "class_weights": "balanced", "chunk_edges": 100},
    ],
)
def test_other_backbones_defenses_and_attacks(options):
    assert 0 <= lit_guard.train(data=GRAPHS, **ONE_SPLIT, **options).metrics["test/accuracy"].mean <= 1


def test_the_guards_histograms_reach_the_report(tmp_path):
    result = lit_guard.train(data=GRAPHS, attack=Random(0.3), out=tmp_path, **ONE_SPLIT)
    assert sum(result["histograms"]["guard/layer1/forged"]) == 2 * result["attack"]["flips"]
    assert lit_guard.report(tmp_path).table["mean"].item() == pytest.approx(
        result.metrics["test/accuracy"].mean, abs=1e-5
    )
    assert len(GraphClassifier.load_from_checkpoint(result.checkpoint).hparams["pooling"]) == 3


def test_a_users_trainer_with_pygs_loader_does_as_a_plain_loop():
    torch.manual_seed(0)
    module, loader = GraphClassifier(defense=None), DataLoader(GRAPHS[:24], batch_size=4)
    module.build(GraphObject(GRAPHS[:24]).clean().as_known())
    plain, held_out = copy.deepcopy(module.model.backbone), Batch.from_data_list(GRAPHS[24:])

    def classify(batch):
        return plain.head(
            global_add_pool(plain.inner(batch.x, batch.edge_index).relu(), batch.batch) * plain.scale
        )

    optimizer = torch.optim.Adam(plain.parameters(), module.lr, weight_decay=module.weight_decay)
    for batch in [*loader] * 3:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(classify(batch), batch.y).backward()
        optimizer.step()
    with quiet_lightning():
        (trainer := Trainer(max_epochs=3, **QUIET)).fit(module, loader)
        (scores,) = trainer.test(module, DataLoader(GRAPHS[24:], batch_size=5), verbose=False)
        probabilities = torch.cat(trainer.predict(module, DataLoader(GRAPHS[24:], batch_size=5)))
    expected = classify(held_out).softmax(1).detach()
    torch.testing.assert_close(probabilities, expected, atol=1e-3, rtol=0)
    assert scores["test/accuracy"] == pytest.approx(float((expected.argmax(1) == held_out.y).float().mean()))
    assert lit_guard.evaluate(module, GRAPHS[24:], rate=0).clean["accuracy"] == pytest.approx(
        scores["test/accuracy"]
    )


def changed(**attributes):
    return [*GRAPHS[:5], copy.copy(GRAPHS[5]).update(attributes), *GRAPHS[6:]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"defense": "SVD"}, "SVD does not serve graph classification. Use .*AdversarialTraining"),
        ({"attack": "Mettack"}, "Mettack does not serve graph classification"),
        ({"backbone": "GraphSAINT"}, "does not serve graph classification"),
        ({"data": "Synthetic"}, "this graph is for node classification"),
        ({"data": changed(x=torch.ones(2, 3))}, "an edge of graph 5 names a node outside"),
        ({"data": changed(x=torch.ones(20, 4))}, r"x of graph 5 is \[20, 4\]"),
        ({"data": changed(y=torch.zeros(20))}, "y of graph 5 has 20 values"),
        ({"folds": 50}, "only 36 graphs"),
        ({"largest_component": True}, "does not serve a set of graphs"),
    ],
)
def test_what_cannot_work_is_refused_in_a_line(options, message):
    with pytest.raises(LitGuardError, match=message):
        lit_guard.train(**{"data": GRAPHS, "model": "GraphClassifier", "max_epochs": 1} | options)


def test_an_audit_refuses_a_set():
    with pytest.raises(LitGuardError, match="does not serve graph classification"):
        lit_guard.audit(GRAPHS)


def test_a_sweep_compares_defenses_over_the_folds(tmp_path):
    data = {
        "class_path": "GraphFiles",
        "init_args": {"path": str(write_tu(GRAPHS, tmp_path / "tu")), "folds": 3},
    }
    config = {
        "data": data,
        "model": {"class_path": "GraphClassifier"},
        "grid": {"defenses": [None, "GNNGuard"]},
    }
    found = lit_guard.sweep(config, out=tmp_path / "sweep", workers=0, max_epochs=1)
    assert found.failures == {}
    assert found.report.table["defense"].tolist() == ["none", "GNNGuard"]
