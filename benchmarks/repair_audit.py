"""How well the audit finds forged edges, as the area under the ROC curve: python -m benchmarks.repair_audit

The audit gets the training labels of a new split, which the attack never saw, and no other label.
"""

import argparse
import math
from dataclasses import replace
from statistics import fmean, pstdev

import torch
from torch.nn import functional as F

from datamodules import Citeseer, Cora, PublishedMettack, PublishedNettack
from lit_guard._utils.console import silence
from lit_guard.attacks import DICE, PRBCD
from lit_guard.auditing.findings import Findings, audit
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Scenario
from lit_guard.data.splits import stratified_split
from lit_guard.defenses.repair.links import dots

ATTACKS = {
    "Mettack 20%, published": PublishedMettack(0.2),
    "DICE 20%": DICE(0.2),
    "PRBCD 20%": PRBCD(0.2),
    "Nettack, published, 5 flips": PublishedNettack(5),
}
COLUMNS = ("Audit", "No labels", "Raw cosine", "Precision", "Recall")


def resplit(graph: Graph, seed: int) -> Graph:
    nodes = torch.arange(graph.num_nodes)
    parts = stratified_split(graph.y.numpy(), seed)
    train, val, test = (torch.isin(nodes, torch.from_numpy(part)) for part in parts)
    return replace(graph, train_mask=train, val_mask=val, test_mask=test).with_labels_of(train)


def row(scenario: Scenario, splits: int) -> str:
    def area(findings: Findings) -> float:
        return findings.roc_auc(scenario.forged(findings.pairs)) or math.nan

    graph = scenario.graph
    runs = [audit(resplit(graph, seed)) for seed in range(1, splits + 1)]
    unlabelled = audit(graph.with_labels_of(torch.zeros_like(graph.train_mask)))
    distance = (1 - dots(F.normalize(graph.x), unlabelled.pairs).double()).clamp(0, 1)
    precision = fmean(float(scenario.forged(run.pairs[:, run.flagged]).float().mean()) for run in runs)
    recall = fmean(float(run.flagged[scenario.forged(run.pairs)].float().mean()) for run in runs)
    others = area(unlabelled), area(replace(unlabelled, suspicion=distance)), precision, recall
    areas = list(map(area, runs))
    return f"{fmean(areas):.3f} ± {pstdev(areas):.3f} | {' | '.join(f'{value:.3f}' for value in others)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, choices=range(2, 101), metavar="2..100", default=5)
    options = parser.parse_args()
    print(f"| Graph | Attack | {' | '.join(COLUMNS)} |\n{'|---' * (2 + len(COLUMNS))}|")
    for dataset in (Cora, Citeseer):
        for name, attack in ATTACKS.items():
            data = dataset(attack=attack)
            with silence():
                data.clean()
            print(f"| {dataset.__name__} | {name} | {row(data.scenario, options.splits)} |", flush=True)


if __name__ == "__main__":
    main()
