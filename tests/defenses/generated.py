"""Generated graphs for AutoGuard's tests."""

import torch

from lit_guard.data.graph import Graph


def planted(
    nodes=900, degree=6, signal=1.3, homophily=0.8, shares=(1, 1, 1), split=(0.2, 0.25), seed=0, **drift
):
    """Nodes in order of time, split by that order. With no `drift`, the order means nothing.

    Args:
        homophily: The share of the edges that join a class to itself, or with `successor` to the next class.
        drift: What changes from the first node to the last: the features' `offset`, their `fading` and `turning`,
            the classes' `tilt`, the degrees' `growth`; and the `reach` of an edge in time.
    """
    random, classes = torch.Generator().manual_seed(seed), len(shares)
    time = torch.linspace(0, 1, nodes)[:, None]
    odds = torch.tensor(shares) * (drift.get("tilt", 0) * time * torch.arange(classes)).exp()
    y = torch.multinomial(odds, 1, generator=random)[:, 0]
    angle = drift.get("turning", 0) * time
    centres = angle.cos() * torch.eye(8)[y] + angle.sin() * torch.eye(8)[y + 4]
    x = signal * (1 - drift.get("fading", 0) * time) * centres + torch.randn(nodes, 8, generator=random)
    x += drift.get("offset", 0) * time * torch.randn(8, generator=random)
    activity = (drift.get("growth", 0) * time[:, 0]).exp()
    source = torch.multinomial(activity, nodes * degree // 2, True, generator=random)
    wanted = (y[source] + drift.get("successor", 0)) % classes
    anyone = torch.rand(len(source), 1, generator=random) > homophily
    near = (time[source] - time.T).abs() <= drift.get("reach", 1)
    target = torch.multinomial(((anyone | (y == wanted[:, None])) & near) + 1e-9, 1, generator=random)[:, 0]
    pairs = torch.stack([source, target])[:, source != target]
    directed = drift.get("directed", False)
    pairs = (pairs if directed else torch.cat([pairs, pairs.flip(0)], dim=1)).unique(dim=1)
    train, test = time[:, 0] < split[0], time[:, 0] >= sum(split)
    return Graph(x, pairs, y, train, ~train & ~test, test, tuple("abcd"[:classes]), directed=directed)
