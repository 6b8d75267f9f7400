"""The ways to give a link predictor its held-out pairs, and the evaluation of a user's own."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch_geometric.nn import GAE, GCN
from torch_geometric.transforms import RandomLinkSplit

import lit_guard
from lit_guard import LitGuardError
from lit_guard.attacks import Random
from tests.tasks.test_links import BRIEF, as_set, framed, plane
from tests.tasks.test_multi_label import regions


@pytest.fixture(scope="module")
def trained():
    return lit_guard.train(data=plane(), **BRIEF | {"max_epochs": 2})


def pygs_split(**options):
    torch.manual_seed(0)
    return RandomLinkSplit(is_undirected=True, **options)(plane())


def rows(graph, pairs):
    return {frozenset(int(graph.node_id(node)) for node in pair) for pair in pairs.T.tolist()}


def test_a_table_of_edges_gives_its_split_and_its_pairs_with_no_link():
    parts = dict(zip(("train", "val", "test"), pygs_split(), strict=True))
    table = pd.concat(
        pd.DataFrame(its.edge_label_index.T.numpy(), columns=["source", "target"]).assign(
            split=name, label=its.edge_label.numpy()
        )
        for name, its in parts.items()
    )
    graph, test = framed(table).clean(), parts["test"]
    assert rows(graph, graph.edge_index) == as_set(parts["train"].edge_index)
    pairs, labels = graph.examples("test")
    for kind in (0, 1):
        assert rows(graph, pairs[:, labels == kind]) == as_set(
            test.edge_label_index[:, test.edge_label == kind]
        )
    assert framed(table, ignore_columns=["label", "split"]).clean().num_edges > graph.num_edges
    in_exponents = table.assign(label=table["label"].map("{:e}".format))
    assert framed(in_exponents).clean().fingerprint() == graph.fingerprint()
    table.iloc[5, 3] = 2
    with pytest.raises(LitGuardError, match=r"row 6: .* is not 1 for a link"):
        framed(table).clean()


@pytest.mark.parametrize("options", [{}, {"split_labels": True}, {"disjoint_train_ratio": 0.3}])
def test_the_three_parts_of_pygs_split_are_one_graph(options):
    graph = framed(pygs_split(**options)).clean()
    (val, of_val), (test, of_test) = graph.examples("val"), graph.examples("test")
    links = [as_set(its) for its in (graph.edge_index, val[:, of_val == 1], test[:, of_test == 1])]
    assert set().union(*links) == as_set(plane().edge_index)
    assert links[0] | links[1] == as_set(pygs_split(**options)[2].edge_index)


def test_held_out_pairs_are_out_of_an_attacks_reach_with_no_model_named():
    poisoned = lit_guard.poison(pygs_split(), Random(1.0))
    asked = torch.cat([poisoned.val_edge_label_index, poisoned.test_edge_label_index], dim=1)
    assert not as_set(asked) & as_set(poisoned.flips)
    with pytest.raises(LitGuardError, match="--model=LinkPredictor"):
        lit_guard.train(data=poisoned)
    poisoned.y = torch.arange(150) % 2
    assert "held-out pairs are not used" in lit_guard.train(data=poisoned, runs=1, max_epochs=1).warnings[0]


def test_a_split_of_nodes_is_refused_and_their_labels_are_of_no_account():
    with pytest.raises(LitGuardError, match="split_shares splits the nodes"):
        framed(plane(), split_shares=[60, 20, 20]).clean()
    assert framed(regions()).clean().kind == "link prediction"


@pytest.mark.parametrize("seed", [0, 1])
def test_evaluate_warns_of_a_poisoned_graph_that_holds_out_other_links(trained, seed):
    poisoned = lit_guard.poison(plane(), Random(0.1), model="LinkPredictor", seed=seed)
    assert len(lit_guard.evaluate(trained, poisoned, rate=0).warnings) == seed


def test_a_link_that_the_graph_holds_out_is_not_listed_as_new(trained):
    listed = lit_guard.predict(trained, pygs_split(), top=3)[["source", "target"]]
    assert not as_set(torch.tensor(listed.values).T) & as_set(plane().edge_index)


def test_pairs_keep_their_rows_whatever_else_the_table_holds(trained):
    table = pd.DataFrame({"source": [1, 5, 7], "target": [2, 3, 9], "weight": [-1, 0, 2]})
    for pairs in (table, zip(table["source"], table["target"], strict=True)):
        assert lit_guard.predict(trained, pairs=pairs)["target"].tolist() == [2, 3, 9]
    with pytest.raises(LitGuardError, match="a row or a column"):
        lit_guard.predict(trained, pairs=np.array([[1, 2], [3, 4]]))


class Distances(torch.nn.Module):
    def __init__(self, encoder):
        super().__init__()
        self.encoder = encoder

    def encode(self, x, edge_index):
        return self.encoder(x, edge_index)

    def decode(self, z, pairs):
        return -(z[pairs[0]] - z[pairs[1]]).norm(dim=1)


@pytest.mark.parametrize("kind", [GAE, Distances])
def test_a_users_own_autoencoder_is_scored_by_its_decoder_and_attacked(kind, brief_attacks):
    train, _, test = parts = pygs_split()
    model = kind(GCN(60, 16, 2, act=None)).eval()

    def score(edge_index):
        scores = model.decode(model.encode(train.x, edge_index), test.edge_label_index)
        return pytest.approx(roc_auc_score(test.edge_label, scores.detach()), abs=5e-3)

    found = lit_guard.evaluate(model, parts, rate=0.2, queries=2)
    assert found.clean["roc_auc"] == score(train.edge_index)
    assert found.worst["roc_auc"] == score(found.graph.edge_index)
    by_attack = found.attacks.set_index("attack")["roc_auc"]
    assert by_attack["WhiteBoxPRBCD"] < by_attack["Random"] - 0.03


def test_a_users_function_sees_no_held_out_link_and_no_test_label():
    def embed(data):
        assert "test_edge_label" not in data
        assert not as_set(data.edge_index) & as_set(data.test_edge_label_index)
        return data.x

    data = lit_guard.poison(pygs_split(), Random(0.01))
    data.edge_index = plane().edge_index[:, :-2]
    del data.edge_forged
    assert "by dot products" in lit_guard.evaluate(embed, data, rate=0).title
    (warning,) = lit_guard.evaluate(embed, plane(), rate=0, config={"model": "LinkPredictor"}).warnings
    assert "drawn just now" in warning
    with pytest.raises(LitGuardError, match="an embedding for each node"):
        lit_guard.evaluate(lambda data: data.x[:, 0], data, rate=0)
