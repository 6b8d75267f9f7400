"""What evasion, forged features and fake nodes cost an undefended GCN, with default budgets and an empty cache.

python -m benchmarks.threats [--runs 3] [--nodes 100000] [--part costs|scale] [--only NAME ...]
"""

import argparse
import os
import tempfile
import time
from typing import Any

import torch

import lit_guard
from benchmarks.attacks import peak_gigabytes
from lit_guard._utils.console import silence

THREATS: dict[str, dict[str, Any]] = {
    "Clean": {"attack": None},
    "Evasion, WhiteBoxPRBCD": {"attack": "WhiteBoxPRBCD", "attack_time": "evasion"},
    "Evasion, PRBCD": {"attack": "PRBCD", "attack_time": "evasion"},
    "FeatureAttack": {"attack": "FeatureAttack"},
    "NodeInjection": {"attack": "NodeInjection"},
}
DATASETS = ("Cora", "Citeseer")


def measure(**options: Any) -> str:
    """Two cells: the test accuracy, and the CPU seconds of the whole experiment."""
    started = time.process_time()
    with silence():
        mean, std, _ = lit_guard.train(backbone="GCN", defense=None, **options).metrics["test/accuracy"]
    return f"{mean:.3f} ± {std:.3f} | {time.process_time() - started:.0f}"


def costs(options: argparse.Namespace) -> None:
    print("| Threat | Cora | CPU s | Citeseer | CPU s |\n|---|---|---|---|---|")
    for name, threat in options.threats.items():
        cells = [measure(data=data, runs=options.runs, **threat) for data in DATASETS]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def scale(options: argparse.Namespace) -> None:
    print(f"| {options.nodes:,} nodes, one run | Accuracy | CPU s | Peak so far, GB |\n|---|---|---|---|")
    graph = {"data": "Synthetic", "nodes": options.nodes, "features": 32, "dense": True}
    for name, threat in options.threats.items():
        if threat["attack"] != "PRBCD":
            cells = measure(runs=1, max_epochs=30, min_epochs=0, **graph, **threat)
            print(f"| {name} | {cells} | {peak_gigabytes():.1f} |", flush=True)


def main() -> None:
    parts = {"costs": costs, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--nodes", type=int, default=100_000)
    parser.add_argument("--part", choices=parts)
    parser.add_argument("--only", nargs="+", choices=THREATS, default=list(THREATS))
    options = parser.parse_args()
    options.threats = {name: THREATS[name] for name in options.only}
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["LIT_GUARD_CACHE"] = cache
        for name in [options.part] if options.part else parts:
            parts[name](options)
            print()


if __name__ == "__main__":
    main()
