import copy

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Data, HeteroData
from torch_geometric.nn import GraphSAGE, HeteroConv, RGCNConv, SAGEConv, to_hetero
from torch_geometric.transforms import ToUndirected
from torch_geometric.utils import coalesce, to_undirected

import lit_guard
from benchmarks.shop import as_hetero, make_shop, write_tables
from datamodules import GraphFiles, GraphObject
from lit_guard import LitGuardError, NodeClassifier
from lit_guard.attacks import PRBCD, Evolutionary, Flips, GlobalAttack, Mettack, Random, WhiteBoxPRBCD
from lit_guard.defenses import AdversarialTraining, Jaccard

LOGINS, FRIENDS = ("user", "logins", "device"), ("user", "friends", "user")
SHOP = make_shop(300)
BRIEF = {"runs": 1, "min_epochs": 0, "max_epochs": 2}
FULL = {"runs": 1, "max_epochs": 50, "split_shares": [40, 20, 40], "lr": 0.03}


def social_shop(users=120):
    """Friends are of one class and have like features."""
    data, generator = as_hetero(make_shop(users)), torch.Generator().manual_seed(0)
    y, pairs = data["user"].y, torch.randint(users, (2, 6 * users), generator=generator)
    data["user"].x = torch.cat([data["user"].x, 4.0 * torch.eye(2)[y]], dim=1)
    data[FRIENDS].edge_index = to_undirected(pairs[:, (y[pairs[0]] == y[pairs[1]]) & (pairs[0] != pairs[1])])
    return data


SOCIAL = social_shop()


def edges_of(store):
    return set(map(tuple, store.edge_index.T.tolist()))


def logins_of(graph):
    index = next(
        at for at in range(len(graph.schema.relations)) if graph.schema.key(at)[::2] == ("user", "device")
    )
    return set(map(tuple, graph.own_ids()[graph.edge_index[:, graph.memberships[:, index]].numpy()].T))


def accuracy(result):
    return result.metrics["test/accuracy"].mean


@pytest.fixture(scope="module")
def trained():
    return lit_guard.train(data=as_hetero(SHOP), **FULL)


def test_labels_show_through_shared_devices_from_tables_and_hetero_data_alike(trained, tmp_path):
    for data in (as_hetero(SHOP), write_tables(SHOP, tmp_path)):
        # On 120 test users, single runs range from .87 to .99.
        assert accuracy(lit_guard.train(data=data, **FULL | {"runs": 4})) > 0.9
    assert accuracy(lit_guard.train(data=as_hetero(SHOP), backbone="MLP", **FULL)) < 0.7
    assert "nothing to compare" in trained.warnings[0]


def one_table_each():
    users, devices = (SHOP[f"{name}s"].rename(columns={f"{name}_id": "id"}) for name in ("user", "device"))
    nodes = pd.concat([users.assign(node_type="user"), devices.assign(node_type="device")], ignore_index=True)
    edges = SHOP["logins"].set_axis(["source", "target"], axis=1)
    return nodes, edges.assign(source_type="user", target_type="device", relation="logins")


@pytest.mark.parametrize(
    "source",
    [
        SHOP,
        as_hetero(SHOP),
        ToUndirected()(as_hetero(SHOP)),
        (SHOP["users"], SHOP["logins"]),
        one_table_each(),
        (
            {"user": SHOP["users"], "device": SHOP["devices"]},
            {LOGINS: SHOP["logins"].set_axis(["from", "to"], axis=1)},
        ),
    ],
)
def test_every_form_keeps_device_3_apart_from_user_3(source):
    data = GraphObject(source)
    graph = data.clean()
    assert logins_of(graph) == set(map(tuple, SHOP["logins"].to_numpy().tolist()))
    assert [its.name for its in graph.schema.node_types] == ["user", "device"]
    assert graph.y[graph.node_type == 0].tolist() == SHOP["users"]["is_fraud"].tolist()
    assert (graph.schema.node_types[0].width, len(graph.schema.relations), data.warnings) == (3, 2, [])


def test_files_with_devices_in_the_edges_alone_and_a_bad_row(tmp_path):
    (tmp_path / "nodes.csv").write_text(
        "user_id,age,label\n" + "".join(f"{n},{20 + n},{n % 2}\n" for n in range(8))
    )
    (tmp_path / "edges.csv").write_text("user_id,device_id\n1,3\n2,3\n4,4\n")
    assert logins_of(GraphFiles(str(tmp_path)).clean()) == {(1, 3), (2, 3), (4, 4)}
    (tmp_path / "edges.csv").write_text("user_id,device_id\n1,3\n2,3\n44,4\n")
    with pytest.raises(LitGuardError, match=r"edges.csv, line 4: .* '44' is not in nodes.csv"):
        GraphFiles(str(tmp_path)).clean()


def test_a_devices_category_is_a_feature_and_a_column_of_their_ids_a_relation():
    devices = SHOP["devices"].assign(
        category=lambda table: table["device_id"].mod(2).map({0: "phone", 1: "laptop"})
    )
    users = SHOP["users"].assign(device_id=SHOP["logins"]["device_id"][::3].to_numpy())
    graph = GraphObject({"users": users, "devices": devices}).clean()
    assert [its.width for its in graph.schema.node_types] == [3, 4]
    assert logins_of(graph) == set(zip(users["user_id"], users["device_id"], strict=True))


def signed_graph(size=200):
    """Edges of type 0 join nodes of one class and those of type 1 the others, so only their type tells."""
    generator = torch.Generator().manual_seed(0)
    y, edges = torch.arange(size) % 2, to_undirected(torch.randint(size, (2, 6 * size), generator=generator))
    x = torch.randn(size, 2, generator=generator) + torch.eye(2)[y]
    return Data(x, edges, y=y, edge_type=(y[edges[0]] != y[edges[1]]).long())


class RGCN(torch.nn.Module):
    def __init__(self, in_channels, hidden_channels, num_layers, out_channels, num_relations):
        super().__init__()
        self.conv = RGCNConv(in_channels, out_channels, num_relations)

    def forward(self, x, edge_index, edge_type):
        return self.conv(x, edge_index, edge_type)


@pytest.mark.parametrize("backbone", ["GCN", RGCN])
def test_edge_type_is_used(backbone):
    result = lit_guard.train(data=signed_graph(), backbone=backbone, defense=None, **FULL)
    assert (accuracy(result) > 0.9, result.warnings) == (True, [])


def test_without_its_types_the_same_graph_tells_little():
    result = lit_guard.train(data=signed_graph(), types=False, defense=None, **FULL)
    assert accuracy(result) < 0.85
    assert "edge_type" in result.warnings[0]


@pytest.mark.parametrize("backbone", ["GCN", "GAT", "GIN", "GraphSAGE"])
def test_each_relations_layer_computes_what_pygs_does(backbone):
    graph, module = GraphObject(SOCIAL).known_graph, NodeClassifier(backbone, None, num_layers=1)
    module.build(graph)
    total, counts = 0, 0
    for index, wrapper in enumerate(module.model.backbone.inner.convs[0].relations):
        reaches = (graph.node_type == graph.schema.relations[index].target)[:, None]
        total += wrapper.layer.eval()(graph.x, graph.edge_index[:, graph.memberships[:, index]]) * reaches
        counts += reaches
    torch.testing.assert_close(module.eval().evaluate(graph), total / counts, atol=1e-4, rtol=1e-4)


class Hetero(torch.nn.Module):
    def __init__(self, in_channels, hidden_channels, num_layers, out_channels, metadata):
        super().__init__()
        self.conv = HeteroConv({key: SAGEConv((-1, -1), out_channels) for key in metadata[1]})

    def forward(self, x_dict, edge_index_dict):
        return self.conv(x_dict, edge_index_dict)["user"]


BOTH_WAYS = ToUndirected()(copy.copy(SOCIAL))


@pytest.mark.parametrize(
    "backbone",
    [
        "GCN",
        "GAT",
        "GIN",
        "JKNet",
        "GraphSAINT",
        Hetero,
        to_hetero(GraphSAGE(-1, 8, 2, 2), BOTH_WAYS.metadata()),
    ],
)
def test_the_guard_judges_friendships_and_leaves_logins_alone(backbone):
    attack = Random(0.5)
    result = lit_guard.train(data=BOTH_WAYS, backbone=backbone, attack=attack, **BRIEF)
    friends = lit_guard.poison(BOTH_WAYS, attack)[FRIENDS]
    assert sum(result["histograms"]["guard/layer1/coefficients"]) == friends.edge_index.size(1)
    assert sum(result["histograms"]["guard/layer1/forged"]) == friends.edge_forged.sum()


def test_jaccard_drops_no_login():
    graph = GraphObject(SOCIAL).known_graph
    pruned = Jaccard(0.9).prepare(graph)
    assert logins_of(pruned) == logins_of(graph)
    assert pruned.num_edges < graph.num_edges


def test_no_test_label_reaches_training():
    def weights(flipped):
        data, part = copy.copy(SOCIAL), torch.arange(120) % 3
        data["user"].update({f"{name}_mask": part == at for at, name in enumerate(("train", "val", "test"))})
        data["user"].y = data["user"].y.where(part != flipped, 1 - data["user"].y)
        result = lit_guard.train(data=data, **BRIEF)
        return torch.cat([its.flatten() for its in result.checkpoint["state_dict"].values()])

    assert weights(2).equal(weights(-1))
    assert not weights(0).equal(weights(-1))


@pytest.mark.parametrize(
    "attack",
    [Random(0.1), PRBCD(0.05, epochs=6, block_size=500), Evolutionary(0.05, queries=6), Mettack(num_flips=3)],
)
def test_attacks_keep_to_the_schema_and_hand_back_a_hetero_data(attack):
    data = ToUndirected()(as_hetero(make_shop(80)))
    poisoned = lit_guard.poison(data, attack)
    assert (type(poisoned), poisoned.validate(), poisoned.metadata()) == (HeteroData, True, data.metadata())
    assert 0 < len(edges_of(data[LOGINS]) ^ edges_of(poisoned[LOGINS])) <= 24
    assert edges_of(poisoned["rev_logins"]) == {(v, u) for u, v in edges_of(poisoned[LOGINS])}
    assert "edge_forged" not in data[LOGINS]


def test_a_flip_outside_the_schema_is_refused():
    class LinksUsers(GlobalAttack):
        def flips(self, graph, seed):
            return Flips(torch.tensor([[0], [1]]))

    with pytest.raises(LitGuardError, match="user:0 and user:1, a pair that the schema"):
        lit_guard.poison(SHOP, LinksUsers())


@given(st.integers(0, 99))
def test_a_flat_data_keeps_its_types_through_poisoning(seed):
    data = as_hetero(make_shop(30, seed=seed)).to_homogeneous()
    data.edge_index, data.edge_type = coalesce(data.edge_index, data.edge_type, reduce="max")
    poisoned = lit_guard.poison(data, Random(num_flips=5), seed=seed)
    assert poisoned.edge_type.tolist() == [0] * (data.num_edges + 5)
    assert poisoned.node_type[poisoned.edge_index].tolist() == [
        [kind] * poisoned.num_edges for kind in (0, 1)
    ]


def test_flipped_labels_leave_the_edge_types_in_place():
    data = signed_graph(60)
    poisoned = lit_guard.poison(data, "LabelFlip")
    assert poisoned.edge_type.equal(data.edge_type)
    assert (
        (poisoned.y != data.y).nonzero().view(-1).tolist() == sorted(poisoned.changed_labels.tolist()) != []
    )


def test_a_poisoned_graph_is_read_back_from_its_files(trained, tmp_path):
    poisoned = lit_guard.poison(as_hetero(SHOP), Random(0.3), out=tmp_path)
    assert logins_of(GraphFiles(str(tmp_path / "graph.npz")).clean()) == edges_of(poisoned[LOGINS])
    pd.testing.assert_frame_equal(
        *(lit_guard.predict(trained, its) for its in (tmp_path / "graph.npz", poisoned))
    )


def test_predict_matches_types_and_relations_by_name(trained):
    expected, data = lit_guard.predict(trained), as_hetero(SHOP)
    other = HeteroData()
    other["device"].x, other["user"].x = data["device"].x, data["user"].x
    other["device", "rev_logins", "user"].edge_index = data[LOGINS].edge_index.flip(0)
    pd.testing.assert_frame_equal(lit_guard.predict(trained, other), expected, atol=1e-5)
    assert expected["id"].tolist() == list(range(300))
    other["user", "owns", "device"].edge_index = data[LOGINS].edge_index[:, :3]
    with pytest.raises(LitGuardError, match="does not know the relation"):
        lit_guard.predict(trained, other)


def test_evaluate_hands_back_a_hetero_data_that_scores_as_it_says(trained):
    found = lit_guard.evaluate(trained, rate=0.1, queries=4)
    assert found.clean["accuracy"] == pytest.approx(accuracy(trained))
    assert found.attacks.set_index("attack")["accuracy"]["WhiteBoxPRBCD"] < accuracy(trained) - 0.2
    again = lit_guard.evaluate(trained, found.graph, rate=0, split_shares=None)
    assert again.clean["accuracy"] == pytest.approx(found.worst["accuracy"])


def test_evaluate_takes_a_users_own_hetero_model():
    model = Hetero(0, 0, 0, 2, BOTH_WAYS.metadata())
    right = model(BOTH_WAYS.x_dict, BOTH_WAYS.edge_index_dict).argmax(1) == BOTH_WAYS["user"].y
    assert lit_guard.evaluate(model, BOTH_WAYS, rate=0).clean["accuracy"] == pytest.approx(
        float(right.float().mean())
    )


@pytest.mark.parametrize(
    "options",
    [
        {"defense": AdversarialTraining()},
        {"attack": WhiteBoxPRBCD(0.05, epochs=4), "attack_time": "evasion"},
        {"inductive": True},
        {"backbone": RGCN},
    ],
)
def test_other_defenses_and_settings(options):
    assert 0 <= accuracy(lit_guard.train(data=SOCIAL, **BRIEF, **options)) <= 1


def test_the_audit_ranks_within_each_relation(tmp_path):
    data = social_shop(400)
    poisoned = lit_guard.poison(data, Random(0.1))
    edges = lit_guard.audit(poisoned, out=tmp_path).edges
    for key in (LOGINS, FRIENDS):
        own, store = edges[edges["relation"] == key[1]], poisoned[key]
        forged = set(map(tuple, store.edge_index[:, store.edge_forged].T.tolist()))
        is_forged = torch.tensor([pair in forged for pair in zip(own["source"], own["target"], strict=True)])
        assert own["rank"].tolist() == list(range(1, len(own) + 1))
        assert is_forged[: len(own) // 10].float().mean() > 2 * is_forged.float().mean()
    assert "logins: device" in (tmp_path / "audit.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"defense": "SVD"}, "SVD does not serve several types of node. Use .*GNNGuard"),
        ({"attack": "NodeInjection"}, "does not serve several types of node"),
        ({"model": "LinkPredictor"}, "does not serve several types of node"),
        ({"target_type": "usr"}, "Did you mean user"),
        ({"folds": 5}, "data.folds is for a set of graphs"),
    ],
)
def test_what_cannot_work_is_refused_in_a_line(options, message):
    with pytest.raises(LitGuardError, match=message):
        lit_guard.train(data=SOCIAL, **BRIEF, **options)
