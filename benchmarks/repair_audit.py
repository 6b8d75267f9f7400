"""How well the audit finds forged edges, as the area under the ROC curve: python -m benchmarks.repair_audit

The audit gets the training labels of a new split, which the attack never saw, and no other label.
"""

import argparse
from dataclasses import replace
from statistics import fmean, stdev

import torch
from torch.nn import functional as F

from datamodules import Citeseer, Cora, GraphDataModule, PublishedMettack, PublishedNettack
from datamodules.splits import stratified_split
from lit_guard.attacks import DICE, PRBCD, Mettack, NettackDirect
from lit_guard.console import silenced
from lit_guard.defenses.repair.links import dots
from lit_guard.experiment.audit.findings import audit
from lit_guard.graph import Graph
from lit_guard.scenario import Scenario

ATTACKS = {
    "Mettack 20%, published": PublishedMettack(0.2),
    "Mettack 20%, ours": Mettack(0.2),
    "DICE 20%": DICE(0.2),
    "PRBCD 20%": PRBCD(0.2),
    "Nettack, published, 5 flips": PublishedNettack(5),
    "NettackDirect": NettackDirect(),
}
COLUMNS = ("Audit", "No labels", "Raw cosine", "Precision", "Recall")


def resplit(graph: Graph, seed: int) -> Graph:
    nodes = torch.arange(graph.num_nodes)
    parts = stratified_split(graph.y.numpy(), seed)
    train, val, test = (torch.isin(nodes, torch.from_numpy(part)) for part in parts)
    return replace(graph, train_mask=train, val_mask=val, test_mask=test).with_labels_of(train)


def measured(scenario: Scenario, seed: int) -> list[float] | None:
    """The `COLUMNS`, or None if the attack added no edge."""
    graph = resplit(scenario.graph, seed)
    findings = audit(graph)
    forged = scenario.forged(findings.pairs)
    if not forged.any():
        return None
    unlabelled = audit(graph.with_labels_of(torch.zeros_like(graph.train_mask)))
    cosine = replace(
        findings, suspicion=(1 - dots(F.normalize(graph.x), findings.pairs).double()).clamp(0, 1)
    )
    areas = [each.roc_area(scenario.forged(each.pairs)) or 0.0 for each in (findings, unlabelled, cosine)]
    caught = int((forged & findings.flagged).sum())
    return [*areas, caught / max(int(findings.flagged.sum()), 1), caught / int(forged.sum())]


def row(data: GraphDataModule, splits: int) -> str:
    """A targeted attack has a graph for each target, and each of those gets one split."""
    targets = data.targets() or [None] * splits
    runs = [measured(data.select(target=target), seed) for seed, target in enumerate(targets, start=1)]
    first, *others = zip(*filter(None, runs), strict=True)
    means = " | ".join(f"{fmean(values):.3f}" for values in others)
    return f"{len(first)} | {fmean(first):.3f} ± {stdev(first):.3f} | {means}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, choices=range(2, 101), metavar="2..100", default=5)
    options = parser.parse_args()
    print(f"| Graph | Attack | Runs | {' | '.join(COLUMNS)} |\n{'|---' * (3 + len(COLUMNS))}|")
    for dataset in (Cora, Citeseer):
        for name, attack in ATTACKS.items():
            data = dataset(attack=attack)
            with silenced():
                data.clean()
            print(f"| {dataset.__name__} | {name} | {row(data, options.splits)} |", flush=True)


if __name__ == "__main__":
    main()
