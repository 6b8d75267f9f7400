"""GNNGuard written out with N×N matrices and loops, sharing no code with the package. Row u, column v is v → u."""

import torch
from torch.nn import functional as F


def adjacency(edge_index, num_nodes, weight=None):
    dense = torch.zeros(num_nodes, num_nodes, dtype=torch.float64)
    for position, (source, target) in enumerate(edge_index.t().tolist()):
        if source != target:
            dense[target, source] += 1.0 if weight is None else weight[position]
    return dense


def similarities(h, kind):
    if kind == "jaccard":
        present = h > 0
        shared = (present[:, None] & present[None]).sum(-1).double()
        return shared / (present[:, None] | present[None]).sum(-1).clamp_min(1)
    return F.cosine_similarity(h[:, None], h[None], dim=-1)


def coefficients(
    h,
    weights,
    previous,
    *,
    w,
    bias,
    beta,
    floor=0.1,
    stay_dropped=True,
    pruning=True,
    memory=True,
    kind="cosine",
):
    """ω with ω_uu on the diagonal."""
    n = len(h)
    s = similarities(h.detach(), kind) * (weights > 0)
    s = torch.where((s >= floor - 1e-9) & (s > 0), s, 0.0)
    if previous is not None and stay_dropped:
        s = s * (previous != 0)
    alpha = torch.zeros(n, n, dtype=torch.float64)
    for u in range(n):
        count = (weights[u] * (s[u] != 0)).sum()
        if count > 0:
            alpha[u] = s[u] * weights[u] / (s[u] * weights[u]).sum() * count / (count + 1)
        alpha[u, u] = 1 / (count + 1)
    if pruning:
        chance = torch.sigmoid(alpha * w[0] + alpha.t() * w[1] + bias)
        kept = (chance >= 0.5).double() + (chance - chance.detach())
        alpha = torch.where(torch.eye(n, dtype=torch.bool), alpha, alpha * kept)
    return beta * previous + (1 - beta) * alpha if previous is not None and memory else alpha


def parts(omega):
    own = omega.diagonal()
    return own[:, None], omega - torch.diag(own)


def gcn(layer, h, omega):
    return layer.lin(omega @ h) + layer.bias


def gin(layer, h, omega):
    own, neighbours = parts(omega)
    return layer.nn((1 + layer.eps) * own * h + neighbours @ h)


def sage(layer, h, omega):
    own, neighbours = parts(omega)
    return layer.lin_r(own * h) + layer.lin_l(neighbours @ h)


def graph_conv(layer, h, omega):
    own, neighbours = parts(omega)
    return layer.lin_root(own * h) + layer.lin_rel(neighbours @ h)


def attend(layer, scores, values, omega):
    attention = omega[:, :, None] * scores.exp()
    out = torch.einsum("uvh,vhc->uhc", attention / attention.sum(1, keepdim=True), values)
    return (out.flatten(1) if layer.concat else out.mean(1)) + layer.bias


def gat(layer, h, omega):
    z = layer.lin(h).view(len(h), layer.heads, -1)
    scores = (z * layer.att_dst).sum(-1)[:, None] + (z * layer.att_src).sum(-1)[None]
    return attend(layer, F.leaky_relu(scores, 0.2), z, omega)


def gat_v2(layer, h, omega):
    source, target = (linear(h).view(len(h), layer.heads, -1) for linear in (layer.lin_l, layer.lin_r))
    return attend(
        layer, (F.leaky_relu(target[:, None] + source[None], 0.2) * layer.att).sum(-1), source, omega
    )


def sg(layer, h, omega):
    return layer.lin(torch.linalg.matrix_power(omega, layer.K) @ h)


def appnp(layer, h, omega):
    out = h
    for _ in range(layer.K):
        out = (1 - layer.alpha) * omega @ out + layer.alpha * h
    return out


def transformer(layer, h, omega, copies):
    """Each copy of an edge is a message, and ω comes in divided by its mean over a node's messages."""
    _, neighbours = parts(omega)
    copies = copies * (neighbours != 0)
    relative = neighbours * copies.sum(1, keepdim=True) / neighbours.sum(1, keepdim=True).clamp_min(1e-300)
    scores = layer.lin_query(h) @ layer.lin_key(h).t() / layer.out_channels**0.5
    attention = scores.exp() * (neighbours != 0)
    attention = attention / (attention * copies).sum(1, keepdim=True).clamp_min(1e-300)
    return (attention * relative) @ layer.lin_value(h) + layer.lin_skip(h)
