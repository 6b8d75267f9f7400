"""A guarded GCN's epoch with the equations in plain PyTorch, under torch.compile, and as our compiled loops.

python -m benchmarks.fusion [--graphs cora arxiv-size] [--rounds 5]

torch.compile needs a C++ compiler. Both it and Numba keep a cache, so a first run's first epoch takes longer.
"""

import argparse
import time

import torch
from torch import nn

from benchmarks.epochs import epoch_of, seconds_each, spread
from benchmarks.speed import GRAPHS
from lit_guard.backbones import GCN
from lit_guard.gnnguard import accelerate, guard

WAYS = ("plain", "torch.compile", "loops")


def guarded(backbone: nn.Module, way: str) -> nn.Module:
    model = guard(backbone)
    estimator = model.estimator
    estimator.fused = way == "loops"
    if way == "torch.compile":  # all but the sparse products, which it cannot trace
        for name in ("_weigh", "_step"):
            setattr(estimator, name, torch.compile(getattr(estimator, name), dynamic=False))
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=list(GRAPHS))
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Graph | Equations | On / off | First epoch, s |\n|---|---|---|---|")
    for name in options.graphs:
        load, epochs = GRAPHS[name]
        graph, loops, first = load(), [], []
        for way in (None, *WAYS):
            torch.manual_seed(0)
            backbone = GCN(graph.x.size(1), 16, 2, graph.num_classes)
            loops.append(epoch_of(guarded(backbone, way) if way else accelerate(backbone), graph))
            started = time.perf_counter()
            loops[-1]()
            first.append(time.perf_counter() - started)
            loops[-1]()
        times = [[seconds_each(loop, epochs) for loop in loops] for _ in range(options.rounds)]
        for column, way in enumerate(WAYS, start=1):
            ratio = spread([row[column] / row[0] for row in times])
            print(f"| {name} | {way} | {ratio} | {first[column]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
