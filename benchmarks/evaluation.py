"""How `evaluate` fares against models that hide their gradient, what it finds for defenses, and what it costs.

python -m benchmarks.evaluation [--part hiding|filter|threats|scale] [--runs 3] [--only NAME ...] [--nodes 200000]
"""

import argparse
import time
from collections.abc import Callable
from statistics import fmean, pstdev
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv

import lit_guard
from benchmarks.attacks import peak_gigabytes
from datamodules import Cora, Synthetic
from lit_guard._utils.console import silence
from lit_guard.data.graph import Graph
from lit_guard.defenses import Defense
from lit_guard.gnnguard import accelerate


class GCN(nn.Module):
    def __init__(self, features: int, classes: int) -> None:
        super().__init__()
        self.first, self.second = GCNConv(features, 16), GCNConv(16, classes)

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        hidden = F.dropout(self.first(x, edge_index, edge_weight).relu(), 0.5, self.training)
        return self.second(hidden, edge_index, edge_weight)


class Hidden(nn.Module):
    """A trained GCN, called in a way that hides its gradient but all but never changes a prediction."""

    def __init__(self, gcn: GCN, call: Callable[..., Tensor]) -> None:
        super().__init__()
        self.gcn, self.call = gcn, call

    def forward(self, x: Tensor, edge_index: Tensor, edge_weight: Tensor | None = None) -> Tensor:
        weight = torch.ones(edge_index.size(1)) if edge_weight is None else edge_weight
        return self.call(self.gcn, x, edge_index, weight)


def _with_rounded_hidden_units(gcn: GCN, x: Tensor, edges: Tensor, weight: Tensor) -> Tensor:
    return gcn.second((256 * gcn.first(x, edges, weight).relu()).round() / 256, edges, weight)


def _one_hot(logits: Tensor) -> Tensor:
    return F.one_hot(logits.argmax(1), logits.size(1)).float()


def _with_noise(logits: Tensor) -> Tensor:
    return logits + 0.05 * torch.randn_like(logits)


HIDINGS: dict[str, Any] = {
    "Rounded edge weights": lambda gcn, x, edges, weight: gcn(x, edges, weight.round()),
    "Edges under 0.5 dropped": lambda gcn, x, edges, weight: gcn(x, edges[:, weight > 0.5]),
    "Detached edge weights": lambda gcn, x, edges, weight: gcn(x, edges, weight.detach()),
    "Reversed gradient": lambda gcn, x, edges, weight: gcn(x, edges, 2 * weight.detach() - weight),
    "Rounded hidden units": _with_rounded_hidden_units,
    "Saturated softmax": lambda gcn, *graph: (1e4 * gcn(*graph)).softmax(1),
    "One-hot output": lambda gcn, *graph: _one_hot(gcn(*graph)),
    "Detached output": lambda gcn, *graph: gcn(*graph).detach(),
    "Under no_grad": lambda gcn, *graph: torch.no_grad()(gcn)(*graph),
    "Noise on the output": lambda gcn, *graph: _with_noise(gcn(*graph)),
}
FUNCTIONS: dict[str, Callable[[Tensor], Any]] = {
    "Function: NumPy probabilities": lambda logits: logits.softmax(1).detach().numpy(),
    "Function: classes only": lambda logits: logits.argmax(1).numpy(),
}


def hide(gcn: GCN, name: str) -> Any:
    if name in FUNCTIONS:
        return lambda data: FUNCTIONS[name](gcn(data.x, data.edge_index))
    return Hidden(gcn, HIDINGS[name]) if name in HIDINGS else gcn


class CosineFilter(Defense):
    """Keeps the edges between similar nodes, and tells no attack about it."""

    def prepare(self, graph: Graph) -> Graph:
        unit = F.normalize(graph.x)
        return graph.with_edges((unit[graph.edge_index[0]] * unit[graph.edge_index[1]]).sum(1) > 0.1)


def data_of(graph: Graph) -> Data:
    masks = {name: getattr(graph, name) for name in ("train_mask", "val_mask", "test_mask")}
    return Data(graph.x, graph.edge_index, y=graph.y, **masks)


def train_gcn(data: Data, seed: int, epochs: int = 200) -> GCN:
    torch.manual_seed(seed)
    gcn = GCN(data.num_features, int(data.y.max()) + 1)
    fast, optimizer = accelerate(gcn), torch.optim.Adam(gcn.parameters(), 0.01, weight_decay=5e-4)
    for _ in range(epochs):
        optimizer.zero_grad()
        F.cross_entropy(fast(data.x, data.edge_index)[data.train_mask], data.y[data.train_mask]).backward()
        optimizer.step()
    return gcn.eval()


def print_row(name: str, models: list[Any], data: Any, **options: Any) -> None:
    """Print the means and standard deviations over the models of the clean and the worst score, and the mean time."""
    started = time.process_time()
    with silence():
        found = [lit_guard.evaluate(model, data, seed=seed, **options) for seed, model in enumerate(models)]
    scores = ([getattr(its, kind)[its.metric] for its in found] for kind in ("clean", "worst"))
    cells = " | ".join(f"{fmean(runs):.3f} ± {pstdev(runs):.3f}" for runs in scores)
    seconds, warned = (time.process_time() - started) / len(models), sum(bool(its.warnings) for its in found)
    print(f"| {name} | {cells} | {seconds:.0f} | {warned} of {len(found)} |", flush=True)


def hiding(options: argparse.Namespace) -> None:
    data = data_of(Cora().clean())
    twins = [train_gcn(data, seed) for seed in range(options.runs)]
    for name in options.only or ("Unhidden", *HIDINGS, *FUNCTIONS):
        print_row(name, [hide(twin, name) for twin in twins], data)


def cosine_filter(options: argparse.Namespace) -> None:
    with silence():
        results = [
            lit_guard.train(data="Cora", defense=CosineFilter(), runs=1, seed_everything=seed)
            for seed in range(options.runs)
        ]
    print_row("Cosine filter", results, None)
    print_row("Cosine filter, labels guessed", results, None, knows_labels=False)


def threats(options: argparse.Namespace) -> None:
    data = data_of(Cora().clean())
    models = [train_gcn(data, seed) for seed in range(options.runs)]
    print_row("Labels guessed", models, data, knows_labels=False)
    print_row("Half of each degree", models, data, max_degree_share=0.5)
    print_row("Recall of class 0, rate 0.02", models, data, target_class=0, rate=0.02)


def scale(options: argparse.Namespace) -> None:
    data = data_of(Synthetic(nodes=options.nodes, edges=5 * options.nodes, features=32, dense=True).clean())
    print_row(
        f"{options.nodes:,} nodes, {data.num_edges // 2:,} edges", [train_gcn(data, 0, epochs=30)], data
    )
    print(f"Peak memory: {peak_gigabytes():.1f} GB")


def main() -> None:
    parts = {"hiding": hiding, "filter": cosine_filter, "threats": threats, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=["Unhidden", *HIDINGS, *FUNCTIONS])
    parser.add_argument("--nodes", type=int, default=200_000)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Model | Clean | Worst | CPU s | Warned |\n|---|---|---|---|---|")
    for name in [options.part] if options.part else parts:
        parts[name](options)


if __name__ == "__main__":
    main()
