"""An epoch with the guard, against stock PyG and against our own code with the guard off.

python -m benchmarks.speed [--graphs cora arxiv-size] [--models GCN GIN JKNet GAT] [--rounds 5]
"""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import fmean

import torch
from torch import nn
from torch_geometric.nn import models

from benchmarks.epochs import arxiv_like_settings, epoch_of, seconds_each, spread
from datamodules import Cora, Synthetic
from lit_guard import backbones
from lit_guard.data.graph import Graph
from lit_guard.gnnguard import accelerate, guard

MODELS: dict[str, Callable[..., nn.Module]] = {
    "GCN": models.GCN,
    "GIN": models.GIN,
    "JKNet": partial(models.GCN, jk="max"),
    "GAT": partial(models.GAT, heads=2),
}
# Each graph, with the epochs that a round times.
GRAPHS: dict[str, tuple[Callable[[], Graph], int]] = {
    "cora": (lambda: Cora().clean(), 20),
    "arxiv-size": (lambda: Synthetic(**arxiv_like_settings(1_200_000)).clean(), 1),
}


def compare(name: str, graph: Graph, epochs: int, rounds: int) -> str:
    torch.manual_seed(0)
    sizes = (graph.x.size(1), 16, 2, graph.num_classes)
    stock = MODELS[name](*sizes, dropout=0.5)
    ours = getattr(backbones, name)
    off, on = accelerate(ours(*sizes)), guard(ours(*sizes))
    loops = [epoch_of(model, graph) for model in (stock, off, on)]
    for loop in loops:
        loop()  # the one-off work on the graph
    # The three take turns, so that a busy moment slows them alike.
    times = [[seconds_each(loop, epochs) for loop in loops] for _ in range(rounds)]
    means = " | ".join(f"{1000 * fmean(column):,.1f}" for column in zip(*times, strict=True))
    to_stock, to_off = ([row[2] / row[column] for row in times] for column in (0, 1))
    pruned = float((on.coefficients[0].edges == 0).float().mean())
    return f"{name} | {means} | {spread(to_stock)} | {spread(to_off)} | {pruned:.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=list(GRAPHS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Graph | Model | Stock, ms | Guard off, ms | Guard on, ms | On / stock | On / off | Pruned |")
    print("|---" * 8 + "|")
    for graph_name in options.graphs:
        load, epochs = GRAPHS[graph_name]
        graph = load()
        for name in options.models:
            print(f"| {graph_name} | {compare(name, graph, epochs, options.rounds)} |", flush=True)


if __name__ == "__main__":
    main()
