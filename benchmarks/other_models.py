"""The guard around models written as PyG's examples are, on Cora: python -m benchmarks.other_models"""

from statistics import fmean, pstdev
from typing import Any

from torch import Tensor, nn
from torch_geometric.nn import APPNP, AGNNConv

import lit_guard
from lit_guard._utils.console import silence
from lit_guard.backbones import GCN
from lit_guard.sparse.kernels import dropout

RUNS = 5
CLEAN, POISONED = None, {"class_path": "PublishedMettack", "init_args": {"rate": 0.2}}


class _Encoded(nn.Module):
    def __init__(self, in_channels: int, hidden_channels: int, num_layers: int, out_channels: int) -> None:
        super().__init__()
        self.first, self.last = (
            nn.Linear(in_channels, hidden_channels),
            nn.Linear(hidden_channels, out_channels),
        )

    def dropped(self, x: Tensor) -> Tensor:
        return dropout(x, 0.5) if self.training else x


class MLPThenAPPNP(_Encoded):
    """Gasteiger et al., 2019, with dropout on the input."""

    def __init__(self, **sizes: int) -> None:
        super().__init__(**sizes)
        self.spread = APPNP(K=10, alpha=0.1)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.spread(self.last(self.dropped(self.first(self.dropped(x)).relu())), edge_index)


class AGNN(_Encoded):
    """Thekumparampil et al., 2018, with dropout on the input."""

    def __init__(self, **sizes: int) -> None:
        super().__init__(**sizes)
        self.near, self.far = AGNNConv(requires_grad=False), AGNNConv()

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        x = self.first(self.dropped(x)).relu()
        return self.last(self.dropped(self.far(self.near(x, edge_index), edge_index)))


ROWS = [("MLP + APPNP", MLPThenAPPNP, POISONED), ("AGNN", AGNN, CLEAN), ("GCN", GCN, CLEAN)]


def accuracy(backbone: type[nn.Module], attack: dict[str, Any] | None, defense: str | None) -> str:
    result = lit_guard.train(data="Cora", attack=attack, backbone=backbone, defense=defense, runs=RUNS)
    runs = result.metrics["test/accuracy"].runs
    return f"{fmean(runs):.3f} ± {pstdev(runs):.3f}"


def main() -> None:
    print("| Model | Cora | No defense | Guarded |\n|---|---|---|---|")
    with silence():
        for name, backbone, attack in ROWS:
            scores = " | ".join(accuracy(backbone, attack, defense) for defense in (None, "GNNGuard"))
            print(f"| {name} | {'20% Mettack' if attack else 'Clean'} | {scores} |", flush=True)


if __name__ == "__main__":
    main()
