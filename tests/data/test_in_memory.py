"""Graphs in memory, and graphs with no features of their own."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import ToSparseTensor

import lit_guard
from datamodules import CoraML, GraphFiles, GraphObject, Houses, Polblogs, PublishedMettack, Synthetic
from lit_guard import LitGuardError
from lit_guard.attacks import DICE, NettackDirect
from lit_guard.attacks.export import write_scenario
from lit_guard.data.structure import refresh_features
from lit_guard.data.user_graph import InMemoryGraph
from tests.data.exports import for_checkpoint, pairs, shop


def provider_of(source, needs_labels=True, **options):
    provider = InMemoryGraph(source, **options)
    provider.needs_labels = needs_labels
    return provider


def load_object(source, **options):
    return provider_of(source, **options).clean()


@pytest.fixture(scope="module")
def graph():
    return Synthetic(nodes=30, features=10, classes=2).clean()


def test_dataframes_in_every_form():
    accounts, transfers = shop()
    expected = load_object((accounts, transfers))
    numbers = {name: number for number, name in enumerate(accounts["account_id"])}
    numbered = pd.DataFrame(
        {"u": transfers["from_account"].map(numbers), "v": transfers["to_account"].map(numbers)}
    )
    for source in (
        {"nodes": accounts.set_index("account_id"), "edges": transfers},
        (accounts.convert_dtypes().astype({"country": "category"}), transfers.astype(object)),
        (accounts.drop(columns="account_id"), numbered),
    ):
        assert load_object(source).fingerprint() == expected.fingerprint()
    alone = provider_of(transfers, needs_labels=False)
    assert (pairs(alone.clean()), alone.clean().derived_features) == (pairs(expected), True)
    frame, ends = alone.edge_rows()
    assert list(map(alone.clean().node_id, ends[1])) == frame["to_account"].tolist()
    for frame, untouched in zip((accounts, transfers), shop(), strict=True):
        pd.testing.assert_frame_equal(frame, untouched)
    with pytest.raises(LitGuardError, match="Did you mean label_column"):
        lit_guard.audit((accounts, transfers), label_colum="is_fraud")


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [None, torch.sparse_csr, torch.sparse_coo])
def test_pyg_edges_in_every_form(graph, layout):
    one_way = graph.edge_index[:, graph.edge_index[0] < graph.edge_index[1]]
    weight = torch.arange(1.0, one_way.size(1) + 1)
    data = Data(graph.x * 1000, one_way, edge_weight=weight)
    if layout is None:
        data.edge_index = EdgeIndex(one_way, sparse_size=(30, 30))
    else:
        data = ToSparseTensor(layout=layout)(data)
    read = load_object(data, needs_labels=False)
    assert all(map(torch.equal, (read.x, read.edge_index, read.edge_weight), (data.x, one_way, weight)))
    assert (read.y == -1).all()


def test_names_on_a_data_object(graph):
    ids = [f"n{node}" for node in range(30)]
    read = load_object(
        Data(
            graph.x, graph.edge_index, y=graph.y, node_ids=ids, class_names=["z", "a"], derived_features=True
        )
    )
    assert (read.node_ids, read.class_names, read.derived_features) == (tuple(ids), ("z", "a"), True)
    assert torch.equal(read.y, graph.y)


@pytest.fixture(scope="module", params=["derived", "identity"])
def bare(request):
    accounts, transfers = shop()
    accounts = accounts[["account_id", "is_fraud"]]
    if request.param == "identity":
        accounts = accounts.assign(x=list(np.eye(40)))
    return accounts, transfers


@given(st.permutations(range(40)))
def test_features_follow_the_id(bare, rows):
    accounts, transfers = bare
    trained = GraphObject(bare)
    shuffled = for_checkpoint(GraphObject((accounts.iloc[rows], transfers[::-1])), trained).clean()
    assert shuffled.derived_features
    torch.testing.assert_close(shuffled.x, trained.clean().x[rows], atol=1e-5, rtol=0)


def test_they_stay_marked_when_saved(bare, tmp_path):
    scenario = GraphObject(bare, attack=DICE()).scenario
    write_scenario(tmp_path, scenario)
    read = GraphFiles(str(tmp_path)).clean()
    assert (read.derived_features, read.fingerprint()) == (True, scenario.graph.fingerprint())
    assert torch.equal(refresh_features(scenario.clean.flipped(scenario.flips.pairs)).x, read.x)


def test_only_derived_features_are_refreshed(graph):
    assert refresh_features(graph) is graph
    scenario = Houses(houses=4, random_edges=0, attack=DICE()).scenario
    assert torch.equal(refresh_features(scenario.clean.flipped(scenario.flips.pairs)).x, scenario.graph.x)


def test_a_saved_graph_is_not_encoded_twice(tmp_path):
    trained = GraphObject(shop(), features=["age", "balance"], attack=DICE())
    write_scenario(tmp_path, trained.scenario)
    for data in (GraphFiles(str(tmp_path)), for_checkpoint(str(tmp_path), trained)):
        assert torch.equal(data.clean().x, trained.clean().x)


def test_a_targeted_attack_needs_a_target():
    data = Synthetic(nodes=30, features=10, classes=2, attack=NettackDirect())
    with pytest.raises(LitGuardError, match=r"data.select\(target="):
        data.train_dataloader()
    assert data.select().graph is data.scenario.graph is data.clean()
    assert data.with_attack(DICE()).scenario.clean is data.clean()
    assert isinstance(data.attack, NettackDirect)


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize(("kind", "sizes"), [(Polblogs, (1222, 16714, True)), (CoraML, (2810, 7981, False))])
def test_published_sizes(kind, sizes):
    scenario = kind(attack=PublishedMettack(0.2)).scenario
    assert (scenario.clean.num_nodes, scenario.clean.num_edges, scenario.graph.derived_features) == sizes
    assert scenario.flips.pairs.size(1) == int(0.2 * sizes[1])


def test_attributes_that_go_unused_are_named_in_a_warning(graph):
    kinds = torch.zeros(graph.edge_index.size(1), dtype=torch.long)
    data = Data(graph.x, graph.edge_index, y=graph.y, edge_kind=kinds, pos=graph.x)
    result = lit_guard.train(data=data, defense=None, runs=1, max_epochs=2)
    assert "Not used from the Data object: edge_kind, pos." in result.warnings

    network = nx.karate_club_graph()
    nx.set_node_attributes(network, {node: [node, 1.0] for node in network}, "x")
    nx.set_node_attributes(network, 3, "age")
    nx.set_edge_attributes(network, "friend", "kind")
    poisoned = lit_guard.poison(Data(graph.x, graph.edge_index, y=graph.y), attack=DICE())
    for source, warnings in (
        (GraphObject(network, label="club"), ["Not used from the NetworkX graph: age, kind."]),
        (GraphObject(network, label="club", features="x", edge_feature_columns="kind"), []),
        (GraphObject(poisoned), []),
    ):
        source.clean()
        assert source.warnings == warnings


@pytest.mark.parametrize("job", [lit_guard.poison, lit_guard.repair, lit_guard.audit, lit_guard.train])
def test_a_batch_of_graphs_is_not_taken_for_one(graph, job):
    data = Data(graph.x, graph.edge_index, y=graph.y)
    batch = Batch.from_data_list([data, data])
    for source in (batch, Data(batch.x, batch.edge_index, y=batch.y, ptr=batch.ptr)):
        with pytest.raises(LitGuardError, match="is a batch of 2 graphs"):
            job(data=source, attack=DICE())
    assert GraphObject(Batch.from_data_list([data])).clean().num_nodes == 30
