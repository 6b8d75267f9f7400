"""Small graphs with forged edges."""

import torch
from torch_geometric.utils import to_undirected

HALF, WIDTH = 10, 8
NODES = 2 * HALF


def two_communities(seed=0):
    """Real edges within two groups that share no feature, and after them forged ones between the groups."""
    torch.manual_seed(seed)
    x = torch.block_diag(torch.rand(HALF, WIDTH // 2) + 0.2, torch.rand(HALF, WIDTH // 2) + 0.2)
    real = torch.cat([torch.randint(HALF, (2, 25)), torch.randint(HALF, NODES, (2, 25))], dim=1)
    forged = torch.stack([torch.arange(HALF), torch.arange(HALF) + HALF])
    real = to_undirected(real[:, real[0] != real[1]])
    return x, real, torch.cat([real, to_undirected(forged)], dim=1)


def interleaved(seed=0):
    """The same with more forged edges, some sharing a node, and sorted in among the real ones."""
    x, real, _ = two_communities(seed)
    forged = torch.stack([torch.randint(HALF, (14,)), torch.randint(HALF, NODES, (14,))])
    return x, real, to_undirected(torch.cat([real, forged], dim=1))


def is_forged(edge_index):
    return (edge_index[0] < HALF) != (edge_index[1] < HALF)


def tensors_of(out):
    if isinstance(out, dict):
        out = list(out.values())
    if isinstance(out, tuple | list):
        return [tensor for inner in out for tensor in tensors_of(inner)]
    return [out] if isinstance(out, torch.Tensor) else []


def output_and_gradients(model, run):
    """The same random numbers each time, and a loss that tells the nodes apart."""
    model.zero_grad()
    torch.manual_seed(1)
    outputs = tensors_of(run())
    loss = sum((its * torch.arange(its.numel()).cos().view(its.shape)).sum() for its in outputs)
    outputs = [its.detach().clone() for its in outputs]  # a reversible block frees its own
    if loss.requires_grad:
        loss.backward()
    gradients = {name: its.grad.clone() for name, its in model.named_parameters() if its.grad is not None}
    return outputs, gradients


def assert_close(one, other):
    torch.testing.assert_close(one, other, atol=2e-5, rtol=1e-4)


def differ(one, other):
    return any(not torch.allclose(a, b, atol=1e-5) for a, b in zip(one, other, strict=True))


def assert_guarded(model, run, real, poisoned):
    """`run(edges)` ignores the forged edges, in its output and in every gradient, and heeds the real ones."""
    on_real = output_and_gradients(model, lambda: run(real))
    assert_close(output_and_gradients(model, lambda: run(poisoned)), on_real)
    fewer = real[:, real.sum(0) % 3 > 0]
    assert differ(output_and_gradients(model, lambda: run(fewer))[0], on_real[0])
