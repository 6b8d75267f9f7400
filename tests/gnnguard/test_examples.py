"""The ways in which PyG's examples call a model. Each is trained a step, and must ignore the forged edges."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch_geometric import EdgeIndex
from torch_geometric import nn as pyg
from torch_geometric import transforms as T
from torch_geometric.data import Batch, Data
from torch_geometric.explain import AttentionExplainer, Explainer, GNNExplainer
from torch_geometric.explain.algorithm.utils import clear_masks, set_masks
from torch_geometric.utils import k_hop_subgraph, subgraph

from lit_guard import guard
from tests.gnnguard.catalogue import Variational, kinds, shuffled
from tests.gnnguard.graphs import (
    HALF,
    NODES,
    WIDTH,
    assert_close,
    assert_guarded,
    interleaved,
    is_forged,
    output_and_gradients,
)

pytestmark = pytest.mark.filterwarnings("error:.*guard:UserWarning")
X, REAL, POISONED = interleaved()
Y = torch.arange(NODES) // HALF


def check(model, run):
    assert_guarded(model, run, REAL, POISONED)


class Pair(nn.Module):
    """Two layers, with dropout on the input as the examples have it."""

    def __init__(self, first, second):
        super().__init__()
        self.conv1, self.conv2 = first, second

    def forward(self, x, edge_index, *more):
        x = self.conv1(F.dropout(x, 0.5, self.training), edge_index, *more).tanh()
        return self.conv2(x, edge_index, *more)


def gcn(outputs=2):
    return Pair(pyg.GCNConv(WIDTH, 8, cached=True), pyg.GCNConv(8, outputs, cached=True))


def test_gcn_with_an_optimiser_for_each_layer():
    model = guard(gcn())
    groups = [
        {"params": model.conv1.parameters(), "weight_decay": 5e-4},
        {"params": model.conv2.parameters()},
    ]
    optimiser = torch.optim.Adam(groups, lr=0.1)
    for _ in range(15):
        optimiser.zero_grad()
        F.cross_entropy(model(X, POISONED, None), Y).backward()
        optimiser.step()
    check(model, lambda edges: model(X, edges, None))
    assert torch.equal(model.eval()(X, POISONED).argmax(1), Y)


def test_gcn2_cora_on_a_sparse_matrix():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.lin = nn.Linear(WIDTH, 8)
            self.convs = nn.ModuleList(
                pyg.GCN2Conv(8, 0.1, 0.5, number, normalize=False) for number in (1, 2, 3)
            )

        def forward(self, x, adj_t):
            x = start = self.lin(F.dropout(x, 0.6, self.training)).relu()
            for conv in self.convs:
                x = conv(x, start, adj_t).relu()
            return x

    def matrix(edges):
        return T.ToSparseTensor()(Data(X, edges, edge_weight=1 / (1 + edges.sum(0) % 3))).adj_t

    model = guard(Net())
    assert len(list(model.convs.parameters())) == 3
    check(model, lambda edges: model(X, matrix(edges)))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", [torch.sparse_csr, torch.sparse_coo, torch.sparse_csc, EdgeIndex])
def test_each_form_of_edges_gives_the_same(form, weighted):
    edges = POISONED[:, ::2].contiguous()
    weight = torch.rand(edges.size(1)) + 0.5 if weighted else None
    if form is EdgeIndex:
        given = {
            "edge_index": EdgeIndex(edges, sparse_size=(NODES, NODES), sort_order="row"),
            "edge_weight": weight,
        }
    else:
        dense = torch.zeros(NODES, NODES).index_put(
            (edges[1], edges[0]), weight if weighted else torch.ones(())
        )
        given = {"edge_index": dense.to_sparse(layout=form)}
    for kind in (pyg.GCNConv, pyg.SAGEConv, pyg.TransformerConv, pyg.TAGConv):
        model = guard(kind(WIDTH, 3))
        assert_close(model(X, **given), model(X, edges, edge_weight=weight))


def test_arma():
    model = guard(
        Pair(*(pyg.ARMAConv(WIDTH, WIDTH, 3, 2, shared_weights=True, dropout=0.25) for _ in range(2)))
    )
    check(model, lambda edges: model(X, edges))


def test_dna():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.lin = nn.Linear(WIDTH, 8)
            self.convs = nn.ModuleList(pyg.DNAConv(8, 2, 2, dropout=0.5, cached=True) for _ in range(3))

        def forward(self, x, edge_index):
            states = F.dropout(self.lin(x).relu(), 0.5, self.training).view(-1, 1, 8)
            for conv in self.convs:
                states = torch.cat([states, conv(states, edge_index).relu().view(-1, 1, 8)], dim=1)
            return states[:, -1]

    model = guard(Net())
    check(model, lambda edges: model(X, edges))


def test_agnn_which_reads_its_graph_from_outside():
    data = Data(X)

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.lin, self.prop = nn.Linear(WIDTH, 8), pyg.AGNNConv()

        def forward(self):
            return self.prop(self.lin(F.dropout(data.x, training=self.training)), data.edge_index)

    model = guard(Net())
    check(model, lambda edges: data.update({"edge_index": edges}) and model())


def test_pmlp_which_trains_without_edges():
    model = guard(pyg.PMLP(WIDTH, 8, 2, 2))
    F.cross_entropy(model(X), Y).backward()
    check(model.eval(), lambda edges: model(X, edges))


def test_link_pred_leaves_the_decoders_pairs_alone():
    class Decoder(nn.Module):
        def forward(self, z, edge_index):
            return (z[edge_index[0]] * z[edge_index[1]]).sum(1)

    class Net(Pair):
        def encode(self, x, edge_index):
            return super().forward(x, edge_index)

        def forward(self, x, edge_index, edge_label_index):
            return self.decoder(self.encode(x, edge_index), edge_label_index)

    model = Net(pyg.GCNConv(WIDTH, 8), pyg.GCNConv(8, 4))
    model.decoder = Decoder()
    model = guard(model)
    check(model, lambda edges: model.decoder(model.encode(X, edges), POISONED))
    check(model, lambda edges: model(X, edges, POISONED))
    scores = model(X, REAL, POISONED)
    assert len(scores) == POISONED.size(1)
    assert scores[is_forged(POISONED)].ne(0).all()


def test_autoencoder():
    model = guard(pyg.VGAE(Variational()))
    check(
        model,
        lambda edges: model.recon_loss(model.encode(X, edges), REAL, REAL.flip(1) // 2) + model.kl_loss(),
    )
    _, mean, spread = model.coefficients
    assert torch.equal(mean.edges, spread.edges)  # side by side, so neither remembers the other


def test_infomax():
    model = guard(pyg.DeepGraphInfomax(2, gcn(), lambda z, *_: z.mean(0).sigmoid(), shuffled))
    check(model, lambda edges: model.loss(*model(X, edges)))
    check(model, lambda edges: model.encoder(X, edges))


def test_graph_saint_with_weights_on_subgraphs():
    class Net(Pair):
        def set_aggr(self, aggr):
            self.conv1.aggr = self.conv2.aggr = aggr

    def on_a_subgraph(edges):
        nodes = torch.arange(2, NODES - 3)
        edges, weight = subgraph(nodes, edges, 1 / (1 + edges.sum(0) % 3), relabel_nodes=True)
        return model(X[nodes], edges, weight)

    model = guard(Net(pyg.GraphConv(WIDTH, 8), pyg.GraphConv(8, 2)))
    for aggr in ("add", "mean"):
        model.set_aggr(aggr)
        check(model, on_a_subgraph)


def neighbourhoods(edges):
    """As a neighbour sampler serves them: the batch's own nodes first, and only the edges into those."""
    for own in torch.arange(NODES).split(7):
        nodes, part, _, _ = k_hop_subgraph(own, 1, edges, directed=True)
        nodes = torch.cat([own, nodes[~torch.isin(nodes, own)]])
        number = torch.zeros(NODES, dtype=torch.long).index_copy(0, nodes, torch.arange(len(nodes)))
        yield Data(edge_index=number[part], n_id=nodes, batch_size=len(own), num_nodes=len(nodes))


@pytest.mark.parametrize("as_pairs", [False, True])
def test_reddit_inference_layer_by_layer(as_pairs):
    class Net(Pair):
        @torch.no_grad()
        def inference(self, x_all, loader):
            for conv in (self.conv1, self.conv2):
                parts = []
                for batch in loader():
                    x = x_all[batch.n_id.to(x_all.device)].to("cpu")
                    x = conv((x, x[: batch.batch_size]) if as_pairs else x, batch.edge_index)
                    parts.append(x[: batch.batch_size].relu_().cpu())
                x_all = torch.cat(parts)
            return x_all

    torch.manual_seed(0)
    model = guard(Net(pyg.SAGEConv(WIDTH, 8), pyg.SAGEConv(8, 4)), pruning=False)
    check(model, lambda edges: model.inference(X, lambda: neighbourhoods(edges)))
    by_input = guard(model.backbone, similarity=X, pruning=False)
    whole = by_input.conv2(by_input.conv1(X, POISONED).relu(), POISONED).relu()
    assert_close(model.inference(X, lambda: neighbourhoods(POISONED)), whole)
    assert len(model.coefficients) == 2  # no more, however many batches there are


def test_layers_that_trim_a_sampled_subgraph():
    x = torch.tensor([[1.0, 0], [1, 0.05], [0, 1], [1, 0.1], [0, 1]])
    model = guard(pyg.GraphSAGE(2, 8, 2, act="sigmoid"))
    edges = torch.tensor([[1, 2, 3, 4], [0, 0, 1, 1]])
    poisoned = model(x, edges, num_sampled_nodes_per_hop=[1, 2, 2], num_sampled_edges_per_hop=[2, 2])
    assert [its.edges.ne(0).tolist() for its in model.coefficients] == [[True, False] * 2, [True, False]]
    assert_close(
        poisoned,
        model(x, edges[:, ::2], num_sampled_nodes_per_hop=[1, 2, 2], num_sampled_edges_per_hop=[1, 1]),
    )


@pytest.mark.parametrize("kind", [pyg.RGCNConv, pyg.FastRGCNConv])
def test_rgcn_with_features(kind):
    model = guard(Pair(kind(WIDTH, 8, 2, num_bases=2), kind(8, 2, 2, num_bases=2)))
    check(model, lambda edges: model(X, edges, kinds(edges, X)))


@pytest.mark.parametrize("pool", [pyg.TopKPooling, pyg.SAGPooling, pyg.ASAPooling, pyg.EdgePooling])
def test_a_batch_of_graphs_with_pooling(pool):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv1, self.pool, self.conv2 = (
                pyg.GINConv(pyg.MLP([WIDTH, 8, 8])),
                pool(8),
                pyg.GraphConv(8, 2),
            )

        def forward(self, data):
            x, edge_index, *rest = self.pool(
                self.conv1(data.x, data.edge_index), data.edge_index, batch=data.batch
            )
            return pyg.global_mean_pool(self.conv2(x, edge_index), rest[pool is not pyg.EdgePooling])

    model = guard(Net())
    check(model, lambda edges: model(Batch.from_data_list([Data(X, edges), Data(X.flip(1), edges)])))


def test_a_batch_gives_each_graph_its_own_output():
    graphs = [Data(x, edges) for x, _, edges in map(interleaved, range(3))]
    model, batch = guard(gcn()).eval(), Batch.from_data_list(graphs)
    assert_close(
        model(batch.x, batch.edge_index), torch.cat([model(its.x, its.edge_index) for its in graphs])
    )


def explained(model, algorithm, edges, **masks):
    config = {"mode": "multiclass_classification", "task_level": "node", "return_type": "raw"}
    return Explainer(model, algorithm, "model", config, edge_mask_type="object", **masks)(
        X, edges, index=None
    )


@pytest.mark.parametrize("kind", [pyg.GCN, pyg.GAT, pyg.GraphSAGE, pyg.EdgeCNN])
def test_an_explainers_masks_stay_in_the_callers_order(kind):
    model = guard(kind(WIDTH, 8, 1, 2)).eval()
    edges = torch.cat([POISONED, torch.tensor([[3], [3]])], dim=1)[:, torch.randperm(POISONED.size(1) + 1)]
    whole = model(X, edges)
    for position in (edges[0] != edges[1]).nonzero().view(-1)[:12].tolist():
        set_masks(model, torch.ones(edges.size(1)).index_fill(0, torch.tensor(position), -9), edges, False)
        changed = (model(X, edges) - whole).abs().amax(1).gt(1e-5).nonzero().view(-1).tolist()
        assert changed == ([] if is_forged(edges)[position] else [edges[1, position]])
        clear_masks(model)


def test_gnn_explainer():
    mask = explained(guard(gcn()), GNNExplainer(epochs=3), POISONED, node_mask_type="attributes").edge_mask
    assert torch.equal(mask == 0, is_forged(POISONED))


@pytest.mark.parametrize("kind", [pyg.GATConv, pyg.TransformerConv])
def test_attention_explainer(kind):
    model = guard(Pair(kind(WIDTH, 8), kind(8, 2)))
    mask = explained(model, AttentionExplainer(), POISONED).edge_mask
    assert torch.equal(mask == 0, is_forged(POISONED))
    assert_close(mask[mask != 0], explained(model, AttentionExplainer(), REAL).edge_mask)


@pytest.mark.parametrize("what", ["the guarded model", "the model", "a submodule"])
def test_compile(what):
    torch.compiler.reset()
    model = pyg.GAE(Pair(pyg.GCNConv(WIDTH, 8), pyg.TransformerConv(8, 2)))
    plain = guard(copy.deepcopy(model))
    if what == "the model":
        model = compiled = guard(torch.compile(model, backend="eager"))
    else:
        model = guard(model)
        compiled = torch.compile(
            model.encoder if what == "a submodule" else model, backend="aot_eager", dynamic=True
        )
    for edges in (REAL, POISONED):
        ours, expected = (
            output_and_gradients(its, lambda: run(X, edges))  # noqa: B023
            for its, run in ((model, compiled), (plain, plain))
        )
        assert_close((ours[0], list(ours[1].values())), (expected[0], list(expected[1].values())))
