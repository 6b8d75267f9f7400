"""Every class that PyG's conv and models packages export: guarded, refused or out of scope."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import nn
from torch_geometric.data import Batch, Data
from torch_geometric.nn import conv, models

from tests.gnnguard.graphs import WIDTH as D

RELATIONS = [("a", "to", "a"), ("a", "to", "b"), ("b", "to", "a")]
METADATA = (["a", "b"], RELATIONS)


class Case(NamedTuple):
    make: Callable
    call: Callable = lambda model, x, e: model(x, e)
    #: Whether it has no features of its own to compare, and needs `similarity=x`.
    needs_vectors: bool = False


def features(e, x, width=D):
    """They go with the pair, wherever it stands in the list; and are equal where the nodes are."""
    return (x[e[0]] + 2 * x[e[1]])[:, :width].detach()


def kinds(e, x):
    return (features(e, x).sum(1) * 7).long() % 2


def one_graph(x):
    return torch.zeros(len(x), dtype=torch.long)


def linear(inputs=D, outputs=D):
    return nn.Linear(inputs, outputs)


def with_features(model, x, e):
    return model(x, e, features(e, x))


def with_kinds(model, x, e):
    return model(x, e, kinds(e, x))


def with_start(model, x, e):
    return model(x, x, e)


def with_positions(model, x, e):
    return model(x, x[:, 2:5], e)


def with_batch(model, x, e):
    return model(x, e, one_graph(x))


def with_types(model, x, e):
    return model({"a": x, "b": 2 * x}, dict.fromkeys(RELATIONS, e))


def with_signs(model, x, e):
    return model(x, e[:, e.sum(0) % 2 == 0], e[:, e.sum(0) % 2 == 1])


def encoding(model, x, e):
    return model.encode(x, e)


def on_a_mesh(model, x, e):
    """Four neighbours a node. A node's first forged edge takes the place of a loop."""
    rows = []
    for node in range(len(x)):
        sources = e[0, e[1] == node]
        alike = x[sources] @ x[node] > 0
        rows += [*[*sources[alike].tolist(), node, node, node][:3], [*sources[~alike].tolist(), node][0]]
    return model(x, torch.stack([torch.tensor(rows), torch.arange(len(x)).repeat_interleave(4)]))


def correcting(model, x, e):
    mask = torch.arange(len(x)) % 3 == 0
    return model(x / x.sum(1, keepdim=True), x.argmax(1)[mask], mask, e)


def on_a_batch(model, x, e):
    return model(Batch.from_data_list([Data(x, e, y=x[:, :2], y_graph=x[:1, :1])]))[0]


class Variational(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.mean, self.spread = (conv.GCNConv(D, D) for _ in range(3))

    def forward(self, x, edge_index):
        x = self.first(x, edge_index).tanh()
        return self.mean(x, edge_index), self.spread(x, edge_index)


def stack(kind, **options):
    return Case(lambda: kind(D, D, 2, act="tanh", **options))


def plain(kind, *arguments, call=Case._field_defaults["call"], **options):
    return Case(lambda: kind(*arguments, **options), call)


def gcn():
    return models.GCN(D, D, 2, act="tanh")


def shuffled(x, edge_index):
    return x[torch.randperm(len(x))], edge_index


PNA_OPTIONS = {"aggregators": ["mean", "max"], "scalers": ["identity"], "deg": torch.tensor([0, 3, 5])}
GUARDED = {
    **{
        name: plain(getattr(conv, name), D, D)
        for name in (
            *(
                "GCNConv",
                "SAGEConv",
                "GraphConv",
                "ResGatedGraphConv",
                "GATConv",
                "GATv2Conv",
                "TransformerConv",
            ),
            *("TAGConv", "SGConv", "MFConv", "FeaStConv", "LEConv", "ClusterGCNConv", "GENConv", "FiLMConv"),
            *("SuperGATConv", "EGConv", "GeneralConv", "MixHopConv"),
        )
    },
    **{name: plain(getattr(conv, name)) for name in ("SimpleConv", "AGNNConv", "LGConv", "WLConvContinuous")},
    "ChebConv": plain(conv.ChebConv, D, D, 3),
    "GatedGraphConv": plain(conv.GatedGraphConv, D, 2),
    "GINConv": Case(lambda: conv.GINConv(linear())),
    "GINEConv": Case(lambda: conv.GINEConv(linear()), with_features),
    "ARMAConv": plain(conv.ARMAConv, D, D, 2, 2),
    "SSGConv": plain(conv.SSGConv, D, D, 0.1, 2),
    "APPNP": plain(conv.APPNP, 3, 0.1),
    "RGCNConv": plain(conv.RGCNConv, D, D, 2, call=with_kinds),
    "FastRGCNConv": plain(conv.FastRGCNConv, D, D, 2, call=with_kinds),
    "RGATConv": plain(conv.RGATConv, D, D, 2, call=with_kinds),
    "SignedConv": plain(conv.SignedConv, D, D, True, call=with_signs),
    "DNAConv": plain(conv.DNAConv, D, 2, call=lambda model, x, e: model(torch.stack([x, 2 * x], 1), e)),
    "PointNetConv": Case(lambda: conv.PointNetConv(linear(D + 3)), with_positions),
    "GMMConv": plain(conv.GMMConv, D, D, D, 2, call=lambda model, x, e: model(x, e, features(e, x) / 10)),
    "NNConv": Case(lambda: conv.NNConv(D, D, linear(D, D * D), aggr="mean"), with_features),
    "CGConv": plain(conv.CGConv, D, D, call=with_features),
    "EdgeConv": Case(lambda: conv.EdgeConv(linear(2 * D))),
    "PPFConv": Case(
        lambda: conv.PPFConv(linear(D + 4)), lambda model, x, e: model(x, x[:, 2:5], x[:, 3:6], e)
    ),
    "PointTransformerConv": plain(conv.PointTransformerConv, D, D, call=with_positions),
    "PointGNNConv": Case(lambda: conv.PointGNNConv(linear(D, 3), linear(D + 3), linear()), with_positions),
    "PNAConv": plain(conv.PNAConv, D, D, **PNA_OPTIONS),
    "GCN2Conv": plain(conv.GCN2Conv, D, 0.1, call=with_start),
    "FAConv": plain(conv.FAConv, D, call=with_start),
    "PDNConv": plain(conv.PDNConv, D, D, D, 4, call=with_features),
    "HGTConv": plain(conv.HGTConv, D, D, METADATA, call=with_types),
    "HANConv": plain(conv.HANConv, D, D, METADATA, call=with_types),
    "HEATConv": plain(
        conv.HEATConv,
        *(D, D, 1, 2, 2, D, 2),
        call=lambda model, x, e: model(x, e, one_graph(x), kinds(e, x), features(e, x)),
    ),
    "HeteroConv": Case(
        lambda: conv.HeteroConv({its: conv.TransformerConv(D, D) for its in RELATIONS}), with_types
    ),
    "GPSConv": Case(lambda: conv.GPSConv(D, conv.GCNConv(D, D))),
    "AntiSymmetricConv": plain(conv.AntiSymmetricConv, D, num_iters=2),
    "DirGNNConv": Case(lambda: conv.DirGNNConv(conv.GCNConv(D, D))),
    "MeshCNNConv": plain(conv.MeshCNNConv, D, D, call=on_a_mesh),
    **{name: stack(getattr(models, name)) for name in ("GCN", "GraphSAGE", "GIN", "GAT", "EdgeCNN")},
    "PNA": stack(models.PNA, **PNA_OPTIONS),
    "DeepGraphInfomax": Case(lambda: models.DeepGraphInfomax(D, gcn(), lambda z, *_: z.mean(0), shuffled)),
    "GAE": Case(lambda: models.GAE(gcn()), encoding),
    "VGAE": Case(lambda: models.VGAE(Variational()), encoding),
    "ARGA": Case(lambda: models.ARGA(gcn(), linear()), encoding),
    "ARGVA": Case(lambda: models.ARGVA(Variational(), linear()), encoding),
    "SignedGCN": plain(models.SignedGCN, D, D, 2, call=with_signs),
    "GraphUNet": plain(models.GraphUNet, D, D, D, 2, act="tanh"),
    "GPSE": plain(
        models.GPSE,
        **{"dim_in": D, "dim_inner": D, "layers_mp": 2, "num_node_targets": 2, "num_graph_targets": 1},
        **{"use_repr": False, "virtual_node": False},
        call=on_a_batch,
    ),
    "DeepGCNLayer": Case(lambda: models.DeepGCNLayer(conv.GCNConv(D, D), nn.LayerNorm(D), nn.Tanh())),
    "LabelPropagation": Case(lambda: models.LabelPropagation(3, 0.9), needs_vectors=True),
    "CorrectAndSmooth": plain(models.CorrectAndSmooth, 2, 0.5, 2, 0.5, call=correcting),
    "AttentiveFP": plain(
        models.AttentiveFP,
        D,
        D,
        D,
        D,
        2,
        2,
        call=lambda model, x, e: model(x, e, features(e, x), one_graph(x)),
    ),
    "RECT_L": plain(models.RECT_L, D, D),
    "LINKX": plain(models.LINKX, 20, D, D, D, 2),
    "LightGCN": Case(lambda: models.LightGCN(20, D, 2), lambda model, x, e: model.get_embedding(e), True),
    "GroupAddRev": Case(
        lambda: models.GroupAddRev(conv.GCNConv(D // 2, D // 2), num_groups=2),
        lambda model, x, e: model(x.clone(), e),
    ),
    "PMLP": plain(models.PMLP, D, D, D, 2, norm=False),
    "NeuralFingerprint": plain(models.NeuralFingerprint, D, D, D, 2),
    "SGFormer": plain(models.SGFormer, D, D, D, call=with_batch),
    "Polynormer": plain(models.Polynormer, D, D, D, local_layers=2, call=with_batch),
}
#: These scale a node's own term by ω_uu and its neighbours' by the rest, as the docs' table says.
SPLIT_THE_SCALE = ("SAGEConv", "GraphSAGE")
#: A node of these is told apart by its number, so there are no equal nodes.
NO_EQUAL_NODES = ("LINKX", "LightGCN")


class NodeModel(nn.Module):
    def forward(self, x, edge_index, *_):
        return x.index_add(0, edge_index[1], x[edge_index[0]])


#: With words of the true cause.
REFUSED = {
    "HypergraphConv": (plain(conv.HypergraphConv, D, D), "hyperedge"),
    "WLConv": (plain(conv.WLConv), "no MessagePassing layer"),
    "MetaLayer": (Case(lambda: models.MetaLayer(node_model=NodeModel())), "no PyG MessagePassing layer"),
    "LPFormer": (plain(models.LPFormer, D, D), "common neighbours"),
}
OUT_OF_SCOPE = {
    "the base class": ["MessagePassing"],
    "it takes no graph": [
        *("MLP", "JumpingKnowledge", "HeteroJumpingKnowledge", "MaskLabel", "GPSENodeEncoder"),
    ],
    "it scores pairs, and passes no message": ["InnerProductDecoder", "ARLinkPredictor"],
    "it learns from walks or events, and passes no message along edges": [
        *("Node2Vec", "MetaPath2Vec", "RENet", "TGNMemory"),
    ],
    "it builds its graph from positions, so there is no edge to forge": [
        *(
            "GravNetConv",
            "DynamicEdgeConv",
            "XConv",
            "SchNet",
            "DimeNet",
            "DimeNetPlusPlus",
            "GNNFF",
            "ViSNet",
        ),
    ],
    "it needs a compiled extension": [
        *("CuGraphSAGEConv", "CuGraphGATConv", "CuGraphRGCNConv", "FusedGATConv", "SplineConv", "PANConv"),
    ],
}
