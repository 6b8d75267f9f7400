"""Whether torch.compile pays for the guard's equations: python -m benchmarks.compiling. It needs a C++ compiler."""

import time
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.epochs import epoch_of, seconds_each, spread
from datamodules import Cora
from lit_guard import backbones, guard
from lit_guard.gnnguard import estimator


def main() -> None:
    torch.set_num_threads(1)
    graph = Cora().clean()
    plain = epoch_of(guard(backbones.GCN(graph.x.size(1), 16, 2, graph.num_classes)), graph)
    compiled: dict[str, Any] = {
        name: torch.compile(getattr(estimator, name)) for name in ("importance", "keep", "remember")
    }
    plain()
    with patch.multiple(estimator, **compiled):
        started = time.perf_counter()
        plain()
        print(f"Compiling: {time.perf_counter() - started:.0f} s on the clock")
    ratios = []
    for _ in range(20):
        with patch.multiple(estimator, **compiled):
            seconds = seconds_each(plain, 10)
        ratios.append(seconds / seconds_each(plain, 10))
    print(f"An epoch of a guarded GCN on Cora, compiled / plain: {spread(ratios)}")


if __name__ == "__main__":
    main()
