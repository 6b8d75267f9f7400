"""What each judgement compares and remembers, and what is said when there is nothing fit to compare."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch_geometric import nn as pyg
from torch_geometric.data import HeteroData
from torch_geometric.utils import degree, scatter, softmax, to_dense_adj

from datamodules import Synthetic
from lit_guard import LitGuardError, guard
from lit_guard.defenses import GNNGuard
from tests.gnnguard.graphs import HALF, NODES, WIDTH, assert_close, assert_guarded, interleaved, is_forged

pytestmark = pytest.mark.filterwarnings("error:.*guard:UserWarning")
X, REAL, POISONED = interleaved()


class Net(nn.Module):
    """A model from a function of the model itself and its arguments."""

    def __init__(self, run, **modules):
        super().__init__()
        self.run = run
        for name, module in modules.items():
            setattr(self, name, module)

    def forward(self, *args, **kwargs):
        return self.run(self, *args, **kwargs)


def gcn():
    return pyg.GCN(WIDTH, WIDTH, 2, act="tanh")


def encoded():
    return pyg.Sequential("x, e", [(pyg.MLP([WIDTH, 16, 8]), "x -> x"), (pyg.APPNP(3, 0.1), "x, e -> x")])


@pytest.mark.parametrize("form", ["dense", "sparse", "integer", "dropped"])
def test_the_first_judgement_is_of_the_models_own_input(form):
    x = (10 * X).round()
    given, prepare = {
        "dense": (x, lambda x: x),
        "sparse": (x.to_sparse(), torch.Tensor.to_dense),
        "integer": (x.long(), lambda x: F.dropout(x.float(), 0.6)),
        "dropped": (x, lambda x: F.dropout(x, 0.6)),
    }[form]
    model = guard(Net(lambda net, x, e: net.inner(prepare(x), e), inner=encoded()))
    assert_guarded(model, lambda edges: model(given, edges), REAL, POISONED)
    model(given, POISONED)
    assert torch.equal(model.coefficients[0].edges == 0, is_forged(POISONED))
    assert_close(model.coefficients[0].similarity, torch.cosine_similarity(*x[POISONED]))


def test_nodes_that_the_model_reorders_keep_their_input():
    order = torch.randperm(NODES)
    model = guard(Net(lambda net, x, e: net.inner(x[order], order.argsort()[e]), inner=encoded()))
    model(X, POISONED)
    assert torch.equal(model.coefficients[0].edges == 0, is_forged(POISONED))


@pytest.mark.parametrize("same_edges", [False, True])
def test_a_siamese_model_judges_each_graph_by_itself(same_edges):
    inner = pyg.Sequential("x, e", [(nn.Linear(WIDTH, WIDTH), "x -> x"), (gcn(), "x, e -> x")])
    other = X[torch.randperm(NODES)], POISONED if same_edges else interleaved(1)[2]
    both = guard(Net(lambda net, x1, x2, e1, e2: (net.inner(x1, e1), net.inner(x2, e2)), inner=inner))
    assert_close(both(X, other[0], POISONED, other[1]), (guard(inner)(X, POISONED), guard(inner)(*other)))


def test_each_set_of_edges_has_its_own_memory():
    def run(net, x, first, second):
        h = net.a(x, first) + net.b(x, second)
        return net.c(h, first) + net.d(h, second)

    model = guard(Net(run, **{name: pyg.GCNConv(WIDTH, WIDTH) for name in "abcd"}), floor=1e-3)
    for layer in model.backbone.children():
        nn.init.uniform_(layer.lin.weight, 0.1, 1)  # all hidden features are alike
    model(X, POISONED[:, ::2], POISONED[:, 1::2])
    assert all(torch.equal(its.edges == 0, is_forged(its.edge_index)) for its in model.coefficients)
    assert [its.similarity is None for its in model.coefficients] == [False, False, True, True]


def test_both_directions_of_a_directed_graph_are_judged():
    model = guard(pyg.DirGNNConv(pyg.GCNConv(WIDTH, 2)))
    model(X, POISONED[:, POISONED[0] < POISONED[1]])
    assert [torch.equal(its.edges == 0, is_forged(its.edge_index)) for its in model.coefficients] == [
        True
    ] * 2


class Attending(pyg.MessagePassing):
    def forward(self, x, edge_index):
        return self.propagate(edge_index, x=x)

    def message(self, x_i, x_j, index):
        return softmax((x_i * x_j).sum(1), index).unsqueeze(1) * x_j


class DividingFirst(pyg.MessagePassing):
    def forward(self, x, edge_index):
        return self.propagate(edge_index, x=x / degree(edge_index[0], len(x)).unsqueeze(1))


class DividingLast(pyg.MessagePassing):
    def forward(self, x, edge_index):
        return self.propagate(edge_index, x=x) / degree(edge_index[1], len(x)).unsqueeze(1)


@pytest.mark.parametrize(
    "make",
    [
        Attending,
        DividingFirst,
        DividingLast,
        lambda: pyg.SAGEConv(4, 4, "max"),
        lambda: pyg.ChebConv(4, 4, 1),
    ],
)
def test_a_layer_is_not_normalised_twice(make):
    x, edges, layer = torch.ones(10, 4), (1 - torch.eye(10)).nonzero().t(), make()
    assert_close(guard(layer)(x, edges), layer(x, edges))


def test_a_normalising_layer_still_favours_the_more_alike_neighbour():
    x, edges = torch.tensor([[1.0, 0], [1, 0], [0.6, 0.8]]), torch.tensor([[1, 2], [0, 0]])
    assert_close(guard(pyg.SimpleConv("mean"))(x, edges)[0], (x[1] + 0.6 * x[2]) / 1.6)


def test_a_layer_that_takes_its_edges_first_and_holds_their_weights():
    class Holding(pyg.MessagePassing):
        def forward(self, links, h):
            return self.propagate(links, h=h)

        def message(self, h_j):
            return self.edge_weight.unsqueeze(1) * h_j

    layer = Holding()
    layer.edge_weight = nn.Parameter(torch.ones(POISONED.size(1)))
    guard(layer)(POISONED, X).sum().backward()
    assert torch.equal(layer.edge_weight.grad == 0, is_forged(POISONED))


def test_a_layer_with_layers_in_it():
    class Outer(pyg.MessagePassing):
        def forward(self, x, edge_index):
            return self.inner(x, edge_index) + self.propagate(edge_index, x=x)

    layer = Outer()
    layer.inner = encoded()
    model = guard(layer)
    assert_guarded(model, lambda edges: model(X, edges), REAL, POISONED)


def test_new_edge_features_come_back_for_all_the_callers_edges():
    class Gated(pyg.MessagePassing):
        def forward(self, x, edge_index, edge_attr):
            return self.propagate(edge_index, x=x), edge_attr + 1

    _, returned = guard(Gated())(X, POISONED, torch.zeros(POISONED.size(1), 2))
    assert torch.equal(returned[:, 0] == 0, is_forged(POISONED))


@pytest.mark.parametrize("inside", [False, True])
def test_label_propagation_reads_no_hidden_label(inside):
    y, mask = torch.arange(NODES) // HALF, torch.arange(NODES) % 3 == 0
    layer = pyg.LabelPropagation(5, 0.9)
    model = guard(Net(lambda net, *args: net.layer(*args), layer=layer) if inside else layer)
    for labels in (y, y.where(mask, torch.arange(NODES) % 2)):
        with pytest.warns(UserWarning, match="similarity=x"):
            assert_close(model(F.one_hot(labels).float(), POISONED, mask), layer(y, POISONED, mask))
    by_features = guard(layer, similarity=X)
    assert_guarded(by_features, lambda edges: by_features(y, edges, mask), REAL, POISONED)


@pytest.mark.parametrize("where", ["inside", "looked up", "passed", "evaluated"])
def test_learned_embeddings_draw_a_warning(where):
    table, ids = nn.Embedding(NODES, WIDTH), torch.arange(NODES)
    if where == "passed":
        model, arguments = gcn(), (table(ids), REAL)
    elif where == "looked up":
        model, arguments = (
            Net(lambda net, ids, e: net.gcn(net.table(ids), e), gcn=gcn(), table=table),
            (ids, REAL),
        )
    else:
        model, arguments = Net(lambda net, e: net.gcn(net.table.weight, e), gcn=gcn(), table=table), (REAL,)
    with torch.set_grad_enabled(where != "evaluated"):
        with pytest.warns(UserWarning, match=r"embeddings.*similarity=vectors"):
            guard(model)(*arguments)
        guard(model, similarity=X)(*arguments)


def test_an_argument_that_the_layers_never_see_judges_no_edge():
    table, answers = nn.Embedding(NODES, WIDTH), F.one_hot(torch.arange(NODES) // HALF).float()
    model = guard(Net(lambda net, e, answers: net.gcn(net.table.weight, e), gcn=gcn(), table=table))
    with pytest.warns(UserWarning, match="embeddings"):
        model(POISONED, answers)
    assert_close(model.coefficients[0].similarity, torch.cosine_similarity(*table.weight[POISONED]))


def test_the_identity_judges_no_edge():
    model = guard(pyg.GCN(NODES, 8, 2))
    with pytest.warns(UserWarning, match="identity"):
        model(torch.eye(NODES)[torch.randperm(NODES)], POISONED)
    assert all(its.edges.gt(0).all() and its.similarity is None for its in model.coefficients)


def test_a_dense_graph_is_not_pruned_whole_in_silence():
    x, edges = torch.ones(50, 2), (1 - torch.eye(50)).nonzero().t()
    with pytest.warns(UserWarning, match="pruning=False"):
        guard(pyg.GCNConv(2, 2))(x, edges)
    guard(pyg.GCNConv(2, 2), pruning=False)(x, edges)


def test_gnnguard_as_a_defense_judges_no_edge_by_derived_features():
    graph = replace(Synthetic(nodes=60, features=20, classes=3).known_graph, derived_features=True)
    backbone = pyg.GCN(20, 8, 2)
    model = GNNGuard().wrap(backbone, graph)
    assert_close(model(graph.x, graph.edge_index), backbone(graph.x, graph.edge_index))
    assert GNNGuard().trust(graph) is None
    assert "no features to compare" in GNNGuard().warnings(model, graph)[0]
    assert not GNNGuard(similarity="graphlets").warnings(model, graph)


def test_nodes_with_no_features_need_vectors():
    layer, kinds = pyg.RGCNConv(NODES, 4, 1), torch.zeros(POISONED.size(1), dtype=torch.long)
    with pytest.raises(LitGuardError, match=r"no features.*similarity="):
        guard(layer)(None, POISONED, kinds)
    model = guard(layer, similarity=X)
    assert_guarded(model, lambda edges: model(None, edges, kinds[: edges.size(1)]), REAL, POISONED)


FOLLOWS, RATES, RATED = ("user", "follows", "user"), ("user", "rates", "movie"), ("movie", "rated-by", "user")
MOVIES = X[[0, 1, 2, HALF, HALF + 1, HALF + 2]]


def relations(edges):
    """A movie stands where a third or so of its group's users did."""
    rates = torch.stack([edges[0], edges[1] // HALF * 3 + edges[1] % 3])
    return {FOLLOWS: edges, RATES: rates, RATED: rates.flip(0)}


def typed(how):
    class Plain(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv1, self.lin = pyg.SAGEConv((-1, -1), 8), pyg.Linear(-1, 8)
            self.conv2 = pyg.GATConv((-1, -1), 4, add_self_loops=False)

        def forward(self, x, edge_index):
            return self.conv2(self.conv1(self.lin(x), edge_index).tanh(), edge_index)

    keys = [FOLLOWS, RATES, RATED]
    if how == "to_hetero":
        with pytest.warns(UserWarning, match="invalid characters"):
            return pyg.to_hetero(Plain(), (["user", "movie"], keys))
    if how == "HGT":
        return pyg.HGTConv(-1, 8, (["user", "movie"], keys))
    first, second = (pyg.HeteroConv({key: pyg.SAGEConv((-1, -1), 8) for key in keys}) for _ in range(2))
    return Net(lambda net, x, e: net.second(net.first(x, e), e), first=first, second=second)


@pytest.mark.parametrize("how", ["HeteroConv", "to_hetero", "HGT"])
def test_each_relation_is_judged_by_itself(how):
    model = guard(typed(how))
    assert_guarded(model, lambda edges: model({"user": X, "movie": MOVIES}, relations(edges)), REAL, POISONED)
    model({"user": X, "movie": MOVIES}, relations(POISONED))
    first = model.coefficients[:3]
    assert [len(its.own) for its in first] == [NODES, len(MOVIES), NODES]
    assert all(torch.equal(its.edges == 0, is_forged(POISONED)) for its in first)


@pytest.mark.parametrize("how", ["HeteroConv", "to_hetero", "HGT"])
def test_ends_that_cannot_be_compared_need_the_users_word(how):
    x, backbone = {"user": X, "movie": torch.rand(len(MOVIES), 3)}, typed(how)
    with pytest.raises(LitGuardError, match=r"'rates'.* 8 and 3 features.*similarity=.*unguarded="):
        guard(backbone)(x, relations(REAL))

    def compare(h, e):
        return torch.cosine_similarity(MOVIES[e[0]], h[1][e[1]])

    for similarity in ({"movie": MOVIES}, {RATES: (X, MOVIES), RATED: compare}):
        model = guard(backbone, similarity=similarity)
        assert_guarded(model, lambda edges, model=model: model(x, relations(edges)), REAL, POISONED)
    model = guard(backbone, unguarded=[RATES, RATED])
    assert_guarded(model, lambda edges: model(x, relations(POISONED) | {FOLLOWS: edges}), REAL, POISONED)
    assert all("follows" in its.layer for its in model.coefficients)
    whole = guard(backbone, unguarded=["follows", "rates", "rated-by"])
    assert_close(whole(x, relations(POISONED)), backbone(x, relations(POISONED)))


def test_relations_that_share_their_bases():
    class Plain(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = pyg.SAGEConv(WIDTH, 8)

        def forward(self, x, edge_index):
            return self.conv(x, edge_index)

    with pytest.warns(UserWarning, match="invalid characters"):
        model = guard(pyg.to_hetero_with_bases(Plain(), (["user", "movie"], [FOLLOWS, RATES, RATED]), 2))
    assert_guarded(model, lambda edges: model({"user": X, "movie": MOVIES}, relations(edges)), REAL, POISONED)


def test_a_model_that_takes_hetero_data():
    def run(edges):
        data = HeteroData({"user": {"x": X}, "movie": {"x": MOVIES}})
        data[RATES].edge_index = relations(edges)[RATES]
        return model(data)

    def forward(net, data):
        return net.conv((net.lin(data["user"].x), net.lin(data["movie"].x)), data[RATES].edge_index)

    model = guard(Net(forward, lin=nn.Linear(WIDTH, 4), conv=pyg.TransformerConv(4, 2)))
    assert_guarded(model, run, REAL, POISONED)


def test_a_key_that_names_nothing_draws_a_warning():
    with pytest.warns(UserWarning, match=r"'movei'.*Did you mean 'movie'"):
        guard(typed("HeteroConv"), similarity={"movei": MOVIES})(
            {"user": X, "movie": MOVIES}, relations(REAL)
        )


def test_a_bipartite_layer_follows_the_equations():
    edges, layer = relations(POISONED)[RATES].unique(dim=1), pyg.SAGEConv(WIDTH, 3)
    similarity = torch.zeros(len(MOVIES), NODES)
    similarity[edges[1], edges[0]] = torch.cosine_similarity(X[edges[0]], MOVIES[edges[1]])
    count = similarity.sign().sum(1, keepdim=True)
    omega = similarity / similarity.sum(1, keepdim=True) * count / (count + 1)
    assert_close(guard(layer)((X, MOVIES), edges), layer.lin_l(omega @ X) + layer.lin_r(MOVIES / (count + 1)))


@pytest.mark.parametrize("kind", [pyg.SAGEConv, pyg.GATConv, pyg.TransformerConv])
def test_targets_that_are_the_first_sources_give_the_same_as_one_set(kind):
    model, edges = guard(kind(WIDTH, 3)), POISONED[:, POISONED[1] < 12]
    assert_close(model((X, X[:12]), edges), model(X, edges)[:12])


class ByHand(nn.Module):
    def __init__(self, aggregate):
        super().__init__()
        self.aggregate = aggregate

    def forward(self, h, edges):
        return self.aggregate(h, *edges)


AGGREGATIONS = [
    lambda h, source, target: to_dense_adj(torch.stack([target, source]), max_num_nodes=len(h))[0] @ h,
    lambda h, source, target: scatter(h[source], target, reduce="mean"),
    lambda h, source, target: torch.zeros_like(h).index_add_(0, target, h.index_select(0, source) / 2),
    lambda h, source, target: (
        torch.sparse_coo_tensor(torch.stack([target, source]), torch.ones(len(source)), check_invariants=True)
        @ h
    ),
]


@pytest.mark.parametrize("aggregate", AGGREGATIONS)
def test_messages_outside_any_layer_do_not_pass_in_silence(aggregate):
    model = Net(lambda net, x, e: net.odd(net.gcn(x, e), e), gcn=gcn(), odd=ByHand(aggregate))
    with pytest.raises(LitGuardError, match=r"odd \(ByHand\).*unguarded=\['odd'\]"):
        guard(model)(X, POISONED)
    guard(model, unguarded=["odd"])(X, POISONED)
    with pytest.warns(UserWarning, match="guarded only in part"):
        guard(Net(lambda net, x, e: aggregate(net.gcn(x, e), *e), gcn=gcn()))(X, POISONED)


def test_a_layer_that_is_no_submodule_is_refused():
    hidden = [pyg.GCNConv(WIDTH, 2)]
    with pytest.raises(LitGuardError, match=r"GCNConv.*no submodule"):
        guard(Net(lambda net, x, e: hidden[0](net.gcn(x, e), e), gcn=gcn()))(X, POISONED)
