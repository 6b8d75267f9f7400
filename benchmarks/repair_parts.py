"""What RepairGuard's smaller parts bring: python -m benchmarks.repair_parts

First the ROC AUC for forged edges without each kind of evidence, then a GCN's accuracy on Cora with spoiled
features, without the parts that are there for those.
"""

from collections.abc import Callable
from dataclasses import replace
from statistics import fmean, pstdev
from typing import Any

import torch
from torch import Tensor
from torchmetrics.functional.classification import binary_auroc

import lit_guard
from benchmarks.repair_audit import ATTACKS, resplit
from datamodules import Cora
from lit_guard._utils.console import silence
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Scenario
from lit_guard.defenses.repair.suspicion import EVIDENCE, EdgeSuspicion

SPLITS = 3
SPOILED: dict[str, Callable[[Tensor, torch.Generator], Tensor]] = {
    "Half the nodes have none": lambda x, random: x * (torch.rand(len(x), 1, generator=random) < 0.5),
    "Four words in five lost": lambda x, random: x * (torch.rand(x.shape, generator=random) < 0.2),
}
DEFENSES = {
    "No defense": None,
    "RepairGuard": {"class_path": "RepairGuard"},
    "Without filling": {"class_path": "RepairGuard", "init_args": {"without": ["filling"]}},
    "Without backing_off": {"class_path": "RepairGuard", "init_args": {"without": ["backing_off"]}},
}


class SpoiledCora(Cora):
    def __init__(self, spoil: Callable[[Tensor, torch.Generator], Tensor]) -> None:
        super().__init__()
        self._spoil = spoil

    def load(self, task: str) -> Graph:
        graph = super().load(task)
        return replace(graph, x=self._spoil(graph.x, torch.Generator().manual_seed(0)))


def roc_area(scenario: Scenario, seed: int, without: list[str]) -> float:
    scores = EdgeSuspicion(resplit(scenario.graph, seed), without)
    forged = scenario.forged(scores.links.pairs)
    return float(binary_auroc(scores.log_odds.double().sigmoid(), forged.long()))


def accuracy(data: Cora, defense: dict[str, Any] | None) -> str:
    runs = lit_guard.train(data=data, defense=defense).metrics["test/accuracy"].runs
    return f"{fmean(runs):.3f} ± {pstdev(runs):.3f}"


def main() -> None:
    print(f"| Attack | All evidence | {' | '.join(f'Without {kind}' for kind in EVIDENCE)} |")
    for name in ("Mettack 20%, published", "DICE 20%", "PRBCD 20%", "Nettack, published, 5 flips"):
        scenario = Cora(attack=ATTACKS[name]).scenario
        areas = [
            fmean(roc_area(scenario, seed, without) for seed in range(1, SPLITS + 1))
            for without in [[], *([kind] for kind in EVIDENCE)]
        ]
        print(f"| {name} | {' | '.join(f'{area:.3f}' for area in areas)} |", flush=True)
    print(f"\n| Features | {' | '.join(DEFENSES)} |")
    for name, spoil in SPOILED.items():
        cells = [accuracy(SpoiledCora(spoil), defense) for defense in DEFENSES.values()]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with silence():
        main()
