"""AutoGuard beside its best member: python -m benchmarks.autoguard [--only CASE ...] [--part accuracy|cost|scale]

Each case is saved to --out as it finishes, and is not measured again. The heterophilous graphs are the files of
Platonov et al. (2023), from github.com/yandex-research/heterophilous-graphs: put them in --graphs.
"""

import argparse
import copy
import json
import multiprocessing
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, pstdev
from typing import Any

import torch

import lit_guard
from benchmarks.attacks import peak_gigabytes
from lit_guard._utils.console import silence
from lit_guard.attacks import AdaptivePRBCD, FeatureAttack, GlobalAttack, WhiteBoxPRBCD
from lit_guard.data.graph import Graph
from lit_guard.data.scenario import Flips
from lit_guard.defenses import AutoGuard
from lit_guard.defenses.victim import Victim

RUNS = 5


class SparingFeatureAttack(FeatureAttack):
    """Forges no validation node's features."""

    def flips(self, graph: Graph, seed: int) -> Flips:
        found = super().flips(graph, seed)
        kept = ~graph.val_mask[found.cells[0]]
        return replace(found, cells=found.cells[:, kept], values=found.values[kept])


class EdgesAndFeatures(GlobalAttack):
    """Forges features, and then flips 20% of the edges against AutoGuard on that graph."""

    def __init__(self, spares_validation: bool) -> None:
        self.spares_validation = spares_validation

    def flips(self, graph: Graph, seed: int) -> Flips:
        forged = (SparingFeatureAttack if self.spares_validation else FeatureAttack)().flips(graph, seed)
        edges = AdaptivePRBCD(AutoGuard(), attempts=1, aim="test" if self.spares_validation else "held_out")
        return replace(forged, pairs=edges.flips(forged.applied_to(graph), seed).pairs)


class HiddenWhiteBox(WhiteBoxPRBCD):
    """Cannot tell the validation nodes from the test nodes, so it aims at both and guesses which validate."""

    def flips(self, graph: Graph, victim: Victim, seed: int) -> Flips:
        held_out = graph.test_mask | graph.val_mask
        guess, nodes = torch.zeros_like(held_out), held_out.nonzero().view(-1)
        order = torch.randperm(len(nodes), generator=torch.Generator().manual_seed(seed))
        guess[nodes[order[: int(graph.val_mask.sum())]]] = True
        committee: Any = copy.deepcopy(victim.model)
        committee.graph = replace(committee.graph, val_mask=guess)
        return super().flips(replace(graph, test_mask=held_out), replace(victim, model=committee), seed)


def list_cases(graphs: Path) -> dict[str, list[dict[str, Any]]]:
    """Return each case's experiments: one of five runs or, on the graphs with many splits, one run on each of five."""
    threats: dict[str, dict[str, Any]] = {
        "clean": {},
        "Mettack": {"attack": "PublishedMettack"},
        "features": {"attack": "FeatureAttack"},
        "features, sparing": {"attack": SparingFeatureAttack()},
        "fake nodes": {"attack": "NodeInjection"},
    }
    cases = {
        f"{data}: {name}": {"data": data, **its}
        for name, its in threats.items()
        for data in ("Cora", "Citeseer")
    }
    cases |= {f"{data}: clean": {"data": data} for data in ("CoraML", "Polblogs")}
    hidden: dict[str, dict[str, Any]] = {
        name: {"attack": name, "attack.aim": "held_out"} for name in ("AdaptivePRBCD", "MetaPGD")
    }
    hidden["AdaptivePRBCD"]["attack.attempts"] = 2
    hidden["WhiteBoxPRBCD"] = {"attack": HiddenWhiteBox(), "attack_time": "evasion"}
    cases |= {f"Cora: {name}, hidden": {"data": "Cora", **its} for name, its in hidden.items()}
    for name, spares in (("Cora: both, hidden", False), ("Cora: both, sparing", True)):
        cases[name] = {"data": "Cora", "attack": EdgesAndFeatures(spares)}
    experiments = {name: [{**its, "runs": RUNS}] for name, its in cases.items()}
    for name in ("texas", "squirrel_filtered", "actor", "tolokers"):
        path = str(graphs / f"{name}.npz")
        experiments[name] = [{"data": path, "split_index": index, "runs": 1} for index in range(RUNS)]
    return experiments


def measure(experiments: list[dict[str, Any]], config: str | None) -> dict[str, list[float]]:
    """Return the test scores of the mix and of each member: ROC AUC where the weights go by it, else accuracy."""
    scores: dict[str, list[float]] = {}
    for options in experiments:
        with silence():
            metrics = lit_guard.train(*[config] * bool(config), defense="AutoGuard", **options).metrics
        metric = "roc_auc" if "members/backbone/val_roc_auc" in metrics else "accuracy"
        scores.setdefault("AutoGuard", []).extend(metrics[f"test/{metric}"].runs)
        for name, values in metrics.items():
            if name.startswith("members/") and name.endswith(f"/test_{metric}"):
                scores.setdefault(name.split("/")[1], []).extend(values.runs)
    return scores


def accuracy(options: argparse.Namespace) -> None:
    print("| Case | AutoGuard | Best member | Backbone | Features only | Edges only |\n" + "|---" * 6 + "|")
    for name, experiments in list_cases(options.graphs).items():
        if options.only and not any(part in name for part in options.only):
            continue
        path = options.out / (options.config or "default") / f"{name.replace(':', '')}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(measure(experiments, options.config)), "utf-8")
        scores = json.loads(path.read_text("utf-8"))
        mix = scores.pop("AutoGuard")
        means = {member: fmean(runs) for member, runs in scores.items() if len(runs) == len(mix)}
        best = max(means, key=means.__getitem__)
        others = (
            f"{means[its]:.3f}" if its in means else "" for its in ("backbone", "features_only", "edges_only")
        )
        print(
            f"| {name} | {fmean(mix):.3f} ± {pstdev(mix):.3f} | {means[best]:.3f} {best} | {' | '.join(others)} |",
            flush=True,
        )


def cpu_seconds(**options: Any) -> float:
    started = time.process_time()
    with silence():
        lit_guard.train(**options)
    return time.process_time() - started


def cost(_: argparse.Namespace) -> None:
    """One run is the dearest case, since later ones share the members that are fitted without gradients."""
    run = partial(cpu_seconds, data="Cora", runs=1)
    run(max_epochs=2)
    ratios = sorted(run(defense="AutoGuard") / run(defense="GNNGuard") for _ in range(3))
    print(
        f"AutoGuard's CPU time over GNNGuard's, in three pairs of runs: {', '.join(f'{its:.1f}' for its in ratios)}"
    )


def _scale_row(nodes: int) -> None:
    torch.set_num_threads(1)
    graph = {"data": "Synthetic", "nodes": nodes, "edges": 5 * nodes, "features": 32, "dense": True}
    seconds = cpu_seconds(defense="AutoGuard", runs=1, max_epochs=20, **graph)
    print(f"| {nodes:,} | {seconds:.0f} | {peak_gigabytes():.2f} |", flush=True)


def scale(_: argparse.Namespace) -> None:
    print("| Nodes | CPU s | Peak, GB |\n|---|---|---|", flush=True)
    for nodes in (50_000, 100_000, 200_000):
        process = multiprocessing.get_context("spawn").Process(target=_scale_row, args=(nodes,))
        process.start()
        process.join()


def main() -> None:
    parts = {"accuracy": accuracy, "cost": cost, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=parts, default="accuracy")
    parser.add_argument("--only", nargs="+", help="Parts of the cases' names.")
    parser.add_argument("--config", help="Such as auto.yaml. By default the backbone is a GCN with 16 units.")
    parser.add_argument("--out", type=Path, default=Path("runs/autoguard"))
    parser.add_argument(
        "--graphs", type=Path, default=Path(os.environ.get("LIT_GUARD_DATA", ""), "heterophilous")
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    parts[options.part](options)


if __name__ == "__main__":
    main()
